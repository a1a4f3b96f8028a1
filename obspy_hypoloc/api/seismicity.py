"""The geometry of a catalogue's hypocentres."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from obspy.core.event import Event, Origin

from obspy_hypoloc.adapters.picks import current_origin
from obspy_hypoloc.exceptions import InputError
from obspy_hypoloc.geodesy import Points
from obspy_hypoloc.multievent.geometry import Plane, best_plane


def fit_plane(events: Iterable[Event | Origin]) -> Plane:
    """The best plane through origins, or through the preferred origins of events."""
    places = []
    for item in events:
        origin = current_origin(item) if isinstance(item, Event) else item
        if origin is None or None in (origin.latitude, origin.longitude, origin.depth):
            raise InputError(f"{item.resource_id} has no hypocentre; leave it out")
        places.append((origin.latitude, origin.longitude, origin.depth / 1000))
    return best_plane(Points.at(*np.reshape(places, (-1, 3)).T))
