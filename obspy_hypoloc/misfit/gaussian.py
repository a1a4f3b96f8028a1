"""Weighted least squares."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from obspy_hypoloc.arrays import Floats, Singles
from obspy_hypoloc.compiled import vector_kernel
from obspy_hypoloc.misfit.interface import Errors, Weighting


@dataclass(frozen=True)
class Gaussian:
    """Independent Gaussian errors: Sambridge and Kennett (1986), eq. 3.2.

    The most precise misfit when no pick is wrong, and the least tolerant when one is.
    """

    name: ClassVar[str] = "gaussian"
    uses_origin_time: ClassVar[bool] = True

    def bind(self, errors: Errors) -> _Objective:
        return _Objective(1 / errors.total_s)


class _Objective:
    temperature = 1.0

    def __init__(self, whitener: Floats) -> None:
        self._weighting = Weighting(whitener, whitener, np.ones_like(whitener))
        self._precision = (whitener**2).astype(np.float32)

    def costs(self, residuals: Singles, free_time: bool) -> tuple[Singles, Singles]:
        cost, time = np.zeros((2, residuals.shape[1]), np.float32)
        _costs(residuals, self._precision, free_time, cost, time)
        return cost, time

    def weighting(self, residuals: Floats) -> Weighting:
        return self._weighting


@vector_kernel
def _costs(
    residuals: Singles, precision: Singles, free_time: bool, cost: Singles, time: Singles
) -> None:
    picks, trials = residuals.shape
    if free_time:
        total = precision.sum()
        for i in range(picks):
            share = precision[i] / total
            for m in range(trials):
                time[m] += share * residuals[i, m]
    for i in range(picks):
        weight = np.float32(0.5) * precision[i]
        for m in range(trials):
            r = residuals[i, m] - time[m]
            cost[m] += weight * r * r
