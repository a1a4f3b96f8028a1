"""The interplay of the temporal and spatial searches: Sambridge and Kennett (1986), Fig. 4."""

from __future__ import annotations

import numpy as np

from obspy_hypoloc.arrays import Floats, Indices
from obspy_hypoloc.misfit.interface import Objective
from obspy_hypoloc.search.explore import RIVAL_COST
from obspy_hypoloc.search.golden_section import golden_section
from obspy_hypoloc.search.lattice import Lattice, Minimum
from obspy_hypoloc.search.problem import DEPTH, TIME, Hypocentre
from obspy_hypoloc.search.solution import Iteration

#: The paper pairs a 1 km lattice with errors, and a tolerance on origin time, of 0.1 s.
KM_PER_S = 10.0
_FIRST_SEARCH_NODES = 1500
_MAX_PASSES = 16
_DEPTH_LEVELS = 12
# A cell of this size blurs P times by a second; see `Problem.errors`.
_CELL_KM_PER_S = 21.0


def _depth(minimum: Minimum) -> int:
    return int(minimum.node[DEPTH])


class DirectedSearch:
    """The published search, repeated on ever finer subsets of the lattice.

    Far from its minimum a robust misfit is flat, and gives a search no lead. So each pass widens
    the errors to the size of the residuals that the last one left.
    """

    def __init__(self, lattice: Lattice) -> None:
        self._lattice, self._problem = lattice, lattice.problem
        limits = self._problem.constraints
        self._searches_time = self._problem.misfit.uses_origin_time and limits.time_s is None
        self.history: list[Iteration] = []

    def run(self, low: Floats, high: Floats) -> tuple[Minimum, bool]:
        lattice = self._lattice
        first, last = lattice.nearest(low[:TIME]), lattice.nearest(high[:TIME])
        stride = 1
        while ((last - first) // stride + 1).prod(dtype=float) > _FIRST_SEARCH_NODES:
            stride *= 2
        # The 'handrail': the whole zone, at the middle of the time bounds.
        nodes, time_s = lattice.block(first, last, stride), (low[TIME] + high[TIME]) / 2
        spreads = self._spreads(nodes, time_s)
        objective = self._objective(nodes[spreads.argmin()], stride, spreads.min())
        found = lattice.best(objective, nodes, time_s if self._searches_time else None)
        spread, half_width = spreads.min(), (high[TIME] - low[TIME]) / 2
        for _ in range(_MAX_PASSES):
            found = self._pass(objective, found, half_width, stride)
            if spread == 0 and stride == 1:
                return found, True
            half_width, before = stride * lattice.spacing_km / KM_PER_S + spread, spread
            spread = self._spreads(found.node[None], found.time_s)[0]
            spread = 0.0 if stride == 1 and spread >= 0.7 * before else spread
            stride = max(stride // 4, 1)
            objective = self._objective(found.node, stride, spread)
        return found, False

    def other_depths(self, found: Minimum, deepest_km: float) -> list[Minimum]:
        """Minima at other depths, which interfaces and the stations' own level can make."""
        lattice = self._lattice
        last = max(lattice.nearest(np.array([0, 0, deepest_km]))[DEPTH], 2 * found.node[DEPTH])
        last = lattice.nearest(lattice.position(np.array([0, 0, last])))[DEPTH]
        levels = np.unique(np.rint(last * np.linspace(0, 1, _DEPTH_LEVELS) ** 2)).astype(np.intp)
        objective, node, profile = self._objective(found.node, 2, 0.0), found.node, []
        for level in levels:
            profile.append(lattice.track(objective, np.append(node[:DEPTH], level), None, 1, True))
            node = profile[-1].node
        profile = sorted([*profile, lattice.best(objective, found.node[None], None)], key=_depth)
        costs = [np.inf, *(minimum.cost for minimum in profile), np.inf]
        dips = [
            minimum
            for above, minimum, below in zip(costs, profile, costs[2:], strict=False)
            if minimum.cost < min(above, below, min(costs) + RIVAL_COST)
            and abs(_depth(minimum) - _depth(found)) > 1
        ]
        return sorted(dips, key=lambda minimum: minimum.cost)[:2]

    def _spreads(self, nodes: Indices, time_s: float) -> Floats:
        """The median size of the residuals at each node."""
        residuals = self._problem.arrival_s[:, None] - self._lattice.times(nodes)
        origin = time_s if self._problem.misfit.uses_origin_time else np.median(residuals, axis=0)
        return np.median(np.abs(residuals - origin), axis=0)

    def _objective(self, node: Indices, stride: int, spread_s: float) -> Objective:
        cell_km = max(stride * self._lattice.spacing_km, _CELL_KM_PER_S * spread_s)
        times = self._lattice.times(node[None])[:, 0].astype(float)
        return self._problem.misfit.bind(self._problem.errors(times, cell_km))

    def _pass(
        self, objective: Objective, start: Minimum, half_width_s: float, stride: int
    ) -> Minimum:
        lattice, seen = self._lattice, [start]
        tolerance_s = stride * lattice.spacing_km / KM_PER_S

        def minimum_at(time_s: float | None) -> Minimum:
            # The box starts where the minimum was at the nearest origin time tried.
            near = min(seen, key=lambda minimum: abs(minimum.time_s - (time_s or 0.0)))
            seen.append(lattice.track(objective, near.node, time_s, stride))
            self._record(seen[-1])
            return seen[-1]

        def close_enough(first: Minimum, last: Minimum) -> bool:
            """The test on the b vector. Two distant minima of equal cost would never pass it."""
            apart, lag = np.abs(first.node - last.node).max(), last.time_s - first.time_s
            return bool(lag <= tolerance_s and apart <= stride) or lag < tolerance_s / 8

        if not self._searches_time:
            return minimum_at(None)
        half_width_s = max(half_width_s, 2 * tolerance_s)
        return golden_section(
            minimum_at, start.time_s - half_width_s, start.time_s + half_width_s, close_enough
        )

    def _record(self, found: Minimum) -> None:
        lattice = self._lattice
        residuals = self._problem.arrival_s - lattice.times(found.node[None])[:, 0] - found.time_s
        source = Hypocentre.at(lattice.frame, lattice.position(found.node), found.time_s)
        self.history.append(Iteration(source, found.cost, float(np.sqrt(np.mean(residuals**2)))))
