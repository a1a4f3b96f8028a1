"""An event's posterior as NonLinLoc files: density and misfit grids, samples and a summary."""

from __future__ import annotations

import hashlib
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from obspy_hypoloc.arrays import Floats
from obspy_hypoloc.atomic import atomic_open
from obspy_hypoloc.geodesy import Points
from obspy_hypoloc.io.nlloc_grid import Grid, Layout
from obspy_hypoloc.io.nlloc_hyp import hyp_text
from obspy_hypoloc.io.nlloc_scatter import write_scatter
from obspy_hypoloc.io.nlloc_transform import Transform
from obspy_hypoloc.locator import Task
from obspy_hypoloc.search.posterior import Posterior
from obspy_hypoloc.search.problem import DEPTH, TIME
from obspy_hypoloc.search.solution import Solution
from obspy_hypoloc.uncertainty.regions import confidence_level, with_posterior
from obspy_hypoloc.uncertainty.summary import Summary

_NODES = 41
_SAMPLES = 2000
_FRAMED_PERCENT = 99.9
_NAME_LENGTH = 60


def file_stem(event_id: str, repeat: int = 0) -> str:
    """A name that is safe on any file system, and differs for ids that differ in any way.

    >>> file_stem("smi:local/event/12")
    'event_12-e5cc3976'
    """
    readable = re.sub(r"^(smi|quakeml):[^/]*/", "", event_id)
    readable = re.sub(r"[^A-Za-z0-9-]+", "_", readable)[-_NAME_LENGTH:].strip("_-") or "event"
    digest = hashlib.sha256(event_id.encode(errors="replace")).hexdigest()[:8]
    return f"{readable}-{digest}" + (f"-{repeat + 1}" if repeat else "")


@dataclass(frozen=True)
class GridWriter:
    """Writes each event's files into a folder."""

    folder: Path

    def __call__(self, task: Task, solution: Solution, summary: Summary) -> Path:
        """Returns the path that the files' names start with."""
        self.folder.mkdir(parents=True, exist_ok=True)
        stem = self.folder / file_stem(task.event_id, task.repeat)
        source, surface = summary.source, solution.surface
        transform = Transform("TRANS_MERC", round(source.latitude, 6), round(source.longitude, 6))
        posterior = None
        if surface.problem.constraints.free[:TIME].any():
            solution = with_posterior(solution)
            posterior = solution.posterior
        layout = _framing(solution, posterior, transform)
        x, y, z = np.meshgrid(*layout.axes(), indexing="ij")
        nodes = Points.at(*transform.to_geographic(x.ravel(), y.ravel()), z.ravel())
        cost = surface.costs(nodes)[0].reshape(layout.shape)
        temperature = surface.objective.temperature
        relative = np.exp((cost.min() - cost) / temperature)
        total = relative.sum() * np.prod(layout.spacing)
        misfit = np.sqrt(2 * np.maximum(cost, 0) / len(solution.fit.residuals))
        Grid("PROB_DENSITY", layout, (relative / total).astype(np.float32)).write(f"{stem}.loc")
        Grid("MISFIT", layout, misfit.astype(np.float32)).write(f"{stem}.misfit")

        samples = posterior.samples(_SAMPLES) if posterior else source.point
        place = (*transform.to_xy(samples.latitude, samples.longitude), samples.depth_km)
        log_density = (cost.min() - surface.costs(samples)[0]) / temperature - np.log(total)
        write_scatter(f"{stem}.loc.scat", np.column_stack([*place, log_density]))
        with atomic_open(f"{stem}.loc.hyp") as file:
            file.write(
                hyp_text(
                    stem.name, task, summary, layout, posterior.expectation if posterior else source
                )
            )
        return stem


def _framing(solution: Solution, posterior: Posterior | None, transform: Transform) -> Layout:
    """Nodes that hold the 99.9% region, with one of them on the hypocentre."""
    centre = np.array([0, 0, solution.source.depth_km])
    low = high = centre
    if posterior is not None:
        inside = posterior.costs <= confidence_level(solution, "hpd", _FRAMED_PERCENT).cost
        centres = posterior.local_centres(solution.source.frame)[inside]
        reach = 0.75 * np.abs(posterior.edges[inside]).sum(axis=2)
        low = np.minimum((centres - reach).min(axis=0), centre)
        high = np.maximum((centres + reach).max(axis=0), centre)
    free = solution.surface.problem.constraints.free[:TIME]
    spacing = np.where(free, _two_digits((high - low) / (_NODES - 1)), 1.0)
    before, after = (free * np.ceil(gap / spacing) for gap in (centre - low, high - centre))
    if free[DEPTH]:
        room = np.array(
            [
                centre[DEPTH] - solution.surface.min_depth_km,
                solution.surface.max_depth_km - centre[DEPTH],
            ]
        )
        before[DEPTH], after[DEPTH] = np.minimum(
            [before[DEPTH], after[DEPTH]], np.maximum(room, 0) // spacing[DEPTH]
        )
    shape, origin = (before + after + 1).astype(int), (centre - before * spacing).round(6)
    return Layout(tuple(shape.tolist()), tuple(origin.tolist()), tuple(spacing.tolist()), transform)


def _two_digits(values: Floats) -> Floats:
    return np.array([max(float(f"{value:.2g}"), 1e-6) for value in values]).round(6)
