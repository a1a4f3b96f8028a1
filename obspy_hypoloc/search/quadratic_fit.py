"""Place a minimum between lattice nodes: Sambridge and Kennett (1986), section 3.1.3.

The paper fits one quadratic. Here the fit is repeated on smaller stencils, each shaped by the
last fit, so that the answer does not depend on the lattice even where the misfit has creases.
"""

from __future__ import annotations

import functools
import itertools

import numpy as np

from obspy_hypoloc.arrays import Floats
from obspy_hypoloc.search.problem import DEPTH, Fit, Hypocentre, MisfitSurface

_MAX_FITS = 40
# The fit is believed this many stencil steps from the centre.
_TRUST_STEPS = 3.0
# A stencil over which the cost rises less than this is a small part of the confidence region.
_FLAT_COST = 0.001


@functools.cache
def _stencil(dimensions: int) -> tuple[Floats, Floats]:
    """Points at -1, 0 and 1, and the matrix that takes their costs to gradient and Hessian."""
    points = np.array(list(itertools.product((-1.0, 0.0, 1.0), repeat=dimensions)))
    squares = 0.5 * np.einsum("pi,pj->pij", points, points).reshape(len(points), -1)
    return points, np.linalg.pinv(np.column_stack([points, squares, np.ones(len(points))]))[:-1]


def fit_minimum(surface: MisfitSurface, start: Hypocentre, spacing_km: float) -> tuple[Fit, int]:
    """The minimum near a start, from misfit values alone, and the number of points evaluated."""
    problem = surface.problem
    free = problem.constraints.free[:3]
    count = int(free.sum())
    points, solver = _stencil(count)
    limits = (surface.min_depth_km, surface.max_depth_km)
    fit = surface.fit(start._replace(depth_km=float(np.clip(start.depth_km, *limits))))
    axes, evaluations = spacing_km * np.eye(3)[:, free], 1
    for _ in range(_MAX_FITS):
        frame, centre = fit.source.frame, np.array([0, 0, fit.source.depth_km])
        local = centre + points @ axes.T
        times = problem.paths.times(frame.points(local))
        # Fast times serve for differences across the stencil, and precise ones for its centre.
        times += (fit.rays.time_s - times[:, len(points) // 2]).astype(np.float32)[:, None]
        cost = problem.costs(surface.objective, times)[0]
        terms = solver @ (cost - cost.min())
        gradient, hessian = terms[:count], terms[count:].reshape(count, count)
        values, vectors = np.linalg.eigh(hessian)
        values = np.maximum(np.abs(values), 1e-3 * np.abs(values).max() + 1e-12)
        step = _bounded_step(
            gradient, (vectors / values) @ vectors.T, axes[DEPTH], limits - centre[DEPTH]
        )

        allowed = (local[:, DEPTH] >= limits[0]) & (local[:, DEPTH] <= limits[1])
        moved = 0.0
        for move in (step, points[np.where(allowed, cost, np.inf).argmin()]):
            if move.any():
                position = centre + axes @ move
                position[DEPTH] = np.clip(position[DEPTH], *limits)
                trial = surface.fit(Hypocentre.at(frame, position, fit.source.time_s))
                evaluations += 1
                if trial.cost < fit.cost:
                    fit, moved = trial, float(np.linalg.norm(move))
                    break
        evaluations += len(points)
        small = np.linalg.norm(axes, axis=0).max() < spacing_km / 200
        if moved < 1 and (np.ptp(cost) < _FLAT_COST or small):
            break
        # Stretch the stencil along the valley, by at most a factor of two at a time.
        stretch = np.clip(np.sqrt(np.exp(np.log(values).mean()) / values), 0.5, 2)
        axes = axes @ (vectors * stretch) * (1.5 if moved > 2 else 1 if moved >= 1 else 0.4)
    return fit, evaluations


def _bounded_step(gradient: Floats, inverse: Floats, descent: Floats, room: Floats) -> Floats:
    """The quadratic's minimum, among steps whose depth change `descent @ step` is within `room`."""
    step = -inverse @ gradient
    excess = descent @ step - np.clip(descent @ step, *room)
    if excess:
        step -= inverse @ descent * (excess / (descent @ inverse @ descent))
    return step * min(1.0, _TRUST_STEPS / max(float(np.linalg.norm(step)), 1e-30))
