"""`hypoloc refine`: errors and coverage on synthetic clusters, and on the shared data sets."""

import itertools
import tempfile
import time
import zlib
from collections import defaultdict
from pathlib import Path

import numpy as np
import obspy
import separations
import wrong_models
from commands import hypoloc, rows
from heterogeneous import NETWORKS
from obspy.core.event import Event
from real_data import truth_of
from synthetic import GEOD, SHARED

import obspy_hypoloc as hl

NEEDS_SHARED = True
# The constants were chosen on the seeds 0 to 39.
SEEDS, EVENTS = range(50_000, 50_060), 50
FAULT_ZONE = "fault-zone/picks.pha --stations fault-zone/station.dat --model fault-zone/model.csv"
HUKKAKERO = "hukkakero/picks.csv --stations hukkakero/stations.csv --fixed-depth=0"
CALAVERAS = "calaveras/Calaveras.pha --stations calaveras/station.dat --model calaveras/model.csv"


def refined(folder, line, *options):
    words = [SHARED / word if "/" in word else word for word in line.split()]
    started = time.process_time()
    hypoloc("refine", *words, *options, "--workers=1", "-o", folder / "refined.csv")
    return rows(folder / "refined.csv"), time.process_time() - started


def cells(misses):
    return "{:.3f} | {:.3f} | {:.0%}".format(*misses.medians, misses.inside)


def synthetic(folder):
    """Clusters take turns to have their absolute errors written, or their relative ones."""
    for kind in NETWORKS:
        for has_times in (False, True):
            found = {separations.of_events: [], separations.of_neighbours: []}
            for seed in SEEDS:
                own = [seed, NETWORKS.index(kind), has_times]
                *given, times = wrong_models.cluster(own, kind, EVENTS, correlated=True)
                words = ["refine"]
                if has_times:
                    path = wrong_models.write_table(folder / "times.csv", times)
                    words += ["--differential-times", path]
                measure = list(found)[seed % 2]
                words += ["--relative"] * (seed % 2)
                misses = measure(wrong_models.located_rows(folder, *given, words), given[2])
                found[measure].append((*misses.medians, misses.inside))
            parts = (
                "{:.3f} | {:.3f} | {:.0%}".format(*np.median(own, 0)[:2], np.mean(own, 0)[2])
                for own in found.values()
            )
            print(f"| {kind} | {has_times} | {' | '.join(parts)} |", flush=True)


def fault_zone(folder):
    for times in ("", "--differential-times fault-zone/dt.cc"):
        found, seconds = refined(folder, f"{FAULT_ZONE} {times}")
        truth, nearby = (
            truth_of("fault-zone", found),
            refined(folder, f"{FAULT_ZONE} {times} --relative")[0],
        )
        both = (separations.of_events(found, truth), separations.of_neighbours(nearby, truth))
        print(
            f"| fault-zone {times} | {' | '.join(map(cells, both))} | {seconds:.0f} s |", flush=True
        )


def hukkakero(folder):
    times = "--differential-times hukkakero/differential.csv --relative"
    found, _ = refined(folder, f"{HUKKAKERO} {times}")
    misses = separations.of_events(found, truth_of("hukkakero", found))
    print(f"| Hukkakero | {cells(misses.without_shift())} |")


def calaveras(folder):
    """The correlation times of a quarter of the stations are held out, and then predicted."""
    kept, held_out, pair = [], defaultdict(list), None
    for line in (SHARED / "calaveras/dt.cc").read_text().splitlines():
        words = line.replace("#", "# ").split()
        if words[0] == "#":
            pair = words[1:]
        elif zlib.crc32(words[0].encode()) % 4 == 0:
            if float(pair[2]) != -999:
                held_out[tuple(pair[:2])].append((words[0], words[3], float(words[1])))
            continue
        kept.append(line)
    (folder / "dt.cc").write_text("\n".join(kept))
    learned, given = folder / "learned.csv", SHARED / "calaveras/model.csv"
    times = ("--differential-times", folder / "dt.cc")
    found, seconds = refined(folder, CALAVERAS, *times, "--write-model", learned)
    names = ("latitude", "longitude", "depth_km")
    ours = {row["event_id"].split("/")[-1]: [float(row[n]) for n in names] for row in found}
    theirs = {f"{row[0]:.0f}": row[1:4] for row in np.loadtxt(SHARED / "calaveras/hypoDD.reloc")}
    for name, places, model in (
        ("refine, in the learned model", ours, learned),
        ("refine, in the given model", ours, given),
        ("hypoDD's published result, from all stations", theirs, given),
    ):
        residuals = _held_out_residuals(held_out, places, hl.read_model(model))
        median, tail = 1000 * np.percentile(residuals, [50, 90])
        depth = np.median([place[2] for place in places.values()])
        print(f"| Calaveras, {name} | {median:.1f} ms | {tail:.1f} ms | {depth:.1f} km deep |")
    error = np.median([float(row["absolute_depth_km"]) for row in found])
    print(f"refine took {seconds:.0f} s, and its median error of depth is {error:.1f} km")


def _held_out_residuals(held_out, places, model):
    """For pairs with four or more times, less each pair's mean."""
    stations = {
        s.code: s for net in obspy.read_inventory(SHARED / "calaveras/station.dat") for s in net
    }
    times, residuals = {}, []

    def travel_time(event, code, phase):
        if (event, code, phase) not in times:
            (latitude, longitude, depth), at = places[event], stations[code]
            km = GEOD.inv(longitude, latitude, at.longitude, at.latitude)[2] / 1000
            times[event, code, phase] = model.travel_time(phase, km, depth)
        return times[event, code, phase]

    for (a, b), own in held_out.items():
        own = [row for row in own if row[0] in stations]
        if len(own) >= 4 and a in places and b in places:
            left = np.array([s - travel_time(a, *key) + travel_time(b, *key) for *key, s in own])
            residuals.extend(np.abs(left - left.mean()))
    return residuals


def italy(folder):
    """A fifth of the events are held out, and a fifth of the other events' picks."""
    data = SHARED / "italy-velest"
    whole, velest = (obspy.read_events(data / name) for name in ("italy.pha", "final.CNV"))
    inventory, given = obspy.read_inventory(data / "italy.sta"), hl.read_model(data / "italy.mod")
    rest, rng, spare = obspy.Catalog(), np.random.default_rng(0), {}
    for number, event in enumerate(whole):
        if number % 5:
            is_spare = rng.random(len(event.picks)) < 0.2
            spare[number] = list(itertools.compress(event.picks, is_spare))
            rest.append(Event(picks=list(itertools.compress(event.picks, ~is_spare))))
    learned = hl.refine(rest, inventory, given, workers=1)
    learned.write_model(folder / "model.csv")
    hl.write_corrections(learned.station_terms, folder / "terms.csv")
    ours = (hl.read_model(folder / "model.csv"), hl.read_corrections(folder / "terms.csv"))
    theirs = (given, hl.read_corrections(data / "sta.COR"))
    # VELEST's origins are of all the picks. Its final model is not known, so this is its first.
    for name, events, (model, terms) in (
        ("refine", rest, ours),
        ("VELEST", [velest[number] for number in spare], theirs),
    ):
        origins = [event.preferred_origin() or event.origins[0] for event in events]
        held = [
            Event(picks=p, origins=[o]) for p, o in zip(spare.values(), origins, strict=True) if p
        ]
        hl.relocate(obspy.Catalog(held), inventory, model, corrections=terms, hold="hypocentre")
        left = [abs(a.time_residual) for event in held for a in event.origins[-1].arrivals]
        print(f"| Italy, {name} | {np.percentile(left, [50, 90]).round(3)} s |")

    depth_km, speeds, errors, is_resolved = learned.speed_errors
    print("Depth, Vp, Vs, their errors, resolved:")
    for row in np.column_stack([depth_km, *speeds, *errors, *is_resolved]):
        print(*row.round(2), sep=" | ")
    new = whole[::5].copy()
    hl.refine(whole, inventory, given, workers=1)
    together = _places(whole)
    shift = np.median(separations.offsets_km(together[list(spare)], _places(rest)), axis=0)
    for name, (model, terms) in (("the written files", ours), ("the given model", (given, None))):
        hl.relocate(new, inventory, model, corrections=terms, workers=1)
        misses = separations.Misses(separations.offsets_km(together[::5], _places(new)), None)
        print(f"| Held-out events with {name} | {misses.medians.round(3)} km |")
    print(f"The two refinements differ as a whole by {shift.round(3)} km")


def _places(catalog):
    origins = (event.preferred_origin() for event in catalog)
    return np.array([(o.latitude, o.longitude, o.depth / 1000) for o in origins])


def main():
    print("Medians across and down in km, and coverage: of hypocentres, then of separations")
    with tempfile.TemporaryDirectory() as folder:
        for run in (synthetic, fault_zone, hukkakero, calaveras, italy):
            run(Path(folder))
