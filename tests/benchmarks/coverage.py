"""How often each 90% region holds the truth, with Gaussian errors of the stated size."""

from collections import defaultdict

import numpy as np
from geometries import biala_event, surrounded_event
from synthetic import T0, inside_ellipsoid

import obspy_hypoloc as hl

EVENTS = 1000
METHODS = ("octree", "geiger", "newton", "sambridge-kennett")
KINDS = ("hpd", "chi-squared", "sambridge-kennett", "koch")


def trial(source, *inputs):
    for method in METHODS:
        for misfit in ("gaussian", "jeffreys"):
            location = hl.solve(*inputs, method=method, misfit=misfit, model_error_s=0)
            yield f"Ellipsoid, `{method}`, `{misfit}`", inside_ellipsoid(location.origin, source)
            kinds = KINDS if misfit == "gaussian" else ("hpd", "jeffreys")
            for kind in kinds if method == "octree" else ():
                region = location.region(kind)
                yield f"`{kind}` region, `{misfit}`", region.contains(*source)
                if kind != "hpd":
                    yield f"`{kind}` region, `{misfit}`, with time", region.contains(*source, T0)
    for misfit in ("l1", "edt"):
        origin = hl.locate(*inputs, misfit=misfit, model_error_s=0)
        yield f"Ellipsoid, `octree`, `{misfit}`", inside_ellipsoid(origin, source)


def main():
    covered = defaultdict(lambda: np.zeros(2))
    for column, make_event in enumerate((surrounded_event, biala_event)):
        rng = np.random.default_rng(2)
        for _ in range(EVENTS):
            for name, inside in trial(*make_event(rng)):
                covered[name][column] += 100 * inside / EVENTS
    print("| Region | Surrounded (%) | Biala (%) |")
    for name in sorted(covered):
        print("| {} | {:.1f} | {:.1f} |".format(name, *covered[name]))
