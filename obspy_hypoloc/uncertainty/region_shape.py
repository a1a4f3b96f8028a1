"""Measure the set of sources under a level of the misfit, on lattices fitted round it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from obspy_hypoloc.arrays import Floats, Mask
from obspy_hypoloc.geodesy import Frame
from obspy_hypoloc.search.cells import Box, lattice
from obspy_hypoloc.search.problem import DEPTH, MisfitSurface
from obspy_hypoloc.search.sampling import sample_posterior
from obspy_hypoloc.search.solution import Solution

#: Cells along each free axis, by their number.
_CELLS = {1: 400, 2: 120, 3: 36}
_MAX_GROWTHS = 6
# The cost at the edge of a Gaussian's 90% region: posteriors are mapped well out to there.
_MAPPED_RISE = 3.0
# Smaller pieces are where the lattice cuts across the thin tip of a region.
_LEAST_MODE_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class Shape:
    """In the solution's own frame."""

    volume: float
    #: Least and greatest (east, north, depth), in km.
    low: Floats
    high: Floats
    modes: int
    departure: float


def measure_shape(solution: Solution, level: float) -> Shape:
    from scipy import ndimage  # Slow to import.

    surface, frame = solution.surface, solution.source.frame
    free = surface.problem.constraints.free[:3]
    counts = np.where(free, _CELLS[int(free.sum())], 1).tolist()
    centres, volumes, pieces, reaches, done = [], [], [], [], []
    for box in _boxes(solution, level):
        positions, size, inside = _fill(surface, frame, box, counts, level)
        for earlier in done:
            inside &= ~earlier.holds(positions)
        done.append(box)
        cell = float(np.prod((np.diag(box.axes) * size)[free]))
        labels, _ = ndimage.label(inside.reshape(counts), np.ones((3, 3, 3)))
        pieces += (cell * np.bincount(labels.ravel())[1:]).tolist()
        centres.append(positions[inside])
        volumes.append(np.full(len(centres[-1]), cell))
        reaches.append(np.tile(np.abs(box.axes) @ size / 2, (len(centres[-1]), 1)))
    points, weights, reach = map(np.concatenate, (centres, volumes, reaches))
    if not len(points):  # Smaller than the error of the fast travel times.
        centre = np.array([0, 0, solution.source.depth_km])
        return Shape(0.0, centre, centre, 1, 0.0)
    volume = float(weights.sum())
    modes = sum(piece >= _LEAST_MODE_SHARE * volume for piece in pieces)
    low, high = (points - reach).min(axis=0), (points + reach).max(axis=0)
    return Shape(volume, low, high, max(modes, 1), _departure(points[:, free], weights))


def _boxes(solution: Solution, level: float) -> list[Box]:
    """A tight box round each part of the region. Parts that touch share one."""
    temperature = max(level - solution.fit.cost, 1e-6) / _MAPPED_RISE
    minima = [solution.fit, *(fit for fit in solution.minima if fit.cost <= level)]
    posterior, _ = sample_posterior(solution.surface, minima, temperature=temperature)
    near = posterior.centres[posterior.costs * temperature <= level + temperature]
    boxes: list[Box] = []
    for tree in posterior.boxes:
        members = np.vstack([near[tree.holds(near)], tree.origin])
        box = next((box for box in boxes if box.holds(members).any()), None)
        if box is None:
            boxes.append(box := Box(tree.origin, tree.axes, np.zeros(3), np.zeros(3), tree.limits))
        u, margin = box.coordinates(members), (tree.high - tree.low) / 16
        box.resize(
            np.minimum(box.low, u.min(axis=0) - margin),
            np.maximum(box.high, u.max(axis=0) + margin),
        )
    return boxes


def _fill(
    surface: MisfitSurface, frame: Frame, box: Box, counts: list[int], level: float
) -> tuple[Floats, Floats, Mask]:
    """Cell centres, cell size and which cells are inside, once the box holds the whole part."""
    for growth in range(_MAX_GROWTHS + 1):
        u, size = lattice(box.low, box.high, counts)
        positions = box.positions(u)
        inside = surface.costs(frame.points(positions))[0] <= level
        cube, width = inside.reshape(counts), box.high - box.low
        spills = np.array(
            [[cube.take(end, axis).any() for axis in range(DEPTH + 1)] for end in (0, -1)]
        )
        if growth == _MAX_GROWTHS or not box.resize(
            box.low - spills[0] * width / 3, box.high + spills[1] * width / 3
        ):
            break
    return positions, size, inside


def _departure(points: Floats, weights: Floats) -> float:
    """The share of a region outside the ellipsoid that has its centroid, shape and volume."""
    dimensions = points.shape[1]
    offsets = points - np.average(points, axis=0, weights=weights)
    moments = (offsets.T * weights) @ offsets / weights.sum()
    if (determinant := np.linalg.det(moments)) <= 0:
        return 0.0
    unit_ball = (2, np.pi, 4 * np.pi / 3)[dimensions - 1]
    radius = (weights.sum() / (unit_ball * np.sqrt(determinant))) ** (1 / dimensions)
    outside = np.einsum("pi,ij,pj->p", offsets, np.linalg.inv(moments), offsets) > radius**2
    return float(weights[outside].sum() / weights.sum())
