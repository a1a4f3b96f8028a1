"""Confidence regions that follow the misfit itself: Sambridge and Kennett (1986), section 3.2."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from obspy_hypoloc.exceptions import LocationError, SettingsError, require_choice, require_number
from obspy_hypoloc.misfit.jeffreys import Jeffreys
from obspy_hypoloc.search.problem import DEPTH, TIME, Hypocentre
from obspy_hypoloc.search.sampling import sample_posterior
from obspy_hypoloc.search.solution import Solution
from obspy_hypoloc.uncertainty.ellipsoid import critical_value
from obspy_hypoloc.uncertainty.region_shape import Shape, measure_shape

KINDS = ("hpd", "chi-squared", "sambridge-kennett", "jeffreys", "koch")
# The paper's g(v / sigma), 'typically of the order of 2-4'.
_JEFFREYS_G = 3.0
# Residuals below this are rounding, and say nothing about the size of the errors.
_PERFECT_FIT_S = 1e-4


@dataclass(frozen=True, eq=False)
class Level:
    """The sources whose cost is at most `cost`."""

    solution: Solution
    cost: float

    def contains(self, source: Hypocentre, at_its_time: bool = False) -> bool:
        """Whether a source is inside, at its own origin time or else at its best one."""
        surface = self.solution.surface
        if not surface.min_depth_km - 1e-6 <= source.depth_km <= surface.max_depth_km + 1e-6:
            return False
        if epicentre := surface.problem.constraints.epicentre:
            offset = Hypocentre(*epicentre, 0.0).frame.local(source.point)[0, :DEPTH]
            if np.abs(offset).max() > 1e-3:
                return False
        fit = surface.fit(surface.problem.constraints.applied_to(source))
        cost = fit.cost
        if at_its_time:
            residuals = fit.residuals_at(source.time_s)
            cost = surface.objective.costs(residuals.astype(np.float32)[:, None], False)[0][0]
        return bool(cost <= self.cost)

    @cached_property
    def shape(self) -> Shape:
        return measure_shape(self.solution, self.cost)


def with_posterior(solution: Solution) -> Solution:
    """The solution, with its posterior mapped if its method did not do that."""
    _require_free(solution)
    if solution.posterior is not None:
        return solution
    posterior, _ = sample_posterior(solution.surface, [solution.fit, *solution.minima])
    return replace(solution, posterior=posterior)


def confidence_level(solution: Solution, kind: str, percent: float) -> Level:
    """The level of the misfit that bounds a kind of region."""
    require_choice("the kind of region", kind, KINDS)
    require_number("the confidence, in percent,", percent, 1, 100, strict=True)
    _require_free(solution)
    if kind == "hpd":
        posterior = with_posterior(solution).posterior
        assert posterior is not None
        return Level(solution, max(posterior.quantile(posterior.costs, percent), solution.fit.cost))
    # Cost is half of the paper's C.
    return Level(solution, solution.fit.cost + _rise(solution, kind, percent) / 2)


def _require_free(solution: Solution) -> None:
    if not solution.surface.problem.constraints.free[:TIME].any():
        raise SettingsError("the epicentre and the depth are both fixed, so there is no region")


def _rise(solution: Solution, kind: str, percent: float) -> float:
    """How far C may rise above its minimum. The paper's 4 is the number of unknowns."""
    problem, residuals = solution.surface.problem, solution.fit.residuals
    unknowns = int(problem.constraints.free.sum())
    if kind == "chi-squared":
        return critical_value(unknowns, percent, None)
    spare, least = len(residuals) - unknowns, 2 * solution.fit.cost
    if spare <= 0 or np.abs(residuals).max() < _PERFECT_FIT_S:
        why = "there are no more picks than unknowns" if spare <= 0 else "the fit is perfect"
        raise LocationError(f"a {kind} region is scaled by the residuals, but {why}; use hpd")
    if kind == "koch":  # Eq. 3.18, with F(4, n - 4).
        return least / spare * critical_value(unknowns, percent, spare)
    if kind == "sambridge-kennett":  # Eq. 3.17.
        return least / spare * critical_value(unknowns, percent, None)
    if not isinstance(misfit := problem.misfit, Jeffreys):
        raise SettingsError(f"a jeffreys region needs the jeffreys misfit, not {misfit.name}")
    sigma, f = solution.surface.sigma_s, misfit.fraction
    statistic = least - 2 * misfit.log_peaks(sigma).sum()  # X_J.
    expected = spare * (1 - f + f * np.mean((misfit.widths(sigma) / sigma) ** 2))
    return float(
        statistic / expected * critical_value(unknowns, percent, None) * (1 - f + f * _JEFFREYS_G)
    )
