"""Exact two-point rays through flat layers with constant or linearly changing speed.

The arrival is Fermat's least time over direct, turning and head waves. A wave that grazes
the base of a gradient counts as a head wave, so shadow zones have a continuous time, as in
an eikonal solver.

A ray is named by a reference speed and the cosine of its angle from the vertical at that
speed: unlike the ray parameter p, this stays precise for nearly horizontal rays.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import numpy as np

from obspy_hypoloc._util.arrays import Floats, Indices
from obspy_hypoloc._util.constants import MEAN_RADIUS_KM
from obspy_hypoloc._util.jit import inner, jitable, lean_kernel

#: Where the unbounded top and bottom layers end, far beyond any source or ray.
TOP_KM = -3000.0
BOTTOM_KM = 5000.0
# Flattening bends a linear speed; pieces this thick follow it to one part in a million.
_FLATTENED_PIECE_KM = 20.0
_FLATTENED_RANGE_KM = (-20.0, 1500.0)


class Profile(NamedTuple):
    """Layers between consecutive `edges`, each linear from its `upper` to its `lower` speed."""

    edges: Floats
    upper: Floats
    lower: Floats

    @classmethod
    def from_layers(cls, tops_km: Floats, speeds: Floats, gradients: Floats) -> Profile:
        """Extend the layers: upward at the top speed, downward with the last gradient."""
        edges = np.append(tops_km, BOTTOM_KM)
        lower = speeds + gradients * np.diff(edges)
        if gradients[0] == 0:
            return cls(np.append(TOP_KM, edges[1:]), speeds.copy(), lower)
        return cls(
            np.append(TOP_KM, edges), np.append(speeds[0], speeds), np.append(speeds[0], lower)
        )

    def speeds(self, depth_km: Floats, side: Literal["left", "right"] = "right") -> Floats:
        """On an interface, the speed just below it, or with `side` left, just above."""
        layer = np.clip(np.searchsorted(self.edges, depth_km, side) - 1, 0, len(self.upper) - 1)
        gradient = (self.lower - self.upper) / np.diff(self.edges)
        return self.upper[layer] + gradient[layer] * (depth_km - self.edges[layer])

    def split(self, depths_km: Iterable[float]) -> Profile:
        """The same speeds, with further edges."""
        edges = np.union1d(self.edges, np.fromiter(depths_km, float))
        return Profile(edges, self.speeds(edges[:-1]), self.speeds(edges[1:], "left"))

    def mirrored(self) -> Profile:
        """Upside down, so that rays which turn above both ends trace like those below."""
        return Profile(-self.edges[::-1], self.lower[::-1].copy(), self.upper[::-1].copy())

    def packed(self) -> Floats:
        """As `trace` takes it."""
        return np.concatenate([*self, *self.mirrored()])

    def flattened(self) -> Profile:
        """The flat profile with the travel times of these spherical shells."""
        return self.split(np.arange(*_FLATTENED_RANGE_KM, _FLATTENED_PIECE_KM)).stretched()

    def stretched(self) -> Profile:
        """As `flattened`, but exact only at the edges that it has."""
        stretch = MEAN_RADIUS_KM / (MEAN_RADIUS_KM - np.clip(self.edges, *_FLATTENED_RANGE_KM))
        return Profile(flat_depth(self.edges), self.upper * stretch[:-1], self.lower * stretch[1:])


@jitable
def flat_depth(depth_km: Any) -> Any:
    """Depth under the Earth-flattening transformation."""
    return -MEAN_RADIUS_KM * np.log1p(-depth_km / MEAN_RADIUS_KM)


#: Time, ray parameter, dX/dp (infinite for a head wave), and +1 if it leaves upward, else -1.
Arrival = tuple[float, float, float, float]
#: A turning ray's shallower and deeper end, its layer, and the fastest speed above that.
Path = tuple[float, float, int, float]

_NONE = (math.inf, 0.0, math.inf, 0.0)
#: A source exactly on an interface, or level with the sensor, is moved down by this much.
NUDGE_KM = 1e-7
_DISTANCE_TOLERANCE_KM = 1e-8
# Distance along a layer's turning branch has at most three monotonic stretches.
_TURNING_SAMPLES = 12


@inner
def _cosine(speed: float, reference: float, cosine: float) -> float:
    ratio = speed / reference
    return math.sqrt(max((1 - ratio) * (1 + ratio) + (ratio * cosine) ** 2, 0.0))


@inner
def _reach_in_layer(
    upper: float, lower: float, thickness: float, reference: float, cosine: float
) -> tuple[float, float, float]:
    """X / p and dX/dp of a ray across one layer, and its cosine at the base."""
    cos_upper = _cosine(upper, reference, cosine)
    if upper == lower:
        per_p = thickness * upper / cos_upper
        return per_p, per_p / cos_upper**2, cos_upper
    cos_lower = _cosine(lower, reference, cosine)
    per_p = thickness * (upper + lower) / max(cos_upper + cos_lower, 1e-150)
    return per_p, per_p / (cos_upper * cos_lower), cos_lower


@inner
def _parameter(reference: float, cosine: float) -> float:
    return math.sqrt((1 - cosine) * (1 + cosine)) / reference


@inner
def cross_layer(
    upper: float, lower: float, thickness: float, reference: float, cosine: float
) -> tuple[float, float, float]:
    """Offset X, delay T - pX and dX/dp of a ray across one layer (Sambridge, eq. A.5)."""
    p = _parameter(reference, cosine)
    per_p, spread, cos_lower = _reach_in_layer(upper, lower, thickness, reference, cosine)
    if upper == lower:
        return p * per_p, thickness * cos_lower / upper, spread
    gradient = (lower - upper) / thickness
    # cos_upper - cos_lower is p^2 per_p gradient; log1p keeps weak gradients precise.
    bend = math.log1p(p * p * per_p * gradient / (1 + cos_lower))
    time = (math.log1p((lower - upper) / upper) + bend) / gradient
    return p * per_p, time - p * p * per_p, spread


@inner
def layer_at(edges: Floats, depth: float) -> int:
    """The layer that holds a depth. An interface belongs to the layer below it."""
    low, high = 0, len(edges) - 2
    while low < high:
        middle = (low + high + 1) // 2
        if edges[middle] <= depth:
            low = middle
        else:
            high = middle - 1
    return low


@inner
def _speed(profile: Profile, layer: int, depth: float) -> float:
    top, base = profile.edges[layer], profile.edges[layer + 1]
    change = profile.lower[layer] - profile.upper[layer]
    if change == 0 or depth == base:
        return profile.lower[layer]
    if depth == top:
        return profile.upper[layer]
    return profile.upper[layer] + change * (depth - top) / (base - top)


@inner
def _reach(
    profile: Profile, top: float, base: float, reference: float, cosine: float
) -> tuple[float, float]:
    """X and dX/dp between two depths. Aiming a ray needs no more, and so takes no logarithm."""
    per_p = spread = 0.0
    layer = layer_at(profile.edges, top)
    while top < base:
        end = min(base, profile.edges[layer + 1])
        upper, lower = _speed(profile, layer, top), _speed(profile, layer, end)
        own = _reach_in_layer(upper, lower, end - top, reference, cosine)
        per_p, spread, top, layer = per_p + own[0], spread + own[1], end, layer + 1
    return _parameter(reference, cosine) * per_p, spread


@inner
def _delay(profile: Profile, top: float, base: float, reference: float, cosine: float) -> float:
    """T - pX between two depths."""
    delay, layer = 0.0, layer_at(profile.edges, top)
    while top < base:
        end = min(base, profile.edges[layer + 1])
        upper, lower = _speed(profile, layer, top), _speed(profile, layer, end)
        delay += cross_layer(upper, lower, end - top, reference, cosine)[1]
        top, layer = end, layer + 1
    return delay


@inner
def _fastest(profile: Profile, top: float, base: float) -> float:
    speed = 0.0
    layer = layer_at(profile.edges, top)
    while top < base:
        end = min(base, profile.edges[layer + 1])
        speed = max(speed, _speed(profile, layer, top), _speed(profile, layer, end))
        top, layer = end, layer + 1
    return speed


@inner
def _direct(profile: Profile, source: float, sensor: float, distance: float) -> Arrival:
    top, base = min(source, sensor), max(source, sensor)
    upward = 1.0 if source > sensor else -1.0
    fastest = _fastest(profile, top, base)
    if _reach(profile, top, base, fastest, 0.0)[0] <= distance:
        delay = _delay(profile, top, base, fastest, 0.0)
        return distance / fastest + delay, 1 / fastest, math.inf, upward
    # Offset is concave in the tangent of the flattest angle, so Newton's method cannot
    # overshoot from the straight line's.
    tangent = distance / (base - top)
    for _ in range(200):
        cosine = 1 / math.sqrt(1 + tangent * tangent)
        p = tangent * cosine / fastest
        offset, spread = _reach(profile, top, base, fastest, cosine)
        if distance - offset < _DISTANCE_TOLERANCE_KM:
            break
        tangent += (distance - offset) * fastest / (spread * cosine**3)
    return p * distance + _delay(profile, top, base, fastest, cosine), p, spread, upward


@inner
def _down_and_up(
    profile: Profile, shallow: float, deep: float, floor: float, reference: float, cosine: float
) -> tuple[float, float]:
    """`_reach` of both legs of a ray, from its two ends down to `floor`."""
    x1, spread1 = _reach(profile, shallow, deep, reference, cosine)
    x2, spread2 = _reach(profile, deep, floor, reference, cosine)
    return x1 + 2 * x2, spread1 + 2 * spread2


@inner
def _delay_down_and_up(
    profile: Profile, shallow: float, deep: float, floor: float, reference: float, cosine: float
) -> float:
    once = _delay(profile, shallow, deep, reference, cosine)
    return once + 2 * _delay(profile, deep, floor, reference, cosine)


@inner
def _entry(profile: Profile, path: Path, cosine: float) -> tuple[float, float, float]:
    """Where a ray enters the layer in which it turns, its cosine there, and the gradient."""
    _, deep, layer, reference = path
    entry = max(deep, profile.edges[layer])
    cos_entry = _cosine(_speed(profile, layer, entry), reference, cosine)
    thickness = profile.edges[layer + 1] - profile.edges[layer]
    return entry, cos_entry, (profile.lower[layer] - profile.upper[layer]) / thickness


@inner
def _turn(profile: Profile, path: Path, cosine: float) -> tuple[float, float]:
    """Offset and dX/dp of the ray that turns inside a gradient layer."""
    shallow, deep, _, reference = path
    (entry, cos_entry, gradient), p = _entry(profile, path, cosine), _parameter(reference, cosine)
    offset, spread = _down_and_up(profile, shallow, deep, entry, reference, cosine)
    return offset + 2 * cos_entry / (p * gradient), spread - 2 / (p * p * gradient * cos_entry)


@inner
def _turned(profile: Profile, path: Path, cosine: float, spread: float, distance: float) -> Arrival:
    """Of such a ray. If it falls short, it runs the rest of the way horizontally."""
    shallow, deep, _, reference = path
    (entry, cos_entry, gradient), p = _entry(profile, path, cosine), _parameter(reference, cosine)
    delay = _delay_down_and_up(profile, shallow, deep, entry, reference, cosine)
    delay += 2 * (math.atanh(cos_entry) - cos_entry) / gradient
    return p * distance + delay, p, spread, -1.0


@inner
def _caustic(profile: Profile, path: Path, low: float, high: float, rising: bool) -> float:
    """The cosine between two rays at which dX/dp changes sign."""
    for _ in range(25):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if (_turn(profile, path, middle)[1] < 0) == rising else (low, middle)
        )
    return high


@inner
def _aim(profile: Profile, path: Path, low: float, high: float, distance: float) -> Arrival:
    """The ray that arrives, between one that falls short and a steeper one that overshoots."""
    cosine, reference = (low + high) / 2, path[3]
    for _ in range(100):
        offset, spread = _turn(profile, path, cosine)
        if abs(offset - distance) < _DISTANCE_TOLERANCE_KM:
            break
        low, high = (cosine, high) if offset < distance else (low, cosine)
        p = _parameter(reference, cosine)
        cosine += (offset - distance) * p * reference**2 / (spread * cosine)
        if not low < cosine < high:
            cosine = (low + high) / 2
    return _turned(profile, path, cosine, spread, distance)


@inner
def _turning(profile: Profile, path: Path, distance: float, best: Arrival) -> Arrival:
    """Improve on `best` with the rays that turn in one layer.

    Among rays that fall short, the steeper is the sooner, so only the last of them can be first.
    """
    _, _, layer, reference = path
    steepest = _cosine(reference, profile.lower[layer], 0.0)
    samples = 1 + int(_TURNING_SAMPLES * math.sqrt(steepest))
    sample, previous, fell_short, rose = 0, -1.0, False, False
    while sample <= samples:
        cosine = max(steepest * (sample / samples) ** 2, 1e-12)
        offset, spread = _turn(profile, path, cosine)
        if previous >= 0 and (spread < 0) != rose:
            cosine = _caustic(profile, path, previous, cosine, rose)
            offset, spread = _turn(profile, path, cosine)
        else:
            sample += 1
        if fell_short and offset > distance:
            best = _sooner(best, _aim(profile, path, previous, cosine, distance))
        previous, fell_short, rose = cosine, offset <= distance, spread < 0
    if fell_short:  # It grazes the layer's base.
        best = _sooner(best, _turned(profile, path, previous, math.inf, distance))
    return best


@inner
def _sooner(best: Arrival, other: Arrival) -> Arrival:
    return other if other[0] < best[0] else best


@inner
def _refracted(
    profile: Profile,
    shallow: float,
    deep: float,
    distance: float,
    window: tuple[float, float],
    best: Arrival,
) -> Arrival:
    """Improve on `best` with the waves that bottom below both ends, within a depth window."""
    fastest, delay = _fastest(profile, shallow, deep), 0.0
    for layer in range(layer_at(profile.edges, deep), len(profile.upper)):
        entry = max(deep, profile.edges[layer])
        if entry >= window[1]:
            break
        upper, lower = _speed(profile, layer, entry), profile.lower[layer]
        reference, most = max(fastest, upper), max(upper, lower)
        emerges = entry >= window[0] and (upper > fastest or lower > reference)
        if (
            emerges
            # Delay grows with depth, so the last one computed bounds this layer's time from below.
            and distance / most + delay < best[0]
            # Otherwise even the steepest ray overshoots before it turns.
            and _down_and_up(profile, shallow, deep, entry, most, 0.0)[0] <= distance
        ):
            delay = _delay_down_and_up(profile, shallow, deep, entry, reference, 0.0)
            if (
                upper > fastest
                and distance / upper + delay < best[0]
                and _down_and_up(profile, shallow, deep, entry, upper, 0.0)[0] <= distance
            ):
                best = (distance / upper + delay, 1 / upper, math.inf, -1.0)
            if lower > reference and distance / lower + delay < best[0]:
                best = _turning(profile, (shallow, deep, layer, reference), distance, best)
        fastest = max(reference, lower)
    return best


@inner
def _arrival(
    profile: Profile,
    mirror: Profile,
    source: float,
    sensor: float,
    distance: float,
    window: tuple[float, float],
) -> Arrival:
    """The fastest wave whose deepest point lies in the window."""
    shallow, deep = min(source, sensor), max(source, sensor)
    best = _NONE
    if window[0] <= deep < window[1]:
        best = _direct(profile, source, sensor, distance)
        above = _refracted(mirror, -deep, -shallow, distance, (-math.inf, math.inf), best)
        if above[0] < best[0]:
            best = (above[0], above[1], above[2], 1.0)
    return _refracted(profile, shallow, deep, distance, window, best)


@lean_kernel
def trace(
    packed: Floats,
    window: tuple[float, float],
    paths: Indices,
    source_depth: Floats,
    sensor_depth: Floats,
    distance: Floats,
    curves: Floats,
) -> None:
    """Fill the rows `paths` of `curves`, as `axisymmetric_rays` takes them.

    A branch that does not exist gives way to the first arrival.
    """
    n, second = len(packed) // 6, packed[len(packed) // 2 :]
    profile = Profile(packed[: n + 1], packed[n + 1 : 2 * n + 1], packed[2 * n + 1 : 3 * n + 1])
    mirror = Profile(second[: n + 1], second[n + 1 : 2 * n + 1], second[2 * n + 1 :])
    for i in paths:
        source, sensor = source_depth[i if len(source_depth) > 1 else 0], sensor_depth[i]
        layer = layer_at(profile.edges, source)
        if source == sensor or source == profile.edges[layer]:
            source += NUDGE_KM
        time, p, spread, upward = _arrival(profile, mirror, source, sensor, distance[i], window)
        if time == math.inf:
            anywhere = (-math.inf, math.inf)
            time, p, spread, upward = _arrival(
                profile, mirror, source, sensor, distance[i], anywhere
            )
        thickness = profile.edges[layer + 1] - profile.edges[layer]
        gradient = (profile.lower[layer] - profile.upper[layer]) / thickness
        slowness = 1 / _speed(profile, layer, source)
        fill_curve(curves, i, (time, p, 1 / spread, upward), slowness, gradient, distance[i])


@inner
def fill_curve(
    curves: Floats,
    row: int,
    ray: tuple[float, float, float, float],
    slowness: float,
    gradient: float,
    distance: float,
) -> None:
    """From an `Arrival` with dp/dX in place of dX/dp, and the medium at the source.

    The second derivatives extend Thurber (1985), eqs. 23 and 24, to any layers: his bracketed sum
    is dX/dp.
    """
    time, p, along, upward = ray
    vertical = math.sqrt(max((slowness - p) * (slowness + p), 0.0))
    if vertical > 1e-5 * slowness:
        inverse = 1 / vertical
        mixed = -upward * along * p * inverse
        down = along * (p * inverse) ** 2 - upward * gradient * slowness**3 * inverse
    else:  # The ray leaves horizontally: use the curvature of a spherical wavefront.
        mixed, down = 0.0, slowness / max(distance, NUDGE_KM)
    curves[row, 0], curves[row, 1], curves[row, 2] = time, p, upward * vertical
    curves[row, 3], curves[row, 4], curves[row, 5] = along, mixed, down
