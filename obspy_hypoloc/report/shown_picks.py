"""What a report shows of the picks of QuakeML's events.

A large catalogue has millions, so they are read a column at a time, for many events at once.
"""

from __future__ import annotations

import functools
import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from lxml import etree

from obspy_hypoloc._util.arrays import Floats, Indices, Singles, starts_of
from obspy_hypoloc._util.constants import KM_PER_DEGREE
from obspy_hypoloc.io import provenance
from obspy_hypoloc.io.records import id_key
from obspy_hypoloc.io.text.dates import parse_time
from obspy_hypoloc.io.xml import Element, Fields

#: The columns of `ShownPicks.values`. The time is from the origin's to the pick's.
PICK_VALUES = ("residual", "distance", "azimuth", "term", "time", "unused", "outlier")

_REMARKS = (provenance.UNUSED_PREFIX, provenance.OUTLIER_PREFIX)
_ARRIVAL_NUMBERS = ("timeResidual", "distance", "azimuth", "timeCorrection", "timeWeight")


class ShownPicks(NamedTuple):
    #: The station and the phase of each.
    paths: list[tuple[str, str]]
    values: Singles
    #: By its place, why a pick is unused or an outlier.
    remarks: dict[int, str]
    unused: int


class ShownOrigin(NamedTuple):
    """An event's origin whose arrivals are wanted."""

    event: Fields
    origin: Fields
    comments: list[str]
    time_ns: int | None
    #: The azimuth of north on the map.
    north_deg: float


def picks_of(origins: Sequence[ShownOrigin]) -> list[ShownPicks]:
    """The origins must be of one document."""
    try:
        return list(_picks(origins)) if origins else []
    except ValueError as error:
        if len(origins) > 1:  # One by one, to find the line.
            return [picks for own in origins for picks in picks_of([own])]
        line = origins[0].origin.line()
        raise line.error(f"in an arrival of this origin, or its pick: {error}") from None


def _picks(origins: Sequence[ShownOrigin]) -> Iterator[ShownPicks]:
    arrivals = _Children([own.origin.element for own in origins], "arrival")
    picks = _Children([own.event.element for own in origins], "pick")
    pick_ids = arrivals.texts("pickID")
    pick = _picks_named(pick_ids, arrivals, picks)
    codes = (picks.texts(f"waveformID/@{part}Code") for part in ("network", "station"))
    stations = [*map(_label, *codes), "?"]
    paths = list(map(_path, map(stations.__getitem__, pick.tolist()), arrivals.texts("phase")))

    residual, degrees, azimuth, term, weight = (
        np.array([float(text or "nan") for text in arrivals.texts(name)])
        for name in _ARRIVAL_NUMBERS
    )
    if (north_deg := np.array([own.north_deg for own in origins])).any():
        azimuth = (azimuth + north_deg[arrivals.parent]) % 360
    time_s = _seconds_after([own.time_ns for own in origins], picks)[pick]
    has_weights = np.bincount(arrivals.parent, ~np.isnan(weight), len(origins)) > 0
    unused = ~(np.abs(weight) > 0) & has_weights[arrivals.parent]
    columns = (residual, degrees * KM_PER_DEGREE, azimuth, term, time_s, unused, 0 * unused)
    values = np.column_stack(columns).astype(np.float32)

    for own, rows, comments in zip(origins, arrivals.spans, arrivals.comments(), strict=True):
        left_out = unused[rows].nonzero()[0].tolist()
        remarks = dict.fromkeys(left_out, f"{provenance.UNUSED_PREFIX}weight 0")
        remarks |= _moved_remarks(own.comments, pick_ids[rows])
        remarks |= {place: text for place, text in comments[::-1] if text.startswith(_REMARKS)}
        for place in remarks.keys() - left_out:
            values[rows.start + place, -1] = 1
        yield ShownPicks(paths[rows], values[rows], dict(sorted(remarks.items())), len(left_out))


def _moved_remarks(comments: list[str], pick_ids: list[str]) -> dict[int, str]:
    """SCML's arrivals have no comments, so their origin holds them."""
    parts = (text.partition(": ") for text in comments)
    moved = {provenance.bare_id(key): text for key, _, text in parts if text.startswith(_REMARKS)}
    names = (provenance.bare_id(name.strip()) for name in pick_ids) if moved else ()
    return {place: moved[name] for place, name in enumerate(names) if name in moved}


def _picks_named(pick_ids: list[str], arrivals: _Children, picks: _Children) -> Indices:
    """The place of each arrival's pick, or -1 if its event lacks that."""
    names, found = picks.texts("@publicID"), list[int]()
    for wanted, own in zip(arrivals.spans, picks.spans, strict=True):
        if names[own] == pick_ids[wanted]:  # As they nearly always are.
            found += range(own.start, own.stop)
        else:
            at = {id_key(name.strip()): place for place, name in enumerate(names[own], own.start)}
            found += (at.get(id_key(name.strip()), -1) for name in pick_ids[wanted])
    return np.array(found, np.intp)


def _seconds_after(origins_ns: list[int | None], picks: _Children) -> Floats:
    """With a NaN at the end, for an arrival whose pick is missing."""
    times = picks.texts("time/value")
    if all(time.endswith("Z") for time in times):  # As they nearly always do.
        with suppress(ValueError):
            exact = np.array([time[:-1] for time in times], "datetime64[us]")
            zero = np.array([ns and ns // 1000 for ns in origins_ns], "datetime64[us]")
            return np.append((exact - zero[picks.parent]) / np.timedelta64(1, "s"), math.nan)
    zero_ns = (origins_ns[event] for event in picks.parent.tolist())
    return np.array([*map(_one_after, zero_ns, times), math.nan])


def _one_after(origin_ns: int | None, time: str) -> float:
    if origin_ns is None or not time.strip():
        return math.nan
    return (parse_time(time.strip(), clock=False) - origin_ns) / 1e9


class _Children:
    """The children of one name of some elements, such as the arrivals of some origins."""

    def __init__(self, parents: list[Element], name: str) -> None:
        self._parents, self._name = parents, name
        self._space = parents[0].tag[: parents[0].tag.find("}") + 1]
        self._counts = list(map(int, map(self._search(f"count({name})"), parents)))
        #: The places of each parent's children, and the place of each child's parent.
        self.spans = list(
            itertools.starmap(slice, itertools.pairwise(starts_of(self._counts).tolist()))
        )
        self.parent = np.arange(len(parents)).repeat(self._counts)

    def texts(self, path: str) -> list[str]:
        """For each, what is at a path that can occur once. It is empty where there is nothing."""
        path, texts = path if "@" in path else f"{path}/text()", list[str]()
        alone = self._search(f"{self._name}/{path}")
        with_children = self._search(f"{self._name} | {self._name}/{path}")
        for parent, count in zip(self._parents, self._counts, strict=True):
            if len(found := alone(parent)) in (0, count):
                texts += found or [""] * count
                continue
            for node in with_children(parent):
                if isinstance(node, str):
                    texts[-1] = texts[-1] or node
                else:
                    texts.append("")
        return texts

    def comments(self) -> Iterator[list[tuple[int, str]]]:
        """For each parent, with the place of the child that has each."""
        search = self._search(f"{self._name}/comment/text")
        for parent, found in zip(self._parents, list(map(search, self._parents)), strict=True):
            children = list(parent.iterchildren(self._space + self._name)) if found else []
            yield [
                (children.index(e.getparent().getparent()), (e.text or "").strip()) for e in found
            ]

    def _search(self, path: str) -> Callable[[Element], Any]:
        return _xpath(self._space, path)


@functools.cache
def _xpath(space: str, path: str) -> Callable[[Element], Any]:
    """Its elements are in one namespace, which is given in braces."""
    qualified = re.sub(r"(?<![\w@])(\w+)\b(?!\()", r"q:\1", path) if space else path
    names = {"q": space.strip("{}")} if space else None
    return etree.XPath(qualified, namespaces=names, smart_strings=False, regexp=False)


@functools.lru_cache(maxsize=65536)
def _label(network: str, station: str) -> str:
    return ".".join(filter(None, (network.strip(), station.strip()))) or "?"


@functools.lru_cache(maxsize=65536)  # Picks then share their texts, in memory and between workers.
def _path(station: str, phase: str) -> tuple[str, str]:
    return station, phase.strip()
