"""Station-correction files."""

from __future__ import annotations

import os

from obspy_hypoloc.io.delimited import require_header
from obspy_hypoloc.io.text import read_lines
from obspy_hypoloc.observations.reading import station_label
from obspy_hypoloc.phases import standard_name

_SPELLINGS = {
    "network": ["network", "net"],
    "station": ["station", "sta"],
    "phase": ["phase"],
    "correction_s": ["corrections", "correction"],
}


def read_corrections(path: str | os.PathLike[str]) -> dict[tuple[str, str], float]:
    """Seconds to add to the predicted time, by (station, phase)."""
    lines = read_lines(path)
    corrections: dict[tuple[str, str], float] = {}
    for row in require_header(lines, _SPELLINGS, ("station", "phase", "correction_s")).rows(lines):
        if not (row.text("station") and row.text("phase")):
            raise row.line.error("the station or the phase is missing")
        key = (
            station_label(row.text("network"), row.text("station")),
            standard_name(row.text("phase")),
        )
        value = row.real("correction_s")
        if corrections.setdefault(key, value) != value:
            raise row.line.error(f"{' '.join(key)} already has a different correction")
    return corrections
