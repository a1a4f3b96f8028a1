"""Compare the misfits on synthetic events with known truth, at default settings."""

import numpy as np
from synthetic import CRUST, T0, error_km, event_at, network, source_at

import obspy_hypoloc as hl

MISFITS = ("gaussian", "tarantola-valette", "l1", "edt", "jeffreys")
EVENTS = 300


def trial(rng, blunder_share):
    """6 to 20 stations, paths 2% off the model, heavy-tailed picks, and blunders of 0.5 to 60 s."""
    stations = network(rng.uniform(-40, 40, (rng.integers(6, 21), 2)))
    source = source_at(*rng.uniform(-20, 20, 2), rng.uniform(2, 20))
    event = event_at(source, stations, CRUST)
    for pick in event.picks:
        pick.time += (pick.time - T0) * rng.normal(0, 0.02)
        pick.time += rng.standard_t(4) * (0.04 if pick.phase_hint == "P" else 0.08)
        if rng.random() < blunder_share:
            pick.time += rng.choice([-1, 1]) * 0.5 * 120 ** rng.random()
    return [error_km(hl.locate(event, stations, CRUST, misfit=m), source) for m in MISFITS]


def main():
    print("Hypocentre error in km, median / 90%")
    print("| Blunders |", " | ".join(MISFITS), "|")
    for share in (0, 0.1, 0.2):
        rng = np.random.default_rng(11)
        errors = np.percentile([trial(rng, share) for _ in range(EVENTS)], [50, 90], axis=0)
        print(f"| {share:.0%} |", " | ".join(f"{a:.2f} / {b:.2f}" for a, b in errors.T), "|")
