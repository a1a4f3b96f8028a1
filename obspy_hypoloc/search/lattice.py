"""A fixed spatial lattice, and the moving box that searches it.

Sambridge and Kennett (1986), section 3.1.2.
"""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import numpy as np

from obspy_hypoloc.arrays import Floats, Indices, Singles
from obspy_hypoloc.geodesy import Frame
from obspy_hypoloc.misfit.interface import Objective
from obspy_hypoloc.search.problem import DEPTH, Problem

# Nodes on each side of the centre: the paper's 7 x 7 x 5 box, and 3 while tracking.
_BOX = (3, 3, 2)
_TRACKING = 1
_MAX_MOVES = 200


class Minimum(NamedTuple):
    """The best node at one origin time."""

    cost: float
    time_s: float
    node: Indices


class Lattice:
    """Nodes at whole multiples of a spacing. Each one's travel times are computed once."""

    def __init__(self, problem: Problem, frame: Frame, spacing_km: float) -> None:
        self.problem, self.frame, self.spacing_km = problem, frame, spacing_km
        self._top, floor = problem.depth_range()
        free = problem.constraints.free[:3]
        reach = int(problem.constraints.max_distance_km / spacing_km)
        self._first = np.array([-reach, -reach, 0]) * free
        self._last = np.array([reach, reach, int((floor - self._top) / spacing_km)]) * free
        self._rows: dict[tuple[int, ...], int] = {}
        self._times = np.empty((1024, len(problem.observations)), np.float32)

    def __len__(self) -> int:
        """How many nodes have been visited."""
        return len(self._rows)

    def position(self, nodes: Indices) -> Floats:
        return nodes.astype(float) * self.spacing_km + (0, 0, self._top)

    def nearest(self, position: Floats) -> Indices:
        nodes = np.rint((position - (0, 0, self._top)) / self.spacing_km).astype(np.intp)
        return np.clip(nodes, self._first, self._last)

    def times(self, nodes: Indices) -> Singles:
        """Travel times as (pick, node), for distinct nodes."""
        known = len(self._rows)
        rows = np.array(
            [self._rows.setdefault(key, len(self._rows)) for key in map(tuple, nodes.tolist())]
        )
        if len(self._rows) > len(self._times):
            self._times = np.resize(self._times, (2 * len(self._rows), self._times.shape[1]))
        if len(self._rows) > known:
            points = self.frame.points(self.position(nodes[rows >= known]))
            self._times[known : len(self._rows)] = self.problem.paths.times(points).T
        return np.ascontiguousarray(self._times[rows].T)

    def block(self, low: Indices, high: Indices, stride: int) -> Indices:
        """Every `stride`-th node between two corners."""
        counts = (high - low) // stride + 1
        return low + stride * _block(tuple(counts.tolist()))

    def best(self, objective: Objective, nodes: Indices, time_s: float | None) -> Minimum:
        """The least misfit at an origin time, or at each node's own best if that is None."""
        cost, time = self.problem.costs(objective, self.times(nodes), time_s)
        index = int(cost.argmin())
        return Minimum(float(cost[index]), float(time[index]), nodes[index])

    def track(
        self,
        objective: Objective,
        centre: Indices,
        time_s: float | None,
        stride: int,
        level: bool = False,
    ) -> Minimum:
        """Search a box, and follow the minimum for as long as it lies on the box's side.

        With `level`, the box stays at one depth.
        """
        box = np.array(_BOX) * (1, 1, not level)
        reach, step, previous = box, stride, np.inf
        for move in range(_MAX_MOVES):
            low = centre - step * np.minimum(reach, (centre - self._first) // step)
            high = centre + step * np.minimum(reach, (self._last - centre) // step)
            found = self.best(objective, self.block(low, high, step), time_s)
            on_side = (np.abs(found.node - centre) == step * reach) & (box > 0)
            on_side &= found.cost < previous
            centre, previous = found.node, found.cost
            if on_side.any():
                reach = np.where(on_side, box, np.minimum(box, _TRACKING))
                step *= 2 if move % 3 == 2 else 1  # A long way off, lengthen the stride.
            elif step > stride:
                reach, step = box, step // 2
            else:
                break
        return found


@functools.lru_cache(maxsize=256)
def _block(counts: tuple[int, int, int]) -> Indices:
    """Index triples with depth changing slowest, the order in which times are fastest."""
    east, north, down = map(range, counts)
    return np.roll(np.array(list(itertools.product(down, east, north)), np.intp), DEPTH, axis=1)
