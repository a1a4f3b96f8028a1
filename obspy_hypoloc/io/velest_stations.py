"""VELEST's station file: a Fortran format, then a line per station with its P and S delays."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from obspy_hypoloc.exceptions import SettingsError
from obspy_hypoloc.io.corrections_csv import Entry
from obspy_hypoloc.io.text import Line

if TYPE_CHECKING:
    from obspy_hypoloc.multievent.terms import StationTerms

logger = logging.getLogger(__name__)

_FORMAT = re.compile(r"\s*\(\s*a\d+\s*,\s*f\d+\.\d+\s*,\s*a1\b[^)]*\)", re.IGNORECASE)
_DESCRIPTOR = re.compile(r"(\d*)([afix])(\d*)(?:\.(\d+))?")
# Code, latitude, N or S, longitude, E or W, elevation, model, number, P delay, S delay.
_FIELD_COUNT = 10


def is_velest_stations(lines: Sequence[Line]) -> bool:
    return _FORMAT.match(next((line.text for line in lines if line.text.strip()), "")) is not None


def entries(lines: Sequence[Line]) -> Iterator[Entry]:
    first, *rest = (line for line in lines if line.text.strip())
    fields = _fields(first)
    for line in rest:
        for phase, (columns, decimals) in zip("PS", fields[8:], strict=False):
            word = line.text[columns].strip()
            # Fortran reads a blank as zero, and puts in a decimal point that is left out.
            value = line.real(word or "0", f"the {phase} delay") / (
                1 if "." in word else 10**decimals
            )
            yield line, line.text[fields[0][0]].strip(), phase, value


def _fields(line: Line) -> list[tuple[slice, int]]:
    """The columns and decimals of each value."""
    fields, position = [], 0
    for item in line.text.lower().partition("(")[2].partition(")")[0].replace(" ", "").split(","):
        if not (match := _DESCRIPTOR.fullmatch(item)):
            raise line.error(f"cannot read {item!r} in the format")
        repeat, kind, width, decimals = match.groups()
        for _ in range(int(repeat or 1)):
            start, position = position, position + int(width or 1)
            if kind != "x":
                fields.append((slice(start, position), int(decimals or 0)))
    if len(fields) < _FIELD_COUNT - 1:
        raise line.error("the format has no field for the P delay")
    return fields[:_FIELD_COUNT]


def text_of(terms: StationTerms) -> str:
    places = {station: term for (station, _), term in terms.details.items()}
    codes = {station: station.rpartition(".")[2] for station in places}
    if len(set(codes.values())) < len(codes):
        raise SettingsError("VELEST has no network codes, and two networks share a station code")
    if lost := sorted({phase for _, phase in terms} - {"P", "S"}):
        logger.warning(
            "VELEST holds only P and S terms, so those of %s are left out", ", ".join(lost)
        )
    width, count = max([4, *map(len, codes.values())]), max(3, len(str(len(codes))))
    lines = [f"(a{width},f7.4,a1,1x,f8.4,a1,1x,i5,1x,i1,1x,i{count},1x,f7.3,1x,f7.3)"]
    for number, (station, at) in enumerate(places.items(), 1):
        p, s = (terms.get((station, phase), 0.0) for phase in "PS")
        lines.append(
            f"{codes[station]:{width}}{abs(at.latitude):7.4f}{'NS'[at.latitude < 0]} "
            f"{abs(at.longitude):8.4f}{'EW'[at.longitude < 0]} {at.elevation_m:z5.0f} 1 "
            f"{number:{count}d} {p:z7.3f} {s:z7.3f}"
        )
    return "\n".join(lines) + "\n\n"  # VELEST stops at a blank line.
