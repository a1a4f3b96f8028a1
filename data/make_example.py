"""Write the synthetic example in this folder: ``python data/make_example.py``."""

from pathlib import Path

import numpy as np
from obspy import UTCDateTime
from pyproj import Geod

import obspy_hypoloc as hl

HERE = Path(__file__).parent
GEOD = Geod(ellps="WGS84")
CENTRE = (-41.0, 173.0)
START = UTCDateTime(2025, 3, 1)
PICK_ERROR_S = {"P": 0.03, "S": 0.06}


def place(east_km, north_km):
    azimuth, metres = np.degrees(np.arctan2(east_km, north_km)), 1000 * np.hypot(east_km, north_km)
    longitude, latitude, _ = GEOD.fwd(CENTRE[1], CENTRE[0], azimuth, metres)
    return round(latitude, 5), round(longitude, 5)


def make_stations(rng):
    """Code, latitude, longitude, elevation in m, and the delay that the model lacks."""
    for index in range(14):
        distance, angle = 4 + 3.2 * index, 2.4 * index
        position = place(distance * np.sin(angle), distance * np.cos(angle))
        yield f"EX{index + 1:02d}", *position, round(rng.uniform(0, 1200)), rng.normal(0, 0.06)


def make_source(rng):
    """On a fault that strikes north-east and dips at 60 degrees."""
    along, down_dip = rng.uniform(-7, 7), rng.uniform(-5, 5)
    across = down_dip * np.cos(np.radians(60))
    position = place((along + across) / np.sqrt(2), (along - across) / np.sqrt(2))
    return *position, round(9 + down_dip * np.sin(np.radians(60)), 3)


def phase_lines(rng, model, stations, source, time):
    for code, latitude, longitude, elevation_m, delay_s in stations:
        distance_km = GEOD.inv(source[1], source[0], longitude, latitude)[2] / 1000
        for phase, chance, scale in (("P", 0.9, 1.0), ("S", 0.6, 1.73)):
            if rng.random() < chance:
                travel = model.travel_time(phase, distance_km, source[2], -elevation_m / 1000)
                blunder = rng.uniform(1, 3) * (rng.random() < 0.03)
                error = PICK_ERROR_S[phase]
                t = time + travel + scale * delay_s + rng.normal(0, error) + blunder
                stamp = f"{t.strftime('%Y%m%d %H%M')} {t.second + t.microsecond / 1e6:7.4f}"
                yield f"{code} ? HHZ ? {phase} ? {stamp} GAU {error} -1 -1 -1"


def main():
    rng = np.random.default_rng(1)
    model, stations = hl.read_model(HERE / "model.csv"), list(make_stations(rng))
    station_lines = ["#Network|Station|Latitude|Longitude|Elevation|SiteName|StartTime|EndTime"]
    station_lines += ["XX|{}|{}|{}|{}|synthetic|2020-01-01T00:00:00|".format(*s) for s in stations]
    picks, truth = ["# Synthetic picks: these earthquakes never happened."], []
    for number in range(1, 31):
        source, time = make_source(rng), START + round(number * 7000 + rng.uniform(0, 5000), 2)
        event_id = f"smi:local/synthetic/{number}"
        picks += [f"PUBLIC_ID {event_id}", *phase_lines(rng, model, stations, source, time), ""]
        truth.append(",".join(map(str, (event_id, time, *source))))
    truth.insert(0, "event_id,time,latitude,longitude,depth_km")
    for name, lines in (
        ("stations.txt", station_lines),
        ("picks.obs", picks),
        ("truth.csv", truth),
    ):
        (HERE / name).write_text("\n".join(lines).rstrip() + "\n")


if __name__ == "__main__":
    main()
