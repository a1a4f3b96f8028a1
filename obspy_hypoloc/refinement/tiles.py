"""Refine a catalogue of any size, in groups that are small enough to solve exactly.

The model, the sizes and the smooth part of the terms are learned from a sample that is spread over
the catalogue. Every event is then refined in a tile of its neighbours, which adds the detail. Tiles
overlap, and are last shifted so that they agree there. The cost is thus in proportion to the
events, and tiles go to the workers. A small catalogue is its own sample, and needs no tiles.
"""

from __future__ import annotations

import functools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from obspy_hypoloc._util.arrays import Floats, Indices, Mask
from obspy_hypoloc._util.parallel import Workers
from obspy_hypoloc.coordinates.geographic import Points
from obspy_hypoloc.joint.cluster import Sources
from obspy_hypoloc.observations.path_terms import cartesian_km
from obspy_hypoloc.refinement.correlation import Graph
from obspy_hypoloc.refinement.errors import Errors, errors_of
from obspy_hypoloc.refinement.iteration import Group, Knowledge, Refined, refine_group
from obspy_hypoloc.refinement.speeds import Speeds

#: The cost of a group grows as the cube of its events. This many take about a second a round.
MOST_TOGETHER = 1000
# With correlation times, a sample and tiles separate neighbours better than one large group does,
# and sooner. The sample then has this share of the events, but at least so many.
_CORRELATED_SHARE, _LEAST_SAMPLE = 1 / 3, 300
# A sample that would have more than this share of the events gives way to all of them.
_MOST_SAMPLED = 0.8
# The picks of a first sample of this many bring the model near its values, at little cost. Large
# steps of the model are far from linear, and correlation times are precise enough to chase that.
_FIRST_SAMPLE = 200
# So many events are refined again, from starts that are deeper by these shares of their depths.
_RESTARTED_SAMPLE, _RESTART_SHARES = 40, (-0.5, 0.5)
# This share of a sample is there as the partners of the rest in correlation.
_PARTNER_SHARE = 0.25
# A tile has about so many events of its own, and so many of those round them.
_TILE_EVENTS, _RIM_EVENTS = 128, 48
# To keep most pairs whole, it grows to this many events for each partner that a typical one has,
# but by no more than this factor.
_EVENTS_PER_PARTNER, _MOST_GROWTH = 8, 3
# A tile that has a master stays as firmly as if so many events held it.
_HELD_WEIGHT = 1e6
# An event starts with the mean move of so many of the sample's events.
_GUIDES = 4

#: Given the name of a stage, its steps and their number, it yields the steps.
Progress = Callable[[str, Iterable[Any], int | None], Iterable[Any]]


class Placed(NamedTuple):
    """Events at the end, with an entry for each, and then for each of their rows."""

    events: Indices
    #: Latitude, longitude, depth and origin time.
    sources: Floats
    absolute: Floats
    relative: Floats
    own: Floats
    converged: np.ndarray
    rows: Indices
    correction_s: Floats
    residual_s: Floats
    sigma_s: Floats
    trust: Floats


class _Tile(NamedTuple):
    core: Placed
    #: The events round it, and their sources as this tile has them.
    rim: Indices
    rim_sources: Floats
    #: (path, 4): how much later each path arrives if the whole tile moves.
    slopes: Floats
    #: Whether its events' own limits forbid a move along each axis.
    is_held: Mask


class Learned(NamedTuple):
    placed: Placed
    knowledge: Knowledge
    #: Of the model's unknowns.
    covariance: Floats
    rounds: int


def refine_all(
    whole: Group, knowledge: Knowledge, speeds: Speeds | None, workers: Workers, progress: Progress
) -> Learned:
    """What is placed is in the order of the whole."""
    count, rounds = len(whole.events), 0
    together = _sample_size(whole)
    stages = [(_FIRST_SAMPLE, csr_array(whole.partners.shape)), (together, whole.partners)]
    needs_first = count > 2 * _FIRST_SAMPLE or (speeds and whole.partners.nnz)
    for size, partners in stages if needs_first else stages[1:]:
        sample = _sample(replace(whole, partners=partners), size).with_own_links()
        steps = refine_group(sample, knowledge, speeds, learns=True)
        found = _last(progress(f"Learning from {len(sample.events)} events", steps, None))
        knowledge, rounds = found.knowledge, rounds + found.rounds
        whole = replace(whole, start=_following(whole, found))
    posterior, of_events = found.covariance(), 4 * len(sample.events)
    placed = _placed(found, errors_of(found, posterior), np.arange(len(sample.events)))
    covariance = posterior[of_events:, of_events:].copy()
    del found, posterior  # They take most of a gigabyte.
    if count > together:
        placed = _in_tiles(whole, placed, knowledge, workers, progress)
    return Learned(placed, knowledge, covariance, rounds)


def shift_with_start(
    whole: Group, knowledge: Knowledge, speeds: Speeds, progress: Progress
) -> Floats:
    """How far apart a few events end, east, north, down and in time, if started shallow and deep.

    Deeper events under faster rock can fit as well, in another minimum that no covariance shows.
    """
    alone = replace(whole, partners=csr_array(whole.partners.shape))
    sample, ends = _sample(alone, _RESTARTED_SAMPLE).with_own_links(), []
    down_km = sample.start.points.depth_km - sample.cluster.depth_range_km[:, 0]
    down_km = down_km.clip(max=knowledge.sizes.ray_km)  # A mine is small beside its depth.
    for share in progress("Starting from other depths", _RESTART_SHARES, len(_RESTART_SHARES)):
        start = _moved(whole, sample.start, sample.events, np.outer(down_km, (0, 0, share, 0)))
        rounds = refine_group(replace(sample, start=start), knowledge, speeds, learns=True)
        ends.append(_last(rounds).sources)
    return np.asarray(np.median(_moves(*ends), axis=0))


def _in_tiles(
    whole: Group, sample: Placed, knowledge: Knowledge, workers: Workers, progress: Progress
) -> Placed:
    positions = cartesian_km(whole.start.points)
    wanted = _EVENTS_PER_PARTNER * np.median(np.diff(whole.partners.indptr))
    size = int(np.clip(wanted, _TILE_EVENTS, _MOST_GROWTH * _TILE_EVENTS))
    cores, tree = _cells(positions, -(-len(positions) // size)), KDTree(positions)
    jobs = ((whole.part(np.union1d(core, _rim(tree, core))), core) for core in cores)
    work = functools.partial(_refine_tile, knowledge)
    tiles = list(progress("Refining tiles", workers.map(work, jobs), len(cores)))
    parts = (_shifted(whole, *own) for own in zip(tiles, _shifts(tiles), strict=True))
    found = Placed._make(map(np.concatenate, zip(*parts, strict=True)))
    by_event, by_row = found.events.argsort(), found.rows.argsort()
    first_row = Placed._fields.index("rows")
    found = Placed._make(v[by_event if k < first_row else by_row] for k, v in enumerate(found))
    # A tile takes the model and the smooth terms as known. The sample knows their error.
    nearest = KDTree(cartesian_km(_as_sources(sample.sources).points)).query(positions)[1]
    values, axes = np.linalg.eigh(sample.absolute - sample.relative)
    shared = ((axes * values.clip(0)[:, None]) @ axes.transpose(0, 2, 1))[nearest]
    free = whole.cluster.free
    return found._replace(absolute=found.relative + shared * free[:, :, None] * free[:, None])


def _refine_tile(knowledge: Knowledge, job: tuple[Group, Indices]) -> _Tile:
    group, core = job
    found = _last(refine_group(group, knowledge, None, learns=False))
    in_core, cluster = np.isin(group.events, core), group.cluster
    return _Tile(
        core=_placed(found, errors_of(found, found.covariance()), np.flatnonzero(in_core)),
        rim=group.events[~in_core],
        rim_sources=_as_rows(found.sources)[~in_core],
        slopes=np.column_stack([cluster.per_term(column) for column in found.design.T])
        / np.maximum(cluster.per_term(np.ones(len(cluster.term))), 1)[:, None],
        is_held=np.count_nonzero(~cluster.free[in_core], axis=0) > 0,
    )


def _shifts(tiles: list[_Tile]) -> Floats:
    """(tile, 4): the moves that best bring each rim on to the cores that own its events.

    A tile knows its shape far better than its place, which trades against its terms.
    """
    events, sources = map(np.concatenate, zip(*(tile.core[:2] for tile in tiles), strict=True))
    order = events.argsort()
    owner = np.arange(len(tiles)).repeat([len(tile.core.events) for tile in tiles])[order]
    ends, gaps, counts = [], [], []
    for number, tile in enumerate(tiles):
        moves = _moves(_as_sources(tile.rim_sources), _as_sources(sources[order[tile.rim]]))
        for other in np.unique(owner[tile.rim]).tolist():
            ends.append((number, other))
            gaps.append(np.median(shared := moves[owner[tile.rim] == other], axis=0))
            counts.append(len(shared))
    if not ends:
        return np.zeros((len(tiles), 4))
    # Each gap counts once for each shared event, and each tile's own place counts once.
    graph, weights = Graph(np.array(ends), len(tiles)), np.array(counts, float)
    stays = np.where([tile.is_held for tile in tiles], _HELD_WEIGHT, 1.0)
    axes = zip(np.transpose(gaps), stays.T, strict=True)
    return np.column_stack([graph.fit(gap, weights, own) for gap, own in axes])


def _shifted(whole: Group, tile: _Tile, shift: Floats) -> Placed:
    """Its terms make up for the move, so its residuals stay."""
    core, cluster = tile.core, whole.cluster
    moved = _moved(whole, _as_sources(core.sources), core.events, shift)
    later_s = (tile.slopes @ shift)[cluster.term[core.rows]]
    return core._replace(sources=_as_rows(moved), correction_s=core.correction_s - later_s)


def _as_rows(sources: Sources) -> Floats:
    points, time_s = sources
    return np.column_stack([points.latitude, points.longitude, points.depth_km, time_s])


def _as_sources(rows: Floats) -> Sources:
    return Sources(Points.at(*rows.T[:3].copy()), rows[:, 3])


def _moves(before: Sources, after: Sources) -> Floats:
    return np.column_stack([before.points.offsets_to(after.points), after.time_s - before.time_s])


def _moved(whole: Group, sources: Sources, events: Indices, steps: Floats) -> Sources:
    """As far as these events' limits allow."""
    moved = sources.moved(steps * whole.cluster.free[events])
    depth_km = moved.points.depth_km.clip(*whole.cluster.depth_range_km[events].T)
    return Sources(Points(moved.points.normal, depth_km), moved.time_s)


def _last(rounds: Iterable[Refined]) -> Refined:
    """Each holds large equations, so the others are not kept."""
    return deque(rounds, maxlen=1).pop()


def _placed(found: Refined, errors: Errors, events: Indices) -> Placed:
    group = found.group
    rows = np.flatnonzero(np.isin(group.cluster.event, events))
    return Placed(
        events=group.events[events],
        sources=_as_rows(found.sources)[events],
        absolute=errors.absolute[events],
        relative=errors.relative[events],
        own=errors.own[events],
        converged=found.converged[events],
        rows=group.rows[rows],
        correction_s=found.correction_s[rows],
        residual_s=found.residual_s[rows],
        sigma_s=found.sigma_s[rows],
        trust=found.trust[rows],
    )


def _cells(positions: Floats, count: int) -> list[Indices]:
    """So many compact sets of events, of nearly equal size."""

    def halves(events: Indices, count: int) -> Iterator[Indices]:
        if count == 1:
            yield np.sort(events)
            return
        offsets = positions[events] - positions[events].mean(axis=0)
        order = events[
            (offsets @ np.linalg.eigh(offsets.T @ offsets)[1][:, -1]).argsort(kind="stable")
        ]
        cut = len(events) * (count // 2) // count
        yield from halves(order[:cut], count // 2)
        yield from halves(order[cut:], count - count // 2)

    return list(halves(np.arange(len(positions)), count))


def _sample_size(whole: Group) -> int:
    count = len(whole.events)
    size = max(int(_CORRELATED_SHARE * count), _LEAST_SAMPLE)
    is_enough = whole.partners.nnz and size <= _MOST_SAMPLED * count
    return min(size if is_enough else count, MOST_TOGETHER)


def _sample(whole: Group, size: int) -> Group:
    """Events from all over the catalogue, and those that are held.

    Some bring the partner with which they have most differential times. Without such pairs,
    nothing could be learned of the noise of correlation, or of the finest path terms.
    """
    if len(whole.events) <= size:
        return whole
    cluster, room = whole.cluster, int(_PARTNER_SHARE * size) if whole.partners.nnz else 0
    worth = cluster.per_event(cluster.single_trust / cluster.single_sigma_s)
    cells = _cells(cartesian_km(whole.start.points), size - room)
    best = np.array([cell[worth[cell].argmax()] for cell in cells])
    paired = best[np.diff(whole.partners.indptr)[best] > 0]
    hosts = paired[np.linspace(0, len(paired), min(room, len(paired)), endpoint=False, dtype=int)]
    partners = np.ravel(whole.partners[hosts].argmax(axis=1)) if len(hosts) else hosts
    is_held = (cluster.free != cluster.free.any(axis=0)).any(axis=1)
    held = np.flatnonzero(is_held & ~cluster.free[:, 0])[: size // 2]
    return whole.part(np.unique(np.concatenate([best, partners, held])))


def _rim(tree: KDTree, core: Indices) -> Indices:
    """The other events that are nearest to some of these."""
    apart, others = (own.ravel() for own in tree.query(tree.data[core], min(_RIM_EVENTS, tree.n)))
    order = apart.argsort(kind="stable")
    others = others[order][~np.isin(others[order], core)]
    return np.asarray(others[np.sort(np.unique(others, return_index=True)[1])[:_RIM_EVENTS]])


def _following(whole: Group, found: Refined) -> Sources:
    """The starts, moved as the nearest events of a sample have been."""
    before = found.group.start
    moves = _moves(before, found.sources)
    guides = range(1, min(_GUIDES, len(moves)) + 1)
    nearest = KDTree(cartesian_km(before.points)).query(cartesian_km(whole.start.points), guides)[1]
    steps = np.median(moves[nearest], axis=1)
    steps[found.group.events] = moves
    return _moved(whole, whole.start, whole.events, steps)
