"""The errors of refined events: those of the posterior, and what no time can reveal.

The posterior takes the terms of different paths as independent. Real rock delays rays in like
directions alike, and the part of that which looks like a move of the source leaves no trace. It is
taken to be as large as if the terms were those of only a few independent rays.

The constants were chosen on synthetic clusters.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from obspy_hypoloc._util.arrays import Floats
from obspy_hypoloc.observations.path_terms import cartesian_km, matern
from obspy_hypoloc.refinement.iteration import Refined
from obspy_hypoloc.refinement.sizes import FREEDOM
from obspy_hypoloc.uncertainty.influence import products

# Under Student's t, the variance of an estimate is this many times what its weights say.
_TAIL_FACTOR = (FREEDOM + 3) / (FREEDOM + 1)
# So many independent rays would move an event as its terms do: as a whole, and from its neighbours.
_ABSOLUTE_RAYS, _RELATIVE_RAYS = 15.0, 6.0
# Linear theory gives half the variance of a separation for an event with so few rays.
_FEW_RAYS = 11.0
# With fewer rays than this, the events absorb so much of the path terms that their estimated size
# explains under half of the cluster's distortion. It was not tested with under half as many.
_BLIND_RAYS = 30.0
# An event's neighbours lie within this share of the rays' length. There are always so many.
_NEIGHBOUR_SHARE, _LEAST_NEIGHBOURS = 1 / 15, 5


class Errors(NamedTuple):
    """Covariances, as (event, 4, 4)."""

    absolute: Floats
    #: From the event's neighbours. The sum for two of them is that of their separation.
    relative: Floats
    #: Were the model and all the terms known.
    own: Floats


def errors_of(found: Refined, posterior: Floats) -> Errors:
    """From the covariance that the `Equations` give."""
    group, layout, field = found.group, found.group.layout, found.knowledge.sizes.field
    count, free = layout.event_count, group.cluster.free
    blocks = _TAIL_FACTOR * posterior[: 4 * count, : 4 * count].reshape(count, 4, count, 4)
    alone = np.einsum("eaeb->eab", blocks)
    shares, apart_km = _neighbours(found, np.einsum("eaa->e", alone[:, :3, :3]))
    with_others = np.tensordot(shares, blocks, 1)  # (event, 4, event, 4)
    cross, among = (
        np.einsum("eaeb->eab", with_others),
        np.einsum("eakb,ek->eab", with_others, shares),
    )
    relative = (alone - cross - cross.transpose(0, 2, 1) + among) * free[:, :, None] * free[:, None]

    scale = found.terms.scale[layout.path]
    whole = found.terms.station_s[layout.path] ** 2 + scale**2 * field.variances.sum()
    differing = np.einsum(
        "l,ek,lek->e",
        field.variances,
        shares,
        1 - matern(apart_km / field.lengths_km[:, None, None]),
    )
    rays = np.zeros(len(scale))
    rays[layout.ray_rows] = 1
    counts = group.cluster.per_event(rays)[:, None, None]
    unseen = _covariances(found, rays / whole) * counts / _ABSOLUTE_RAYS
    nearby = (
        _covariances(found, rays / scale**2) * counts * differing[:, None, None] / _RELATIVE_RAYS
    )
    own = _covariances(found, found.trust / found.sigma_s**2)
    relative *= 1 + (_FEW_RAYS / counts.clip(_FEW_RAYS * 2 / 3)) ** 2
    nearby *= 1 + (_BLIND_RAYS / counts.clip(_BLIND_RAYS / 2)) ** 2
    return Errors(absolute=alone + unseen, relative=relative + nearby, own=own)


def _neighbours(found: Refined, variances: Floats) -> tuple[Floats, Floats]:
    """(event, event): weights that add up to 1 and favour the well located, and distances."""
    positions = cartesian_km(found.sources.points)
    apart_km = np.linalg.norm(positions[:, None] - positions, axis=2)
    enough_km = KDTree(positions).query(positions, [min(_LEAST_NEIGHBOURS + 1, len(positions))])[0]
    is_near = (
        apart_km <= np.maximum(enough_km, _NEIGHBOUR_SHARE * found.knowledge.sizes.ray_km) + 1e-9
    )
    np.fill_diagonal(is_near, False)
    weights = is_near / (variances + np.median(variances) + 1e-12)
    return weights / weights.sum(axis=1, keepdims=True).clip(1e-300), apart_km


def _covariances(found: Refined, weights: Floats) -> Floats:
    """Of each event on its own, under these weights."""
    cluster = found.group.cluster
    normal = products(cluster.starts, found.design * weights[:, None], found.design)
    solved = cluster.free[:, :, None] & cluster.free[:, None]
    floor = 1e-9 * np.einsum("eaa->e", normal)[:, None, None] + 1e-12
    return np.asarray(
        np.linalg.inv(np.where(solved, normal + floor * np.eye(4), np.eye(4))) * solved
    )
