"""Readings as ObsPy events."""

from __future__ import annotations

from obspy import UTCDateTime
from obspy.core.event import Event, Pick, QuantityError, WaveformStreamID

from obspy_hypoloc.observations.reading import EventReadings


def build_event(record: EventReadings) -> Event:
    """An event with a pick for each reading, in order."""
    picks = [
        Pick(
            resource_id=f"{record.event_id}/pick/{index}",
            time=None if r.time_ns is None else UTCDateTime(ns=r.time_ns),
            time_errors=QuantityError(r.error_s),
            waveform_id=WaveformStreamID(r.network, r.station, r.location, r.channel or None),
            phase_hint=r.phase or None,
            evaluation_mode="manual" if r.manual else None,
            evaluation_status="rejected" if r.rejected else None,
        )
        for index, r in enumerate(record.readings)
    ]
    return Event(resource_id=record.event_id, picks=picks)
