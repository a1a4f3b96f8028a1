"""One event's picks as arrays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from obspy_hypoloc.arrays import Floats, Indices, Mask
from obspy_hypoloc.geodesy import Points, geodesics
from obspy_hypoloc.phases import wave_type

# The ground is taken from stations up to twice as far as the nearest, plus this.
_NEARBY_KM = 5.0
# A station farther away says nothing about the ground, which is then taken to be at sea level.
_RELEVANT_KM = 50.0


@dataclass(frozen=True, eq=False)
class Observations:
    """Arrays with an entry per pick."""

    #: Nanoseconds since 1970, from which `time_s` counts.
    reference_ns: int
    time_s: Floats
    #: The stated standard deviation, or NaN.
    error_s: Floats
    #: Divides the default standard deviation.
    weight: Floats
    #: Added to the predicted time.
    correction_s: Floats
    phases: tuple[str, ...]
    stations: tuple[str, ...]
    sensors: Points
    #: Depth below sea level of the ground at each sensor.
    ground_km: Floats

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, index: Indices) -> Observations:
        return Observations(
            self.reference_ns,
            self.time_s[index],
            self.error_s[index],
            self.weight[index],
            self.correction_s[index],
            tuple(self.phases[i] for i in index.tolist()),
            tuple(self.stations[i] for i in index.tolist()),
            self.sensors[index],
            self.ground_km[index],
        )

    @property
    def is_s_wave(self) -> Mask:
        return np.array([wave_type(phase) == "S" for phase in self.phases])

    def ground_near(self, epicentre: Points) -> float:
        """Depth of the highest ground among the stations near an epicentre."""
        distance, _ = geodesics(epicentre.normal, self.sensors.normal)
        nearest = distance.min()
        if nearest > _RELEVANT_KM:
            return 0.0
        return float(self.ground_km[distance <= 2 * nearest + _NEARBY_KM].min())
