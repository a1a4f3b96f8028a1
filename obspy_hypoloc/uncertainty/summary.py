"""Everything that an origin reports, in plain values that pass cheaply between processes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from obspy_hypoloc.arrays import Floats
from obspy_hypoloc.geodesy import geodesics
from obspy_hypoloc.misfit.interface import Weighting, whiten
from obspy_hypoloc.observations.selection import Selection
from obspy_hypoloc.search.problem import DEPTH, TIME, Hypocentre
from obspy_hypoloc.search.solution import Solution
from obspy_hypoloc.traveltime.interface import TravelTimeModel
from obspy_hypoloc.uncertainty.ellipsoid import Uncertainty, critical_value
from obspy_hypoloc.uncertainty.quality import Quality, measure_quality
from obspy_hypoloc.uncertainty.verdict import Flag, judge

# A weight of exactly 0 would read as 'unused', and keep an outlier out of later locations.
_LEAST_WEIGHT = 1e-4
# One factor serves every axis, so a far tail along one of them must not shrink the others much.
_SCALE_RANGE = (0.7, 1.5)


@dataclass(frozen=True, eq=False)
class Arrivals:
    """An entry per pick of the event, used or not; NaN where there is no value."""

    phases: list[str]
    stations: list[str]
    reasons: list[str | None]
    former_phases: dict[int, str]
    residual_s: Floats
    weight: Floats
    trust: Floats
    sigma_s: Floats
    distance_km: Floats
    azimuth_deg: Floats
    takeoff_deg: Floats
    correction_s: Floats


@dataclass(frozen=True, eq=False)
class Summary:
    """A located event."""

    source: Hypocentre
    time_ns: int
    #: Whether the epicentre, the depth and the time were solved for.
    free: tuple[bool, bool, bool]
    uncertainty: Uncertainty
    quality: Quality
    flags: tuple[Flag, ...]
    arrivals: Arrivals
    condition_number: float
    #: The least and the greatest depth that were allowed.
    depth_limits_km: tuple[float, float]


def summarise(
    solution: Solution,
    selection: Selection,
    model: TravelTimeModel,
    percent: float,
    from_residuals: bool,
) -> Summary:
    """Assess a solution. `from_residuals` rescales the stated errors to match the fit."""
    surface, fit = solution.surface, solution.fit
    free = surface.problem.constraints.free
    weighting = surface.objective.weighting(fit.residuals)
    weights = np.sqrt(weighting.trust) / surface.sigma_s
    weights = weights if solution.weights is None else np.sqrt(solution.weights)
    weights = weights / weights.max() if weights.any() else np.ones_like(weights)
    misfit, spare = _chi_squared(solution, weighting), weighting.trust.sum() - free.sum()
    covariance = _calibrated(solution, percent)
    uncertainty = Uncertainty(covariance, percent)
    if from_residuals and spare >= 0.5:
        scale = max(misfit / spare, 1e-12)
        uncertainty = Uncertainty(covariance * scale, percent, float(spare))
    uncertainty = _with_depth_range(uncertainty, Uncertainty(covariance, percent), solution)
    quality = measure_quality(solution, weights)
    source = fit.source
    if abs(source.longitude) > 180:
        source = source._replace(longitude=(source.longitude + 180) % 360 - 180)
    return Summary(
        source,
        selection.observations.reference_ns + round(source.time_s * 1e9),
        (bool(free[1]), bool(free[2]), bool(free[3])),
        uncertainty,
        quality,
        judge(solution, uncertainty.covariance, quality, weighting.trust, misfit),
        _arrivals(solution, selection, model, np.maximum(weights, _LEAST_WEIGHT), weighting.trust),
        solution.condition_number,
        (surface.min_depth_km, surface.max_depth_km),
    )


def _calibrated(solution: Solution, percent: float) -> Floats:
    """The covariance, scaled so that its ellipsoid holds this much of the posterior."""
    if solution.posterior is None or solution.depth_by_default:
        return solution.covariance
    dimensions = int(solution.surface.problem.constraints.free[:TIME].sum())
    radius2 = solution.posterior.squared_radius(solution.source, percent)
    scale = radius2 / critical_value(dimensions, percent, None)
    return solution.covariance * min(max(scale, _SCALE_RANGE[0]), _SCALE_RANGE[1])


def _with_depth_range(
    uncertainty: Uncertainty, stated: Uncertainty, solution: Solution
) -> Uncertainty:
    """Add the distances up and down to the ends of the depth interval, where they can differ."""
    width, depth = uncertainty.half_width(DEPTH), solution.source.depth_km
    if width is None:
        return uncertainty
    room = max(depth - solution.surface.min_depth_km, 0.0)
    if solution.posterior is None:
        return replace(uncertainty, depth_range_km=(room, width)) if room < width else uncertainty
    shallow, deep = solution.posterior.depth_interval(depth, uncertainty.percent)
    scale = width / (stated.half_width(DEPTH) or width)
    return replace(
        uncertainty, depth_range_km=(min(scale * (depth - shallow), room), scale * (deep - depth))
    )


def _chi_squared(solution: Solution, weighting: Weighting) -> float:
    residuals = solution.fit.residuals
    if weighting.information.ndim == 2:
        white = whiten(weighting.information, residuals)
    else:
        white = np.sqrt(weighting.trust) * residuals / solution.surface.sigma_s
    return float(white @ white)


def _arrivals(
    solution: Solution, selection: Selection, model: TravelTimeModel, weights: Floats, trust: Floats
) -> Arrivals:
    picks, placed, source = selection.observations, selection.placed, solution.source
    columns = np.full((8, len(selection.phases)), np.nan)
    residual, weight, believed, sigma, distance, azimuth, takeoff, correction = columns
    used = placed[selection.used]
    weight[:] = 0
    weight[used], believed[used], sigma[used] = weights, trust, solution.surface.sigma_s
    if not selection.predictable.all():
        distance[placed], radians = geodesics(source.point.normal, picks.sensors.normal)
        azimuth[placed] = np.degrees(radians) % 360
    traced = [(np.flatnonzero(selection.used), solution.fit.rays)]
    if len(spare := np.flatnonzero(selection.predictable & ~selection.used)):
        others = picks[spare]
        traced.append(
            (spare, model.paths(others.sensors, others.phases, others.stations).rays(source.point))
        )
    for index, rays in traced:
        at = placed[index]
        correction[at] = picks.correction_s[index]
        residual[at] = picks.time_s[index] - source.time_s - rays.time_s - correction[at]
        residual[at[~np.broadcast_to(rays.exists, at.shape) & ~selection.used[index]]] = np.nan
        distance[at], azimuth[at], takeoff[at] = (
            rays.distance_km,
            rays.azimuth_deg,
            rays.takeoff_deg,
        )
    return Arrivals(
        selection.phases, selection.stations, selection.reasons, selection.former_phases, *columns
    )
