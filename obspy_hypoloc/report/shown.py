"""What a report or a map shows of each event: from event files, tables of locations or ObsPy."""

from __future__ import annotations

import functools
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from lxml import etree

from obspy_hypoloc._util.arrays import Floats
from obspy_hypoloc._util.parallel import Workers
from obspy_hypoloc.coordinates.local import LocalMap, turned_covariance
from obspy_hypoloc.exceptions import InputError
from obspy_hypoloc.io import provenance, quakeml
from obspy_hypoloc.io.inputs import Events, File
from obspy_hypoloc.io.records import id_key, preferred_magnitude
from obspy_hypoloc.io.tables.delimited import Row, find_header
from obspy_hypoloc.io.tables.location_table import COLUMNS, FORMAT_VERSION, LOCAL_COLUMNS
from obspy_hypoloc.io.text.lines import Line, each_line, first_lines
from obspy_hypoloc.io.text.sources import name_of
from obspy_hypoloc.io.xml import Fields, comments, public_id, source_of
from obspy_hypoloc.pipeline.catalog import with_progress
from obspy_hypoloc.report.shown_picks import ShownOrigin, ShownPicks, picks_of
from obspy_hypoloc.uncertainty.ellipsoid import Ellipse, Ellipsoid, critical_value

FAILED = "failed"
#: The verdict of an origin from another program.
UNJUDGED = "none"

_ELLIPSOID_PARTS = (
    *(f"semi{name}AxisLength" for name in ("Major", "Intermediate", "Minor")),
    *(f"majorAxis{name}" for name in ("Azimuth", "Plunge", "Rotation")),
)
_TABLE_COLUMNS = (*COLUMNS, *LOCAL_COLUMNS, "magnitude", "format_version")
_TABLE_SPELLINGS = {name: [name.replace("_", "")] for name in _TABLE_COLUMNS}
_TABLE_REQUIRED = ("event_id", "status", "time", "latitude", "longitude", "depth_km")


class Place(NamedTuple):
    """Longitude and latitude, or local x and y in metres."""

    x: float | None = None
    y: float | None = None
    depth_km: float | None = None

    @classmethod
    def of(cls, source: Sequence[Any], local_map: LocalMap | None = None) -> Place:
        """From a latitude, a longitude and a depth."""
        latitude, longitude, depth_km = source[:3]
        if local_map is None or latitude is None or longitude is None:
            return cls(longitude, latitude, depth_km)
        x_m, y_m = map(float, local_map.to_xy(latitude, longitude))
        return cls(x_m, y_m, depth_km)


class ShownEvent(NamedTuple):
    event_id: str
    verdict: str
    words: str
    flags: str = ""
    magnitude: float | None = None
    time_ns: int | None = None
    place: Place = Place()
    previous: Place = Place()
    #: If so, its errors and azimuths are along the local axes too.
    is_local: bool = False
    #: What its errors are relative to; empty if another program made them.
    uncertainty: str = ""
    confidence: float | None = None
    ellipse: Ellipse | None = None
    #: The confidence region as a matrix over km east, north and down.
    region: Floats | None = None
    depth_error_km: float | None = None
    rms_s: float | None = None
    gap_deg: float | None = None
    used_picks: float | None = None
    unused_picks: float | None = None
    picks: ShownPicks | None = None


def shown_events(
    paths: Sequence[File], workers: Workers, progress: bool | None = False
) -> Iterator[ShownEvent]:
    for path in paths:
        is_file = not Path(path).is_dir()
        if header := is_file and find_header(first_lines(path), _TABLE_SPELLINGS, _TABLE_REQUIRED):
            yield from map(_from_row, header.rows(each_line(path)))
        elif found := is_file and quakeml.is_quakeml(path) and _in_pieces(path, workers, progress):
            yield from found
        else:
            for event in with_progress(Events([path]), None, progress):
                element = Fields(event.as_quakeml()[0], name_of(path))
                yield _from_elements([element])[0]._replace(event_id=event.event_id)


def events_of(located: Any, with_picks: bool = True) -> Iterator[ShownEvent]:
    """Of a file, a result, a catalogue, a list of events, or a table of locations."""
    if isinstance(located, str | os.PathLike):
        return shown_events([Path(located)], Workers(None))
    if isinstance(located, dict) or hasattr(located, "columns"):
        return _from_columns(located)
    if hasattr(located, "_shown"):
        return iter(located._shown(with_picks))
    from obspy_hypoloc.io.obspy_objects import event_elements

    elements = event_elements(located, with_picks)
    return (_from_elements([Fields(own, "catalogue")])[0] for own in elements)


def with_previous(
    events: Iterable[ShownEvent], places: Mapping[int, Place]
) -> Iterator[ShownEvent]:
    """The `places` are by each event's number in the catalogue."""
    return (event._replace(previous=places.get(n, Place())) for n, event in enumerate(events))


def _in_pieces(path: File, workers: Workers, progress: bool | None) -> list[ShownEvent]:
    """The quick way. It is empty for an odd or damaged file, which the usual reader can explain."""
    try:
        parts = with_progress(workers.map(_from_piece, quakeml.pieces(path)), None, progress, len)
        return [event for part in parts for event in part]
    except InputError:
        return []


def _from_piece(document: bytes) -> list[ShownEvent]:
    try:
        events = _from_elements([Fields(own, "") for own in quakeml.events_in(document)])
    except etree.XMLSyntaxError as error:  # A worker cannot send that back.
        raise InputError(str(error)) from None
    if not all(event.event_id for event in events):
        raise InputError("an event has no id")
    return events


def _from_elements(events: list[Fields]) -> list[ShownEvent]:
    found = list(map(_without_picks, events))
    picks = iter(picks_of([origin for _, origin in found if origin]))
    return [_with_picks(event, next(picks)) if origin else event for event, origin in found]


def _with_picks(event: ShownEvent, picks: ShownPicks) -> ShownEvent:
    if not picks.paths:
        return event._replace(picks=picks)
    used = len(picks.paths) - picks.unused
    return event._replace(picks=picks, used_picks=used, unused_picks=picks.unused)


def _without_picks(event: Fields) -> tuple[ShownEvent, ShownOrigin | None]:
    """At its preferred origin, or else its last."""
    sizes = ((public_id(size), size.value("mag")) for size in event.each("magnitude"))
    magnitude = preferred_magnitude(sizes, event.text("preferredMagnitudeID"))
    failed = ShownEvent(public_id(event), FAILED, "it has no origin", magnitude=magnitude)
    for text in comments(event):
        if text.startswith(provenance.FAILURE_PREFIX):
            return failed._replace(words=text.removeprefix(provenance.FAILURE_PREFIX)), None
    sources = {o: own for o in event.each("origin") if None not in (own := source_of(o))[:2]}
    if not (origins := list(sources)):
        return failed, None
    places = {id_key(public_id(origin)): place for place, origin in enumerate(origins)}
    place = places.get(id_key(event.text("preferredOriginID")), len(origins) - 1)
    origin, source = origins[place], sources[origins[place]]
    quality, errors, depth = map(origin.within, ("quality", "originUncertainty", "depth"))
    notes = {note.element.get("id", ""): note.text("text") for note in origin.each("comment")}
    texts = list(notes.values()) if "" not in notes else comments(origin)
    verdict, words = provenance.read_verdict(texts)
    codes = ((name, text.partition(": ")[0]) for name, text in notes.items())
    kinds = (t.removeprefix("uncertainty: ") for t in texts if t.startswith("uncertainty: "))
    local_map = _local_map(texts)
    previous = _previous(origins[:place], texts)
    depth_m, ellipse = depth.real("uncertainty"), _ellipse(errors)
    region, north_deg = _written_region(errors, ellipse, depth_m), 0.0
    if local_map:
        north_deg = local_map.north_deg(source.latitude or 0, source.longitude or 0)
        ellipse = ellipse and ellipse._replace(azimuth_deg=(ellipse.azimuth_deg + north_deg) % 180)
        region = None if region is None else turned_covariance(region, north_deg)
    shown = ShownEvent(
        event_id=failed.event_id,
        verdict=verdict or UNJUDGED,
        words=words if verdict else "The origin is another program's.",
        flags=" ".join(code for name, code in codes if name.endswith(f"flag/{code}")),
        magnitude=magnitude,
        time_ns=source.time_ns,
        place=Place.of(source, local_map),
        previous=Place.of(sources[previous], local_map) if previous else Place(),
        is_local=local_map is not None,
        uncertainty=next(kinds, "absolute" if verdict else ""),
        confidence=errors.real("confidenceLevel") or depth.real("confidenceLevel"),
        ellipse=ellipse,
        region=region,
        depth_error_km=depth_m and depth_m / 1000,
        rms_s=quality.real("standardError"),
        gap_deg=quality.real("azimuthalGap"),
        used_picks=quality.real("usedPhaseCount"),
    )
    return shown, ShownOrigin(event, origin, texts, source.time_ns, north_deg)


def _local_map(texts: list[str]) -> LocalMap | None:
    if not any('"local_map"' in text for text in texts):
        return None
    return _map_from(json.dumps(provenance.read_record(texts).get("local_map", {})))


@functools.lru_cache(maxsize=8)
def _map_from(options: str) -> LocalMap | None:
    return LocalMap.of(**json.loads(options))


def _previous(earlier: list[Fields], texts: list[str]) -> Fields | None:
    """The last earlier run's origin, or else the one that this run started from."""
    if earlier and not provenance.is_ours(earlier[-1].text("methodID"), comments(earlier[-1])):
        wanted = id_key(provenance.read_record(texts).get("input_origin"))
        earlier = [o for o in earlier if id_key(public_id(o)) == wanted] or earlier
    return earlier[-1] if earlier else None


def _ellipse(errors: Fields) -> Ellipse | None:
    major = errors.real("maxHorizontalUncertainty") or errors.real("horizontalUncertainty")
    if major is None:
        return None
    minor = errors.real("minHorizontalUncertainty") or major
    return Ellipse(major / 1000, minor / 1000, errors.real("azimuthMaxHorizontalUncertainty") or 0)


def _written_region(
    errors: Fields, ellipse: Ellipse | None, depth_m: float | None
) -> Floats | None:
    axes = errors.within("confidenceEllipsoid")
    if None not in (in_metres := list(map(axes.real, _ELLIPSOID_PARTS))):
        return Ellipsoid._make(in_metres).matrix / 1e6
    if ellipse is None and depth_m is None:
        return None
    return (ellipse or Ellipse(0, 0, 0)).matrix + np.diag([0, 0, ((depth_m or 0) / 1000) ** 2])


def _from_columns(table: Any) -> Iterator[ShownEvent]:
    if lacking := [name for name in _TABLE_REQUIRED if name not in table]:
        raise InputError(f"the table is not one of locations: it has no column {lacking[0]}")
    names = [name for name in _TABLE_COLUMNS if name in table]
    for number, values in enumerate(zip(*(table[name] for name in names), strict=True), 1):
        cells = (re.sub(r"^(nan|NaT|None|<NA>)$", "", str(value)) for value in values)
        yield _from_row(Row(Line("the table", number, ""), dict(zip(names, cells, strict=True))))


def _from_row(row: Row) -> ShownEvent:
    row.require_version(FORMAT_VERSION)
    magnitude = row.optional("magnitude")
    if (status := row.text("status").lower()) == FAILED:
        return ShownEvent(row.text("event_id"), FAILED, row.text("reason"), magnitude=magnitude)
    if status != "located":
        raise row.line.error(f"the status is {status!r}, not located or {FAILED}")
    if is_local := bool(row.text("x_m")):
        x, y = row.real("x_m"), row.real("y_m")
    else:
        x, y = row.real("longitude", -360, 360), row.real("latitude", -90, 90)
    axes = [row.optional(f"ellipse_{name}") for name in ("major_km", "minor_km", "azimuth_deg")]
    ellipse = None if None in axes else Ellipse(*np.array(axes).tolist())
    confidence = row.optional("confidence", 1, 100)
    return ShownEvent(
        event_id=row.text("event_id"),
        verdict=row.text("verdict").lower() or UNJUDGED,
        words=row.text("reason"),
        flags=row.text("flags"),
        magnitude=magnitude,
        time_ns=row.line.time_ns(row.text("time")),
        place=Place(x, y, row.real("depth_km")),
        is_local=is_local,
        uncertainty=row.text("uncertainty").replace("single event", "absolute"),
        confidence=confidence,
        ellipse=ellipse,
        region=_row_region(row, ellipse, confidence),
        depth_error_km=row.optional("depth_error_km"),
        rms_s=row.optional("rms_s"),
        gap_deg=row.optional("gap_deg"),
        used_picks=row.optional("used_picks"),
        unused_picks=row.optional("unused_picks"),
    )


def _row_region(row: Row, ellipse: Ellipse | None, percent: float | None) -> Floats | None:
    names = ("ee", "en", "ed", "en", "nn", "nd", "ed", "nd", "dd")
    matrix = np.reshape([row.optional(f"covariance_{axes}_km2") or 0 for axes in names], (3, 3))
    if percent is None or ellipse is None or not (plan := matrix[0, 0] + matrix[1, 1]):
        return None
    # The ellipse has the radius that was used, be it from chi-squared or from F.
    radius2 = (ellipse.major_km**2 + ellipse.minor_km**2) / plan
    if matrix[2, 2]:
        radius2 *= critical_value(3, percent, None) / critical_value(2, percent, None)
    return matrix * radius2
