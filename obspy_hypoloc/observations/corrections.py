"""Station corrections."""

from __future__ import annotations

from collections.abc import Mapping

from obspy_hypoloc.exceptions import SettingsError, require_number
from obspy_hypoloc.observations.reading import Reading
from obspy_hypoloc.observations.stations import Sensor
from obspy_hypoloc.phases import DIRECT_PHASES, standard_name, wave_type

#: Seconds added to the predicted time, by (station, phase). A station is 'NET.STA' or 'STA'.
Corrections = Mapping[tuple[str, str], float]


def checked_corrections(corrections: Corrections) -> dict[tuple[str, str], float]:
    """A copy with standard phase names."""
    if not isinstance(corrections, Mapping):
        raise SettingsError("corrections must be a file, or map (station, phase) to seconds")
    checked = {}
    for key, seconds in corrections.items():
        if not (isinstance(key, tuple) and len(key) == 2 and all(isinstance(k, str) for k in key)):
            raise SettingsError(f"a correction's key must be (station, phase), not {key!r}")
        require_number(f"the correction for {key}", seconds)
        checked[key[0], standard_name(key[1])] = float(seconds)
    return checked


def correction_for(corrections: Corrections, reading: Reading, sensor: Sensor, phase: str) -> float:
    """The most specific correction: one for P or S also serves that wave's named branches."""
    for name in (phase, wave_type(phase)) if phase in DIRECT_PHASES else (phase,):
        for station in (sensor.label, reading.label, sensor.station):
            if (station, name) in corrections:
                return corrections[station, name]
    return 0.0
