"""The covariances of a joint solution: Smith (1977), Appendix II."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from obspy_hypoloc.arrays import Floats, Indices, Mask
from obspy_hypoloc.multievent.elimination import Reduced

_VALUES_PER_BATCH = 4_000_000


@dataclass(frozen=True, eq=False)
class Covariances:
    """Blocks of the full covariance, computed when asked for."""

    reduced: Reduced
    free: Mask
    #: Of the shared unknowns, were the cluster's position as a whole known.
    anchored: Floats
    #: Of that position, in the directions where an anchor stands in for knowledge.
    valley: Floats
    #: (shared, unknown): how each shared unknown changes as the cluster moves along the valley.
    mimicry: Floats

    @cached_property
    def shared(self) -> Floats:
        return self.anchored + self.mimicry @ self.valley @ self.mimicry.T

    def absolute(self) -> Floats:
        """(event, 4, 4)."""
        solved = self.free[:, :, None] & self.free[:, None, :]
        return self._with_terms(np.zeros(1)) + self.valley * solved

    def relative(self) -> Floats:
        """(event, 4, 4), without the error that moves all the events alike."""
        mean = sum(self.reduced.coupling(batch).sum(axis=0) for batch in self._batches())
        return self._with_terms(mean / np.maximum(self.free.sum(axis=0), 1)[:, None])

    def between(self, first: int, second: int) -> Floats:
        """Of one event's unknowns (rows) with another's, or with its own."""
        a, b = self.reduced.coupling(np.array([first, second]))
        valley = self.valley * np.outer(self.free[first], self.free[second])
        return (
            a @ self.anchored @ b.T
            + valley
            + self.reduced.own_covariance[first] * (first == second)
        )

    def with_shared(self, event: int) -> Floats:
        """Of an event's unknowns (rows) with the shared ones."""
        through_terms = self.reduced.coupling(np.array([event]))[0] @ self.anchored
        return -through_terms - (self.valley * self.free[event][:, None]) @ self.mimicry.T

    def _batches(self) -> Iterator[Indices]:
        size = max(_VALUES_PER_BATCH // (4 * len(self.anchored)), 1)
        return (np.arange(i, min(i + size, len(self.free))) for i in range(0, len(self.free), size))

    def _with_terms(self, common: Floats) -> Floats:
        result = self.reduced.own_covariance.copy()
        for batch in self._batches():
            coupling = (self.reduced.coupling(batch) - common) * self.free[batch, :, None]
            spread = (coupling.reshape(-1, len(self.anchored)) @ self.anchored).reshape(
                coupling.shape
            )
            result[batch] += spread @ coupling.transpose(0, 2, 1)
        return result
