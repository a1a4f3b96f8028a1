r"""One linear step for a group of events, with the terms of every path integrated out.

The times of one path, which is a station and a phase, have the residuals

.. math:: r = A x + D m + F z + \text{offsets} + \text{noise}

where :math:`x` moves the events, :math:`m` changes the model, and :math:`z`, of unit variances,
gives the station's term and its path terms. Correlation times know only differences, so each linked
set of them has an unknown offset. With :math:`\Lambda` the weights of the noise, less what the
offsets absorb, the times of the path have the inverse covariance

.. math:: P = \Lambda - \Lambda F (I + F^T \Lambda F)^{-1} F^T \Lambda

Adding :math:`[A\ D]^T P \, [A\ D]` over the paths gives normal equations in :math:`x` and
:math:`m` alone. They are a form of double differences in which no time is counted twice, so their
inverse is a covariance.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dsyrk, dtrsm
from scipy.linalg.lapack import dpotrf, dpotri, dpotrs
from scipy.sparse import csr_array

from obspy_hypoloc._util.arrays import Floats, Indices, Mask
from obspy_hypoloc._util.jit import kernel, vector_inline, vector_kernel
from obspy_hypoloc.exceptions import LocationError

#: The `link` of a pick.
UNLINKED = -1
# No more anchors are chosen once every event's field is known to this share of its variance.
_KNOWN_SHARE = 1e-9


@dataclass(frozen=True, eq=False)
class Layout:
    """Which event, path and linked set each row of the equations belongs to."""

    event: Indices
    path: Indices
    #: The same number for the correlation times that share an offset, or else `UNLINKED`.
    link: Indices
    event_count: int
    path_count: int

    @cached_property
    def ray(self) -> Indices:
        """Of each row. A pick and a correlation time share one. Rays are by path, then by event."""
        return np.unique(self.path * self.event_count + self.event, return_inverse=True)[1]

    @cached_property
    def ray_rows(self) -> Indices:
        """A row of each ray."""
        return np.unique(self.ray, return_index=True)[1]

    @cached_property
    def paths(self) -> list[slice]:
        """The rays of each."""
        ends = np.searchsorted(self.path[self.ray_rows], np.arange(self.path_count + 1)).tolist()
        return list(map(slice, ends[:-1], ends[1:]))

    @cached_property
    def ray_set(self) -> Indices:
        """Of each ray: its linked set, counted from 0 on each path. The unlinked share a number."""
        link, linked = np.full(len(self.ray_rows), UNLINKED), self.link != UNLINKED
        link[self.ray[linked]] = self.link[linked]
        return np.concatenate([np.unique(link[own], return_inverse=True)[1] for own in self.paths])

    @cached_property
    def by_ray(self) -> csr_array:
        return _summing(self.ray, len(self.ray_rows))

    @cached_property
    def by_event(self) -> csr_array:
        return _summing(self.event, self.event_count)

    @cached_property
    def by_link(self) -> csr_array:
        return _summing(self.link, int(self.link.max()) + 1)


def _summing(groups: Indices, count: int) -> csr_array:
    """The matrix that adds up the rows of each group."""
    rows = np.flatnonzero(groups != UNLINKED)
    return csr_array((np.ones(len(rows)), (groups[rows], rows)), (count, len(groups)))


class Basis(NamedTuple):
    """A field at some events, as `functions @ z` for unknowns z of unit variance, plus noise.

    The anchors are chosen one by one, where the field is least known.
    """

    #: The events, in the order in which they were chosen.
    anchors: Indices
    #: (event, anchor). The rows of the anchors make a lower triangle.
    functions: Floats
    #: The variance that is left at each event.
    left: Floats

    @classmethod
    def of(cls, covariance: Floats, most: int, enough: float) -> Basis:
        """By Cholesky's method with pivoting, until no event has a variance over `enough` left."""
        left, anchors = covariance.diagonal().copy(), list[int]()
        rows, enough = np.empty((most, len(left))), max(enough, _KNOWN_SHARE * left.max())
        while len(anchors) < most and (left.max() > enough or not anchors):
            anchor, known = int(left.argmax()), rows[: len(anchors)]
            row = (covariance[anchor] - known[:, anchor] @ known) / math.sqrt(left[anchor] + 1e-30)
            rows[len(anchors)], left = row, left - row * row
            anchors.append(anchor)
        return cls(np.array(anchors), rows[: len(anchors)].T.copy(), left.clip(0))


class Terms(NamedTuple):
    """The prior on the terms: F, for the path j and the event e, is [station_s, scale * basis]."""

    #: (event, function).
    basis: Floats
    #: For each path.
    scale: Floats
    station_s: Floats

    def of_path(self, path: int, events: Indices) -> Floats:
        own = np.empty((len(events), 1 + self.basis.shape[1]))
        own[:, 0], own[:, 1:] = self.station_s[path], self.scale[path] * self.basis[events]
        return own


class Fitted(NamedTuple):
    """For each of some columns of residuals, which are the last axis."""

    #: (event, 4), and for the model's unknowns.
    steps: Floats
    model_step: Floats
    #: (path, function): z.
    terms: Floats
    #: For each row: what is left of its residual, times its weight.
    pulls: Floats
    #: What the steps have taken away from those.
    eased: Floats


class Equations:
    """Factorised. Raises `LocationError` if they are singular."""

    def __init__(
        self,
        layout: Layout,
        design: Floats,
        by_model: Floats,
        weights: Floats,
        terms: Terms,
        free: Mask,
        damping: Floats,
        model_damping: float = 0.0,
    ) -> None:
        """`design` and `by_model` are A and D. `damping` is added to each event's diagonal."""
        self.layout, self.by_model, self._weights = layout, by_model, weights
        self._design, self._free = design * free[layout.event], free
        self._link_weights = layout.by_link @ weights
        unknowns = 4 * layout.event_count
        normal = np.zeros((unknowns + by_model.shape[1],) * 2)
        self._paths = [self._eliminate(path, terms, normal) for path in range(layout.path_count)]
        weighted = self.without_terms(by_model)[0]
        normal[unknowns:, :unknowns] = self._on_events(weighted).T
        normal[unknowns:, unknowns:] = by_model.T @ weighted
        self._normal, self.model_sigma = normal, (1 + model_damping) ** -0.5
        self._factor = self._factorised(damping, model_damping)

    def _factorised(self, damping: Floats, model_damping: float) -> Floats:
        normal = self._normal.copy()
        diagonal, of_model = np.einsum("ii->i", normal), [1 + model_damping] * len(self.by_model.T)
        diagonal += np.append(np.where(self._free, damping, 1), of_model)
        diagonal *= 1 + 1e-11  # Above the rounding of what elimination subtracted.
        return _cholesky(normal.T)  # The lower triangle is the upper one of the transpose.

    def _eliminate(self, path: int, terms: Terms, normal: Floats) -> tuple[Floats, Floats]:
        """Add one path's A' P A. Returns its F, and R, for which R'R is I + F'ΛF."""
        layout, rays = self.layout, self.layout.paths[path]
        rows = layout.ray_rows[rays]
        events, (weights, ties) = layout.event[rows], self._of_rays
        weight, tied, link = weights[rays], ties[rays], layout.ray_set[rays]
        functions = terms.of_path(path, events)
        weighted = _times_weights(functions, weight, tied, link)
        root = _cholesky((functions.T @ weighted + np.eye(functions.shape[1])).T)
        if len(events):
            whitened = dtrsm(1.0, root, weighted.T, trans_a=True, overwrite_b=True)
            shared = dsyrk(1.0, whitened, trans=True).T
            _add_path(events, self._design[rows], weight, tied, link, shared, normal)
        return functions, root

    @cached_property
    def _of_rays(self) -> tuple[Floats, Floats]:
        """Λ is the first on its diagonal, less products of the second within each linked set."""
        layout, linked = self.layout, np.flatnonzero(self.layout.link != UNLINKED)
        tied = np.zeros(len(layout.ray_rows))
        tied[layout.ray[linked]] = (
            self._weights[linked] / self._link_weights[layout.link[linked]] ** 0.5
        )
        return layout.by_ray @ self._weights, tied

    def _weighted(self, columns: Floats) -> Floats:
        """Λ times them."""
        by_link, weights = self.layout.by_link, self._weights[:, None]
        offsets = by_link @ (weights * columns) / self._link_weights.clip(1e-300)[:, None]
        return np.asarray(weights * (columns - by_link.T @ offsets))

    def without_terms(self, columns: Floats) -> tuple[Floats, Floats]:
        """P times them, and the terms that they imply."""
        layout = self.layout
        rays, terms = layout.by_ray @ self._weighted(columns), []
        for own, (functions, root) in zip(layout.paths, self._paths, strict=True):
            terms.append(_solved(root, functions.T @ rays[own]))
            rays[own] = functions @ terms[-1]
        return self._weighted(columns - rays[layout.ray]), np.array(terms)

    def _on_events(self, columns: Floats) -> Floats:
        """A' times them."""
        parts = [self.layout.by_event @ (own[:, None] * columns) for own in self._design.T]
        return np.stack(parts, axis=1).reshape(4 * self.layout.event_count, columns.shape[1])

    def solve(self, residuals: Floats, toward: Floats | float = 0.0) -> Fitted:
        """For columns of residuals. `toward` adds to the right side what the priors ask for."""
        weighted, events = self.without_terms(residuals)[0], self.layout.event_count
        right = np.vstack([self._on_events(weighted), self.by_model.T @ weighted]) + toward
        found = _solved(self._factor, right)
        steps, model_step = found[: 4 * events].reshape(events, 4, -1), found[4 * events :]
        moved = np.einsum("ia,iak->ik", self._design, steps[self.layout.event])
        pulls, terms = self.without_terms(residuals - moved - self.by_model @ model_step)
        return Fitted(steps, model_step, terms, pulls, weighted - pulls)

    def covariance(self, damping: Floats) -> Floats:
        """Of the events' unknowns, in fours, and then the model's. It is 0 for what is held.

        The steps were damped more than the priors ask, so this has its own `damping`.
        """
        upper = np.triu(dpotri(self._factorised(damping, 0.0), overwrite_c=True)[0])
        upper += np.triu(upper, 1).T
        np.einsum("ii->i", upper)[: self._free.size] *= self._free.ravel()
        return upper


def _cholesky(matrix: Floats) -> Floats:
    """R, from the upper triangle of R'R, which it overwrites."""
    root, failed = dpotrf(matrix, overwrite_a=True, clean=False)
    if failed:
        raise LocationError("the equations of the refinement are singular")
    return np.asarray(root)


def _solved(root: Floats, right: Floats) -> Floats:
    return np.asarray(dpotrs(root, right)[0]) if right.size else right


@kernel
def _times_weights(columns: Floats, weight: Floats, tied: Floats, sets: Indices) -> Floats:
    """Λ times the columns, for the rays of one path, whose sets are numbered from 0."""
    sums, found = np.zeros(columns.shape), np.empty(columns.shape)
    for i in range(len(columns)):
        for k in range(columns.shape[1]):
            sums[sets[i], k] += tied[i] * columns[i, k]
    for i in range(len(columns)):
        for k in range(columns.shape[1]):
            found[i, k] = weight[i] * columns[i, k] - tied[i] * sums[sets[i], k]
    return found


@vector_kernel
def _add_path(
    events: Indices,
    design: Floats,
    weight: Floats,
    tied: Floats,
    link: Indices,
    shared: Floats,
    normal: Floats,
) -> None:
    """A' P A, in and near the lower triangle, where P is Λ less `shared`."""
    for i in range(len(events)):
        entries = shared[i]
        for k in range(i + 1):
            entries[k] = -entries[k] - (link[i] == link[k]) * tied[i] * tied[k]
        entries[i] += weight[i]
        rows, own = normal[4 * events[i] : 4 * events[i] + 4], _scaled(design, i, 1.0)
        for k in range(i + 1):
            at, other = np.uintp(4 * events[k]), _scaled(design, k, entries[k])
            for a in range(4):
                for b in range(4):
                    rows[a, at + np.uintp(b)] += own[a] * other[b]


@vector_inline
def _scaled(design: Floats, i: int, by: float) -> tuple[float, float, float, float]:
    """A row as a tuple, which stays in registers."""
    return by * design[i, 0], by * design[i, 1], by * design[i, 2], by * design[i, 3]
