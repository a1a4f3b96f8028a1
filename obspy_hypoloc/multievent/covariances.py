"""The covariances of a joint solution: Smith (1977), Appendix II."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from obspy_hypoloc.arrays import Floats, Indices, Mask
from obspy_hypoloc.multievent.elimination import Reduced

_VALUES_PER_BATCH = 4_000_000


@dataclass(frozen=True, eq=False)
class Covariances:
    """Blocks of the full covariance, computed when asked for."""

    reduced: Reduced
    free: Mask
    #: Of the shared unknowns.
    shared: Floats

    def absolute(self) -> Floats:
        """(event, 4, 4)."""
        return self._with_terms(np.zeros(1))

    def relative(self) -> Floats:
        """(event, 4, 4), without the error that moves all the events alike."""
        mean = sum(self.reduced.coupling(batch).sum(axis=0) for batch in self._batches())
        return self._with_terms(mean / np.maximum(self.free.sum(axis=0), 1)[:, None])

    def between(self, first: int, second: int) -> Floats:
        """Of one event's unknowns (rows) with another's, or with its own."""
        a, b = self.reduced.coupling(np.array([first, second]))
        return a @ self.shared @ b.T + self.reduced.own_covariance[first] * (first == second)

    def with_shared(self, event: int) -> Floats:
        """Of an event's unknowns (rows) with the shared ones."""
        return np.asarray(-self.reduced.coupling(np.array([event]))[0] @ self.shared)

    def _batches(self) -> Iterator[Indices]:
        size = max(_VALUES_PER_BATCH // (4 * len(self.shared)), 1)
        return (np.arange(i, min(i + size, len(self.free))) for i in range(0, len(self.free), size))

    def _with_terms(self, common: Floats) -> Floats:
        result = self.reduced.own_covariance.copy()
        for batch in self._batches():
            coupling = (self.reduced.coupling(batch) - common) * self.free[batch, :, None]
            spread = (coupling.reshape(-1, len(self.shared)) @ self.shared).reshape(coupling.shape)
            result[batch] += spread @ coupling.transpose(0, 2, 1)
        return result
