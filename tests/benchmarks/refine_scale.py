"""`hypoloc refine` on large synthetic catalogues, with 100 differential times for each event."""

import os
import tempfile
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path

import numpy as np
import separations
from benchmarks.timing import HYPOLOC, timed
from commands import rows
from heterogeneous import CENTRE
from scipy.spatial import KDTree
from synthetic import offset
from wrong_models import write_table

import obspy_hypoloc as hl

SIZES = [int(word) for word in os.environ.get("EVENTS", "10000 100000").split()]
STATIONS, NEIGHBOURS = 30, 5
TRUE = hl.LayeredModel([0], [5.2], [2.9], vp_gradient=[0.06], vs_gradient=[0.035])
GIVEN = {"depth_km": [0, 4, 12], "vp_km_s": [5.1, 5.5, 6.1], "vp_vs": [1.73] * 3}


def write_catalogue(folder, count, seed=0):
    """Events on three faults, with 30 picks each. Returns their hypocentres."""
    rng = np.random.default_rng(seed)
    places, fault = rng.uniform(-40, 40, (STATIONS, 2)), rng.integers(3, size=count)
    level = rng.uniform(-20, 20, count) * np.exp(1j * (0.4 * fault)) + 6j * fault
    sources = np.column_stack([level.real, level.imag, rng.uniform(2, 14, count)])
    distance_km = np.linalg.norm(sources[:, None, :2] - places, axis=2)
    times = np.stack([TRUE.travel_time(phase, distance_km, sources[:, 2:]) for phase in "PS"], 2)
    # A station term, and a path term that changes smoothly with the source.
    waves = np.sin(sources @ rng.normal(0, 0.15, (3, 2 * STATIONS))).reshape(times.shape)
    times += rng.normal(0, 0.08, times.shape[1:]) + 0.04 * waves
    names = np.array([f"S{number}" for number in range(STATIONS)])
    with (folder / "picks.pha").open("w") as file:
        for event, source in enumerate(sources):
            day, minute = divmod(event, 1440)
            when = f"{2020 + day // 28} 1 {day % 28 + 1} {minute // 60} {minute % 60} 0.0"
            place = "{:.3f} {:.3f}".format(*offset(CENTRE, *source[:2]))
            file.write(f"# {when} {place} 8.0 1.0 0 0 0 {event}\n")
            picked = times[event] + (0.03, 0.06) * rng.standard_t(4, times.shape[1:])
            for at, wave in np.argwhere(rng.random(picked.shape) < (0.65, 0.35)):
                file.write(f"{names[at]} {picked[at, wave]:.3f} 1.0 {'PS'[wave]}\n")
    with (folder / "dt.cc").open("w") as file:
        for a, others in enumerate(KDTree(sources).query(sources, NEIGHBOURS + 1)[1][:, 1:]):
            for b in others:
                lags = times[a] - times[b] + rng.normal(0, 0.004, times.shape[1:])
                file.write(f"# {a} {b} 0.0\n")
                for at, wave in np.argwhere(rng.random(lags.shape) < 1 / 3):
                    file.write(f"{names[at]} {lags[at, wave]:.4f} 0.8 {'PS'[wave]}\n")
    latitude, longitude = offset(np.full((STATIONS, 2), CENTRE).T, *places.T)
    write_table(folder / "stations.csv", {"station": names, "lat": latitude, "lon": longitude})
    write_table(folder / "model.csv", GIVEN)
    return np.column_stack([*offset(np.full((count, 2), CENTRE).T, *sources.T[:2]), sources[:, 2]])


def peak_gigabytes(running):
    """Of all the processes under this one, with each shared page counted once. Needs Linux."""
    import psutil

    peak = 0
    while wait([running], timeout=5).not_done:
        with suppress(psutil.Error):
            processes = psutil.Process().children(recursive=True)
            peak = max(peak, sum(process.memory_full_info().pss for process in processes))
    return peak / 1e9


def main():
    print("| Events | Time (minutes) | Peak memory (GB) | Neighbours, across and down (km) |")
    files = ("--stations=stations.csv", "--model=model.csv", "--differential-times=dt.cc")
    for count in SIZES:
        with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor() as pool:
            truth = write_catalogue(folder := Path(scratch), count)
            command = [*HYPOLOC, "refine", "picks.pha", *files, "-o", "out.csv"]
            gigabytes = peak_gigabytes(running := pool.submit(timed, command, folder))
            minutes = running.result().seconds / 60
            across, down = separations.of_neighbours(rows(folder / "out.csv"), truth, 0.5).medians
        print(
            f"| {count} | {minutes:.1f} | {gigabytes:.1f} | {across:.3f}, {down:.3f} |", flush=True
        )
