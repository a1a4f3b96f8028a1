"""Solve for hypocentres and shared unknowns together, an event at a time.

Smith (1977), Appendices I and II. Each event's four unknowns are eliminated in turn, which leaves
a system only as large as the number of shared unknowns. The whole matrix is never formed.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from obspy_hypoloc.arrays import Floats, Indices, Mask
from obspy_hypoloc.compiled import kernel, lean_kernel
from obspy_hypoloc.exceptions import LocationError

# Sources are somewhere in the Earth: this keeps each event's block invertible.
_LOOSEST_KM = 1e4
# Below this share of the largest curvature, a combination of unknowns is not determined.
_SINGULAR = 1e-11


class Equations(NamedTuple):
    """Pick i of event e says design[i] @ x[e] + shares[i] @ s[columns[i]] = residuals[i]."""

    starts: Indices
    design: Floats
    columns: Indices
    shares: Floats
    precision: Floats
    residuals: Floats


class Restraints(NamedTuple):
    """What is known of the shared unknowns s, apart from the picks."""

    #: The inverse of their prior covariance.
    prior_precision: Floats
    prior_mean: Floats
    #: rows @ s = values, exactly.
    rows: Floats
    values: Floats


@dataclass(frozen=True, eq=False)
class Reduced:
    """The equations with the hypocentres eliminated."""

    equations: Equations
    #: (event, 4, 4): each event's covariance were the shared unknowns known.
    own_covariance: Floats
    matrix: Floats
    right: Floats

    def solve(self, restraints: Restraints) -> tuple[Floats, Floats]:
        """The shared unknowns, and their covariance."""
        matrix = self.matrix + restraints.prior_precision
        right = self.right + restraints.prior_precision @ restraints.prior_mean
        start, basis = np.zeros(len(right)), np.eye(len(right))
        if len(rows := restraints.rows):
            lengths = np.linalg.norm(rows, axis=1)
            left, values, directions = np.linalg.svd(rows / lengths[:, None])
            rank = int(np.count_nonzero(values > 1e-10))
            start = (restraints.values / lengths @ left[:, :rank] / values[:rank]) @ directions[
                :rank
            ]
            basis = directions[rank:].T
        curvature, axes = np.linalg.eigh(basis.T @ matrix @ basis)
        if lost := np.count_nonzero(curvature <= _SINGULAR * curvature.max(initial=0)):
            raise LocationError(
                f"the joint system is singular: {lost} combinations of station terms are not "
                "determined; give the terms a prior, or hold a master event"
            )
        root = basis @ axes / np.sqrt(curvature)
        covariance = root @ root.T
        return start + covariance @ (right - matrix @ start), covariance

    def response(self, restraints: Restraints, covariance: Floats) -> Floats:
        """(shared, constraint): how the solution changes with each constraint's value."""
        start = np.linalg.pinv(restraints.rows)
        return np.asarray(start - covariance @ (self.matrix + restraints.prior_precision) @ start)

    def hypocentres(self, shared: Floats) -> Floats:
        """Back-substitution: each event's solution, given the shared unknowns."""
        e = self.equations
        left = e.precision * (e.residuals - np.einsum("ik,ik->i", e.shares, shared[e.columns]))
        pull = np.column_stack(
            [np.add.reduceat(column * left, e.starts[:-1]) for column in e.design.T]
        )
        return np.einsum("eab,eb->ea", self.own_covariance, pull)

    def leverage(self) -> Floats:
        """The share of each pick's error that its own event takes up."""
        return _leverage(self.equations, self.own_covariance)

    def coupling(self, events: Indices) -> Floats:
        """(event, 4, shared): how far each of some events moves back as a shared unknown grows."""
        coupling = np.zeros((len(events), 4, len(self.right)))
        _fill_coupling(self.equations, self.own_covariance, events, coupling)
        return coupling


def eliminate(
    equations: Equations, free: Mask, shared: int, damping: Floats | None = None
) -> Reduced:
    """`damping` is each event's Marquardt parameter, relative to its largest spatial curvature."""
    normal = _normal_matrices(equations)
    largest = np.einsum("eii->ei", normal)[:, :3].max(axis=1)
    stiffness = _LOOSEST_KM**-2 + largest * (1e-13 + (0 if damping is None else damping))
    normal += stiffness[:, None, None] * np.diag([1.0, 1.0, 1.0, 0.0]) + np.diag([0, 0, 0, 1e-8])
    solved = free[:, :, None] & free[:, None, :]
    own = np.linalg.inv(np.where(solved, normal, np.eye(4))) * solved
    matrix, right = np.zeros((shared, shared)), np.zeros(shared)
    _reduce(equations, own, np.empty((int(np.diff(equations.starts).max()), 4)), matrix, right)
    return Reduced(equations, own, (matrix + matrix.T) / 2, right)


@kernel
def _normal_matrices(equations: Equations) -> Floats:
    starts, design, _, _, precision, _ = equations
    normal = np.zeros((len(starts) - 1, 4, 4))
    for event in range(len(normal)):
        for i in range(starts[event], starts[event + 1]):
            for a in range(4):
                for b in range(4):
                    normal[event, a, b] += precision[i] * design[i, a] * design[i, b]
    return normal


@lean_kernel
def _influence(equations: Equations, own: Floats, event: int, i: int, a: int) -> float:
    """How far one second in pick i moves unknown a of its event."""
    total = 0.0
    for b in range(4):
        total += own[event, a, b] * equations.design[i, b]
    return total * equations.precision[i]


@kernel
def _leverage(equations: Equations, own: Floats) -> Floats:
    leverage = np.zeros(len(equations.precision))
    for event in range(len(own)):
        for i in range(equations.starts[event], equations.starts[event + 1]):
            for a in range(4):
                leverage[i] += equations.design[i, a] * _influence(equations, own, event, i, a)
    return leverage


@lean_kernel
def _reduce(
    equations: Equations, own: Floats, influence: Floats, matrix: Floats, right: Floats
) -> None:
    starts, design, columns, shares, precision, residuals = equations
    for event in range(len(own)):
        first, last = starts[event], starts[event + 1]
        for j in range(first, last):
            for a in range(4):
                influence[j - first, a] = _influence(equations, own, event, j, a)
        for i in range(first, last):
            for j in range(first, last):
                # What of pick j is left in pick i's residual once the event has moved.
                left = 1.0 * (i == j)
                for a in range(4):
                    left -= design[i, a] * influence[j - first, a]
                for k in range(columns.shape[1]):
                    weight = precision[i] * left * shares[i, k]
                    right[columns[i, k]] += weight * residuals[j]
                    for m in range(columns.shape[1]):
                        matrix[columns[i, k], columns[j, m]] += weight * shares[j, m]


@lean_kernel
def _fill_coupling(equations: Equations, own: Floats, events: Indices, coupling: Floats) -> None:
    starts, _, columns, shares, _, _ = equations
    for row in range(len(events)):
        for i in range(starts[events[row]], starts[events[row] + 1]):
            for a in range(4):
                influence = _influence(equations, own, events[row], i, a)
                for k in range(columns.shape[1]):
                    coupling[row, a, columns[i, k]] += influence * shares[i, k]
