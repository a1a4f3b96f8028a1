"""Golden-section search on origin time: Sambridge and Kennett (1986), section 3.1.1."""

from __future__ import annotations

import math
from collections.abc import Callable

from obspy_hypoloc.search.lattice import Minimum

_RATIO = (math.sqrt(5) - 1) / 2
_MAX_EXPANSIONS = 30
_MAX_SECTIONS = 60


def golden_section(
    minimum_at: Callable[[float], Minimum],
    earliest_s: float,
    latest_s: float,
    close_enough: Callable[[Minimum, Minimum], bool],
) -> Minimum:
    """The best of the spatial minima, once those at the bracket's two ends are close enough."""
    first, last = minimum_at(earliest_s), minimum_at(latest_s)
    a, b = (
        minimum_at(earliest_s + share * (latest_s - earliest_s)) for share in (1 - _RATIO, _RATIO)
    )
    # Eqs. 3.15 and 3.16. Growing by the golden ratio lets the old points serve in the new bracket.
    for _ in range(_MAX_EXPANSIONS):
        width = last.time_s - first.time_s
        if first.cost < min(a.cost, b.cost, last.cost):
            first, a, b = minimum_at(last.time_s - width / _RATIO), first, a
        elif last.cost < min(a.cost, b.cost):
            a, b, last = b, last, minimum_at(first.time_s + width / _RATIO)
        else:
            break
    for _ in range(_MAX_SECTIONS):
        if close_enough(first, last):
            break
        if a.cost < b.cost:  # Eqs. 3.5 and 3.13.
            last, b = b, a
            a = minimum_at(last.time_s - _RATIO * (last.time_s - first.time_s))
        else:  # Eq. 3.14.
            first, a = a, b
            b = minimum_at(first.time_s + _RATIO * (last.time_s - first.time_s))
    return min(first, a, b, last, key=lambda minimum: minimum.cost)
