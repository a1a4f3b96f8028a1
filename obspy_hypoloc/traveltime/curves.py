"""Travel times at given distances and depths, for models that vary only with depth."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from obspy_hypoloc.arrays import Floats
from obspy_hypoloc.exceptions import InputError
from obspy_hypoloc.geodesy import Points
from obspy_hypoloc.phases import standard_name
from obspy_hypoloc.traveltime.interface import TravelTimeModel


def evaluate_curve(
    model: TravelTimeModel,
    phase: str,
    distance: ArrayLike,
    depth: ArrayLike,
    sensor_depth: ArrayLike,
) -> float | Floats:
    """For a model whose paths have `curves(depth_km, distance)`."""
    phase = standard_name(phase)
    if objection := model.objection(phase, 0.0, 0.0):
        raise InputError(objection)
    values = np.array(np.broadcast_arrays(distance, depth, sensor_depth), dtype=float)
    x, source, sensor = values.reshape(3, -1)
    if not (np.isfinite(values).all() and (x >= 0).all() and np.abs(values[1:]).max() < 2900):
        raise InputError("distances cannot be negative, and depths are in km")
    paths = model.paths(Points.at(0, 0, sensor), [phase] * len(x))
    times = paths.curves(source, x)[:, 0].reshape(values.shape[1:])  # type: ignore[attr-defined]
    return times if times.ndim else float(times)
