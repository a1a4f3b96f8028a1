"""Evaluate a `DelayTable` for many sources at once.

Consecutive sources in one row share their planes, so the inner loops vectorise and need no
look-ups. Planes that cannot touch the envelope within a run of sources are skipped.
"""

import numpy as np

from obspy_hypoloc.arrays import Floats, Indices, Singles
from obspy_hypoloc.compiled import vector_inline, vector_kernel
from obspy_hypoloc.traveltime.delay_table import BLOCKED_KM, DelayTable
from obspy_hypoloc.traveltime.layered_rays import layer_at
from obspy_hypoloc.vector_math import larger, smaller

#: A place in the table: its row, and the fraction of the way down that row.
Place = tuple[int, float]
#: Nearest and farthest distance, then least and greatest fraction, of a run of sources.
Bounds = tuple[float, float, float, float]

ANYWHERE = (-1e9, 1e9)
_NEVER_S = np.float32(1e20)


@vector_inline
def _between(table: Floats, place: Place, column: int) -> float:
    row, fraction = place
    return table[row, column] + fraction * (table[row + 1, column] - table[row, column])


@vector_inline
def _place(edges: Floats, depth: float) -> Place:
    row = layer_at(edges, depth)
    return row, (depth - edges[row]) / (edges[row + 1] - edges[row])


@vector_inline
def _direct_ray(
    slowness: Floats, delay: Floats, source: Place, sensor: Place, distance: float, last: int
) -> int:
    """The ray whose plane is highest at one point; the heights are concave in p."""
    low, high = 0, last
    while low < high:
        j = (low + high) // 2
        here = abs(_between(delay, source, j) - _between(delay, sensor, j))
        beyond = abs(_between(delay, source, j + 1) - _between(delay, sensor, j + 1))
        if (slowness[j + 1] - slowness[j]) * distance + beyond > here:
            low = j + 1
        else:
            high = j
    return low


@vector_inline
def _direct(
    table: DelayTable,
    row: int,
    sensor: Place,
    bounds: Bounds,
    distance: Singles,
    fraction: Singles,
    times: Singles,
) -> None:
    slowness, delay = table.slowness, table.delay
    last = table.last_ray[row]
    for crossed in range(min(row, sensor[0]), max(row, sensor[0]) + 1):
        last = min(last, table.last_ray[crossed])
    near, far, least, most = bounds
    # Rays steepen with the depth to be crossed, and flatten with distance.
    closest, remotest = (least, most) if row > sensor[0] else (most, least)
    if row == sensor[0]:
        closest = min(max(sensor[1], least), most)
        remotest = least if sensor[1] - least > most - sensor[1] else most
    steepest = _direct_ray(slowness, delay, (row, remotest), sensor, near, last)
    flattest = _direct_ray(slowness, delay, (row, closest), sensor, far, last)
    for m in range(len(times)):
        times[m] = 0
    for j in range(min(steepest, flattest), flattest + 1):
        p = np.float32(slowness[j])
        start = np.float32(delay[row, j] - _between(delay, sensor, j))
        slope = np.float32(delay[row + 1, j] - delay[row, j])
        for m in range(len(times)):
            times[m] = larger(times[m], p * distance[m] + abs(start + slope * fraction[m]))


@vector_inline
def _refracted(
    table: DelayTable,
    row: int,
    sensor: Place,
    window: tuple[float, float],
    bounds: Bounds,
    distance: Singles,
    fraction: Singles,
    times: Singles,
) -> None:
    offsets, delay = table.refractor_offset, table.delay
    near, far = bounds[0], bounds[1]
    deeper_end = table.edges[max(row, sensor[0])]
    slowest = np.float32(0)
    for m in range(len(times)):
        slowest = larger(slowest, times[m])
    for k in range(len(table.refractor_ray)):
        above, below = offsets[row, k], offsets[row + 1, k]
        if min(above, below) > far or max(above, below) >= BLOCKED_KM:
            continue
        if max(offsets[sensor[0], k], offsets[sensor[0] + 1, k]) >= BLOCKED_KM:
            continue
        sensor_leg = _between(offsets, sensor, k)
        bottom = max(table.refractor_top[k], deeper_end)
        if min(above, below) + sensor_leg > far or not window[0] <= bottom < window[1]:
            continue
        j, level = table.refractor_ray[k], table.refractor_delay[k]
        sensor_delay = abs(_between(delay, sensor, j) - level)
        at_top, at_base = abs(delay[row, j] - level), abs(delay[row + 1, j] - level)
        if table.slowness[j] * near + sensor_delay + min(at_top, at_base) > slowest:
            continue
        p = np.float32(table.slowness[j])
        start, slope = np.float32(sensor_delay + at_top), np.float32(at_base - at_top)
        critical, shift = np.float32(sensor_leg + above), np.float32(below - above)
        slowest = np.float32(0)
        for m in range(len(times)):
            time = p * distance[m] + start + slope * fraction[m]
            time = time if distance[m] >= critical + shift * fraction[m] else _NEVER_S
            times[m] = smaller(times[m], time)
            slowest = larger(slowest, times[m])


@vector_inline
def _extremes(values: Singles) -> tuple[float, float]:
    least = most = values[0]
    for m in range(len(values)):
        least, most = smaller(least, values[m]), larger(most, values[m])
    return np.float64(least), np.float64(most)


@vector_kernel
def look_up(
    table: DelayTable,
    window: tuple[float, float],
    paths: Indices,
    source_depth: Floats,
    sensor_depth: Floats,
    distance: Singles,
    scratch: Singles,
    times: Singles,
) -> None:
    """Fill the rows `paths` of `times` with what `layered_rays.trace` would give.

    `scratch` has two rows, with a column per source.
    """
    count = len(source_depth)
    fractions, first_arrivals = scratch[0], scratch[1]
    start = 0
    while start < count:
        row = layer_at(table.edges, source_depth[start])
        top, base = table.edges[row], table.edges[row + 1]
        stop = start
        while stop == start or (stop < count and top <= source_depth[stop] < base):
            fractions[stop] = (source_depth[stop] - top) / (base - top)
            stop += 1
        fraction, first = fractions[start:stop], first_arrivals[start:stop]
        span = _extremes(fraction)
        for i in paths:
            sensor = _place(table.edges, sensor_depth[i])
            x, out = distance[i, start:stop], times[i, start:stop]
            bounds = _extremes(x) + span
            direct_counts = window[0] <= table.edges[max(row, sensor[0])] < window[1]
            if direct_counts:
                _direct(table, row, sensor, bounds, x, fraction, out)
            else:
                out[:] = _NEVER_S
            _refracted(table, row, sensor, window, bounds, x, fraction, out)
            if not direct_counts and _extremes(out)[1] >= _NEVER_S:
                _direct(table, row, sensor, bounds, x, fraction, first)
                _refracted(table, row, sensor, ANYWHERE, bounds, x, fraction, first)
                for m in range(len(out)):
                    out[m] = first[m] if out[m] >= _NEVER_S else out[m]
        start = stop
