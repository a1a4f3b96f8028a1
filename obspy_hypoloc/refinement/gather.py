"""Put a catalogue's picks and differential times together, as the rows of one `Group`."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from obspy_hypoloc._util.arrays import Floats, Indices, starts_of
from obspy_hypoloc._util.parallel import Workers
from obspy_hypoloc.coordinates.geographic import Points
from obspy_hypoloc.exceptions import InputError, listed
from obspy_hypoloc.joint.cluster import Cluster, Member, Sources, assemble
from obspy_hypoloc.joint.schemes import expected_terms
from obspy_hypoloc.observations.differences import DifferentialTimes
from obspy_hypoloc.observations.path_terms import cartesian_km
from obspy_hypoloc.observations.phases import DIRECT_PHASES, wave_type
from obspy_hypoloc.observations.picks import KnownSource
from obspy_hypoloc.observations.selection import Site, Sites
from obspy_hypoloc.observations.sigmas import default_errors, error_share
from obspy_hypoloc.pipeline.event import Locator, Task
from obspy_hypoloc.refinement.correlation import Differences, LinkedTimes, checked, linked_times
from obspy_hypoloc.refinement.equations import UNLINKED
from obspy_hypoloc.refinement.iteration import Group
from obspy_hypoloc.solver.hypocentre import Constraints

logger = logging.getLogger(__name__)

# An event whose picks cannot locate it lies within about this of its given origin, as a routine
# location would.
_GIVEN_ORIGIN_KM = 2.0
# Before the first solution, a correlation time is judged as a pick of this error would be.
_FIRST_SIGMA_S = 0.1

#: A table, with the place among the tasks of each event that it names, or -1.
Named = tuple[DifferentialTimes, Indices]


@dataclass(eq=False)
class Catalogue:
    """The events that can be refined: those located singly, and then those with only an origin."""

    locator: Locator
    tasks: Sequence[Task]
    members: Sequence[Member]
    #: Their places among the tasks.
    numbers: list[int] = field(init=False)
    #: Why differential times are unused, and how many.
    unused: Counter[str] = field(default_factory=Counter)

    def __post_init__(self) -> None:
        self.numbers = [member.number for member in self.members]

    @cached_property
    def scale(self) -> float:
        """That of the network, for most events."""
        return float(np.median([member.single.scale for member in self.members] or 1.0))

    def reference_ns(self, number: int) -> int:
        """From which the times of a task count. Without picks, that is its origin time."""
        task = self.tasks[number]
        return task.selection.observations.reference_ns or task.known.time_ns or 0

    def group(self, given: Sequence[Named], sites: Sites, workers: Workers) -> Group:
        cluster, start, given_s, usual_s = self._of_picks()
        link = np.full(len(cluster.term), UNLINKED)
        paths = _Paths(cluster)
        if differences := self._differences(given, sites, paths):
            cluster, start = self._with_origins(cluster, start)
            differences = checked(differences, _picked(differences, cluster), len(self.numbers))
            times = linked_times(differences, cartesian_km(start.points), workers)
            cluster, link = paths.joined(cluster, times, _FIRST_SIGMA_S * error_share(self.scale))
            # What is known of a path that has no picks.
            travel_s = cluster.term_means(cluster.trace(start.points)[0])[len(given_s) :]
            rules = [default_errors(wave_type(site.phase), self.scale)[1] for site in paths.new]
            usual_s = np.append(
                usual_s,
                [
                    np.clip(r.fraction * t, r.min_s, r.max_s)
                    for r, t in zip(rules, travel_s, strict=True)
                ],
            )
            given_s = np.append(given_s, [site.numbers[-1] for site in paths.new])
        count = len(self.numbers)
        return Group(
            cluster=cluster,
            link=link,
            partners=_partners(differences, count),
            events=np.arange(count),
            rows=np.arange(len(link)),
            start=start,
            near_km=np.where(
                np.arange(count) < len(self.members), np.inf, _GIVEN_ORIGIN_KM * self.scale
            ),
            given=start.points,
            given_s=given_s,
            usual_s=usual_s,
        )

    def _of_picks(self) -> tuple[Cluster, Sources, Floats, Floats]:
        """With the `expected_terms`."""
        # What a member caches would double its memory, so copies do the caching.
        if members := [replace(member) for member in self.members]:
            cluster, start = assemble(members, {}, 0.5)
            return cluster, start, *expected_terms(members, cluster)
        nowhere, none, no_rows = (
            Points(np.empty((0, 3)), np.empty(0)),
            np.empty(0),
            np.empty(0, np.intp),
        )
        cluster = Cluster(
            model=self.locator.model,
            starts=starts_of([]),
            free=np.empty((0, 4), bool),
            depth_range_km=np.empty((0, 2)),
            time_s=none,
            sigma_s=none,
            single_sigma_s=none,
            single_trust=none,
            sensor=no_rows,
            term=no_rows,
            weight_class=no_rows,
            sensors=nowhere,
            terms=[],
        )
        return cluster, Sources(nowhere, none), none, none

    def _differences(
        self, given: Sequence[Named], sites: Sites, paths: _Paths
    ) -> Differences | None:
        """Those that can be used. An event with only an origin joins `numbers` if it has any."""
        parts = [self._usable(table, own, sites, paths) for table, own in given]
        if self.unused:
            lines = (f"{reason} ({count})" for reason, count in self.unused.most_common())
            logger.warning(
                "some differential times are unused (in brackets):\n  %s", "\n  ".join(lines)
            )
        if not parts:
            return None
        found = Differences(
            *map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True))
        )
        if not len(found):
            raise InputError("none of the differential times can be used")
        self.numbers += np.setdiff1d(found.events, self.numbers).tolist()
        place = np.empty(len(self.tasks), np.intp)
        place[self.numbers] = np.arange(len(self.numbers))
        return replace(found, events=place[found.events])

    def _usable(
        self, table: DifferentialTimes, places: Indices, sites: Sites, paths: _Paths
    ) -> Differences:
        """With the events as tasks."""
        located, is_usable = set(self.numbers), np.ones(len(table.time_s), bool)
        known = [
            self.tasks[place].known if place >= 0 else KnownSource() for place in places.tolist()
        ]
        origins = [
            table.origins_ns.get(name.lstrip("0") or "0", own.time_ns)
            for name, own in zip(table.event_ids, known, strict=True)
        ]
        self.unused.update(table.unused)

        def leave_out(
            reason: str, names: Sequence[str], is_bad: Sequence[bool], places: Indices
        ) -> None:
            """`places` has a row for each time, of its places among the names."""
            if (rows := np.array(is_bad, bool)[places].any(axis=1) & is_usable).any():
                guilty = [names[at] for at in np.unique(places[rows]).tolist() if is_bad[at]]
                self.unused[f"{reason}: {listed(list(dict.fromkeys(guilty)))}"] += int(rows.sum())
                is_usable[rows] = False

        for reason, is_bad in {
            "the catalogue lacks these events": [place < 0 for place in places.tolist()],
            "these events have neither a location nor an origin": [
                place not in located and None in own[:4]
                for place, own in zip(places.tolist(), known, strict=True)
            ],
            "these events have no origin time for them to count from": [
                table.from_origins and time_ns is None for time_ns in origins
            ],
        }.items():
            leave_out(reason, table.event_ids, is_bad, table.events)
        references = [self.reference_ns(place) if place >= 0 else 0 for place in places.tolist()]
        when = np.zeros(len(table.codes), np.intp)
        when[table.code[is_usable]] = table.events[is_usable, 0]
        found = [
            sites.find(codes, references[at])
            for codes, at in zip(table.codes, when.tolist(), strict=True)
        ]
        names = [site.label for site in found]
        leave_out(
            "the inventory lacks these stations",
            names,
            [not s.sensor for s in found],
            table.code[:, None],
        )
        names = [site.phase for site in found]
        leave_out(
            "the model lacks these phases",
            names,
            [bool(s.reason) for s in found],
            table.code[:, None],
        )

        events, code = table.events[is_usable], table.code[is_usable]
        zero_ns = [(time_ns or 0) * table.from_origins for time_ns in origins]
        later_s = np.array([(a - b) / 1e9 for a, b in zip(zero_ns, references, strict=True)])
        path, time_s = np.zeros(len(found), np.intp), table.time_s[is_usable]
        for at in np.unique(code).tolist():
            path[at] = paths.place_of(found[at])
        return Differences(
            events=places[events],
            path=path[code],
            time_s=time_s + np.subtract(*later_s[events.T]),
            coefficient=table.coefficient[is_usable],
            is_s_wave=np.array([wave_type(site.phase) == "S" for site in found])[code],
            given_s=time_s if table.from_origins else np.full(len(time_s), np.nan),
        )

    def constraints(self, number: int) -> Constraints:
        return self.locator.constraints(self.tasks[number].known, self.reference_ns(number))

    def _with_origins(self, cluster: Cluster, start: Sources) -> tuple[Cluster, Sources]:
        """With the events that have only an origin, and as yet no rows."""
        if not (numbers := self.numbers[len(self.members) :]):
            return cluster, start
        rows, ranges, limits = [], [], list(map(self.constraints, numbers))
        ground_km = cluster.depth_range_km[:, 0].max() if self.members else 0.0
        for number, own in zip(numbers, limits, strict=True):
            *place, time_ns, _ = self.tasks[number].known
            top = ground_km if own.min_depth_km is None else own.min_depth_km
            ranges.append((top, own.max_depth_km) if own.depth_km is None else (own.depth_km,) * 2)
            later_s = ((time_ns or 0) - self.reference_ns(number)) / 1e9
            rows.append((*place[:2], np.clip(place[2] or 0.0, *ranges[-1]), later_s))
        *place_columns, time_s = np.array(rows, float).T
        cluster = replace(
            cluster,
            starts=np.pad(cluster.starts, (0, len(rows)), "edge"),
            free=np.vstack([cluster.free, [own.free for own in limits]]),
            depth_range_km=np.vstack([cluster.depth_range_km, ranges]),
        )
        return cluster, Sources(
            start.points + Points.at(*place_columns), np.append(start.time_s, time_s)
        )


class _Paths:
    """Those of the picks, and any others that differential times have."""

    def __init__(self, cluster: Cluster) -> None:
        self._terms, self.new = list(cluster.terms), list[Site]()
        self._places: dict[tuple[str, str], int] = {}
        # A window on P or S is on the branch that is most often picked there.
        for place in np.bincount(cluster.term).argsort(kind="stable").tolist():
            if (key := self._terms[place])[1] in DIRECT_PHASES:
                self._places[key[0], wave_type(key[1])] = place
        self._places = {key: place for place, key in enumerate(self._terms)} | self._places

    def place_of(self, site: Site) -> int:
        if (key := (site.label, site.phase)) not in self._places:
            self._places[key] = len(self._terms)
            self._terms.append(key)
            self.new.append(site)
        return self._places[key]

    def joined(
        self, cluster: Cluster, times: LinkedTimes, first_sigma_s: float
    ) -> tuple[Cluster, Indices]:
        """With the times as more rows, after each event's picks; and each row's link."""
        sensor = np.zeros(len(self._terms), np.intp)
        sensor[cluster.term], sensors = cluster.sensor, cluster.sensors
        if self.new:
            sensor[-len(self.new) :] = len(sensors) + np.arange(len(self.new))
            sensors += Points.at(*np.array([site.numbers[:3] for site in self.new]).T)
        event, count = np.append(cluster.event, times.event), len(times.event)
        order = event.argsort(kind="stable")
        more: Mapping[str, np.ndarray] = {
            "time_s": times.time_s,
            "sensor": sensor[times.path],
            "term": times.path,
            "sigma_s": times.sigma_s,
            "weight_class": times.believed,
            "single_sigma_s": np.full(count, first_sigma_s),
            "single_trust": np.minimum((times.sigma_s / first_sigma_s * 3) ** 2, 1),
        }
        columns: dict[str, Any] = {
            name: np.append(getattr(cluster, name), own)[order] for name, own in more.items()
        }
        starts = starts_of(np.bincount(event, minlength=len(cluster.free)))
        link = np.append(np.full(len(cluster.term), UNLINKED), times.link)[order]
        return replace(cluster, starts=starts, sensors=sensors, terms=self._terms, **columns), link


def _partners(differences: Differences | None, count: int) -> csr_array:
    pairs = np.array(differences.events if differences else [], np.int32).reshape(-1, 2)
    one_way = csr_array((np.ones(len(pairs), np.int32), pairs.T), (count, count))
    return one_way + one_way.T


def _picked(differences: Differences, cluster: Cluster) -> Floats:
    """The same differences of the picks, where both events have one that is believed."""
    events, believed = len(cluster.free), cluster.single_trust > 0.5
    keys = (cluster.term * events + cluster.event)[believed]
    order = keys.argsort()
    keys, time_s = np.append(keys[order], -1), np.append(cluster.time_s[believed][order], np.nan)
    wanted = differences.path[:, None] * events + differences.events
    places = np.searchsorted(keys[:-1], wanted)
    return np.asarray(np.subtract(*np.where(keys[places] == wanted, time_s[places], np.nan).T))
