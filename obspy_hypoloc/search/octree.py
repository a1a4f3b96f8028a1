"""Global search that keeps the whole posterior."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from obspy_hypoloc.arrays import Floats
from obspy_hypoloc.exceptions import require_count, require_number
from obspy_hypoloc.search.descent import descend, descend_from_all
from obspy_hypoloc.search.explore import RIVAL_COST, explore
from obspy_hypoloc.search.geiger import Geiger
from obspy_hypoloc.search.posterior import Posterior
from obspy_hypoloc.search.problem import TIME, Fit, Hypocentre, MisfitSurface, Problem
from obspy_hypoloc.search.sampling import sample_posterior
from obspy_hypoloc.search.solution import Solution

_REFINEMENT = Geiger()
# A cell must beat the optimum by more than the error of fast travel times can explain.
_BETTER_COST = 0.02
# A rival is a mode of its own if the misfit on the way there rises this much above it,
_BARRIER_COST = 2.0
# and the cells nearer to it than to the optimum hold this much probability.
_RIVAL_SHARE = 0.05


@dataclass(frozen=True, kw_only=True)
class Octree:
    """Importance sampling on an oct-tree. Needs no starting point and no search volume.

    It finds the basins of the misfit, refines each with exact rays, and maps the posterior
    round them. The covariance is the posterior's second moment about the optimum.

    Parameters
    ----------
    beam
        Cells kept at each level while looking for basins.
    cell_share
        A cell of the posterior is divided while it may hold more probability than this.
    max_evaluations
        The most trial points spent on the posterior.
    """

    beam: int = 24
    cell_share: float = 0.005
    max_evaluations: int = 20_000

    name: ClassVar[str] = "octree"

    def __post_init__(self) -> None:
        require_count("beam", self.beam)
        require_number("cell_share", self.cell_share, 0, 1, strict=True)
        require_count("max_evaluations", self.max_evaluations, 1000)

    def solve(self, problem: Problem) -> Solution:
        starts, evaluations = explore(problem, self.beam)
        best, others = descend_from_all(problem, starts, _REFINEMENT)
        others = [fit for fit in others if fit.cost < best.fit.cost + RIVAL_COST]
        posterior, sampled = sample_posterior(
            best.surface, [best.fit, *others], self.cell_share, self.max_evaluations
        )
        evaluations += sampled + best.evaluations
        cell = int(posterior.costs.argmin())
        if posterior.costs[cell] < best.fit.cost - _BETTER_COST:
            start = Hypocentre.at(posterior.frame, posterior.centres[cell], posterior.times_s[cell])
            retry = descend(best.surface, start, _REFINEMENT)
            evaluations += retry.evaluations
            others.append(best.fit)
            best = min(best, retry, key=lambda descent: descent.fit.cost)
        solution = best.solution()
        return replace(
            solution,
            covariance=posterior_covariance(posterior, solution),
            evaluations=evaluations,
            posterior=posterior,
            rivals=tuple(
                f.source for f in others if _is_mode(best.surface, posterior, best.fit, f)
            ),
        )


def posterior_covariance(posterior: Posterior, solution: Solution) -> Floats:
    """Second moments about the solution, with the origin time's own scatter added."""
    free = solution.surface.problem.constraints.free
    covariance = posterior.moments_about(solution.source) * np.outer(free, free)
    if free[TIME]:
        whitener = solution.surface.objective.weighting(solution.fit.residuals).information
        column = whitener.sum(axis=1) if whitener.ndim == 2 else whitener
        covariance[TIME, TIME] += 1 / max(column @ column, 1e-8)
    return covariance


def _is_mode(surface: MisfitSurface, posterior: Posterior, best: Fit, rival: Fit) -> bool:
    here, there = (posterior.frame.local(fit.source.point)[0] for fit in (best, rival))
    nearer = (posterior.centres - (here + there) / 2) @ (there - here) > 0
    if posterior.probability[nearer].sum() < _RIVAL_SHARE:
        return False
    between = here + np.linspace(0, 1, 17)[:, None] * (there - here)
    return bool(
        surface.costs(posterior.frame.points(between))[0].max() > rival.cost + _BARRIER_COST
    )
