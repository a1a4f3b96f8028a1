"""Geiger's method: Gauss-Newton iteration, reweighted for robust misfits."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from obspy_hypoloc.arrays import Floats, Mask
from obspy_hypoloc.exceptions import require_choice
from obspy_hypoloc.search.descent import Control
from obspy_hypoloc.search.iterative import IterativeMethod, damping_for
from obspy_hypoloc.search.linearisation import Equations

# Directions with smaller singular values are rounding error, and take no step.
_RANK_TOLERANCE = 1e-9


@dataclass(frozen=True, kw_only=True)
class Geiger(IterativeMethod):
    """Repeated linear least squares, by singular-value decomposition of scaled equations.

    Parameters
    ----------
    damping
        'marquardt' damps the poorly resolved directions as much as it takes to lower the misfit
        (Sambridge and Kennett, 1986, eq. 1.4). 'hartley' keeps the direction and shortens the
        step (Smith, 1977, chapter I). 'none' always takes the full step, and may diverge.
    start
        Latitude, longitude and depth in km. By default, a coarse search supplies them.
    max_iterations, tolerance_km
        The iteration ends after this many steps, or at one this short.
    """

    damping: Literal["marquardt", "hartley", "none"] = "marquardt"

    name: ClassVar[str] = "geiger"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("damping", self.damping, ("marquardt", "hartley", "none"))

    @property
    def guarded(self) -> bool:
        return self.damping != "none"

    def step(self, equations: Equations, free: Mask, forced: Floats, control: Control) -> Floats:
        left, values, right = np.linalg.svd(equations.design[:, free], full_matrices=False)
        damping = damping_for(control.caution) if self.damping == "marquardt" else 0.0
        gain = values * (values > _RANK_TOLERANCE) / (values**2 + damping + 1e-300)
        step = (gain * ((equations.residuals - equations.design @ forced) @ left)) @ right
        if self.damping == "marquardt":
            return step
        share = 1.0
        if self.damping == "hartley":
            share = _hartley_share(math.hypot(*step), control.previous_length)
        return step * (share / 3**control.caution)


def _hartley_share(length: float, previous: float) -> float:
    """Smith's rule: all of a much shorter step, half of a like one, less of a longer one."""
    if length < 0.9 * previous:
        return 1.0
    return 0.5 if length <= 2 * previous else previous / length
