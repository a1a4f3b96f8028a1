r"""The error of the model as a whole, which no number of stations averages away.

The true Earth is the model plus a few smooth changes :math:`m`, which have unit variances. They
delay the picks by :math:`D m`. This file has their sizes, and builds :math:`D` from the derivatives
of travel times by the model. `model_errors` carries it to the hypocentre.

References
----------
Laske, G., Masters, G., Ma, Z. and Pasyanos, M. (2013). Update on CRUST1.0, a 1-degree global model
of Earth's crust. Geophys. Res. Abstr. 15, EGU2013-2658.

McNally, K. C. and McEvilly, T. V. (1977). Velocity contrast across the San Andreas fault in central
California. Bull. Seismol. Soc. Am. 67, 1565-1576.
"""

from __future__ import annotations

from dataclasses import astuple, dataclass, fields
from functools import cached_property

import numpy as np

from obspy_hypoloc._util.arrays import Floats, Indices, Mask
from obspy_hypoloc.exceptions import require_number
from obspy_hypoloc.observations.phases import DEPTH_KIND, DIRECT_KIND
from obspy_hypoloc.traveltime.base import TravelTimeModel
from obspy_hypoloc.traveltime.model_derivatives import REGIONAL_KM, SlicedModel

# The crust's speed is in doubt at each of these depths, apart from the others.
_NODES_KM = np.array([0.0, 2, 5, 10, 20, 35])
# In CRUST1.0 the spread of Vp falls from 19% at 1 km to 11% at 3 km and 5% at 5 km,
_SHALLOW_KM = 3.0
# that of Vp/Vs in the top 5 km is three times that of the whole crust,
_SHALLOW_VP_VS = 3.0
# and that of Pn's speed, 1.6%, is about half that of the crust's.
MANTLE_SHARE = 0.5
# Below the lithosphere, whole-Earth models are far better known. The mantle's error fades so.
_MANTLE_KM = 200.0
# A lateral change of speed grows over the first of these distances from the source, and fades over
# the second, beyond which the rock is another region's.
_LATERAL_KM = (5.0, 50.0)
# The offset of waves through the mantle grows to its full size over this distance.
_BRANCH_KM = 200.0
_USUAL_VP_VS = 1.75
# Where the model has no Moho, its crust is taken to end here.
_USUAL_MOHO_KM = 40.0


@dataclass(frozen=True, kw_only=True)
class SystematicError:
    """How wrong the velocity model may be as a whole, for the option `systematic_error`.

    Each is a standard deviation. The defaults suit a 1-D model that was chosen for its region.

    Parameters
    ----------
    speed : float
        Of the speed of the whole crust, as a share of it. The speed at each depth is in doubt by as
        much again, and that of the mantle by half as much.
    shallow_speed : float
        A further share at the surface, which fades over the top 3 km.
    vp_vs : float
        Of the ratio itself. At the surface it is three times as much.
    interface_depth : float
        Of the Moho, and of the interfaces above it, as a share of their depths.
    lateral : float
        Of the difference in speed between the east and the west of the source, and between its
        north and south, as a share of the speed.
    branch_s : float
        Of the offset of each branch of P that crosses the mantle, in seconds. Those of S are 1.75
        times as large.
    """

    speed: float = 0.03
    shallow_speed: float = 0.1
    vp_vs: float = 0.04
    interface_depth: float = 0.12
    lateral: float = 0.05
    branch_s: float = 0.5

    def __post_init__(self) -> None:
        for field in fields(self):
            most = 60 if field.name == "branch_s" else 1
            require_number(
                f"the systematic error's {field.name}", getattr(self, field.name), 0, most
            )

    def times(self, factor: float) -> SystematicError:
        """With every size multiplied by a factor.

        :meta private:
        """
        require_number("the factor on the systematic error", factor, 0, 8)
        return SystematicError(**{name: factor * size for name, size in vars(self).items()})

    @property
    def ratio_share(self) -> float:
        """`vp_vs`, as a share of the usual ratio.

        :meta private:
        """
        return self.vp_vs / _USUAL_VP_VS

    def at_depths(self, depth_km: Floats) -> tuple[Floats, Floats]:
        """The shares by which speed and Vp/Vs may be wrong there, beyond the whole crust's.

        :meta private:
        """
        near_surface = np.exp(-depth_km / _SHALLOW_KM)
        speed = np.hypot(self.speed, self.shallow_speed * near_surface)
        return speed, self.ratio_share * _SHALLOW_VP_VS * near_surface

    def __bool__(self) -> bool:
        return any(astuple(self))


@dataclass(frozen=True, eq=False)
class ModelChanges:
    """The ways in which one model may be wrong."""

    model: TravelTimeModel
    sizes: SystematicError

    def delays(
        self, rays: np.ndarray, source_km: Floats, sensor_km: Floats, is_s: Mask, kinds: Indices
    ) -> Floats:
        """D in seconds, as (pick, change), from `RAY`s, their ends' depths and `phase_kinds`."""
        distance_km = rays["distance_km"]
        is_distant = (kinds != DIRECT_KIND) | (distance_km > REGIONAL_KM)
        time_s, _, per_km = self._slices.derivatives(rays, source_km, sensor_km, is_s, is_distant)
        speeds, ratios, interfaces = self._by_slice

        grows_km, fades_km = _LATERAL_KM
        both_km = 1 / (1 / grows_km + 1 / fades_km)
        felt = _mean_decay(distance_km / fades_km) - _mean_decay(distance_km / both_km)
        lateral = self.sizes.lateral / 2 * felt * rays["time_s"] * rays["direction"]

        dives = (time_s @ self._is_mantle > 0) & (rays["gradient"][:, 2] < 0)
        branch = np.where(kinds == DIRECT_KIND, 2 * is_distant + is_s, 4 + (kinds == DEPTH_KIND))
        offset_s = self.sizes.branch_s * np.where(is_s, _USUAL_VP_VS, 1)
        offset_s *= np.where(is_distant, 1, dives * np.minimum(distance_km / _BRANCH_KM, 1))
        return np.column_stack(
            [
                time_s @ speeds,
                time_s @ ratios * is_s[:, None],
                per_km @ interfaces,
                lateral.real,
                lateral.imag,
                offset_s[:, None] * (branch[:, None] == np.arange(6)),
            ]
        )

    @cached_property
    def _moho_km(self) -> float:
        return getattr(self.model, "moho_km", None) or _USUAL_MOHO_KM

    @cached_property
    def _slices(self) -> SlicedModel:
        between = (_NODES_KM[1:] + _NODES_KM[:-1]) / 2
        mantle = self._moho_km + _MANTLE_KM * np.array([0, 0.25, 0.5, 1, 2])
        return SlicedModel.of(self.model, [*_NODES_KM, *between, *mantle])

    @cached_property
    def _is_mantle(self) -> Floats:
        return (self._slices.edges_km[:-1] >= self._moho_km).astype(float)

    @cached_property
    def _by_slice(self) -> tuple[Floats, Floats, Floats]:
        """As (slice, change): of both waves' slowness, of that of S, and of its top's depth."""
        sizes, edges, mantle = self.sizes, self._slices.edges_km, self._is_mantle
        top, crust = edges[:-1], 1 - mantle
        middle = np.maximum(top + edges[1:], 0) / 2
        mantle = mantle * np.exp(-np.maximum(top - self._moho_km, 0) / _MANTLE_KM)
        at_nodes = sizes.at_depths(_NODES_KM)[0]
        nodes = [crust * np.interp(middle, _NODES_KM, own) for own in np.diag(at_nodes)]
        speeds = [sizes.speed * crust, *nodes, MANTLE_SHARE * sizes.speed * mantle]
        ratios = [sizes.ratio_share * (crust + mantle), sizes.at_depths(middle)[1]]
        interfaces = [np.maximum(top, 0) * crust, top * (top == self._moho_km)]
        return (
            np.transpose(speeds),
            np.transpose(ratios),
            np.transpose(interfaces) * sizes.interface_depth,
        )


def _mean_decay(end: Floats) -> Floats:
    """Of exp(-x), between 0 and the end."""
    return -np.expm1(-end - 1e-9) / (end + 1e-9)
