"""Boxes, the lattices of cells that fill them, and their division into octants."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from obspy_hypoloc.arrays import Floats, Mask


@dataclass(eq=False)
class Box:
    """The points `origin + axes @ u`, with u between `low` and `high`."""

    origin: Floats
    axes: Floats
    low: Floats
    high: Floats
    #: The least and the greatest u that `resize` allows.
    limits: Floats

    def positions(self, u: Floats) -> Floats:
        return self.origin + u @ self.axes.T

    def coordinates(self, positions: Floats) -> Floats:
        return (positions - self.origin) @ np.linalg.inv(self.axes).T

    def holds(self, positions: Floats) -> Mask:
        u = self.coordinates(positions)
        within = (u >= self.low - 1e-9) & (u <= self.high + 1e-9)
        return (within | (self.low == self.high)).all(axis=1)

    def resize(self, low: Floats, high: Floats) -> bool:
        """Returns whether anything changed."""
        before = np.array([self.low, self.high])
        self.low, self.high = after = np.clip([low, high], *self.limits)
        return bool((after != before).any())


@functools.lru_cache(maxsize=64)
def _unit_lattice(counts: tuple[int, ...]) -> Floats:
    axes = [(np.arange(count) + 0.5) / count for count in counts]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(counts))


def lattice(low: Floats, high: Floats, counts: Sequence[int]) -> tuple[Floats, Floats]:
    """The centres of the cells that fill a box, and their common size."""
    return low + _unit_lattice(tuple(counts)) * (high - low), (high - low) / counts


def octants(centres: Floats, size: Floats) -> Floats:
    """Centres of the halves of cells, along each axis that has a size: (cell, child, axis)."""
    flat = (size if size.ndim == 1 else size[0]) == 0
    offsets = _unit_lattice(tuple(1 if axis else 2 for axis in flat.tolist())) - 0.5
    return centres[:, None] + offsets * size[..., None, :]
