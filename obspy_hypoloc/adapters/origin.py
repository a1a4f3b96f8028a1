"""A located event as an ObsPy origin, in QuakeML's units."""

from __future__ import annotations

import math

from obspy import UTCDateTime
from obspy.core.event import (
    Arrival,
    Comment,
    ConfidenceEllipsoid,
    CreationInfo,
    Event,
    Origin,
    OriginQuality,
    OriginUncertainty,
    QuantityError,
    ResourceIdentifier,
)

from obspy_hypoloc import __version__
from obspy_hypoloc.adapters.picks import weighting_origin
from obspy_hypoloc.adapters.provenance import (
    METHOD_PREFIX,
    MODEL_PREFIX,
    UNUSED_PREFIX,
    id_part,
    record_text,
)
from obspy_hypoloc.geodesy import KM_PER_DEGREE
from obspy_hypoloc.locator import Locator
from obspy_hypoloc.search.problem import DEPTH, EAST, NORTH, TIME
from obspy_hypoloc.uncertainty.ellipsoid import Uncertainty
from obspy_hypoloc.uncertainty.summary import Summary
from obspy_hypoloc.uncertainty.verdict import OUTLIER_TRUST


def build_origin(summary: Summary, event: Event, locator: Locator, **facts: object) -> Origin:
    """A new origin for an event, which is not changed. `facts` join the recorded settings."""
    source, settings = summary.source, locator.settings
    free_epicentre, free_depth, free_time = summary.free
    method = facts.get("scheme", settings.method.name)
    origin = Origin(
        time=UTCDateTime(ns=round(summary.time_ns, -3)),
        latitude=source.latitude,
        longitude=source.longitude,
        depth=1000 * source.depth_km,
        depth_type="from location" if free_depth else "operator assigned",
        time_fixed=not free_time,
        epicenter_fixed=not free_epicentre,
        origin_type="hypocenter",
        evaluation_mode="automatic",
        method_id=f"{METHOD_PREFIX}{id_part(str(method))}/{id_part(settings.misfit.name)}",
        earth_model_id=MODEL_PREFIX + id_part(locator.model.name),
        creation_info=CreationInfo(
            author="obspy-hypoloc", version=__version__, creation_time=UTCDateTime()
        ),
        quality=_quality(summary),
        origin_uncertainty=_origin_uncertainty(summary.uncertainty),
    )
    _add_errors(origin, summary)
    origin.arrivals = _arrivals(summary, event, str(origin.resource_id))
    earlier = weighting_origin(event)
    record = record_text(
        settings.describe(),
        model=locator.model.name,
        input_origin=None if earlier is None else str(earlier.resource_id),
        condition_number=float(f"{summary.condition_number:.3g}"),
        **facts,
    )
    notes = {f"flag/{flag.code}": f"{flag.code}: {flag.text}" for flag in summary.flags}
    origin.comments = [
        Comment(text=text, resource_id=f"{origin.resource_id}/{name}")
        for name, text in (notes | {"settings": record}).items()
    ]
    return origin


def adopt(event: Event, origin: Origin) -> None:
    """Make an origin the event's preferred one, keeping the others."""
    event.origins.append(origin)
    event.preferred_origin_id = ResourceIdentifier(
        str(origin.resource_id), referred_object=origin, parent=event
    )


def _add_errors(origin: Origin, summary: Summary) -> None:
    uncertainty, source = summary.uncertainty, summary.source
    east_radius, north_radius = source.frame.radii_km
    parallel_radius = max(east_radius * math.cos(math.radians(source.latitude)), 1e-9)
    for name, unknown, factor, limit in (
        ("longitude_errors", EAST, math.degrees(1 / parallel_radius), 180),
        ("latitude_errors", NORTH, math.degrees(1 / north_radius), 180),
        ("depth_errors", DEPTH, 1000, math.inf),
        ("time_errors", TIME, 1, math.inf),
    ):
        if (width := uncertainty.half_width(unknown)) is not None:
            error = QuantityError(min(width * factor, limit), confidence_level=uncertainty.percent)
            setattr(origin, name, error)
    if uncertainty.depth_range_km is not None:
        errors = origin.depth_errors
        errors.lower_uncertainty, errors.upper_uncertainty = (
            1000 * d for d in uncertainty.depth_range_km
        )


def _origin_uncertainty(uncertainty: Uncertainty) -> OriginUncertainty | None:
    ellipse, ellipsoid = uncertainty.ellipse, uncertainty.ellipsoid
    if ellipse is None:
        return None
    result = OriginUncertainty(
        horizontal_uncertainty=1000 * ellipse.major_km,
        max_horizontal_uncertainty=1000 * ellipse.major_km,
        min_horizontal_uncertainty=1000 * ellipse.minor_km,
        azimuth_max_horizontal_uncertainty=ellipse.azimuth_deg,
        preferred_description="confidence ellipsoid" if ellipsoid else "uncertainty ellipse",
        confidence_level=uncertainty.percent,
    )
    if ellipsoid:
        result.confidence_ellipsoid = ConfidenceEllipsoid(
            semi_major_axis_length=1000 * ellipsoid.major_km,
            semi_intermediate_axis_length=1000 * ellipsoid.intermediate_km,
            semi_minor_axis_length=1000 * ellipsoid.minor_km,
            major_axis_azimuth=ellipsoid.azimuth_deg,
            major_axis_plunge=ellipsoid.plunge_deg,
            major_axis_rotation=ellipsoid.rotation_deg,
        )
    return result


def _quality(summary: Summary) -> OriginQuality:
    quality = summary.quality
    return OriginQuality(
        associated_phase_count=len(summary.arrivals.phases),
        associated_station_count=len(set(summary.arrivals.stations)),
        used_phase_count=quality.phase_count,
        used_station_count=quality.station_count,
        depth_phase_count=quality.depth_phase_count,
        standard_error=quality.rms_s,
        azimuthal_gap=quality.gap_deg,
        secondary_azimuthal_gap=quality.secondary_gap_deg,
        minimum_distance=quality.min_distance_km / KM_PER_DEGREE,
        median_distance=quality.median_distance_km / KM_PER_DEGREE,
        maximum_distance=quality.max_distance_km / KM_PER_DEGREE,
    )


def _arrivals(summary: Summary, event: Event, origin_id: str) -> list[Arrival]:
    table = summary.arrivals
    columns = {
        "time_residual": table.residual_s.tolist(),
        "time_weight": table.weight.tolist(),
        "time_correction": table.correction_s.tolist(),
        "distance": (table.distance_km / KM_PER_DEGREE).tolist(),
        "azimuth": table.azimuth_deg.tolist(),
        "takeoff_angle": table.takeoff_deg.tolist(),
    }
    arrivals = []
    for index, pick in enumerate(event.picks):
        arrival = Arrival(
            resource_id=f"{origin_id}/arrival/{index}",
            pick_id=pick.resource_id,
            phase=table.phases[index] or "?",
            **{name: v[index] for name, v in columns.items() if math.isfinite(v[index])},
        )
        if reason := table.reasons[index]:
            arrival.comments.append(Comment(text=UNUSED_PREFIX + reason, force_resource_id=False))
        elif table.trust[index] < OUTLIER_TRUST:
            size = abs(table.residual_s[index]) / table.sigma_s[index]
            text = f"outlier: the residual is {size:.1f} standard deviations"
            arrival.comments.append(Comment(text=text, force_resource_id=False))
        if former := table.former_phases.get(index):
            arrival.comments.append(Comment(text=f"renamed from {former}", force_resource_id=False))
        arrivals.append(arrival)
    return arrivals
