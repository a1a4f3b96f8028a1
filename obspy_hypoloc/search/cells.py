"""Lattices of cells, and their division into octants."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from obspy_hypoloc.arrays import Floats


@functools.lru_cache(maxsize=64)
def _unit_lattice(counts: tuple[int, ...]) -> Floats:
    axes = [(np.arange(count) + 0.5) / count for count in counts]
    return np.array(list(itertools.product(*axes)))


def lattice(low: Floats, high: Floats, counts: Sequence[int]) -> tuple[Floats, Floats]:
    """The centres of the cells that fill a box, and their common size."""
    return low + _unit_lattice(tuple(counts)) * (high - low), (high - low) / counts


def octants(centres: Floats, size: Floats) -> Floats:
    """Centres of the halves of cells, along each axis that has a size: (cell, child, axis)."""
    flat = (size if size.ndim == 1 else size[0]) == 0
    offsets = _unit_lattice(tuple(1 if axis else 2 for axis in flat.tolist())) - 0.5
    return centres[:, None] + offsets * size[..., None, :]
