"""The equations of condition at one source, and what linear theory says of its errors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from obspy_hypoloc.arrays import Floats, Mask
from obspy_hypoloc.misfit.interface import whiten
from obspy_hypoloc.search.problem import TIME, Fit, MisfitSurface


@dataclass(frozen=True, eq=False)
class Equations:
    """Weighted A dx = r (Thurber, 1985, eq. 2), for unknowns in multiples of `units`."""

    fit: Fit
    whitener: Floats
    design: Floats
    residuals: Floats
    units: Floats

    @classmethod
    def at(cls, fit: Fit, whitener: Floats) -> Equations:
        design = np.ones((len(fit.residuals), 4))
        design[:, :TIME] = fit.rays.gradient
        design = whiten(whitener, design)
        # Smith (1977), chapter I: columns of like size. The three lengths share one unit, since
        # scaling up a column that is nearly zero would hide that it resolves nothing.
        length = np.sqrt(np.einsum("ij,ij->j", design, design))
        length[:TIME] = length[:TIME].max()
        units = 1 / np.maximum(length, 1e-30)
        return cls(fit, whitener, design * units, whiten(whitener, fit.residuals), units)

    @cached_property
    def normal(self) -> Floats:
        return self.design.T @ self.design

    @cached_property
    def hessian(self) -> Floats:
        """Half of Thurber's eq. 6: the normal matrix, less the second-order term of eq. 11."""
        pull = whiten(self.whitener.T, self.residuals)
        hessian = self.normal.copy()
        hessian[:TIME, :TIME] -= np.tensordot(pull, self.fit.rays.hessian, 1) * self.units[0] ** 2
        return hessian

    def condition_number(self, free: Mask) -> float:
        if not free.any():
            return 1.0
        values = np.linalg.eigvalsh(self.normal[free][:, free])
        return float(values[-1] / max(values[0], 1e-16 * values[-1], 1e-300))

    def invert(self, matrix: Floats, surface: MisfitSurface) -> Floats:
        """The inverse of a scaled curvature matrix over the free unknowns, still scaled.

        Knowing that the source is somewhere in the search volume keeps it finite.
        """
        limits = surface.problem.constraints
        extent = np.array([limits.max_distance_km] * 2 + [limits.max_depth_km + 10, 1e4])
        free = np.ix_(limits.free, limits.free)
        inverse = np.zeros((4, 4))
        prior = np.maximum((self.units / extent) ** 2, 1e-14)
        inverse[free] = np.linalg.inv((matrix + np.diag(prior))[free])
        return (inverse + inverse.T) / 2

    def unscaled(self, covariance: Floats) -> Floats:
        return covariance * np.outer(self.units, self.units)


def linear_errors(surface: MisfitSurface, fit: Fit) -> tuple[Floats, float]:
    """The least-squares covariance, and the condition number."""
    equations = Equations.at(fit, surface.objective.weighting(fit.residuals).information)
    covariance = equations.unscaled(equations.invert(equations.normal, surface))
    return covariance, equations.condition_number(surface.problem.constraints.free)
