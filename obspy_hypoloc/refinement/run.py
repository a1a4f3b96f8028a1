"""Refine a catalogue, from plain records to plain results."""

from __future__ import annotations

import functools
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from obspy_hypoloc._util.arrays import Floats, Indices
from obspy_hypoloc._util.parallel import Workers, one_thread
from obspy_hypoloc.joint.cluster import Member
from obspy_hypoloc.joint.distortion import shared_covariance
from obspy_hypoloc.joint.run import inherited, reweighted_solution
from obspy_hypoloc.joint.station_terms import StationTerm, StationTerms
from obspy_hypoloc.observations.arrival_times import PICK, Observations
from obspy_hypoloc.observations.path_terms import cartesian_km
from obspy_hypoloc.observations.phases import wave_type
from obspy_hypoloc.observations.selection import Selection
from obspy_hypoloc.pipeline.estimate import Arrivals, JointErrors, OriginEstimate, estimate_origins
from obspy_hypoloc.pipeline.event import Locator
from obspy_hypoloc.refinement.equations import UNLINKED
from obspy_hypoloc.refinement.gather import Catalogue
from obspy_hypoloc.refinement.iteration import Group, Knowledge
from obspy_hypoloc.refinement.sizes import Sizes
from obspy_hypoloc.refinement.speeds import SpeedErrors, Speeds
from obspy_hypoloc.refinement.tiles import Learned, Placed, Progress, refine_all, shift_with_start
from obspy_hypoloc.solver.hypocentre import DEPTH, Hypocentre
from obspy_hypoloc.solver.problem import Problem
from obspy_hypoloc.solver.solution import Solution
from obspy_hypoloc.traveltime.base import TravelTimeModel
from obspy_hypoloc.traveltime.layered import LayeredModel
from obspy_hypoloc.uncertainty.ellipsoid import Uncertainty
from obspy_hypoloc.uncertainty.systematic import SystematicError
from obspy_hypoloc.uncertainty.verdict import Flag

logger = logging.getLogger(__name__)

#: With fewer events than this, the sizes of the terms cannot be told from the noise.
LEAST_EVENTS = 10
# The nodes are closest down to this percentile of the depths, and at least this share of a ray.
_DEEP_PERCENT, _LEAST_DEPTH_SHARE = 95, 0.25
# So few stations cannot tell a wrong model from their own terms, and the error that the given model
# put into the single locations stays whole. With more, its variance falls in proportion.
_BLIND_STATIONS = 5.0
_EVENTS_PER_JOB = 512
_NO_PICKS = Flag("no-picks", "It rests on correlation times, and on the origin that it was given.")
_TOO_FEW = "the picks alone cannot locate the event"


class RefinedEvent(NamedTuple):
    estimate: OriginEstimate
    absolute: Uncertainty
    relative: Uncertainty
    #: How many differential times are believed, of P and of S, and the RMS of their residuals.
    correlation_counts: tuple[int, int]
    correlation_rms_s: float


@dataclass(frozen=True, eq=False)
class Refinement:
    """What was learned."""

    #: By place among the tasks.
    events: dict[int, RefinedEvent]
    model: TravelTimeModel
    #: None if the model was kept.
    speed_errors: SpeedErrors | None
    station_terms: StationTerms
    rounds: int
    converged: bool


def refine_catalogue(
    catalogue: Catalogue,
    whole: Group,
    *,
    fixed_model: bool,
    relative: bool,
    workers: Workers,
    progress: Progress,
) -> Refinement:
    locator, cluster, points = catalogue.locator, whole.cluster, whole.start.points
    ends = cartesian_km(points)[cluster.event] - cartesian_km(cluster.sensors)[cluster.sensor]
    sizes = Sizes.usual(float(np.median(np.linalg.norm(ends, axis=1))), len(cluster.terms))
    knowledge, speeds = Knowledge(locator.model, sizes, np.empty(0)), None
    if isinstance(locator.model, LayeredModel) and not fixed_model:
        top_km = float(cluster.sensors.depth_km.min())
        deep_km = float(np.percentile(points.depth_km, _DEEP_PERCENT))
        deep_km = max(deep_km, top_km + _LEAST_DEPTH_SHARE * sizes.ray_km)
        prior = locator.settings.systematic_error or SystematicError()
        speeds = Speeds.about(locator.model, prior, top_km, deep_km)
        knowledge = Knowledge(speeds.model(np.zeros(speeds.count)), sizes, np.zeros(speeds.count))
    with one_thread():
        learned = refine_all(whole, knowledge, speeds, workers, progress)

    placed, model = learned.placed, learned.knowledge.model
    if catalogue.members and not any(member.is_master for member in catalogue.members):
        stations = np.median([member.single.quality.station_count for member in catalogue.members])
        unlearned = min(_BLIND_STATIONS / stations, 1) if speeds else 1
        shared = unlearned * shared_covariance(catalogue.members)
        if speeds and cluster.free[:, DEPTH].any():
            with one_thread():
                shift = shift_with_start(whole, knowledge, speeds, progress)
            shared = shared + _start_covariance(shift, placed.absolute + shared)
        free = cluster.free[:, :, None] & cluster.free[:, None]
        placed = placed._replace(absolute=placed.absolute + shared * free)
    work = functools.partial(_assess, replace(locator, model=model), relative)
    jobs = workers.map(work, _jobs(catalogue, whole, placed))
    count = -(-len(catalogue.numbers) // _EVENTS_PER_JOB)
    events = [event for part in progress("Working out errors", jobs, count) for event in part]
    estimates = inherited(catalogue.members, (e.estimate for e in events[: len(catalogue.members)]))
    events[: len(estimates)] = (
        e._replace(estimate=own) for e, own in zip(events, estimates, strict=False)
    )
    return Refinement(
        events=dict(zip(catalogue.numbers, events, strict=True)),
        model=model,
        speed_errors=speeds.errors(learned.knowledge.speeds, learned.covariance)
        if speeds
        else None,
        station_terms=_station_terms(whole, learned),
        rounds=learned.rounds,
        converged=bool(placed.converged.mean() > 0.9),
    )


def _start_covariance(shift: Floats, stated: Floats) -> Floats:
    """Of two ends that are equally likely. It says so if that outweighs the other errors."""
    covariance = np.outer(shift, shift) / 4
    if covariance[DEPTH, DEPTH] > np.median(stated[:, DEPTH, DEPTH]):
        logger.warning(
            "the picks do not settle the events' common depth: started shallower and deeper, they "
            "end %.2g km apart. The absolute errors allow for that. A master, or S picks at near "
            "stations, would help",
            abs(shift[DEPTH]),
        )
    return covariance


class _Event(NamedTuple):
    """One event's part of the result, with either its single location or all that stands for it."""

    placed: Placed
    is_linked: np.ndarray
    counts: tuple[int, int]
    depth_range_km: tuple[float, float]
    member: Member | None
    #: Its correlation times as picks, if it is no member, and then its real picks.
    stand_in: tuple[Problem, Selection] | None


def _jobs(catalogue: Catalogue, whole: Group, placed: Placed) -> Iterator[list[_Event]]:
    cluster, first_row = whole.cluster, Placed._fields.index("rows")
    is_s = np.array([wave_type(phase) == "S" for _, phase in cluster.terms])[cluster.term]
    believed = cluster.weight_class * (whole.link != UNLINKED)
    counts = np.transpose(
        [cluster.per_event(believed * (is_s == wave)) for wave in (False, True)]
    ).tolist()

    def event(at: int) -> _Event:
        rows = slice(*cluster.starts[at : at + 2])
        own = Placed._make(v[at if k < first_row else rows] for k, v in enumerate(placed))
        member = catalogue.members[at] if at < len(catalogue.members) else None
        stand_in = None if member else _stand_in(catalogue, whole, at, rows)
        top, floor = cluster.depth_range_km[at].tolist()
        return _Event(
            own, whole.link[rows] != UNLINKED, tuple(counts[at]), (top, floor), member, stand_in
        )

    for first in range(0, len(counts), _EVENTS_PER_JOB):
        yield list(map(event, range(first, min(first + _EVENTS_PER_JOB, len(counts)))))


def _stand_in(
    catalogue: Catalogue, whole: Group, at: int, rows: slice
) -> tuple[Problem, Selection]:
    cluster, locator, number = whole.cluster, catalogue.locator, catalogue.numbers[at]
    sensors, picks = cluster.sensors[cluster.sensor[rows]], np.zeros(rows.stop - rows.start, PICK)
    picks["normal"], picks["depth_km"], picks["ground_km"] = sensors.normal, *[sensors.depth_km] * 2
    picks["error_s"], picks["weight"], picks["scale"] = cluster.sigma_s[rows], 1, catalogue.scale
    stations, phases = zip(
        *(cluster.terms[path] for path in cluster.term[rows].tolist()), strict=True
    )
    own = (
        Observations(catalogue.reference_ns(number), picks, (), ())
        .with_stations(stations)
        .with_phases(phases)
    )
    rules, limits = locator.sigma_rules(own), catalogue.constraints(number)
    return Problem(own, locator.model, locator.settings.misfit, rules, limits), catalogue.tasks[
        number
    ].selection


def _assess(locator: Locator, relative: bool, events: Sequence[_Event]) -> list[RefinedEvent]:
    solutions, selections = zip(*(_solution(locator, event) for event in events), strict=True)
    percent, found = locator.settings.confidence, []
    written = np.array([e.placed.relative if relative else e.placed.absolute for e in events])
    estimates = estimate_origins(
        solutions,
        selections,
        percent=percent,
        sizing="calibrated",
        changes=locator.model_changes,
        joint=JointErrors(written, are_absolute=not relative),
    )
    for (placed, is_linked, counts, _, _, stand_in), estimate in zip(
        events, estimates, strict=True
    ):
        if stand_in:
            arrivals = Arrivals.unused(stand_in[1], _TOO_FEW)
            quality = estimate.quality._replace(phase_count=0)
            flags, reasons = (*estimate.flags, _NO_PICKS), list(filter(None, arrivals.reasons))
            estimate = replace(
                estimate, arrivals=arrivals, quality=quality, flags=flags, unused_reasons=reasons
            )
        trust = placed.trust[is_linked]
        rms_s = float(np.sqrt(trust @ placed.residual_s[is_linked] ** 2 / (trust.sum() or np.nan)))
        absolute, nearby = (Uncertainty(own, percent) for own in (placed.absolute, placed.relative))
        found.append(
            RefinedEvent(
                estimate, absolute if relative else estimate.uncertainty, nearby, counts, rms_s
            )
        )
    return found


def _solution(locator: Locator, event: _Event) -> tuple[Solution, Selection]:
    """Of the event's own picks, in the new model and under their terms."""
    placed, member = event.placed, event.member
    rows: Indices = np.flatnonzero(~event.is_linked if member else event.is_linked)
    source = Hypocentre._make(placed.sources.tolist())
    if member:
        source = Hypocentre._make(np.where(member.free, source, member.single.source).tolist())
        corrections = member.selection.observations.correction_s.copy()
        corrections[member.selection.used] = placed.correction_s[rows]
        selection = member.selection.with_corrections(corrections)
        own = replace(member.locator, model=locator.model)
        problem = own.problem(replace(member.task, selection=selection))
    else:
        assert event.stand_in
        problem = replace(event.stand_in[0], model=locator.model)
        selection = Selection.of_all(problem.observations)
    solution = reweighted_solution(
        problem,
        source,
        residuals=placed.residual_s[rows] if not member else None,
        sigma_s=placed.sigma_s[rows],
        trust=placed.trust[rows],
        depth_limits_km=event.depth_range_km,
        covariance=placed.own,
        converged=bool(placed.converged),
        member=member,
    )
    return solution, selection


def _station_terms(whole: Group, learned: Learned) -> StationTerms:
    """A station's static term is the mean over its events."""
    cluster, placed, terms = whole.cluster, learned.placed, learned.knowledge.terms
    picked: Floats = placed.trust * (whole.link == UNLINKED)
    weight, sensor = cluster.per_term(picked), np.zeros(len(cluster.terms), np.intp)
    sensor[cluster.term] = cluster.sensor
    sensors, counts = cluster.sensors[sensor], cluster.per_term(1.0 * (whole.link == UNLINKED))
    with np.errstate(divide="ignore", invalid="ignore"):
        scatter_s = np.sqrt(cluster.per_term(picked * placed.residual_s**2) / weight)
    columns = {
        "correction_s": cluster.term_means(placed.correction_s),
        "picks": counts.astype(int),
        "scatter_s": np.where(counts > 1, scatter_s, np.nan),
        "latitude": sensors.latitude,
        "longitude": sensors.longitude,
        "elevation_m": 0 - 1000 * sensors.depth_km,
    }
    unknown: dict[str, Any] = dict.fromkeys(("error_s", "travel_time_s", "slowness_s_km"), np.nan)
    details = {
        key: StationTerm(**unknown, **{name: column.item(path) for name, column in columns.items()})
        for path, key in enumerate(cluster.terms)
        if counts[path]  # Differences say nothing of a term itself.
    }
    assert terms is not None
    return StationTerms(
        details, path_terms={key: (terms, at) for at, key in enumerate(cluster.terms)}
    )
