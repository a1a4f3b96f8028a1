r"""The 1-D model that is learned: the logarithms of Vp and Vs at nodes, and linear between them.

Layers of constant speed would gather events on their interfaces, so the given model is smoothed on
to the nodes, and only its Moho stays a jump. The prior is centred there. With :math:`m` of unit
variances, :math:`\ln v = \ln v_0 + L m`, where :math:`L L^T` follows from the `SystematicError`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from obspy_hypoloc._util.arrays import Floats, Mask
from obspy_hypoloc.traveltime.layered import LayeredModel
from obspy_hypoloc.traveltime.layered_rays import NUDGE_KM, Profile
from obspy_hypoloc.traveltime.model_derivatives import SlicedModel
from obspy_hypoloc.uncertainty.systematic import MANTLE_SHARE, SystematicError

# So many intervals reach from the stations to the deepest events. The first are a quarter as thick,
# and each is this many times the last, near the surface and again below the events.
_INTERVALS, _GROWTH = 7, 1.6
# The errors of two nodes have the correlation 1 / e when they are this many nodes apart.
_CORRELATED_NODES = 2.0
# Each interval is sliced so finely for its derivatives, and for smoothing the given model.
_SLICES, _SAMPLES = 3, 16
# A speed is resolved if its variance has fallen to this share of the prior's.
_RESOLVED_SHARE = 0.5
# No rock has less.
_LEAST_VP_VS = 1.2


class SpeedErrors(NamedTuple):
    """For each node of a learned model. The rest are as (wave, node), in km/s."""

    depth_km: Floats
    speed_km_s: Floats
    #: Its standard deviation.
    error_km_s: Floats
    #: Whether the data have reached it, and so narrowed its prior.
    is_resolved: Mask


@dataclass(frozen=True, eq=False)
class Speeds:
    """The nodes, and the prior on their speeds."""

    given: LayeredModel
    #: Increasing. The Moho has two, for the speeds above it and below it.
    depth_km: Floats
    #: (wave, node): the logarithm of the given speed.
    start: Floats
    #: L, as (wave, node, unknown).
    root: Floats

    @classmethod
    def about(
        cls, given: LayeredModel, sizes: SystematicError, top_km: float, deepest_km: float
    ) -> Speeds:
        """For stations up to `top_km`, and events down to `deepest_km`."""
        depth_km = _nodes(given, top_km, deepest_km)
        start = np.array([_smoothed(profile, depth_km) for profile in given.profiles.values()])
        is_crust = np.arange(len(depth_km)) <= np.searchsorted(depth_km, given.moho_km or np.inf)
        return cls(given, depth_km, start, _prior_root(sizes, depth_km, is_crust)[: len(start)])

    @property
    def count(self) -> int:
        """Of unknowns."""
        return self.root.shape[2]

    def at(self, unknowns: Floats) -> Floats:
        """(wave, node), in km/s."""
        speeds = np.exp(self.start + self.root @ unknowns)
        speeds[1:] = np.minimum(speeds[1:], speeds[0] / _LEAST_VP_VS)
        return speeds

    def model(self, unknowns: Floats) -> LayeredModel:
        speeds, thickness = self.at(unknowns), np.diff(self.depth_km, append=np.inf)
        tops = np.flatnonzero(thickness > 0)
        slopes = np.diff(speeds, append=0)[:, tops] / thickness[tops] + 0.0
        has_s = len(speeds) > 1
        return LayeredModel(
            self.depth_km[tops],
            speeds[0, tops],
            speeds[1, tops] if has_s else None,
            vp_gradient=slopes[0],
            vs_gradient=slopes[1] if has_s else 0.0,
            moho_km=self.given.moho_km,
            conrad_km=self.given.conrad_km,
            spherical=self.given.spherical,
            name=f"{self.given.name.removesuffix('-refined')}-refined",
        )

    def errors(self, unknowns: Floats, covariance: Floats) -> SpeedErrors:
        """The covariance may go on to other unknowns."""
        speeds, own = self.at(unknowns), covariance[: self.count, : self.count]
        before, after = (
            np.einsum("wnk,wnk->wn", m, self.root) for m in (self.root, self.root @ own)
        )
        return SpeedErrors(
            self.depth_km, speeds, speeds * np.sqrt(after), after < _RESOLVED_SHARE * before
        )

    def derivatives(
        self, unknowns: Floats, rays: np.ndarray, ends_km: tuple[Floats, Floats], is_s: Mask
    ) -> Floats:
        """(ray, unknown), for `RAY`s between the depths of their sources and their sensors.

        They must be right to well within the noise of correlation, or the steps fit their errors.
        A grazing ray spends seconds at one depth, for which the middle of its slice would not do.
        """
        sliced = SlicedModel.of(self.model(unknowns), self._slices_km)
        time_s, deep_s, _ = sliced.derivatives(rays, *ends_km, is_s, np.zeros(len(rays), bool))
        insides_km = (sliced.edges_km[:-1] + NUDGE_KM, sliced.edges_km[1:] - NUDGE_KM)
        found = np.empty((len(rays), self.count))
        for wave, speeds in enumerate(self.at(unknowns)):
            parts = (_shares(self.depth_km, depth_km) * speeds for depth_km in insides_km)
            at_top, at_base = (part / part.sum(axis=1, keepdims=True) for part in parts)
            by_node = time_s[is_s == wave] @ at_top + deep_s[is_s == wave] @ (at_base - at_top)
            found[is_s == wave] = -by_node @ self.root[wave]
        return found

    @cached_property
    def _slices_km(self) -> Floats:
        return np.unique(np.linspace(self.depth_km[:-1], self.depth_km[1:], _SLICES + 1))


def _nodes(given: LayeredModel, top_km: float, deepest_km: float) -> Floats:
    usual = (deepest_km - top_km) / _INTERVALS
    base_km = max(float(given.depth_km[-1]), top_km + 2 * _INTERVALS * usual)
    nodes, step = [top_km], usual / 4
    while nodes[-1] < base_km:
        nodes.append(nodes[-1] + step)
        step = _GROWTH * step if nodes[-1] > deepest_km else min(_GROWTH * step, usual)
    depth_km = np.array(nodes)
    if (moho := given.moho_km) is None or moho <= top_km:
        return depth_km
    is_clear = np.abs(depth_km - moho) > 0.4 * np.gradient(depth_km)
    is_clear[0] = True
    return np.sort([*depth_km[is_clear], moho, moho])


def _shares(nodes_km: Floats, depth_km: Floats) -> Floats:
    """(depth, node): the weights of linear interpolation."""
    rising = nodes_km + 1e-9 * np.arange(len(nodes_km))
    return np.transpose([np.interp(depth_km, rising, own) for own in np.eye(len(nodes_km))])


def _smoothed(profile: Profile, nodes_km: Floats) -> Floats:
    """At each node, the logarithm of the speed whose slowness is the mean round it."""
    thickness = np.diff(nodes_km, append=nodes_km[-1] + 1e-3)
    depth_km = (nodes_km + thickness * (np.arange(_SAMPLES)[:, None] + 0.5) / _SAMPLES).ravel()
    weights = _shares(nodes_km, depth_km) * np.tile(thickness, _SAMPLES)[:, None]
    return np.asarray(-np.log(1 / profile.speeds(depth_km) @ weights / weights.sum(axis=0)))


def _prior_root(sizes: SystematicError, depth_km: Floats, is_crust: Mask) -> Floats:
    """The crust as a whole and each of its nodes, and then the same for the ratio of P to S."""
    places = np.arange(len(depth_km))
    alike = np.exp(-np.abs(places[:, None] - places) / _CORRELATED_NODES)
    nodes = np.linalg.cholesky(alike * (is_crust[:, None] == is_crust))
    speed_s, ratio_s = sizes.at_depths(depth_km - depth_km[0])
    ratio_s = np.hypot(ratio_s, sizes.ratio_share / 2)
    speed_s = np.where(is_crust, speed_s, MANTLE_SHARE * sizes.speed)
    speed = np.column_stack([sizes.speed * is_crust, speed_s[:, None] * nodes])
    ratio = np.column_stack([np.full(len(places), sizes.ratio_share), ratio_s[:, None] * nodes])
    return np.array([np.hstack([speed, 0 * ratio]), np.hstack([speed, ratio])])
