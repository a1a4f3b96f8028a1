"""The events that take part in a joint solution, and their picks as flat arrays."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from obspy_hypoloc._util.arrays import Floats, Indices, Mask
from obspy_hypoloc.coordinates.geographic import Points
from obspy_hypoloc.joint.station_terms import Key
from obspy_hypoloc.observations.arrival_times import Observations
from obspy_hypoloc.observations.phases import wave_type
from obspy_hypoloc.observations.selection import Selection
from obspy_hypoloc.observations.sigmas import model_sigma, pick_sigma
from obspy_hypoloc.pipeline.estimate import OriginEstimate
from obspy_hypoloc.pipeline.event import Locator, Task
from obspy_hypoloc.solver.hypocentre import EAST, SPACE
from obspy_hypoloc.traveltime.base import Rays, TravelTimeModel
from obspy_hypoloc.uncertainty.verdict import LINE_ASPECT

_NEEDS_CLOCK = "its clock is wrong, and events that are located together need good ones"
_PICKS_PER_BATCH = 50_000
# Of the default model error, the share that is left to vary across a cluster once station
# terms have taken the rest. It only shapes the weights: their size is estimated.
_VARYING_SHARE = 0.25
# A source that is held elsewhere than its picks say has large residuals. Only those of more
# standard deviations than this, far beyond a location's error, are blunders.
_HELD_BLUNDER_SIGMAS = 20


class Sources(NamedTuple):
    """A hypocentre and an origin time for each event."""

    points: Points
    time_s: Floats

    def moved(self, steps: Floats) -> Sources:
        east, north, down, later = steps.T
        return Sources(self.points.moved(east, north, down), self.time_s + later)


@dataclass(frozen=True, eq=False)
class Cluster:
    """Picks are in order of event. Each has one term, which is named by a station and a phase."""

    model: TravelTimeModel
    #: Where each event's picks start, and where the last one's end.
    starts: Indices
    #: (event, unknown): which of east, north, depth and time are solved for.
    free: Mask
    #: (event, end): the least and the greatest depth.
    depth_range_km: Floats

    #: Per pick: its time, its sensor, its term, its standard deviation and its class of weight.
    time_s: Floats
    sensor: Indices
    term: Indices
    sigma_s: Floats
    weight_class: Indices
    #: Per pick: the standard deviation, and the trust, that it had in single-event location.
    single_sigma_s: Floats
    single_trust: Floats

    sensors: Points
    terms: list[tuple[str, str]]

    @cached_property
    def event(self) -> Indices:
        """Of each pick."""
        return np.repeat(np.arange(len(self.free)), np.diff(self.starts))

    def per_event(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.starts[:-1])

    def per_term(self, values: Floats) -> Floats:
        return np.bincount(self.term, values, len(self.terms)).astype(float)

    def term_means(self, values: Floats) -> Floats:
        return self.per_term(values) / np.bincount(self.term, minlength=len(self.terms))

    def term_medians(self, values: Floats) -> Floats:
        ranked = values[np.lexsort((values, self.term))]
        counts = np.bincount(self.term, minlength=len(self.terms))
        ends = counts.cumsum()
        return np.asarray(ranked[ends - 1 - counts // 2] + ranked[ends - (counts + 1) // 2]) / 2

    def batches(self) -> Iterator[tuple[slice, slice]]:
        """Runs of events whose rays take little memory, and their picks."""
        firsts = np.unique(self.event[::_PICKS_PER_BATCH]).tolist()
        for first, end in itertools.pairwise([*firsts, len(self.free)]):
            yield slice(first, end), slice(int(self.starts[first]), int(self.starts[end]))

    def rays(self, sources: Points, picks: slice) -> Rays:
        """Of some picks, from a source for each event."""
        stations, phases = np.array(self.terms, dtype=object)[self.term[picks]].T.tolist()
        paths = self.model.paths(self.sensors[self.sensor[picks]], phases, stations)
        return paths.rays(sources[self.event[picks]])

    def trace(self, sources: Points) -> tuple[Floats, Floats]:
        """Each pick's travel time, and its row of the design matrix."""
        times, design = np.empty(len(self.term)), np.ones((len(self.term), 4))
        for _, picks in self.batches():
            rays = self.rays(sources, picks)
            times[picks], design[picks, SPACE] = rays.time_s, rays.gradient
        return times, design


@dataclass(frozen=True, eq=False)
class Member:
    """An event with its single-event solution, and the locator that gave it."""

    #: Its place in the catalogue.
    number: int
    task: Task
    single: OriginEstimate
    locator: Locator
    #: Per reading.
    emergent: Mask
    is_master: bool = False
    #: Readings that the joint solution leaves out, and why.
    dropped: dict[int, str] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached, which takes longer to send than to work out."""
        return {own.name: getattr(self, own.name) for own in fields(self)}

    @cached_property
    def selection(self) -> Selection:
        """As single-event location revised it, less what is dropped."""
        old, table = self.task.selection, self.single.arrivals
        picks = old.observations.with_phases(table.phases)
        revised = replace(
            old,
            observations=picks.with_corrections(np.nan_to_num(table.correction_s)),
            former_phases=table.former_phases,
        )
        unused = {index: reason for index, reason in enumerate(table.reasons) if reason}
        return revised.without(unused | self.dropped).with_times_alone(_NEEDS_CLOCK)

    @cached_property
    def readings(self) -> Indices:
        """Those that are used."""
        return np.flatnonzero(self.selection.used)

    @property
    def picks(self) -> Observations:
        return self.selection.in_use

    @cached_property
    def keys(self) -> list[Key]:
        return list(zip(self.picks.stations, self.picks.phases, strict=True))

    @property
    def weight_classes(self) -> list[tuple[str, bool]]:
        """Of each used pick: its phase, and whether it is emergent."""
        return list(zip(self.picks.phases, self.emergent[self.readings].tolist(), strict=True))

    @property
    def free(self) -> Mask:
        epicentre, depth, time = self.single.free
        return np.array([epicentre, epicentre, depth, time])

    @cached_property
    def travel_time_s(self) -> Floats:
        known = self.picks.correction_s + self.single.arrivals.residual_s[self.readings]
        return self.picks.time_s - self.single.source.time_s - known

    @property
    def pick_errors_s(self) -> Floats:
        return np.asarray(pick_sigma(self.locator.sigma_rules(self.picks), self.travel_time_s))

    @property
    def has_enough(self) -> bool:
        """Whether it can be located, with a pick to spare for the terms."""
        enough_stations = not self.free[EAST] or len(set(self.picks.stations)) > 2
        return enough_stations and len(self.keys) > self.free.sum() and self.stands_on_times

    @property
    def stands_on_times(self) -> bool:
        """Whether it could do without its directions, and its picks on bad clocks."""
        if not self.had_more_than_times:
            return True
        is_line = self.single.quality.aspect <= LINE_ASPECT or len(set(self.picks.stations)) < 3
        return len(self.picks) >= max(self.free.sum(), 1) and not (self.free[EAST] and is_line)

    @property
    def had_more_than_times(self) -> bool:
        picks = self.task.selection.in_use.picks
        return bool(picks["clock"].any() or (picks["direction_sigma"] > 0).any())

    def without(self, reason_for: Callable[[Key], str | None]) -> Member:
        reasons = zip(self.readings.tolist(), map(reason_for, self.keys), strict=True)
        more = {index: reason for index, reason in reasons if reason}
        return replace(self, dropped=self.dropped | more) if more else self

    def only(self, keys: set[Key], reason: str) -> Member:
        return self.without(lambda key: None if key in keys else reason)


def prune(members: list[Member], min_readings: int) -> tuple[list[Member], list[Key]]:
    """Drop terms with too few readings and events with too few picks, until none is left."""
    dropped: set[Key] = set()
    while True:
        members = [member for member in members if member.has_enough]
        counts = Counter(key for member in members for key in set(member.keys))
        rare = {key for key, count in counts.items() if count < min_readings}
        if not rare:
            return members, sorted(dropped)
        dropped |= rare
        reasons = dict.fromkeys(
            rare, f"fewer than {min_readings} events have this station and phase"
        )
        members = [member.without(reasons.get) for member in members]


def connected(members: Sequence[Member]) -> list[list[Member]]:
    """Sets of events that share no term with each other, the largest first."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    nodes: dict[Key, int] = {}
    links = [
        (row, nodes.setdefault(key, len(members) + len(nodes)))
        for row, m in enumerate(members)
        for key in m.keys
    ]
    size = len(members) + len(nodes)
    ends = np.reshape(links, (-1, 2)).T.astype(np.int32)  # SciPy 1.11 takes no longer indices.
    graph = coo_array((np.ones(len(links)), ends), (size, size))
    labels = connected_components(graph, directed=False)[1][: len(members)].tolist()
    sets: dict[int, list[Member]] = {}
    for label, member in zip(labels, members, strict=True):
        sets.setdefault(label, []).append(member)
    return sorted(sets.values(), key=len, reverse=True)


def assemble(
    members: Sequence[Member], phase_weights: Mapping[str, float], emergent_weight: float
) -> tuple[Cluster, Sources]:
    """The cluster, and its single-event sources."""
    terms = sorted({key for member in members for key in member.keys})
    kinds = sorted({kind for member in members for kind in member.weight_classes})
    term_of, class_of = ({name: i for i, name in enumerate(names)} for names in (terms, kinds))
    places = np.vstack([np.c_[m.picks.sensors.normal, m.picks.sensors.depth_km] for m in members])
    places, sensor = np.unique(places, axis=0, return_inverse=True)
    cluster = Cluster(
        model=members[0].locator.model,
        starts=np.cumsum([0, *(len(m.keys) for m in members)]),
        free=np.array([m.free for m in members]),
        depth_range_km=np.array([m.single.depth_limits_km for m in members]),
        time_s=np.concatenate([m.picks.time_s for m in members]),
        sensor=sensor.ravel(),
        term=np.array([term_of[key] for m in members for key in m.keys]),
        sigma_s=np.concatenate([_sigmas(m, phase_weights, emergent_weight) for m in members]),
        weight_class=np.array([class_of[kind] for m in members for kind in m.weight_classes]),
        single_sigma_s=np.concatenate([m.single.arrivals.sigma_s[m.readings] for m in members]),
        single_trust=np.concatenate([_single_trust(m) for m in members]),
        sensors=Points(normal=places[:, :3].copy(), depth_km=places[:, 3].copy()),
        terms=terms,
    )
    latitude, longitude, depth, origin_time = np.array([m.single.source for m in members]).T
    return cluster, Sources(Points.at(latitude, longitude, depth), origin_time)


def _sigmas(member: Member, phase_weights: Mapping[str, float], emergent_weight: float) -> Floats:
    picks, is_default = member.picks, member.locator.settings.model_error_s is None
    model_s = model_sigma(member.locator.sigma_rules(picks), member.travel_time_s)
    sigma_s = np.hypot(member.pick_errors_s, model_s * (_VARYING_SHARE if is_default else 1))
    weights = [phase_weights.get(p, phase_weights.get(wave_type(p), 1.0)) for p in picks.phases]
    emergent = member.emergent[member.readings] & np.isnan(picks.error_s)
    return np.asarray(sigma_s / (np.where(emergent, emergent_weight, 1) * weights))


def _single_trust(member: Member) -> Floats:
    table, is_held = member.single.arrivals, not member.free[SPACE].any()
    sizes = np.abs(table.residual_s / table.sigma_s)[member.readings]
    return np.where(is_held & (sizes < _HELD_BLUNDER_SIGMAS), 1.0, table.trust[member.readings])
