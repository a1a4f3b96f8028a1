r"""Path terms: for each station and phase, a random field over the position of the source.

Two events at the distance :math:`d` share their path terms as

.. math:: K(d) = \sum_l \sigma_l^2 \left(1 + \frac{\sqrt 3 d}{\ell_l}\right) e^{-\sqrt 3 d / \ell_l}

This is a sum of Matérn covariances of several lengths. The data choose each :math:`\sigma_l`, and
with them the field's size, range and roughness.

What has been learned is kept as a weight :math:`w_k` at each of a few anchors. A source then has
the term :math:`s + \sum_k w_k K(|x - x_k|)`, which far from them is the station's own.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from obspy_hypoloc._util.arrays import Floats, Indices
from obspy_hypoloc.coordinates.geographic import Points, earth_fixed
from obspy_hypoloc.coordinates.local import HOW_TO_PLACE, LocalMap
from obspy_hypoloc.exceptions import InputError


def cartesian_km(points: Points) -> Floats:
    return earth_fixed(points.normal, points.depth_km)


class Field(NamedTuple):
    """The covariance of the path terms of P."""

    lengths_km: Floats
    variances: Floats

    def between(self, ours: Floats, theirs: Floats) -> Floats:
        """For Cartesian positions in km."""
        return np.tensordot(self.variances, correlations(self.lengths_km, ours, theirs), 1)


def correlations(lengths_km: Floats, ours: Floats, theirs: Floats) -> Floats:
    """As (length, our position, their position)."""
    squares = sum((a[:, None] - b) ** 2 for a, b in zip(ours.T, theirs.T, strict=True))
    return matern(np.sqrt(squares) / lengths_km[:, None, None])


def matern(scaled: Floats) -> Floats:
    """Of smoothness 3/2, at distances over its length."""
    return (1 + math.sqrt(3) * scaled) * np.exp(-math.sqrt(3) * scaled)


@dataclass(frozen=True, eq=False)
class PathTerms:
    """Those of several paths, which share their anchors."""

    field: Field
    anchors: Points
    #: For each path: its term far from the anchors, and its weight at each.
    far_s: Floats
    weights: Floats
    #: If the anchors have only x and y: the map on which they were laid.
    local_map: LocalMap | None = None

    def on_map(self, local_map: LocalMap | None) -> PathTerms:
        """For stations that are on this map, or that have latitudes and longitudes."""
        if self.local_map is None and (local_map is None or local_map.is_placed):
            return self
        if self.local_map is None or local_map is None:
            raise InputError(
                f"the corrections and stations mix local and geographic coordinates; {HOW_TO_PLACE}"
            )
        x_m, y_m = self.local_map.to_xy(self.anchors.latitude, self.anchors.longitude)
        anchors = Points.at(*local_map.to_geographic(x_m, y_m), self.anchors.depth_km)
        return replace(self, anchors=anchors, local_map=None if local_map.is_placed else local_map)

    def at(self, positions_km: Floats, paths: Indices) -> Floats:
        """(position, path), in seconds."""
        near = self.field.between(positions_km, self._anchors_km) @ self.weights[paths].T
        return np.asarray(self.far_s[paths] + near)

    def explained(self, positions_km: Floats, noise: float = 0.0) -> Floats:
        """The part of the field's covariance among some positions that the anchors decide.

        `noise` is the variance of the error with which the field is known at each.
        """
        values, axes = self._among_anchors
        functions = self.field.between(positions_km, self._anchors_km) @ axes
        functions /= np.sqrt(values.clip(1e-12 * values.max() + 1e-30) + noise)
        return np.asarray(functions @ functions.T)

    @cached_property
    def _anchors_km(self) -> Floats:
        return cartesian_km(self.anchors)

    @cached_property
    def _among_anchors(self) -> tuple[Floats, Floats]:
        return np.linalg.eigh(self.field.between(self._anchors_km, self._anchors_km))
