"""ObsPy events and picks as readings."""

from __future__ import annotations

import math
from collections.abc import Sequence

from obspy.core.event import Arrival, Event, Origin, Pick, WaveformStreamID

from obspy_hypoloc.adapters.provenance import UNUSED_PREFIX, input_origin_id, is_ours, read_record
from obspy_hypoloc.exceptions import InputError
from obspy_hypoloc.observations.reading import (
    ZERO_WEIGHT,
    EventReadings,
    KnownSource,
    Reading,
    weight_of_class,
)


def as_event(event: Event | Sequence[Pick]) -> Event:
    """An event as it is, or a stand-in that holds a list of picks."""
    if isinstance(event, Event):
        return event
    if isinstance(event, list | tuple) and all(isinstance(pick, Pick) for pick in event):
        stand_in = Event()
        stand_in.picks = list(event)
        return stand_in
    raise InputError(
        f"expected an Event or a list of Picks, not {type(event).__name__}; "
        "for a Catalog, use relocate"
    )


def current_origin(event: Event) -> Origin | None:
    """The preferred origin, or else the last one."""
    return _origin_by_id(event, event.preferred_origin_id) or next(reversed(event.origins), None)


def weighting_origin(event: Event) -> Origin | None:
    """The origin whose arrival weights are inputs.

    Our own weights are results. Taking them as inputs would make each relocation differ from
    the last, so the origin that ours started from is used again.
    """
    origin = _phase_origin(event)
    if origin is not None and is_ours(origin):
        return _origin_by_id(event, input_origin_id(origin))
    return origin


def readings_of(event: Event) -> EventReadings:
    """A reading for each pick, in order."""
    latest, earlier = _phase_origin(event), weighting_origin(event)
    arrivals, weights = _by_pick(latest), _input_weights(earlier)
    associated = _by_pick(earlier)
    zeros_were_used = latest is not None and read_record(latest).get("use_zero_weight")
    readings = []
    for pick in event.picks:
        key = _id_key(pick.resource_id)
        arrival, codes = arrivals.get(key), pick.waveform_id or WaveformStreamID()
        weight = _pick_weight(pick, weights.get(key, 1.0))
        if latest is not earlier and arrival is not None:
            if _switched_off(arrival):
                weight = 0.0
            elif arrival.time_weight and not weight and not zeros_were_used:
                weight = 1.0  # A user has switched it back on.
        phase = str(arrival.phase or "").strip() if arrival is not None else ""
        readings.append(
            Reading(
                (codes.network_code or "").strip(),
                (codes.station_code or "").strip(),
                codes.location_code,
                (codes.channel_code or "").strip(),
                phase if phase not in ("", "?") else str(pick.phase_hint or ""),
                None if pick.time is None else pick.time.ns,
                _stated_error(pick),
                weight,
                pick.evaluation_mode == "manual",
                pick.evaluation_status == "rejected",
                key in associated,
                pick.onset == "emergent",
            )
        )
    return EventReadings(str(event.resource_id), readings, _known_source(event))


def _id_key(resource_id: object) -> str:
    """Writing QuakeML puts a prefix on ids that lack one."""
    return str(resource_id).removeprefix("smi:local/")


def _origin_by_id(event: Event, wanted: object) -> Origin | None:
    # ObsPy's own look-up is global, and can return the origin of a copy of the event.
    return next((o for o in event.origins if _id_key(o.resource_id) == _id_key(wanted)), None)


def _phase_origin(event: Event) -> Origin | None:
    origins = [current_origin(event), *reversed(event.origins)]
    return next((origin for origin in origins if origin is not None and origin.arrivals), None)


def _by_pick(origin: Origin | None) -> dict[str, Arrival]:
    return {} if origin is None else {_id_key(a.pick_id): a for a in origin.arrivals}


def _input_weights(origin: Origin | None) -> dict[str, float]:
    """Arrival weights from 0 to 1. hypoDD marks picks that it must keep with a minus sign."""
    weights = {key: arrival.time_weight for key, arrival in _by_pick(origin).items()}
    stated = [abs(weight) for weight in weights.values() if weight is not None]
    if not stated:
        return {}
    full = max(1.0, *stated)
    return {key: abs(weight or 0.0) / full for key, weight in weights.items()}


def _pick_weight(pick: Pick, arrival_weight: float) -> float:
    """A Nordic quality class is the analyst's word, where the arrival's weight is a result."""
    extra = getattr(pick, "extra", None) or {}
    quality = str(extra.get("nordic_pick_weight", {}).get("value", "")).strip()
    if quality.isdigit() and arrival_weight > 0:
        return weight_of_class(int(quality))
    return arrival_weight


def _switched_off(arrival: Arrival) -> bool:
    """Whether this arrival of ours has weight 0 by a user's choice, not for our own reason."""
    texts = {comment.text or "" for comment in arrival.comments} - {UNUSED_PREFIX + ZERO_WEIGHT}
    return arrival.time_weight == 0 and not any(text.startswith(UNUSED_PREFIX) for text in texts)


def _stated_error(pick: Pick) -> float | None:
    errors = pick.time_errors
    if errors is None:
        return None
    for values in ([errors.uncertainty], [errors.lower_uncertainty, errors.upper_uncertainty]):
        if valid := [value for value in values if value is not None and 0 < value < math.inf]:
            return sum(valid) / len(valid)
    return None


def _known_source(event: Event) -> KnownSource:
    wanted = _id_key(event.preferred_magnitude_id)
    sizes = [m for m in event.magnitudes if _id_key(m.resource_id) == wanted] or event.magnitudes
    magnitude = float(sizes[-1].mag) if sizes and sizes[-1].mag is not None else None
    if (origin := current_origin(event)) is None:
        return KnownSource(magnitude=magnitude)
    return KnownSource(
        None if origin.latitude is None else float(origin.latitude),
        None if origin.longitude is None else float(origin.longitude),
        None if origin.depth is None else float(origin.depth) / 1000,
        None if origin.time is None else origin.time.ns,
        magnitude,
    )
