"""Positions on the WGS84 ellipsoid, local frames and distances.

An epicentre is held as the unit normal of the ellipsoid, which has no seam at 180 degrees
and no singularity at the poles.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from obspy_hypoloc.arrays import Floats, Indices, Mask, Singles
from obspy_hypoloc.compiled import kernel, lean_kernel, vector_kernel

EQUATORIAL_RADIUS_KM = 6378.137
ECCENTRICITY_SQUARED = 6.69437999014e-3
MEAN_RADIUS_KM = 6371.0
KM_PER_DEGREE = math.radians(MEAN_RADIUS_KM)


@dataclass(frozen=True, eq=False)
class Points:
    """Places in the Earth: ellipsoid normals of shape (n, 3), and depths below sea level."""

    normal: Floats
    depth_km: Floats

    @classmethod
    def at(cls, latitude: ArrayLike, longitude: ArrayLike, depth_km: ArrayLike) -> Points:
        """Points at geodetic coordinates in degrees. Scalars are broadcast."""
        lat, lon, depth = np.broadcast_arrays(
            np.radians(np.atleast_1d(latitude)), np.radians(longitude), depth_km
        )
        normal = np.column_stack(
            [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        )
        return cls(normal, np.array(depth, dtype=float))

    def __len__(self) -> int:
        return len(self.depth_km)

    def __getitem__(self, index: Indices | Mask | slice) -> Points:
        return Points(self.normal[index], self.depth_km[index])

    @property
    def latitude(self) -> Floats:
        x, y, z = self.normal.T
        return np.degrees(np.arctan2(z, np.hypot(x, y)))

    @property
    def longitude(self) -> Floats:
        return np.degrees(np.arctan2(self.normal[:, 1], self.normal[:, 0]))


@dataclass(frozen=True)
class Frame:
    """Kilometres east, north and below sea level, about an epicentre.

    The map is stereographic, and true to scale at its centre.
    """

    latitude: float
    longitude: float

    @classmethod
    def about(cls, normal: Floats) -> Frame:
        """The frame centred where the ellipsoid's normal has this direction."""
        x, y, z = normal.tolist()
        return cls(math.degrees(math.atan2(z, math.hypot(x, y))), math.degrees(math.atan2(y, x)))

    @cached_property
    def radii_km(self) -> tuple[float, float]:
        """Radii of curvature towards east and towards north."""
        w2 = 1 - ECCENTRICITY_SQUARED * math.sin(math.radians(self.latitude)) ** 2
        east = EQUATORIAL_RADIUS_KM / math.sqrt(w2)
        return east, east * (1 - ECCENTRICITY_SQUARED) / w2

    @cached_property
    def _axes(self) -> Floats:
        lat, lon = math.radians(self.latitude), math.radians(self.longitude)
        sin_lat, cos_lat, sin_lon, cos_lon = (
            f(a) for a in (lat, lon) for f in (math.sin, math.cos)
        )
        east = (-sin_lon, cos_lon, 0.0)
        north = (-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat)
        return np.array([east, north, (cos_lat * cos_lon, cos_lat * sin_lon, sin_lat)])

    @property
    def up(self) -> Floats:
        """The ellipsoid's normal at the centre."""
        return self._axes[2]

    def points(self, local: Floats) -> Points:
        """The places at local coordinates of shape (n, 3)."""
        local = np.ascontiguousarray(local, dtype=float)
        return Points(_normals(local, self._axes, *self.radii_km), local[:, 2].copy())

    def local(self, points: Points) -> Floats:
        """The inverse of `points`."""
        local = points.normal @ self._axes.T
        local[:, :2] *= 2 * np.array(self.radii_km) / np.maximum(1 + local[:, 2:], 1e-12)
        local[:, 2] = points.depth_km
        return local


@kernel
def _normals(local: Floats, axes: Floats, east_radius: float, north_radius: float) -> Floats:
    normal = np.empty((len(local), 3))
    for m in range(len(local)):
        a, b = local[m, 0] / (2 * east_radius), local[m, 1] / (2 * north_radius)
        scale = 2 / (1 + a * a + b * b)
        for k in range(3):
            normal[m, k] = scale * (a * axes[0, k] + b * axes[1, k]) + (scale - 1) * axes[2, k]
    return normal


@lean_kernel
def _on_ellipsoid(normal: Floats, m: int) -> tuple[float, float, float]:
    x, y, z = normal[m, 0], normal[m, 1], normal[m, 2]
    radius = EQUATORIAL_RADIUS_KM / math.sqrt(1 - ECCENTRICITY_SQUARED * z * z)
    return radius * x, radius * y, radius * (1 - ECCENTRICITY_SQUARED) * z


@lean_kernel
def _chord(starts: Floats, m: int, ends: Floats, i: int) -> tuple[float, float, float, float]:
    """The chord between two epicentres, and the sine of half the angle between their normals."""
    x0, y0, z0 = _on_ellipsoid(starts, m)
    x1, y1, z1 = _on_ellipsoid(ends, i)
    turn = 0.0
    for k in range(3):
        turn += (ends[i, k] - starts[m, k]) ** 2
    return x1 - x0, y1 - y0, z1 - z0, min(math.sqrt(turn) / 2, 1.0)


@lean_kernel
def heading(normal: Floats, m: int, dx: float, dy: float, dz: float) -> float:
    """Azimuth in radians of an Earth-fixed vector, seen from epicentre `m`."""
    x, y, z = normal[m, 0], normal[m, 1], normal[m, 2]
    return math.atan2(x * dy - y * dx, (x * x + y * y) * dz - z * (x * dx + y * dy))


@kernel
def geodesics(starts: Floats, ends: Floats) -> tuple[Floats, Floats]:
    """Distance in km and azimuth in radians from each start (or the only one) to each end.

    The chord is bent to the ellipsoid's curvature along it, which is within a metre of the
    geodesic up to 2,000 km and, unlike pyproj, can be called from compiled loops.
    """
    distance, azimuth = np.empty(len(ends)), np.empty(len(ends))
    for i in range(len(ends)):
        m = i if len(starts) > 1 else 0
        dx, dy, dz, sine = _chord(starts, m, ends, i)
        bend = math.asin(sine) / sine if sine > 1e-9 else 1.0
        distance[i] = bend * math.sqrt(dx * dx + dy * dy + dz * dz)
        azimuth[i] = heading(starts, m, dx, dy, dz)
    return distance, azimuth


def distance_matrix(sensors: Floats, sources: Floats) -> Singles:
    """The distances of `geodesics` from every sensor (rows) to every source (columns)."""
    distance = np.empty((len(sensors), len(sources)), np.float32)
    _fill_distances(sensors, sources, np.empty((3, len(sources)), np.float32), distance)
    return distance


@vector_kernel
def _fill_distances(sensors: Floats, sources: Floats, offset: Singles, distance: Singles) -> None:
    # Offsets from the first source keep single precision good to centimetres.
    for m in range(len(sources)):
        offset[0, m], offset[1, m], offset[2, m], _ = _chord(sources, 0, sources, m)
    one, c1, c2, c3 = np.float32(1), np.float32(1 / 6), np.float32(3 / 40), np.float32(15 / 336)
    for i in range(len(sensors)):
        dx, dy, dz, sine = _chord(sources, 0, sensors, i)
        x, y, z = np.float32(dx), np.float32(dy), np.float32(dz)
        length2 = dx * dx + dy * dy + dz * dz
        curvature = np.float32(sine * sine / length2 if length2 > 1 else 0.25 / MEAN_RADIUS_KM**2)
        for m in range(len(sources)):
            ex, ey, ez = offset[0, m] - x, offset[1, m] - y, offset[2, m] - z
            chord2 = ex * ex + ey * ey + ez * ez
            s = chord2 * curvature
            distance[i, m] = np.sqrt(chord2) * (one + s * (c1 + s * (c2 + s * c3)))
