"""Readings as ObsPy events."""

from __future__ import annotations

import re

from obspy import UTCDateTime
from obspy.core.event import Event, Pick, QuantityError, WaveformStreamID

from obspy_hypoloc.observations.reading import EventReadings
from obspy_hypoloc.observations.stations import unpacked

_MAX_CODE_LENGTH = 8


def build_event(record: EventReadings) -> Event:
    """An event with a pick for each reading, in order."""
    event_id = _valid_id(record.event_id)
    readings = (unpacked(r) if len(r.station) > _MAX_CODE_LENGTH else r for r in record.readings)
    picks = [
        Pick(
            resource_id=f"{event_id}/pick/{index}",
            time=None if r.time_ns is None else UTCDateTime(ns=r.time_ns),
            time_errors=QuantityError(r.error_s),
            waveform_id=WaveformStreamID(r.network, r.station, r.location, r.channel or None),
            phase_hint=r.phase or None,
            evaluation_mode="manual" if r.manual else None,
            evaluation_status="rejected" if r.rejected else None,
        )
        for index, r in enumerate(readings)
    ]
    return Event(resource_id=event_id, picks=picks)


def _valid_id(name: str) -> str:
    """Without the characters that QuakeML forbids. Its writer adds a prefix if there is none."""
    scheme = re.match(r"((smi|quakeml):)?", name)
    prefix = scheme[0] if scheme else ""
    return prefix + re.sub(r"[^\w\-.*()~'/+?=,;&]", "_", name.removeprefix(prefix))
