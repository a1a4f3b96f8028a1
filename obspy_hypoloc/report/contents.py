"""The data of a report, as columns that JSON can hold."""

from __future__ import annotations

import array
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from operator import attrgetter
from typing import Any

import numpy as np

from obspy_hypoloc._util.arrays import Floats, Indices, factorised
from obspy_hypoloc.io.provenance import OUTLIER_PREFIX
from obspy_hypoloc.observations.phases import standard_name
from obspy_hypoloc.observations.stations import StationIndex
from obspy_hypoloc.report.coastlines import coastlines
from obspy_hypoloc.report.seismicity import Seismicity, Stations, moved
from obspy_hypoloc.report.shown import ShownEvent
from obspy_hypoloc.report.shown_picks import PICK_VALUES, ShownPicks
from obspy_hypoloc.uncertainty.model_check import Residuals, branches_of, findings, residual_sums

_EVENT_TEXTS = ("verdict", "words", "flags")
_MEASURES = ("magnitude", "depth_error_km", "rms_s", "gap_deg", "used_picks", "unused_picks")
_MAX_DOTS = 20_000
_TREND_BINS = 18
_NO_PICKS = ShownPicks([], np.empty((0, len(PICK_VALUES)), np.float32), {}, 0)


def contents_of(shown: Iterable[ShownEvent], index: StationIndex | None = None) -> dict[str, Any]:
    """Texts that repeat are given by their place in `texts`."""
    residuals, reasons = _ResidualSummary(), Counter[str]()
    texts: dict[str, int] = _numbering()
    events, dropped, place = [], [], texts.__getitem__
    for event in shown:
        residuals.add(picks := event.picks or _NO_PICKS)
        events.append(event._replace(picks=None))
        rows: list[list[Any]] = []
        for at, remark in picks.remarks.items():
            reasons["outlier" if remark.startswith(OUTLIER_PREFIX) else remark] += 1
            seconds = float(f"{picks.values[at, 0]:.4g}")
            residual = seconds if math.isfinite(seconds) else None
            rows.append([*map(place, (*picks.paths[at], remark)), residual])
        dropped.append(rows)
    found = Seismicity.of(events)
    of_picks, pointed_at = residuals.contents(found)
    stations = pointed_at if index is None else found.stations_of(index, pointed_at.name)
    # A small network needs finer numbers.
    more, columns = 3 * found.is_small, {name: _column(events, name) for name in _MEASURES}
    on_map = 3 if found.is_local else 6 + more
    for when, places in (("", found.place), ("Before", found.previous)):
        columns |= _plain({f"x{when}": places[:, 0], f"y{when}": places[:, 1]}, on_map)
        columns[f"depth{when}"] = _plain(places[:, 2], 4 + more)
    columns |= _plain(_errors(found), 4 + more) | _plain({"time": found.time_s}, 3 + more)
    columns |= {name: list(map(place, map(attrgetter(name), events))) for name in _EVENT_TEXTS}
    return {
        "events": {"id": [event.event_id for event in events], "dropped": dropped, **columns},
        "texts": list(texts),
        "reasons": reasons.most_common(),
        "local": found.is_local,
        "small": found.is_small,
        "errors": found.errors_text,
        "stations": _plain(stations._asdict(), on_map),
        "coastlines": [] if found.is_local else _coastlines(found, stations),
        **_plain(of_picks, 4 + more),
    }


def _numbering() -> dict[Any, int]:
    """Gives each key the next number when it is first asked for."""
    return defaultdict(itertools.count().__next__)


def _column(events: list[ShownEvent], name: str) -> list[float | None]:
    """To five figures."""
    values = np.array(list(map(attrgetter(name), events)), float)
    scale = 10 ** (4 - np.floor(np.log10(np.abs(values) + 1e-12))).clip(0)
    return _as_list((values * scale).round() / scale)


def _errors(found: Seismicity) -> dict[str, Floats]:
    """The ellipse, and the ellipsoid's reach along each axis with their correlations."""
    reach = np.sqrt(np.einsum("eaa->ea", found.region).clip(0))
    names, pairs = ("east", "north", "down"), ((0, 1), (0, 2), (1, 2))
    return {
        **dict(zip(("major", "minor", "azimuth"), found.ellipse.T, strict=True)),
        **dict(zip(names, reach.T, strict=True)),
        **{
            names[a] + names[b].title(): found.region[:, a, b] / (reach[:, a] * reach[:, b] + 1e-30)
            for a, b in pairs
        },
    }


def _coastlines(found: Seismicity, stations: Stations) -> list[list[float]]:
    """Each as x, y, x, y and so on."""
    x, y = np.append(found.place[:, 0], stations.x), np.append(found.place[:, 1], stations.y)
    lines = coastlines(x, y, near=found.place[:, :2])
    return [line.round(3).ravel().tolist() for line in lines]


def _plain(value: Any, decimals: int) -> Any:
    """Arrays as lists, with None for NaN."""
    if isinstance(value, dict):
        return {name: _plain(item, decimals) for name, item in value.items()}
    return _as_list(value.astype(float).round(decimals)) if isinstance(value, np.ndarray) else value


def _as_list(rounded: Floats) -> Any:
    plain, known = rounded.astype(object), np.isfinite(rounded)
    whole = known & (rounded == rounded.round())
    plain[~known], plain[whole] = None, list(map(int, rounded[whole].tolist()))
    return plain.tolist()


class _ResidualSummary:
    """Takes 32 bytes a pick."""

    def __init__(self) -> None:
        self._paths: dict[tuple[str, str], int] = _numbering()
        self._values, self._path, self._counts = (
            array.array("f"),
            array.array("i"),
            array.array("q"),
        )

    def add(self, picks: ShownPicks) -> None:
        self._counts.append(len(picks.paths))
        self._path.extend(map(self._paths.__getitem__, picks.paths))
        self._values.frombytes(picks.values.tobytes())

    def contents(self, events: Seismicity) -> tuple[dict[str, Any], Stations]:
        table: Any = np.frombuffer(self._values, np.float32).reshape(-1, len(PICK_VALUES))
        path, count = np.array(self._path, np.intp), len(self._paths)
        columns = {"path": path, **dict(zip(PICK_VALUES, table.T, strict=True))}
        stations, phases = [key[0] for key in self._paths], [key[1] for key in self._paths]
        names, station = factorised(stations)
        residual = np.where(columns["unused"] > 0, np.nan, columns["residual"])
        by_path = _members(path, count)
        low, median, high = _quartiles(residual, by_path)
        paths = {
            "station": stations,
            "phase": phases,
            "picks": np.bincount(path, minlength=count),
            **{name: np.bincount(path, columns[name], count) for name in ("unused", "outlier")},
            **{"low": low, "median": median, "high": high},
            "term": _quartiles(columns["term"], by_path)[1],
        }
        (shown,) = np.isfinite(residual).nonzero()
        if len(shown) > _MAX_DOTS:
            shown = np.random.default_rng(0).choice(shown, _MAX_DOTS, replace=False)
        contents = {
            "paths": paths,
            "dots": {name: columns[name][shown] for name in ("path", *PICK_VALUES[:3])},
            "modelCheck": self._model_check(columns, residual),
            "residualCount": int(np.isfinite(residual).sum()),
            "trends": {name: _trend(columns[name], residual) for name in ("distance", "azimuth")},
        }
        return contents, self._pointed_at(events, names, station[path], columns)

    def _model_check(self, columns: dict[str, Floats], residual: Floats) -> list[str]:
        path, counts = columns["path"].astype(np.intp), np.array(self._counts)
        names, station = factorised([station for station, _ in self._paths])
        branch = branches_of(tuple(standard_name(phase) for _, phase in self._paths))[path]
        event = np.arange(len(counts)).repeat(counts)
        picks = Residuals(
            event=event,
            station=event * len(names) + station[path],
            branch=np.where(columns["outlier"] > 0, -1, branch),
            distance_km=columns["distance"],
            travel_time_s=columns["time"].astype(float),
            residual_s=residual.astype(float),
        )
        sums = residual_sums(picks, len(counts)).sum(axis=0, dtype=float)
        return findings(sums.tolist(), int(np.count_nonzero(counts)))

    def _pointed_at(
        self, events: Seismicity, names: list[str], station: Indices, columns: dict[str, Floats]
    ) -> Stations:
        """An event file has no stations, but the arrivals of their nearest events point at them."""
        far = np.nan_to_num(columns["distance"] + 0 * columns["azimuth"], nan=np.inf)
        nearest = [own[far[own].argmin()] for own in _members(station, len(names))]
        event = np.arange(len(self._counts)).repeat(self._counts)[nearest]
        azimuth, km = (columns[name][nearest].astype(float) for name in ("azimuth", "distance"))
        x, y = moved(events.place[event, :2], azimuth, km, events.is_local)
        return Stations(names, x, y, np.full(len(names), np.nan))


def _members(group: Indices, count: int) -> list[Indices]:
    """The places of each group's members."""
    order = group.astype(np.min_scalar_type(count)).argsort(kind="stable")  # Short ones sort fast.
    return np.split(order, np.bincount(group, minlength=count).cumsum())[:-1]


def _quartiles(values: Floats, groups: list[Indices]) -> Floats:
    """(quartile, group), of the values that there are."""
    known = (values[own][np.isfinite(values[own])] for own in groups)
    found = [np.percentile(own if len(own) else np.nan, (25, 50, 75)) for own in known]
    return np.reshape(found, (-1, 3)).T


def _trend(along: Floats, residual: Floats) -> dict[str, Floats]:
    """Quartiles in bins that have equally many residuals."""
    known = np.flatnonzero(np.isfinite(along) & np.isfinite(residual))
    count = min(_TREND_BINS, len(known) // 10)
    bins = np.array_split(known[along[known].argsort()], count) if count else []
    low, median, high = _quartiles(residual, bins)
    return {"at": _quartiles(along, bins)[1], "low": low, "median": median, "high": high}
