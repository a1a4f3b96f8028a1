"""The settings and the driver that Geiger's and Newton's methods share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

from obspy_hypoloc.arrays import Floats, Mask
from obspy_hypoloc.exceptions import SettingsError, require_count, require_number
from obspy_hypoloc.search.descent import Control, descend_from_all
from obspy_hypoloc.search.explore import explore
from obspy_hypoloc.search.linearisation import Equations
from obspy_hypoloc.search.problem import Hypocentre, Problem
from obspy_hypoloc.search.solution import Solution

_START_BEAM = 16


@dataclass(frozen=True, kw_only=True)
class IterativeMethod(ABC):
    """A method that improves a starting point step by step."""

    start: tuple[float, float, float] | None = None
    max_iterations: int = 60
    tolerance_km: float = 0.001

    def __post_init__(self) -> None:
        require_count("max_iterations", self.max_iterations)
        require_number("tolerance_km", self.tolerance_km, 0, strict=True)
        if self.start is not None:
            if not hasattr(self.start, "__len__") or len(self.start) != 3:
                raise SettingsError("start must be (latitude, longitude, depth_km)")
            require_number("the starting latitude", self.start[0], -90, 90)
            require_number("the starting longitude", self.start[1])
            require_number("the starting depth", self.start[2])

    @property
    def guarded(self) -> bool:
        return True

    @abstractmethod
    def step(self, equations: Equations, free: Mask, forced: Floats, control: Control) -> Floats:
        """See `descent.StepRule`."""

    def solve(self, problem: Problem) -> Solution:
        if self.start is None:
            starts, evaluations = explore(problem, _START_BEAM)
        else:
            starts, evaluations = [Hypocentre(*map(float, self.start))], 0
        best, others = descend_from_all(problem, starts, self)
        evaluations += best.evaluations
        return replace(best.solution(), evaluations=evaluations, minima=tuple(others))


def damping_for(caution: int) -> float:
    """Marquardt's parameter for scaled equations, whose largest columns have unit length."""
    return 0.0 if caution == 0 else 10.0 ** (caution - 5)
