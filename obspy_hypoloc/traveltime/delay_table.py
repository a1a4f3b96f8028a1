"""Build the table behind fast layered times: delay against ray parameter and depth.

Each ray parameter p gives a plane T = p x + delay in distance x and source depth. The direct
wave is the upper envelope of its planes, and refracted waves the lower envelope of theirs.
Delays add along a ray, so one small table serves every distance and sensor depth, and the
kinks where branches cross stay sharp, which interpolating times would round off.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from obspy_hypoloc.arrays import Floats, Indices
from obspy_hypoloc.compiled import kernel, lean_kernel
from obspy_hypoloc.traveltime.layered_rays import cross_layer
from obspy_hypoloc.traveltime.profile import Profile

#: The offset of a refracted wave that cannot reach a depth. Finite, for vectorised code.
BLOCKED_KM = 1e30
_TOLERANCE_S = 8e-4


class DelayTable(NamedTuple):
    """Rows are layers thin enough that delay is linear in depth within each."""

    edges: Floats
    #: Per row, the last of `slowness` that passes through it.
    last_ray: Indices
    #: Ray parameters, ascending.
    slowness: Floats
    #: (edge, ray): delay from the top of the table.
    delay: Floats
    #: A refractor is a depth along which a wave can run. These are its ray,
    refractor_ray: Indices
    #: the top of the row whose speed it has,
    refractor_top: Floats
    #: its own delay from the top of the table,
    refractor_delay: Floats
    #: and, as (edge, refractor), the horizontal offset of the leg that reaches it.
    refractor_offset: Floats


def build_table(profile: Profile, top_km: float, base_km: float, reach_km: float) -> DelayTable:
    """The table for sources and sensors between two depths, up to `reach_km` apart."""
    rows = _thin_rows(profile.split([top_km, base_km]), base_km, reach_km)
    first, last = np.searchsorted(rows.edges, [top_km, base_km])
    # Rounding must not let the row on one side of an edge block the wave along its other side.
    margin = 1 + 1e-12
    fastest = np.maximum(rows.upper, rows.lower) * margin

    # Waves run along the faster end of each slice of a gradient, and along either side of an
    # interface, unless the other side is faster.
    interface = np.isin(rows.edges, profile.edges)
    jump = np.concatenate([[0.0], rows.upper[1:] - rows.lower[:-1], [0.0]])
    at_top = (rows.upper > rows.lower) | (interface & (jump > -1e-9))[:-1]
    at_base = (rows.lower > rows.upper) | (interface & (jump < 1e-9))[1:]
    row, side = (index[::-1] for index in np.nonzero(np.column_stack([at_top, at_base])))
    edge, along = row + side, np.where(side, rows.lower[row], rows.upper[row]) * margin
    speeds = _ray_speeds(rows, np.append(fastest[first:last], along), first, last, reach_km)
    ray = np.searchsorted(-speeds, -along)
    delay, refractor_delay = _delays(rows, speeds, first, last, edge, ray)
    return DelayTable(
        rows.edges[first : last + 1],
        np.searchsorted(-speeds, -fastest[first:last]),
        1 / speeds,
        delay,
        ray,
        rows.edges[row],
        refractor_delay,
        _leg_offsets(rows, edge, speeds[ray], first, last),
    )


def _thin_rows(profile: Profile, base_km: float, reach_km: float) -> Profile:
    """Slice gradients, as far as rays of this reach can dive, until each row is nearly uniform."""
    cuts = []
    below = int(np.searchsorted(profile.edges, base_km))
    for layer, (upper, lower) in enumerate(zip(profile.upper, profile.lower, strict=True)):
        top, base = profile.edges[layer : layer + 2]
        gradient = (lower - upper) / (base - top)
        spare_km = reach_km - 2 * sum(_cross_row(profile, i, lower)[0] for i in range(below, layer))
        depth = top
        while gradient != 0 and depth < base:
            speed = upper + gradient * (depth - top)
            # A ray that grazes one end of the row gains at most the tolerance across it.
            step = (0.75 * _TOLERANCE_S * speed / math.sqrt(2 * abs(gradient) / speed)) ** (2 / 3)
            # Below the sources, only rays that turn and come up within reach matter.
            if top >= base_km and (
                gradient < 0 or 2 * math.sqrt(speed**2 - upper**2) / gradient > spare_km
            ):
                break
            depth += step
            if depth < base - 1e-6:
                cuts.append(depth)
    return profile.split(cuts)


def _ray_speeds(rows: Profile, needed: Floats, first: int, last: int, reach_km: float) -> Floats:
    """Apparent speeds 1/p, descending: those needed, and enough between them for direct waves."""
    speeds = np.append(1e9, np.unique(needed)[::-1])
    while True:
        slowness = 1 / speeds
        gaps = np.minimum(_offset_gaps(rows, speeds, first, last), reach_km)
        coarse = np.diff(slowness) * gaps / 4 > _TOLERANCE_S
        if not coarse.any():
            return speeds
        middles = 2 / (slowness[:-1] + slowness[1:])[coarse]
        speeds = np.sort(np.append(speeds, middles))[::-1].copy()


@lean_kernel
def _cross_row(rows: Profile, row: int, speed: float) -> tuple[float, float]:
    """Offset and delay across a row; a row too fast for the ray blocks it and adds no delay."""
    upper, lower = rows.upper[row], rows.lower[row]
    if max(upper, lower) > speed:
        return BLOCKED_KM, 0.0
    offset, delay, _ = cross_layer(upper, lower, rows.edges[row + 1] - rows.edges[row], speed, 0.0)
    return min(offset, BLOCKED_KM), delay


@kernel
def _offset_gaps(rows: Profile, speeds: Floats, first: int, last: int) -> Floats:
    """The most by which the offsets of neighbouring direct rays can differ."""
    gaps = np.zeros(len(speeds) - 1)
    for row in range(first, last):
        previous = 0.0
        for j in range(1, len(speeds)):
            if speeds[j] < max(rows.upper[row], rows.lower[row]):
                break
            offset = _cross_row(rows, row, speeds[j])[0]
            gaps[j - 1] += offset - previous
            previous = offset
    return gaps


@kernel
def _delays(
    rows: Profile, speeds: Floats, first: int, last: int, edge: Indices, ray: Indices
) -> tuple[Floats, Floats]:
    delay = np.empty((last - first + 1, len(speeds)))
    refractor_delay = np.empty(len(edge))
    total = np.zeros(len(rows.edges))
    for j in range(len(speeds)):
        for row in range(len(rows.upper)):
            total[row + 1] = total[row] + _cross_row(rows, row, speeds[j])[1]
        for at in range(first, last + 1):
            delay[at - first, j] = total[at] - total[first]
        for k in range(len(edge)):
            if ray[k] == j:
                refractor_delay[k] = total[edge[k]] - total[first]
    return delay, refractor_delay


@kernel
def _leg_offsets(rows: Profile, edge: Indices, speed: Floats, first: int, last: int) -> Floats:
    offsets = np.empty((last - first + 1, len(edge)))
    leg = np.empty(len(rows.edges))
    for k in range(len(edge)):
        leg[edge[k]] = 0.0
        for row in range(edge[k] - 1, first - 1, -1):
            leg[row] = leg[row + 1] + _cross_row(rows, row, speed[k])[0]
        for row in range(edge[k], last):
            leg[row + 1] = leg[row] + _cross_row(rows, row, speed[k])[0]
        for at in range(first, last + 1):
            offsets[at - first, k] = min(leg[at], BLOCKED_KM)
    return offsets
