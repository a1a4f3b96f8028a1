"""A model that is nothing but ready-made time grids, one per station and phase."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from obspy_hypoloc.arrays import Floats
from obspy_hypoloc.exceptions import require_number
from obspy_hypoloc.geodesy import Points
from obspy_hypoloc.phases import DIRECT_PHASES, wave_type
from obspy_hypoloc.traveltime.interface import ModelDefaults
from obspy_hypoloc.traveltime.time_fields import FieldPaths, TimeField
from obspy_hypoloc.traveltime.volumes import MapSpace

# Station lists round their coordinates differently.
_SAME_STATION_KM = 0.1


class StoredField(NamedTuple):
    phase: str
    station: Floats
    #: The grid's first and last node. In a 2-D grid, x is NaN and y is the distance.
    corners: Floats
    load: Callable[[], TimeField]


class PrecomputedModel(ModelDefaults):
    """Grids are matched to sensors by position, so their labels do not matter."""

    varies_laterally = True

    def __init__(
        self, fields: Sequence[StoredField], space: MapSpace, name: str, vp_vs: float | None = None
    ) -> None:
        if vp_vs is not None:
            require_number("the Vp/Vs ratio", vp_vs, 1, strict=True)
        self.name, self._space, self._fields, self._vp_vs = name, space, list(fields), vp_vs
        self._stations = np.array([field.station for field in fields])
        self._phases = np.array([field.phase for field in fields])
        corners = np.array([field.corners for field in fields])
        self.max_depth_km = float(corners[:, 1, 2].min())
        self.max_distance_km = float(
            np.hypot(*np.nan_to_num(np.ptp(corners, axis=1)[:, :2]).T).max()
        )

    def objection(self, phase: str, latitude: float, longitude: float) -> str | None:
        position = self._space.cartesian(Points.at(latitude, longitude, 0))[0]
        return (
            None
            if self._find(phase, position)
            else f"there is no {phase} time grid for the station"
        )

    def paths(
        self, sensors: Points, phases: Sequence[str], stations: Sequence[str] = ()
    ) -> FieldPaths:
        found = [
            self._find(*path) or (0, 1.0)
            for path in zip(phases, self._space.cartesian(sensors), strict=True)
        ]
        numbers = {match: number for number, match in enumerate(dict.fromkeys(found))}
        fields = [self._fields[index].load()._replace(scale=scale) for index, scale in numbers]
        covers = functools.partial(self._covers, [self._fields[index] for index, _ in numbers])
        index = np.array([numbers[match] for match in found], dtype=np.intp)
        return FieldPaths(sensors, fields, index, self._space.cartesian, covers)

    def _find(self, phase: str, position: Floats) -> tuple[int, float] | None:
        """The grid, and the factor on its times."""
        offsets = self._stations - position
        here = np.hypot(offsets[:, 0], offsets[:, 1]) < _SAME_STATION_KM
        choices = [(phase, 1.0)]
        if phase in DIRECT_PHASES:
            choices.append((wave_type(phase), 1.0))
            if self._vp_vs and wave_type(phase) == "S":
                choices = [("P", self._vp_vs)]
        for name, scale in choices:
            if len(matches := np.flatnonzero(here & (self._phases == name))):
                return int(matches[np.linalg.norm(offsets[matches], axis=1).argmin()]), scale
        return None

    def _covers(self, fields: Sequence[StoredField], sources: Points) -> bool:
        positions = self._space.cartesian(sources)[:, :2]
        for field in fields:
            low, high = field.corners[:, :2]
            if np.isnan(low[0]):
                outside = np.linalg.norm(positions - field.station[:2], axis=1) > high[1]
            else:
                outside = (positions < low) | (positions > high)
            if outside.any():
                return False
        return True
