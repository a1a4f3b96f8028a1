"""How well the stations surround a source, and how well their picks fit."""

from __future__ import annotations

import math
import statistics
from dataclasses import dataclass

import numpy as np

from obspy_hypoloc.arrays import Floats
from obspy_hypoloc.phases import DEPTH_PHASES
from obspy_hypoloc.search.solution import Solution


@dataclass(frozen=True)
class Quality:
    """Measures over the picks that were used. Gaps and distances count each station once."""

    phase_count: int
    station_count: int
    depth_phase_count: int
    #: Weighted as the arrivals are, so outliers count for little.
    rms_s: float
    gap_deg: float
    #: The largest gap that dropping one station would leave.
    secondary_gap_deg: float
    min_distance_km: float
    median_distance_km: float
    max_distance_km: float


def measure_quality(solution: Solution, weights: Floats) -> Quality:
    picks, rays = solution.surface.problem.observations, solution.fit.rays
    one_each = list({station: index for index, station in enumerate(picks.stations)}.values())
    distances = rays.distance_km[one_each].tolist()
    weighted = weights * solution.fit.residuals
    return Quality(
        len(picks),
        len(one_each),
        sum(phase in DEPTH_PHASES for phase in picks.phases),
        math.sqrt(weighted @ weighted / (weights @ weights)),
        *azimuthal_gaps(rays.azimuth_deg[one_each]),
        min(distances),
        statistics.median(distances),
        max(distances),
    )


def azimuthal_gaps(azimuths_deg: Floats) -> tuple[float, float]:
    """The largest gap between neighbouring stations, and between next-but-one stations."""
    if len(azimuths_deg) < 2:
        return 360.0, 360.0
    ordered = np.sort(azimuths_deg)
    around = np.append(ordered, ordered[:2] + 360)
    return float((around[1:-1] - ordered).max()), float((around[2:] - ordered).max())
