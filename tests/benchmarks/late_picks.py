"""Lomnitz and Nava's method against least squares, on simulated teleseisms with late picks."""

import numpy as np
from synthetic import Source, distance_km
from teleseisms import late_event

import obspy_hypoloc as hl

SOURCE, EVENTS = Source(51.44, 179.18, 0), 400
CHOICES = {
    "Least squares": {"method": "geiger", "misfit": "gaussian"},
    "Default misfit": {"method": "geiger"},
    "Equal weights": {"method": hl.LomnitzNava(steepness=0)},
    "Lomnitz-Nava": {"method": "lomnitz-nava"},
}


def main():
    model = hl.read_model("lomnitz-vargas")
    print("Median epicentral error in km\n| Coverage | Mean delay (s) |", " | ".join(CHOICES), "|")
    for coverage, sector in (("All round", 360), ("One-sided", 90)):
        for delay in (0, 0.5, 2):
            rng = np.random.default_rng(3)
            events = [late_event(rng, SOURCE, sector, delay) for _ in range(EVENTS)]
            errors = [
                np.median(
                    [distance_km(hl.locate(*event, model, **options), SOURCE) for event in events]
                )
                for options in CHOICES.values()
            ]
            print(f"| {coverage} | {delay} |", " | ".join(f"{e:.1f}" for e in errors), "|")
