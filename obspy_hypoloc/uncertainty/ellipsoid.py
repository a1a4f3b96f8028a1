"""Confidence intervals, ellipses and ellipsoids from a covariance matrix."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from obspy_hypoloc._util.arrays import Floats
from obspy_hypoloc.solver.hypocentre import DEPTH, EAST, EPICENTRE, NORTH


class Ellipse(NamedTuple):
    major_km: float
    minor_km: float
    azimuth_deg: float

    @property
    def matrix(self) -> Floats:
        """As `Ellipsoid.matrix`, with no extent in depth."""
        return Ellipsoid(self.major_km, 0, self.minor_km, self.azimuth_deg, 0, 0).matrix


class Ellipsoid(NamedTuple):
    """Semi-axes and orientation, as QuakeML has them.

    In the frame north, east, down, the columns of Rz(azimuth) Ry(-plunge) Rx(rotation) are
    the major, minor and intermediate axes.
    """

    major_km: float
    intermediate_km: float
    minor_km: float
    azimuth_deg: float
    plunge_deg: float
    rotation_deg: float

    @property
    def matrix(self) -> Floats:
        """Over east, north and down: the points x inside have x' inv(matrix) x <= 1."""
        azimuth, plunge, rotation = map(math.radians, self[3:])
        major, level, steep = _unrotated_axes(azimuth, plunge)
        cosine, sine = math.cos(rotation), math.sin(rotation)
        long, middle, short = self[:3]
        parts = [
            (
                long * major[k],
                middle * (cosine * steep[k] - sine * level[k]),
                short * (cosine * level[k] + sine * steep[k]),
            )
            for k in (1, 0, 2)
        ]
        return np.dot(axes := np.array(parts), axes.T)


def _unrotated_axes(azimuth: float, plunge: float) -> list[list[float]]:
    """Over north, east and down: the major axis, and the minor and intermediate ones unturned."""
    north = math.cos(azimuth)
    east = math.sin(azimuth)
    flat = math.cos(plunge)
    down = math.sin(plunge)
    return [
        [flat * north, flat * east, down],
        [-east, north, 0],
        [-down * north, -down * east, flat],
    ]


@functools.lru_cache(maxsize=1024)
def critical_value(dimensions: int, percent: float, degrees_of_freedom: float | None) -> float:
    """Squared radius, in standard deviations, of the region that has this confidence.

    Chi-squared if the variance is known. If it was estimated, Flinn's (1965) F form.
    """
    if degrees_of_freedom is None:
        return _chi_squared(dimensions, 1 - percent / 100)
    from scipy.special import fdtri

    return dimensions * float(fdtri(dimensions, degrees_of_freedom, percent / 100))


def _chi_squared(freedom: int, tail: float) -> float:
    """By bisection on the closed form. Importing SciPy for it would add a third to a short run."""
    low, high = 0.0, 3.0 * freedom + 100
    for _ in range(50):
        x = (low + high) / 2
        powers = (k / 2 for k in range(freedom % 2, freedom, 2))
        beyond = sum(math.exp(k * math.log(x / 2) - x / 2 - math.lgamma(k + 1)) for k in powers)
        beyond += freedom % 2 * math.erfc(math.sqrt(x / 2))
        low, high = (x, high) if beyond > tail else (low, x)
    return x


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """A covariance over east, north, depth and time, read at one level of confidence."""

    covariance: Floats
    percent: float
    #: Of the variance estimate, or None if the stated errors are taken as known.
    degrees_of_freedom: float | None = None
    #: Shallower and deeper limits, as distances from the depth, where they differ.
    depth_range_km: tuple[float, float] | None = None

    def _radius(self, dimensions: int) -> float:
        return math.sqrt(critical_value(dimensions, self.percent, self.degrees_of_freedom))

    def half_width(self, unknown: int) -> float | None:
        """Of one unknown's confidence interval; None if it is fixed."""
        variance = self.covariance.item(unknown, unknown)
        return self._radius(1) * math.sqrt(variance) if variance > 0 else None

    @property
    def ellipse(self) -> Ellipse | None:
        """The epicentre's confidence region, whatever the depth."""
        (east, mixed), (_, north) = self.covariance[EPICENTRE, EPICENTRE].tolist()
        if not east > 0:
            return None
        mean, swing = (east + north) / 2, math.hypot((north - east) / 2, mixed)
        major, minor = (self._radius(2) * math.sqrt(max(mean + s, 0)) for s in (swing, -swing))
        return Ellipse(major, minor, math.degrees(math.atan2(2 * mixed, north - east) / 2) % 180)

    @property
    def across_and_down_km(self) -> tuple[float | None, float | None]:
        """The ellipse's major semi-axis, and the half-width of the depth's interval."""
        ellipse = self.ellipse
        return ellipse.major_km if ellipse else None, self.half_width(DEPTH)

    @property
    def ellipsoid(self) -> Ellipsoid | None:
        order = [NORTH, EAST, DEPTH]
        covariance = self.covariance[order][:, order]
        if not (np.diag(covariance) > 0).all():
            return None
        variances, axes = np.linalg.eigh(covariance)
        minor, intermediate, major = (self._radius(3) * np.sqrt(np.maximum(variances, 0))).tolist()
        north, east, down = axes[:, 2] * math.copysign(1, axes[2, 2])
        azimuth, plunge = math.atan2(east, north), math.atan2(down, math.hypot(north, east))
        _, level, steep = _unrotated_axes(azimuth, plunge)
        rotation = math.atan2(axes[:, 0] @ steep, axes[:, 0] @ level)
        angles = (math.degrees(azimuth) % 360, math.degrees(plunge), math.degrees(rotation) % 180)
        return Ellipsoid(major, intermediate, minor, *angles)
