"""A fast dipping slab, with picks from an eikonal solution that shares no code with the models."""

import functools

import numpy as np
from eikonalfm import distance, factored_fast_marching
from obspy.core.event import Event
from synthetic import T0, network, pick, source_at

import obspy_hypoloc as hl
from obspy_hypoloc import grids

MAP = grids.Transform("TRANS_MERC", 46, 8)
LAYOUT = grids.Layout((41, 41, 41), (-60, -60, 0), (3, 3, 3), MAP)
POSITIONS = [(-48, -30), (-45, 36), (-24, 0), (-6, 48), (0, -45), (12, 9), (42, -27), (51, 33)]
STATIONS, SOURCE = network(POSITIONS), source_at(18, 0, 81)
BACKGROUND = hl.LayeredModel([0], [6.0], vp_gradient=0.02, vp_vs=1.75)


def speed(x, z):
    """The slab comes up at x = -40 km, and is 10% fast."""
    return (6 + 0.02 * z) * (1 + 0.1 * np.exp(-(((x + 40 - 0.7 * z) / 18) ** 2)))


def write_model(root):
    x, _, z = np.meshgrid(*(axis + 1.5 for axis in LAYOUT.axes()), indexing="ij")
    grids.Grid("SLOW_LEN", LAYOUT, (3 / speed(x, z)).astype(np.float32)).write(f"{root}.P.mod")


@functools.cache
def event():
    """One solution from the source, on a finer grid, gives every station's time."""
    x, _, z = np.meshgrid(*[np.arange(81) * 1.5 + start for start in LAYOUT.origin], indexing="ij")
    node, step = (52, 40, 54), (1.5,) * 3
    times = factored_fast_marching(speed(x, z), node, step, 2) * distance(
        x.shape, step, node, indexing="ij"
    )
    at = [
        times[round((east + 60) / 1.5), round((north + 60) / 1.5), 0] for east, north in POSITIONS
    ]
    waves = (("P", 1), ("S", 1.75))
    return Event(
        picks=[
            pick(f"S{i}", name, T0 + t * ratio) for i, t in enumerate(at) for name, ratio in waves
        ]
    )
