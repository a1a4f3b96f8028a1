r"""Refine one group of events: linearise, solve, weigh again, and learn the sizes of the terms.

The time of event :math:`i` on the path :math:`j` is

.. math:: t_{ij} = \tau_i + T(x_i, j; m) + s_j + u_j(x_i) + \text{noise}

with :math:`m` the `speeds`, :math:`s_j` a station term and :math:`u_j` the `path_terms`. Each round
takes a Gauss-Newton step from the `equations`. The noise follows Student's t, so a time that is off
by :math:`z` standard deviations then has its weight multiplied by
:math:`(\nu + 1) / (\nu + z^2)`. Last, the `sizes` take a step of their own.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from obspy_hypoloc._util.arrays import Coded, Floats, Indices, Mask, starts_of
from obspy_hypoloc.coordinates.geographic import Points
from obspy_hypoloc.joint.cluster import Cluster, Sources
from obspy_hypoloc.observations.path_terms import Field, PathTerms, cartesian_km
from obspy_hypoloc.observations.phases import wave_type
from obspy_hypoloc.refinement.equations import UNLINKED, Basis, Equations, Fitted, Layout, Terms
from obspy_hypoloc.refinement.sizes import FREEDOM, Parts, Sizes
from obspy_hypoloc.refinement.speeds import Speeds
from obspy_hypoloc.solver.descent import DEPTH_APPROACH
from obspy_hypoloc.solver.hypocentre import DEPTH, SPACE, TIME
from obspy_hypoloc.traveltime.base import TravelTimeModel

logger = logging.getLogger(__name__)

_MOST_ROUNDS = 20
# The iteration ends when the model, and nine events in ten, move by less than the first of these
# shares of their errors. An event that still moves by the second has not converged.
_SETTLED_SIGMAS, _CONVERGED_SIGMAS = 0.5, 2.0
# Anchors are added until the path terms are known to this share of the best times' variance.
_LEFT_SHARE = 0.1
# There are at most so many. The detail that is added to known terms has one for so many events.
_MOST_ANCHORS, _EVENTS_PER_DETAIL_ANCHOR = 200, 2.75
# A step is damped as if its event were known to within this share of its rays' length. The damping
# grows by the second for an event that turns back, and falls by as much for one that goes on.
_STEP_SHARE, _DAMPING_FACTOR = 0.2, 4.0
# The model's steps start damped by this many times its prior, and never by more than the second.
_FIRST_MODEL_DAMPING, _MOST_MODEL_DAMPING = 4.0, 1e4
# A step that changes the model is cut to these shares in turn, until the misfit falls.
_STEP_CUTS = (1.0, 0.4, 0.1)
# A ray's time follows from its derivatives within this share of its length, and at most this far.
_RETRACED_SHARE, _RETRACED_KM = 0.01, 0.3
# A master's origin time, or all the picks, may be off by about this much.
_LEVEL_S = 10.0
# A linked set of fewer times than this is too compact to tell of the smooth terms.
_WIDE_LINK = 10


@dataclass(frozen=True, eq=False)
class Group:
    """Events with their picks and correlation times, which are the cluster's rows."""

    cluster: Cluster
    #: Of each row, as in a `Layout`.
    link: Indices
    #: (event, event): how many differential times each pair has.
    partners: csr_array
    #: The places of the events, and of their rows, in the whole.
    events: Indices
    rows: Indices
    start: Sources
    #: An event with too few picks is known to lie within about so many km of the place given.
    near_km: Floats
    given: Points
    #: Of each path: the centre and the usual size of its station term.
    given_s: Floats
    usual_s: Floats

    def part(self, events: Indices) -> Group:
        """Some of the events, in increasing order."""
        cluster, counts = self.cluster, np.diff(self.cluster.starts)[events]
        starts = starts_of(counts)
        rows = np.arange(starts[-1]) + (cluster.starts[events] - starts[:-1]).repeat(counts)
        per_row = ("time_s", "sensor", "term", "sigma_s", "weight_class")
        columns = {
            name: getattr(cluster, name)[rows]
            for name in (*per_row, "single_sigma_s", "single_trust")
        }
        ranges = cluster.depth_range_km[events]
        own = replace(
            cluster, starts=starts, free=cluster.free[events], depth_range_km=ranges, **columns
        )
        start = Sources(self.start.points[events], self.start.time_s[events])
        return replace(
            self,
            cluster=own,
            link=_renumbered(self.link[rows]),
            partners=self.partners[events][:, events],
            events=self.events[events],
            start=start,
            rows=self.rows[rows],
            near_km=self.near_km[events],
            given=self.given[events],
        )

    def with_own_links(self) -> Group:
        """Times stay linked only through the events that are here.

        Along a long chain of absent ones, errors add up to far more than the rows state.
        """
        family = connected_components(self.partners, directed=False)[1][self.cluster.event]
        sets = np.where(self.link == UNLINKED, UNLINKED, self.link * len(self.events) + family)
        return replace(self, link=_renumbered(sets))

    @cached_property
    def paths(self) -> Indices:
        """Those that the group has."""
        return np.unique(self.cluster.term)

    @cached_property
    def layout(self) -> Layout:
        path = np.searchsorted(self.paths, self.cluster.term)
        return Layout(self.cluster.event, path, self.link, len(self.events), len(self.paths))

    @cached_property
    def is_s(self) -> Mask:
        """Of each of its `paths`."""
        return np.array([wave_type(self.cluster.terms[path][1]) == "S" for path in self.paths])

    def rays(self, model: TravelTimeModel, sources: Points, rows: Indices) -> np.ndarray:
        """A `RAY` for each of some rows."""
        cluster = self.cluster
        stations, phases = (
            Coded(own, cluster.term[rows]) for own in zip(*cluster.terms, strict=True)
        )
        paths = model.paths(cluster.sensors[cluster.sensor[rows]], phases, stations)
        return paths.rays(sources[cluster.event[rows]]).records()


def _renumbered(link: Indices) -> Indices:
    return np.unique(np.append(link, UNLINKED), return_inverse=True)[1][:-1] + UNLINKED


class Doubt(NamedTuple):
    """How well a sample has given the terms."""

    #: Of the error of a typical path's term at an anchor, on the scale of P.
    anchor_variance: float
    #: For each path of the catalogue: how many times spoke of it.
    counts: Floats


class Knowledge(NamedTuple):
    """What has been learned of the Earth."""

    model: TravelTimeModel
    sizes: Sizes
    #: Those of the `Speeds`, if the model is learned.
    speeds: Floats
    #: For all the paths of the catalogue.
    terms: PathTerms | None = None
    doubt: Doubt | None = None


@dataclass(frozen=True, eq=False)
class Refined:
    """A group at the end. Arrays are per row."""

    group: Group
    sources: Sources
    knowledge: Knowledge
    #: Gives the `Equations.covariance`, without the damping of the steps.
    covariance: Callable[[], Floats]
    terms: Terms
    design: Floats
    #: The station term and the path term together.
    correction_s: Floats
    residual_s: Floats
    sigma_s: Floats
    trust: Floats
    rounds: int
    is_settled: bool
    #: For each event.
    converged: Mask


def refine_group(
    group: Group, knowledge: Knowledge, speeds: Speeds | None, *, learns: bool
) -> Iterator[Refined]:
    """The result of each round. Unless it `learns`, it only adds detail to the known terms."""
    iteration = _Iteration(group, knowledge, speeds, learns)
    for count in range(1, _MOST_ROUNDS + 1):
        yield (found := iteration.round(count))
        if found.is_settled:
            break


class _Iteration:
    def __init__(
        self, group: Group, knowledge: Knowledge, speeds: Speeds | None, learns: bool
    ) -> None:
        self._group, self._speeds, self._learns = group, speeds, learns
        self._model, self._sizes, self._unknowns, self._known, self._doubt = knowledge
        self._sources, self._trust = group.start, group.cluster.single_trust.clip(1e-4)
        self._level, self._level_s = 0.0, _LEVEL_S * self._sizes.time_share
        self._traced: tuple[Points, np.ndarray] | None = None
        self._has_level = learns and not group.cluster.free[:, TIME].all()
        self._damping = np.ones(len(group.events))
        self._model_damping, self._last_model_step = _FIRST_MODEL_DAMPING, np.zeros(1)
        self._last_steps = np.zeros((len(group.events), 3))
        self._next_rays = self._rays()

    def round(self, count: int) -> Refined:
        group, sizes, sources = self._group, self._sizes, self._sources
        cluster, layout, positions = group.cluster, group.layout, cartesian_km(sources.points)
        rays = self._next_rays
        design = np.column_stack([rays["gradient"], np.ones(len(rays))])[layout.ray]
        before_s = self._known_terms(positions)
        residuals = self._residuals(before_s)

        noise = sizes.noise(layout, cluster.term, cluster.sigma_s, group.is_s[layout.path])
        whole_noise = noise.sum(axis=1)
        terms, basis = self._terms(positions, np.percentile(whole_noise, 10))
        sigma_s = np.sqrt(whole_noise + terms.scale[layout.path] ** 2 * basis.left[layout.event])
        variance = sigma_s**2 / self._trust
        by_model, (prior, toward) = self._by_model(rays), self._priors()
        damping = np.outer(self._damping, (1, 1, 1, 0)) / (_STEP_SHARE * sizes.ray_km) ** 2
        system = (layout, design, by_model, 1 / variance, terms, cluster.free)
        equations = Equations(*system, prior + damping, self._model_damping)
        fitted = Fitted._make(own[..., 0] for own in equations.solve(residuals[:, None], toward))

        if self._learns:
            parts = Parts(
                layout,
                cluster.term,
                noise / self._trust[:, None],
                variance,
                terms,
                sizes.field,
                positions,
                group.is_s,
            )
            self._sizes = sizes.improved(parts, equations, fitted.pulls)
        self._step(fitted, partial(self._misfit, equations, before_s, variance))
        # From the true residuals, so that a ray which has jumped to another branch loses weight.
        pulls, z = equations.without_terms(self._residuals(before_s)[:, None])
        fitted, left_s = fitted._replace(terms=z[..., 0]), pulls[:, 0] * variance
        self._trust = (FREEDOM + 1) / (FREEDOM + (left_s / sigma_s) ** 2)
        # A move that the terms make up for is no progress, so this counts only the rest.
        moves = np.sqrt(cluster.per_event(fitted.eased**2 * variance))
        model_move = float(np.linalg.norm(fitted.model_step))
        logger.debug("round %d: the median event moves %.2f sigma", count, np.median(moves))

        in_paths = (basis.functions @ fitted.terms[:, 1:].T * terms.scale)[
            layout.event, layout.path
        ]
        stations_s = terms.station_s * fitted.terms[:, 0]
        if self._learns:
            self._known = self._learned(sizes.field, sources.points, basis, terms, fitted)
            self._doubt = self._doubt_left(terms, 1 / variance)
        return Refined(
            group=group,
            sources=self._sources,
            knowledge=Knowledge(self._model, sizes, self._unknowns, self._known, self._doubt),
            covariance=partial(equations.covariance, prior),
            terms=terms,
            design=design,
            correction_s=before_s
            + self._level_s * self._level
            + stations_s[layout.path]
            + in_paths,
            residual_s=left_s,
            sigma_s=sigma_s,
            trust=self._trust * FREEDOM / (FREEDOM + 1),
            rounds=count,
            is_settled=count > 1 and max(np.percentile(moves, 90), model_move) < _SETTLED_SIGMAS,
            converged=moves < _CONVERGED_SIGMAS,
        )

    def _rays(self) -> np.ndarray:
        """Those of the layout. If the model is kept, only events that move are traced again."""
        group, points, rows = self._group, self._sources.points, self._group.layout.ray_rows
        if self._speeds or self._traced is None:
            self._traced = (points, group.rays(self._model, points, rows))
            return self._traced[1]
        (before, rays), event = self._traced, group.layout.event[rows]
        moves = before.offsets_to(points)
        near_km = min(_RETRACED_SHARE * self._sizes.ray_km, _RETRACED_KM)
        is_far = np.linalg.norm(moves, axis=1) > near_km
        if is_far.any():
            rays[is_far[event]] = group.rays(self._model, points, rows[is_far[event]])
            normal = np.where(is_far[:, None], points.normal, before.normal)
            self._traced = (
                Points(normal, np.where(is_far, points.depth_km, before.depth_km)),
                rays,
            )
        rays, moves = rays.copy(), (moves * ~is_far[:, None])[event]
        turn = np.einsum("iab,ib->ia", rays["hessian"], moves)
        rays["time_s"] += np.einsum("ia,ia->i", rays["gradient"] + turn / 2, moves)
        rays["gradient"] += turn
        return rays

    def _known_terms(self, positions: Floats) -> Floats:
        group, layout = self._group, self._group.layout
        if self._learns or self._known is None:
            return group.given_s[group.cluster.term]
        return self._known.at(positions, group.paths)[layout.event, layout.path]

    def _terms(self, positions: Floats, least_variance: float) -> tuple[Terms, Basis]:
        group, sizes = self._group, self._sizes
        covariance = sizes.field.between(positions, positions)
        station_s = sizes.station_s(group.usual_s[group.paths], group.is_s)
        if not self._learns and self._known and self._doubt:
            # If more were left free, each tile would drift on its own, and seams would show.
            covariance -= self._known.explained(positions, self._doubt.anchor_variance)
            station_s /= np.sqrt(1 + self._doubt.counts[group.paths])
        of_detail = math.ceil(len(positions) / _EVENTS_PER_DETAIL_ANCHOR)
        most = _MOST_ANCHORS if self._learns else min(of_detail, _MOST_ANCHORS)
        basis = Basis.of(covariance, most, _LEFT_SHARE * least_variance)
        return Terms(basis.functions, sizes.path_scale(group.is_s), station_s), basis

    def _by_model(self, rays: np.ndarray) -> Floats:
        """The last column, if a master's time is held, delays every path alike."""
        group, layout = self._group, self._group.layout
        columns = [np.full((len(rays), int(self._has_level)), self._level_s)]
        if self._speeds:
            cluster, rows = group.cluster, layout.ray_rows
            source_km = self._sources.points.depth_km[layout.event[rows]]
            ends_km = (source_km, cluster.sensors.depth_km[cluster.sensor[rows]])
            is_s = group.is_s[layout.path[rows]]
            columns.insert(0, self._speeds.derivatives(self._unknowns, rays, ends_km, is_s))
        return np.hstack(columns)[layout.ray]

    def _priors(self) -> tuple[Floats, Floats]:
        """What they add to the events' diagonal, and to the right side."""
        group = self._group
        diagonal, toward = np.full((2, len(group.events), 4), 0.0)
        tied = group.near_km[:, None] ** -2.0
        diagonal[:, SPACE], diagonal[:, TIME] = (
            tied + (10 * self._sizes.ray_km) ** -2,
            self._level_s**-2,
        )
        toward[:, SPACE] = tied * self._sources.points.offsets_to(group.given)
        model = [self._unknowns if self._speeds else (), [self._level] * self._has_level]
        return diagonal, np.append(toward * group.cluster.free, -np.concatenate(model))[:, None]

    def _residuals(self, terms_s: Floats) -> Floats:
        layout, delay_s = self._group.layout, terms_s + self._level_s * self._level
        predicted = self._sources.time_s[layout.event] + self._next_rays["time_s"][layout.ray]
        return np.asarray(self._group.cluster.time_s - predicted - delay_s)

    def _misfit(self, equations: Equations, terms_s: Floats, variance: Floats) -> float:
        """Twice the negative logarithm of the posterior, under one round's sizes and weights."""
        pulls, z = equations.without_terms(self._residuals(terms_s)[:, None])
        noise = FREEDOM * np.log1p(pulls[:, 0] ** 2 * variance / FREEDOM)
        return float(noise.sum() + np.sum(z * z) + self._unknowns @ self._unknowns)

    def _step(self, fitted: Fitted, misfit: Callable[[], float]) -> None:
        """A small change of speeds can make rays turn elsewhere, so such steps are checked."""
        steps, model_step = self._within_depths(fitted.steps), fitted.model_step
        sources, unknowns, level = self._sources, self._unknowns, self._level
        before = misfit() if self._speeds else np.inf
        for share in _STEP_CUTS:
            self._sources = sources.moved(share * steps)
            self._level = level + share * model_step[-1] if self._has_level else 0.0
            if self._speeds:
                self._unknowns = unknowns + share * model_step[: self._speeds.count]
                self._model = self._speeds.model(self._unknowns)
            self._next_rays = self._rays()
            if not self._speeds or misfit() < before:
                break
        if self._speeds:
            turns = np.sum(model_step * self._last_model_step) < 0
            factor = _DAMPING_FACTOR if turns or share < 1 else 1 / 2
            self._model_damping = min(factor * self._model_damping, _MOST_MODEL_DAMPING)
            self._last_model_step = model_step

    def _within_depths(self, wanted: Floats) -> Floats:
        """The events' steps. One that is blocked, or turns back, is damped more next time."""
        depth, (top, floor) = self._sources.points.depth_km, self._group.cluster.depth_range_km.T
        up, down = (DEPTH_APPROACH * room.clip(0) for room in (depth - top, floor - depth))
        steps = wanted.copy()
        steps[:, DEPTH] = steps[:, DEPTH].clip(-up, down)
        is_blocked = steps[:, DEPTH] != wanted[:, DEPTH]
        turns = np.einsum("ea,ea->e", steps[:, SPACE], self._last_steps) < 0
        factor = np.where(turns | is_blocked, _DAMPING_FACTOR, 1 / _DAMPING_FACTOR)
        self._damping, self._last_steps = np.maximum(self._damping * factor, 1), steps[:, SPACE]
        return steps

    def _doubt_left(self, terms: Terms, weights: Floats) -> Doubt:
        group, path = self._group, self._group.layout.path
        set_sizes = np.bincount(group.link - UNLINKED)[group.link - UNLINKED]
        tells = (group.link == UNLINKED) | (set_sizes >= _WIDE_LINK)
        precision = np.bincount(path, weights * tells) * terms.scale**2
        anchor_variance = terms.basis.shape[1] / (float(np.median(precision[path])) + 1e-9)
        return Doubt(anchor_variance, group.cluster.per_term(1.0 * tells))

    def _learned(
        self, field: Field, points: Points, basis: Basis, terms: Terms, fitted: Fitted
    ) -> PathTerms:
        group = self._group
        far_s = group.given_s + self._level_s * self._level
        far_s[group.paths] += terms.station_s * fitted.terms[:, 0]
        weights, triangle = (
            np.zeros((len(far_s), len(basis.anchors))),
            basis.functions[basis.anchors],
        )
        scaled = fitted.terms[:, 1:].T * terms.scale
        weights[group.paths] = solve_triangular(triangle, scaled, trans="T", lower=True).T
        return PathTerms(field, points[basis.anchors], far_s, weights)
