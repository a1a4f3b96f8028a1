"""NonLinLoc phase files (NLLOC_OBS) of any number of events. To ObsPy: NLLOC_PHASES."""

from __future__ import annotations

import datetime
import functools
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from obspy_hypoloc.io.text import Line, Source, first_lines, read_lines
from obspy_hypoloc.observations.reading import EventReadings, Reading

if TYPE_CHECKING:
    from obspy import Catalog

_PHASE_LINE = re.compile(r"\s*(\S+\s+){6}\d{8}\s+\d{1,4}\s+\S+\s+(GAU|BOX)\s", re.IGNORECASE)
_ONSETS = {"i": "impulsive", "e": "emergent", "q": "questionable"}
_POLARITIES = dict.fromkeys("cu+", "positive") | dict.fromkeys("d-", "negative")
# The error of a BOX is its half-width.
_SIGMA_PER_ERROR = {"GAU": 1.0, "BOX": 3**-0.5}
_EPOCH = datetime.date(1970, 1, 1).toordinal()


class _Block(NamedTuple):
    event: EventReadings
    #: Each phase line, split, for what a reading does not hold.
    fields: list[list[str]]


def is_nlloc_phases(source: Source) -> bool:
    for line in first_lines(source):
        words = line.text.split()
        if words and not _is_remark(words) and words[0] != "PUBLIC_ID":
            return _PHASE_LINE.match(line.text) is not None
    return False


def read_readings(source: Source) -> list[EventReadings]:
    """The events as plain records, which is many times faster than building picks."""
    return [block.event for block in _blocks(read_lines(source))]


def read_nlloc_phases(source: Source, **_: object) -> Catalog:
    from obspy.core.event import Amplitude, Catalog

    from obspy_hypoloc.adapters.events import build_event

    events = []
    for block in _blocks(read_lines(source)):
        event = build_event(block.event)
        for pick, fields in zip(event.picks, block.fields, strict=True):
            pick.onset = _ONSETS.get(fields[3].lower())
            pick.polarity = _POLARITIES.get(fields[5][0].lower())
            coda, amplitude, period = (_measured(word) for word in [*fields[11:14], "", "", ""][:3])
            link = {"pick_id": pick.resource_id, "waveform_id": pick.waveform_id}
            if amplitude:
                event.amplitudes.append(
                    Amplitude(generic_amplitude=amplitude, period=period, **link)
                )
            if coda:
                kind = {"category": "duration", "type": "END", "unit": "s"}
                event.amplitudes.append(Amplitude(generic_amplitude=coda, **kind, **link))
        events.append(event)
    return Catalog(events)


def _is_remark(words: list[str]) -> bool:
    return words[0].startswith("#") or words[:2] == ["PHASE", "ID"]


def _measured(word: str) -> float | None:
    """NonLinLoc writes 0 or -1 for what was not measured."""
    try:
        return value if 0 < (value := float(word)) < 1e300 else None
    except ValueError:
        return None


def _blocks(lines: Sequence[Line]) -> Iterator[_Block]:
    """Events end at a blank line, at an end mark, or where the next is named."""
    name, readings, fields, count = "", [], [], 0
    for line in [*lines, Line("", 0, "!END_FILE")]:
        words = line.text.split()
        if words and _is_remark(words):
            continue
        if words and words[0] != "PUBLIC_ID" and not words[0].startswith(("!END", "END_PHASE")):
            readings.append(_reading(line, words))
            fields.append(words)
            continue
        if readings or (name and words):
            count += 1
            start = "-".join(fields[0][6:9]) if fields else "empty"
            event_id = name if name not in ("", "None") else f"smi:local/event/{start}/{count}"
            yield _Block(EventReadings(event_id, readings), fields)
            name, readings, fields = "", [], []
        if words[:1] == ["PUBLIC_ID"]:
            name = "_".join(words[1:])


def _reading(line: Line, words: list[str]) -> Reading:
    if len(words) < 11:
        raise line.error(f"a phase line has at least 11 fields, and this has {len(words)}")
    station, instrument, channel, onset, phase, _, date, clock, seconds, shape, error = words[:11]
    if shape.upper() not in _SIGMA_PER_ERROR:
        raise line.error(f"the error type must be GAU or BOX, not {shape}")
    try:
        minute_ns = _minute_ns(date, clock)
    except ValueError:
        raise line.error(f"'{date} {clock}' is not a time of the form yyyymmdd hhmm") from None
    time_ns = minute_ns + round(line.real(seconds, "seconds", -1e5, 1e5) * 1e6) * 1000
    error_s = line.real(error, "the pick error") * _SIGMA_PER_ERROR[shape.upper()]
    weight = 1.0
    if len(words) > 14 and ">" not in words[11:15] and not words[14].startswith("#"):
        weight = line.real(words[14], "the prior weight")
    return Reading(
        "",
        station,
        None,
        channel.strip("?"),
        phase,
        time_ns,
        # A pick has no field for a weight, so the prior weight goes into its error.
        (error_s / weight if weight > 0 else error_s) if error_s > 0 else None,
        # A star marks an instrument whose clock cannot be trusted.
        rejected=weight == 0 or instrument.startswith("*"),
        emergent=onset.lower() == "e",
    )


@functools.lru_cache(maxsize=256)
def _minute_ns(date: str, clock: str) -> int:
    hour, minute = divmod(int(clock), 100)
    if not (len(date) == 8 and date.isdigit() and clock.isdigit() and hour <= 24 and minute <= 60):
        raise ValueError
    day = datetime.date(int(date[:4]), int(date[4:6]), int(date[6:])).toordinal() - _EPOCH
    return ((day * 24 + hour) * 60 + minute) * 60 * 10**9
