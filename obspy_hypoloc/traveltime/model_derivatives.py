r"""How the time of a ray changes with the 1-D model that it crosses.

By Fermat's principle the ray may be held still. If it spends the time :math:`t_k` in the slice
:math:`k` of the model, and crosses the interface :math:`k` where the vertical slowness
:math:`\eta = \sqrt{v^{-2} - p^2}` jumps, then

.. math:: \frac{\partial T}{\partial \ln v_k} = -t_k, \qquad
    \frac{\partial T}{\partial z_k} = \sum_\text{crossings} (\eta_\text{above} - \eta_\text{below})

A ray is known by its ray parameter :math:`p`, so nothing is traced again.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from obspy_hypoloc._util.arrays import Floats, Mask
from obspy_hypoloc._util.jit import inner, kernel
from obspy_hypoloc.traveltime.base import TravelTimeModel
from obspy_hypoloc.traveltime.earth import Earth
from obspy_hypoloc.traveltime.layered import LayeredModel
from obspy_hypoloc.traveltime.layered_rays import (
    BOTTOM_KM,
    NUDGE_KM,
    TOP_KM,
    Profile,
    cross_layer,
    flat_depth,
    layer_at,
)

#: Beyond 18 degrees, first arrivals have left the lithosphere, and come up in another region.
REGIONAL_KM = 2000.0
# A ray that is flatter than this cosine is horizontal, and what it lacks of its time is added.
_LEAST_COSINE = 1e-4


class ModelDerivatives(NamedTuple):
    """As (ray, slice)."""

    #: The time that is spent in the slice.
    time_s: Floats
    #: That time, times its mean depth as a share of the way from the slice's top to its base.
    deep_s: Floats
    #: By the depth of the slice's top, if the speeds on either side keep their values.
    per_km: Floats


@dataclass(frozen=True, eq=False)
class SlicedModel:
    """A model's speeds against true depth, on edges that P and S share."""

    profiles: tuple[Profile, Profile]
    spherical: bool = False
    #: False if the speeds are only a stand-in. Rays are then taken to be straight.
    is_known: bool = True

    @classmethod
    def of(cls, model: TravelTimeModel, depths_km: Iterable[float]) -> SlicedModel:
        """With edges at these depths, besides its own."""
        profiles = {"P": Profile(np.array([TOP_KM, BOTTOM_KM]), np.ones(1), np.ones(1))}
        spherical, is_known = False, True
        if isinstance(model, LayeredModel):
            profiles, spherical = model.profiles, model.spherical
        elif isinstance(earth := getattr(model, "earth", None), Earth):
            profiles, spherical = earth.profiles(), True
        else:
            is_known = False
        edges = np.concatenate([list(depths_km), *(own.edges for own in profiles.values())])
        p, s = (profiles.get(wave, profiles["P"]).split(edges) for wave in "PS")
        return cls((p, s), spherical, is_known)

    @property
    def edges_km(self) -> Floats:
        return self.profiles[0].edges

    def derivatives(
        self,
        rays: np.ndarray,
        source_km: Floats,
        sensor_km: Floats,
        is_s_wave: Mask,
        is_distant: Mask,
    ) -> ModelDerivatives:
        """For `RAY`s between these depths. Of a distant one, only the source's leg counts."""
        ends = np.column_stack([source_km, sensor_km])
        found = ModelDerivatives(*np.zeros((3, len(rays), len(self.edges_km) - 1)))
        traced = flat_depth(ends) if self.spherical else ends
        _follow(*self._traced, self.is_known, rays, traced, is_s_wave.copy(), is_distant, found)
        return found

    @cached_property
    def _traced(self) -> tuple[Profile, Profile]:
        p, s = self.profiles
        return (p.stretched(), s.stretched()) if self.spherical else (p, s)


@kernel
def _follow(
    p_profile: Profile,
    s_profile: Profile,
    is_known: bool,
    rays: np.ndarray,
    ends_km: Floats,
    is_s_wave: Mask,
    is_distant: Mask,
    found: ModelDerivatives,
) -> None:
    for i in range(len(rays)):
        profile, ray = s_profile if is_s_wave[i] else p_profile, rays[i]
        own = (found.time_s[i], found.deep_s[i], found.per_km[i])
        time_s, deep_s, _ = own
        source, sensor = ends_km[i, 0] + NUDGE_KM, ends_km[i, 1]
        p, is_upward = math.hypot(ray.gradient[0], ray.gradient[1]) * is_known, ray.gradient[2] > 0
        if is_distant[i]:  # A depth phase first goes to the surface and back.
            if is_known:
                _leg(profile, p, 0.0 if is_upward else source, source, 2, own)
                _leg(profile, p, source, BOTTOM_KM, 1, own)
            continue
        shallow, deep = min(source, sensor), max(source, sensor)
        offset_km, grazes, flattest, share = _leg(profile, p, shallow, deep, 1, own)
        # If that falls short and runs along nothing, the ray goes beyond one of its ends.
        unnudged_km = offset_km * (1 + NUDGE_KM / max(deep - shallow, 1e-12))
        is_short = unnudged_km < 0.999 * ray.distance_km and not grazes
        if is_known and not is_upward and (is_short or source > sensor):
            _, _, flattest, share = _leg(profile, p, deep, BOTTOM_KM, 2, own)
        elif is_known and is_short:
            top = _ceiling(profile, p, shallow)
            if top < shallow:
                _, _, flattest, share = _leg(profile, p, top, shallow, 2, own)
        total_s = 0.0
        for k in range(len(time_s)):
            total_s += time_s[k]
        if is_known:  # The run along a refractor.
            time_s[flattest] += ray.time_s - total_s
            deep_s[flattest] += (ray.time_s - total_s) * share
        for k in range(0 if is_known else len(time_s)):
            time_s[k] *= ray.time_s / total_s
            deep_s[k] *= ray.time_s / total_s


@inner
def _leg(
    profile: Profile, p: float, top: float, base: float, ways: int, own: tuple[Floats, ...]
) -> tuple[float, bool, int, float]:
    """Add a leg that is run once or twice, down to `base` or to where it turns.

    Returns its offset, whether it is ever horizontal, the slice in which it is flattest, and how
    far down that slice it is so.
    """
    (time_s, deep_s, per_km), edges, horizontal = own, profile.edges, 1 / max(p, 1e-9)
    first = flattest = layer_at(edges, top)
    offset_km = fastest = share = 0.0
    for k in range(first, len(profile.upper)):
        start, end, thickness = max(top, edges[k]), min(base, edges[k + 1]), edges[k + 1] - edges[k]
        if start >= end:
            break
        gradient = (profile.lower[k] - profile.upper[k]) / thickness
        upper = profile.upper[k] + gradient * (start - edges[k])
        lower = upper + gradient * (end - start)
        if k > first:
            per_km[k] += ways * (_vertical(profile.lower[k - 1], p) - _vertical(upper, p))
        if max(upper, lower) > fastest:
            flattest, fastest = k, max(upper, lower)
        turns = _is_horizontal(max(upper, lower), p)
        if turns and gradient > 0 and upper < horizontal:
            end, lower = min(start + (horizontal - upper) / gradient, end), horizontal
        if flattest == k:
            share = ((end if gradient > 0 else start) - edges[k]) / thickness
        leaves_a_lid = gradient < 0 and lower < horizontal and base != BOTTOM_KM
        if not turns or leaves_a_lid or (gradient > 0 and upper < horizontal):
            upper = min(upper, horizontal)
            across_km, delay_s, _ = cross_layer(upper, lower, end - start, horizontal, 0.0)
            offset_km += across_km
            spent_s = ways * (delay_s + p * across_km)
            # The ray lingers where it is flat, and the square of its slope changes about evenly.
            above, below = _vertical(upper, p) + 1e-12, _vertical(lower, p) + 1e-12
            mean_km = start + (end - start) * (2 * above + below) / (3 * (above + below))
            time_s[k] += spent_s
            deep_s[k] += spent_s * (mean_km - edges[k]) / thickness
        if turns and base == BOTTOM_KM:
            break
    return offset_km, _is_horizontal(fastest, p), flattest, share


@inner
def _ceiling(profile: Profile, p: float, depth_km: float) -> float:
    """Just inside the first rock above this depth that turns a ray back down, if there is any."""
    edges = profile.edges
    for k in range(layer_at(edges, depth_km), -1, -1):
        upper, lower = profile.upper[k], profile.lower[k]
        if edges[k + 1] <= depth_km and _is_horizontal(lower, p):
            return float(edges[k + 1] - NUDGE_KM)
        if upper > lower and _is_horizontal(upper, p):
            share = max(upper - 1 / p, 0.0) / (upper - lower)
            return float(edges[k] + share * (edges[k + 1] - edges[k]))
    return depth_km


@inner
def _is_horizontal(speed: float, p: float) -> bool:
    return speed * p > 1 - _LEAST_COSINE**2 / 2


@inner
def _vertical(speed: float, p: float) -> float:
    return math.sqrt(max(1 / speed**2 - p * p, 0.0))
