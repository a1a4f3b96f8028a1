"""Newton's method, with the second derivatives of travel time: Thurber (1985)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from obspy_hypoloc.arrays import Floats, Mask
from obspy_hypoloc.search.descent import Control
from obspy_hypoloc.search.iterative import IterativeMethod, damping_for
from obspy_hypoloc.search.linearisation import Equations
from obspy_hypoloc.search.problem import Problem
from obspy_hypoloc.search.solution import Solution

# Below this resolution, eq. 26 leaves out too much of the error.
_RESOLVED = 0.5


@dataclass(frozen=True, kw_only=True)
class Newton(IterativeMethod):
    """Thurber (1985), eq. 9. Stable where depth derivatives vanish or run parallel.

    Where the Hessian is indefinite, its negative curvatures are reflected so that the step
    leads downhill, and it is damped if the misfit still rises.

    The solution has the resolution matrix of eq. 25 and the covariance of eq. 26. That
    covariance shrinks to nothing for an unresolved unknown, such as the depth of a source at
    the surface, so it then gives way to the inverse Hessian.

    Parameters
    ----------
    start, max_iterations, tolerance_km
        As for `Geiger`.
    """

    name: ClassVar[str] = "newton"

    def step(self, equations: Equations, free: Mask, forced: Floats, control: Control) -> Floats:
        slope = (equations.residuals @ equations.design - equations.hessian @ forced)[free]
        curvature, axes = np.linalg.eigh(equations.hessian[free][:, free])
        stiffness = np.maximum(np.abs(curvature), 1e-12) + damping_for(control.caution)
        along = slope @ axes / stiffness
        if curvature[0] < -1e-6 and abs(along[0]) * stiffness[0] < 1e-6:
            # On a saddle there is no slope to follow. Go off it, downward if that is a choice.
            along[0] = np.copysign(np.sqrt(-curvature[0]) / stiffness[0], axes[:, 0].sum())
        return axes @ along

    def solve(self, problem: Problem) -> Solution:
        solution = super().solve(problem)
        surface, free = solution.surface, problem.constraints.free
        weighting = surface.objective.weighting(solution.fit.residuals)
        equations = Equations.at(solution.fit, weighting.information)
        if not free.any() or np.linalg.eigvalsh(equations.hessian[free][:, free])[0] <= 0:
            return solution
        inverse = equations.invert(equations.hessian, surface)
        resolution = inverse @ equations.normal * free
        # Eigenvalues, unlike the diagonal, do not depend on the choice of unknowns.
        resolved = np.linalg.eigvals(resolution[free][:, free]).real.min() >= _RESOLVED
        return replace(
            solution,
            covariance=equations.unscaled(resolution @ inverse if resolved else inverse),
            resolution=resolution * np.outer(equations.units, 1 / equations.units),
        )
