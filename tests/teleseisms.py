"""Synthetic distant earthquakes, with times from TauP or from eq. 21 and not from our tables."""

import functools

import numpy as np
from obspy import Inventory
from obspy.core.event import Event, Magnitude, Origin
from obspy.core.inventory import Network, Station
from obspy.geodetics import locations2degrees
from pyproj import Geod
from synthetic import T0, pick

SPHERE = Geod(a=6371000, f=0)
FLATTENING = (1 - 1 / 298.257223563) ** 2


def geocentric(latitude):
    return np.degrees(np.arctan(FLATTENING * np.tan(np.radians(latitude))))


def stations_round(source, degrees, azimuths):
    """At geocentric distances and azimuths from a source."""
    count = len(degrees)
    start = (np.full(count, source.longitude), np.full(count, geocentric(source.latitude)))
    longitude, latitude, _ = SPHERE.fwd(*start, azimuths, np.radians(degrees) * 6371000)
    latitude = np.degrees(np.arctan(np.tan(np.radians(latitude)) / FLATTENING))
    stations = [
        Station(f"S{i}", a, b, 0) for i, (a, b) in enumerate(zip(latitude, longitude, strict=True))
    ]
    return Inventory([Network("XX", stations)])


def degrees_to(source, station):
    return locations2degrees(
        geocentric(source.latitude),
        source.longitude,
        geocentric(station.latitude),
        station.longitude,
    )


@functools.cache
def taup(name="ak135"):
    from obspy.taup import TauPyModel

    return TauPyModel(name)


def taup_event(source, stations, phases):
    """`phases` maps a pick's name to the TauP phases of which it is the first."""
    picks = []
    for station in stations[0]:
        for name, branches in phases.items():
            if arrivals := taup().get_travel_times(
                source.depth_km, degrees_to(source, station), branches
            ):
                picks.append(pick(station.code, name, T0 + arrivals[0].time))
    return Event(picks=picks)


def parabolic_event(source, stations, delays_s=0.0):
    degrees = np.array([degrees_to(source, station) for station in stations[0]])
    times = 67.35 + 11.14 * degrees - 0.0356 * degrees**2 + delays_s
    picks = [
        pick(station.code, "P", T0 + time) for station, time in zip(stations[0], times, strict=True)
    ]
    truth = Origin(time=T0, latitude=source.latitude, longitude=source.longitude, depth=0)
    return Event(picks=picks, origins=[truth], magnitudes=[Magnitude(mag=5.0)])


def late_event(rng, source, sector_deg, mean_delay_s):
    """40 stations at 32 to 78 degrees, four in five of them within a sector.

    Picks have 0.3 s of Gaussian noise, and an exponential delay that grows with distance.
    """
    degrees = rng.uniform(32, 78, 40)
    azimuths = np.append(rng.uniform(0, sector_deg, 32), rng.uniform(0, 360, 8))
    stations = stations_round(source, degrees, azimuths)
    delays = rng.normal(0, 0.3, 40) + mean_delay_s * rng.exponential(degrees / 55)
    return parabolic_event(source, stations, delays), stations
