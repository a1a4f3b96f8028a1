"""Map the posterior round the minima of a misfit, by oct-tree importance sampling.

Each tree grows in a box that is sheared and scaled to the linearised errors, so a long thin
posterior takes no more cells than a round one. The top and bottom of the box stay level.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from obspy_hypoloc.arrays import Floats, Mask
from obspy_hypoloc.geodesy import Frame
from obspy_hypoloc.search.cells import lattice, octants
from obspy_hypoloc.search.linearisation import linear_errors
from obspy_hypoloc.search.posterior import Posterior
from obspy_hypoloc.search.problem import DEPTH, Fit, MisfitSurface

_BOX_SIGMAS = 5.0
# Parents along each axis of a box, by the number of free axes. Their octants are evaluated.
_PARENTS = {1: 32, 2: 8, 3: 4}
_MAX_FITTINGS = 12
# A box grows on any side whose outer cells hold this share of its probability,
_SPILL = 2e-3
# and shrinks to the cells that hold this share, if they are few.
_TRACE = 1e-5
_MAX_DIVISIONS_PER_ROUND = 256


@dataclass(eq=False)
class _Box:
    """The points `origin + axes @ u` with u between `low` and `high`."""

    origin: Floats
    axes: Floats
    low: Floats
    high: Floats

    def positions(self, u: Floats) -> Floats:
        return self.origin + u @ self.axes.T

    def holds(self, positions: Floats) -> Mask:
        u = np.linalg.solve(self.axes, (positions - self.origin).T).T
        return ((u >= self.low - 1e-9) & (u <= self.high + 1e-9) | (self.low == self.high)).all(
            axis=1
        )


def sample_posterior(
    surface: MisfitSurface, minima: Sequence[Fit], cell_share: float, max_evaluations: int
) -> tuple[Posterior, int]:
    """The posterior in the first minimum's frame, and the number of points evaluated.

    Cells are divided until none is likely to hold more than `cell_share` of the probability.
    """
    frame = minima[0].source.frame
    trees: list[_Tree] = []
    for fit in minima:
        origin = frame.local(fit.source.point)
        if not any(tree.box.holds(origin)[0] for tree in trees):
            trees.append(_Tree(surface, frame, origin[0], linear_errors(surface, fit)[0][:3, :3]))
    parts = []
    for index, tree in enumerate(trees):
        tree.grow(cell_share, max_evaluations // len(trees))
        leaves = tree.leaves()
        for earlier in trees[:index]:
            outside = ~earlier.box.holds(leaves[0])
            leaves = tuple(values[outside] for values in leaves)
        parts.append(leaves)
    posterior = Posterior(frame, *(np.concatenate(values) for values in zip(*parts, strict=True)))
    return posterior, sum(tree.evaluations for tree in trees)


class _Tree:
    """The leaves of one box. A row of `_cells` is u (3), scale, cost, origin time and hope."""

    def __init__(self, surface: MisfitSurface, frame: Frame, origin: Floats, covariance: Floats):
        self._surface, self._frame = surface, frame
        self._free = surface.problem.constraints.free[:3]
        self.evaluations = 0
        # Upper triangular, so that depth depends on the last coordinate alone.
        spread = covariance + np.diag(~self._free + 1e-12 * np.diag(covariance))
        axes = np.linalg.cholesky(spread[::-1, ::-1])[::-1, ::-1].astype(float)
        reach = min(surface.problem.constraints.max_distance_km, 5000.0)
        self._limits = np.array([[-reach], [reach]]) / np.abs(axes).max(axis=0)
        depths = np.array([surface.min_depth_km, surface.max_depth_km])
        self._limits[:, DEPTH] = (depths - origin[DEPTH]) / axes[DEPTH, DEPTH]
        self._limits *= self._free
        low, high = np.clip([[-_BOX_SIGMAS], [_BOX_SIGMAS]], *self._limits)
        self.box = _Box(origin, axes, low, high)
        self._fit_box()

    def _fit_box(self) -> None:
        box, across = self.box, _PARENTS[int(self._free.sum())]
        grown = np.zeros(3, dtype=bool)
        for fitting in range(_MAX_FITTINGS):
            parents, self._size = lattice(
                box.low, box.high, np.where(self._free, across, 1).tolist()
            )
            self._cells = self._divide(parents, np.ones(len(parents)))
            mass = np.exp(self._cells[:, 4].min() - self._cells[:, 4])
            low, high = box.low.copy(), box.high.copy()
            for axis in np.flatnonzero(self._free):
                width, step = high[axis] - low[axis], self._size[axis] / 2
                layer = ((self._cells[:, axis] - low[axis]) / step).astype(int)
                share = np.bincount(layer, mass, 2 * across) / mass.sum()
                open_ends = (low[axis], high[axis]) != self._limits[:, axis]
                spills = (share[[0, -1]] > _SPILL * 4 / across) & open_ends
                first, last = np.flatnonzero(share > _TRACE)[[0, -1]]
                if spills.any():
                    grown[axis] = True
                    low[axis] -= spills[0] * width * 0.4
                    high[axis] += spills[1] * width * 0.4
                elif not grown[axis] and last - first + 1 <= across - 1:
                    high[axis] = max(min(high[axis], low[axis] + (last + 2) * step), 0)
                    low[axis] = min(low[axis] + max(first - 1, 0) * step, 0)
            low, high = np.clip([low, high], *self._limits)
            if fitting + 1 == _MAX_FITTINGS or ((low == box.low) & (high == box.high)).all():
                return
            box.low, box.high = low, high

    def _divide(self, parents: Floats, scales: Floats) -> Floats:
        """Evaluate the octants of cells that are `scales` times the size of the first parents."""
        children = octants(parents, scales[:, None] * self._size)
        cells = np.empty((*children.shape[:2], 7))
        cells[..., :3], cells[..., 3] = children, scales[:, None] / 2
        points = self._frame.points(self.box.positions(children.reshape(-1, 3)))
        cost, time = (values.reshape(len(parents), -1) for values in self._surface.costs(points))
        if not self.evaluations or cost.min() < self._least:
            self._least: float = cost.min()
        self.evaluations += cost.size
        # The root of the cost is about linear in distance, so its range among siblings says
        # how much lower it may be at a corner. That finds ridges which the centres miss.
        root = np.sqrt(cost - self._least)
        hope = np.maximum(root - np.ptp(root, axis=1, keepdims=True) / 2, 0) ** 2 + self._least
        cells[..., 4], cells[..., 5], cells[..., 6] = cost, time, hope
        return cells.reshape(-1, 7)

    def grow(self, cell_share: float, max_evaluations: int) -> None:
        dimensions = int(self._free.sum())
        while (budget := (max_evaluations - self.evaluations) // 2**dimensions) > 0:
            cells = self._cells
            volume, least = cells[:, 3] ** dimensions, cells[:, 4].min()
            promise = volume * np.exp(least - np.maximum(cells[:, 6], least))
            chosen = np.flatnonzero(promise > cell_share * (volume @ np.exp(least - cells[:, 4])))
            if not len(chosen):
                return
            chosen = chosen[np.argsort(-promise[chosen], kind="stable")]
            chosen = chosen[: min(budget, _MAX_DIVISIONS_PER_ROUND)]
            children = self._divide(cells[chosen, :3], cells[chosen, 3])
            self._cells = np.concatenate([np.delete(cells, chosen, axis=0), children])

    def leaves(self) -> tuple[Floats, ...]:
        """The arrays of a `Posterior`."""
        cells, axes = self._cells, self.box.axes
        scale = cells[:, 3]
        unit_volume = np.prod((np.diag(axes) * self._size)[self._free])
        return (
            self.box.positions(cells[:, :3]),
            scale[:, None, None] * (axes * self._size),
            unit_volume * scale ** int(self._free.sum()),
            cells[:, 4],
            cells[:, 5],
        )
