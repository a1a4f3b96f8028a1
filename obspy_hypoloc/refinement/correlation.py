r"""Differential times from waveform correlation, reduced to one time for each event and path.

Correlation measures :math:`y_a - y_b` for pairs of events at one station. Among many pairs, these
differences must add up round every loop, whatever the events' positions. So they are solved for the
times :math:`y` themselves, by robust least squares, which is where a skipped cycle shows. Each
linked set of times keeps an unknown offset. Ten million differences become at most one time for
each ray, and none is counted twice.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from obspy_hypoloc._util.arrays import Floats, Indices, Mask
from obspy_hypoloc._util.parallel import Workers

logger = logging.getLogger(__name__)

# The scale of Cauchy's weights shrinks to the residuals' own over the first of these rounds.
_ROUNDS = 6
# At this many standard deviations, a difference has half of its weight.
_CAUCHY_SIGMAS = 2.5
# The error of a difference whose coefficient is 0.7, if no loops tell, and the least that they may.
_USUAL_ERROR_S, _LEAST_ERROR_S = 0.01, 1e-5
# A coefficient beyond these says no more. Some programs write other weights in its place.
_COEFFICIENT_RANGE = (0.1, 0.99)
# So many differences that close loops are needed to learn how their errors vary.
_LEAST_LOOPS = 50
# The paths of one job have about so many differences.
_PER_JOB = 100_000
# So many pairs of picks can show that the differences are wrong as a whole.
_LEAST_CHECKS = 20
# Origin times differ if the differences of typical events are off by this many standard errors.
_WRONG_ORIGIN_SIGMAS = 4.0


@dataclass(frozen=True, eq=False)
class Differences:
    """Of arrival times, which count from each event's own reference."""

    #: (difference, 2): the two events. The time is the first's less the second's.
    events: Indices
    path: Indices
    time_s: Floats
    coefficient: Floats
    is_s_wave: Mask
    #: The part of the time that is a difference of travel times as its file gave it, or else NaN.
    given_s: Floats

    def __len__(self) -> int:
        return len(self.path)

    def __getitem__(self, rows: Indices | Mask) -> Differences:
        return Differences(*(values[rows] for values in vars(self).values()))


class LinkedTimes(NamedTuple):
    """A time for each event and path that has differences."""

    event: Indices
    path: Indices
    time_s: Floats
    #: Beside the times that it is linked to.
    sigma_s: Floats
    #: The same number for the times that share an offset.
    link: Indices
    #: How many of its differences are believed.
    believed: Indices


def linked_times(differences: Differences, positions_km: Floats, workers: Workers) -> LinkedTimes:
    """The positions of the events tell how far apart each pair is."""
    order = differences.path.argsort(kind="stable")
    firsts = np.searchsorted(differences.path[order], differences.path[order[::_PER_JOB]])
    jobs = ((differences[rows], positions_km) for rows in np.split(order, np.unique(firsts)[1:]))
    parts, links = [], 0
    for part in workers.map(_reduce, jobs):
        parts.append(part._replace(link=part.link + links))
        links += int(part.link.max()) + 1
    return LinkedTimes._make(map(np.concatenate, zip(*parts, strict=True)))


def _reduce(job: tuple[Differences, Floats]) -> LinkedTimes:
    own, positions_km = job
    keys, ends = np.unique(own.path[:, None] * len(positions_km) + own.events, return_inverse=True)
    graph = Graph(ends.reshape(-1, 2), len(keys))
    coefficient = own.coefficient.clip(*_COEFFICIENT_RANGE)
    apart_km = np.linalg.norm(np.subtract(*positions_km[own.events.T]), axis=1)
    # The error of a lag goes about as the noise over the signal, which the coefficient tells.
    noise = np.sqrt(1 - coefficient**2) / coefficient
    far = np.log1p(apart_km / (np.median(apart_km) + 1e-9))
    traits = np.column_stack([np.ones(len(own)), own.is_s_wave, np.log(noise), far])
    time_s, sigma_s, trust = graph.robust_fit(own.time_s, _USUAL_ERROR_S * noise, traits)
    path, event = np.divmod(keys, len(positions_km))
    precision, count = (
        graph.at_nodes(trust / sigma_s**2),
        graph.at_nodes((trust > 0.5).astype(float)),
    )
    return LinkedTimes(event, path, time_s, precision**-0.5, graph.link, count.astype(np.intp))


class Graph:
    """Nodes with unknown values, whose differences are measured along its edges."""

    def __init__(self, ends: Indices, nodes: int) -> None:
        self._ends, edges = ends, np.arange(len(ends), dtype=np.int32).repeat(2)
        signs, places = np.tile([1.0, -1.0], len(ends)), ends.ravel().astype(np.int32)
        self._incidence = csr_array((signs, (edges, places)), (len(ends), nodes))
        self.link = connected_components(self._incidence.T @ self._incidence, directed=False)[1]
        self._roots = np.unique(self.link, return_index=True)[1].astype(np.int32)

    def at_nodes(self, values: Floats) -> Floats:
        """The sum over each node's edges."""
        return np.bincount(self._ends.ravel(), values.repeat(2), len(self.link)).astype(float)

    def fit(self, differences: Floats, weights: Floats, stays: Floats | None = None) -> Floats:
        """By least squares. Each node is tied to 0 with the weight that `stays` gives it.

        By default, only the first node of each linked set is.
        """
        weighted, size = self._incidence.T.multiply(weights).tocsr(), len(self.link)
        tied = self._roots if stays is None else np.arange(size, dtype=np.int32)
        stays = self.at_nodes(weights)[tied] if stays is None else stays
        pins = csr_array((stays, (tied, tied)), (size, size))
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0}
        factor = splu(
            (weighted @ self._incidence + pins).tocsc(), **options, options={"SymmetricMode": True}
        )
        return np.asarray(factor.solve(weighted @ differences))

    def robust_fit(
        self, differences: Floats, sigma: Floats, traits: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The values, and each edge's error and trust. Log errors are linear in the traits."""
        trust = np.ones(len(differences))
        for round_left in reversed(range(_ROUNDS)):
            weights = trust / sigma**2
            values = self.fit(differences, weights)
            # About the share of an edge's error that its two ends do not absorb.
            shares = weights[:, None] / self.at_nodes(weights)[self._ends]
            left = (1 - shares).prod(axis=1).clip(1e-9)
            sizes = np.abs(differences - self._incidence @ values) / np.sqrt(left)
            if np.count_nonzero(in_loops := (left > 0.3) & (sizes > 1e-9)) >= _LEAST_LOOPS:
                logs = np.log(sizes[in_loops] + 0.1 * np.median(sizes[in_loops]))
                shape = np.exp(traits @ np.linalg.lstsq(traits[in_loops], logs, rcond=1e-9)[0])
                scale = 1.4826 * np.median(sizes[in_loops] / shape[in_loops])
                sigma = np.maximum(scale * shape, _LEAST_ERROR_S)
            if round_left:
                trust = 1 / (1 + (sizes * (left > 1e-3) / (_CAUCHY_SIGMAS * sigma)) ** 2) + 1e-6
        return values, sigma, trust


def checked(differences: Differences, picked_s: Floats, event_count: int) -> Differences:
    """Mend what the picks show to be wrong with a whole file, and say so.

    `picked_s` is the same difference of the picks, or NaN.
    """
    rows = np.flatnonzero(np.isfinite(picked_s + differences.given_s))
    if len(rows) < _LEAST_CHECKS:
        return differences
    pairs, pair = np.unique(differences.events[rows] @ (event_count, 1), return_inverse=True)
    counts, given = np.bincount(pair), differences.given_s[rows]

    def misfit(excess: Floats) -> tuple[Floats, float]:
        """Each pair's median, and the scatter about those."""
        ranked, ends = excess[np.lexsort((excess, pair))], counts.cumsum()
        medians = (ranked[ends - 1 - counts // 2] + ranked[ends - (counts + 1) // 2]) / 2
        spread = np.abs(excess - medians[pair])[counts[pair] > 2]
        return medians, float(np.mean(spread.clip(max=np.percentile(spread, 90)))) if len(
            spread
        ) else 0.0

    excess = differences.time_s[rows] - picked_s[rows]
    (offsets, scatter), reversed_ = misfit(excess), misfit(excess - 2 * given)
    if reversed_[1] < (1 - 3 / len(rows) ** 0.5) * scatter:
        logger.warning(
            "the differential times agree with the picks only with their signs reversed, so they "
            "are reversed; in dt.cc a time is the first event's travel time less the second's"
        )
        flipped = np.nan_to_num(differences.given_s)
        differences = replace(differences, time_s=differences.time_s - 2 * flipped)
        offsets, scatter = reversed_
    errors = 1.5 * scatter / np.sqrt(counts)
    if not scatter or np.mean(np.abs(offsets) > _WRONG_ORIGIN_SIGMAS * errors) < 0.25:
        return differences
    events, ends = np.unique(np.column_stack(np.divmod(pairs, event_count)), return_inverse=True)
    graph, later_s = Graph(ends.reshape(-1, 2), len(events)), np.zeros(event_count)
    later_s[events] = graph.robust_fit(offsets, errors, np.c_[np.ones(len(pairs)), np.log(counts)])[
        0
    ]
    logger.warning(
        "the differential times do not count from the catalogue's origin times: the picks show "
        "that a typical pair is off by %.2g s. That is corrected from the picks; give event.dat, "
        "or the phase file that they were made with, to avoid it",
        np.median(np.abs(offsets)),
    )
    shift_s = np.subtract(*later_s[differences.events.T]) * np.isfinite(differences.given_s)
    return replace(differences, time_s=differences.time_s - shift_s)
