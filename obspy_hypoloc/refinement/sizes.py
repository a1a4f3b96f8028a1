r"""The sizes of the noise and of the terms, by restricted maximum likelihood.

The residuals have a covariance :math:`C`, which is a sum of parts :math:`C_i`: each wave's picking
noise, correlation noise and station terms, and each length of the path terms. With :math:`\alpha`
the weighted residuals that the solution leaves, the likelihood is greatest where

.. math:: \alpha^T C_i \alpha = \operatorname{E}(\alpha^T C_i \alpha)

The right side is found by solving for simulated residuals. Newton's steps in the logarithms of the
variances use the average information, which takes one more solution for each part, and are bounded.

Some stations are noisier than others, so the noise of each path has a factor of its own. The same
condition gives it, and it is drawn towards 1 by as much as the paths prove to be alike.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.optimize import lsq_linear, minimize_scalar

from obspy_hypoloc._util.arrays import Floats, Indices, Mask
from obspy_hypoloc.observations.network import scale_of
from obspy_hypoloc.observations.path_terms import Field, correlations
from obspy_hypoloc.observations.sigmas import error_share
from obspy_hypoloc.refinement.equations import UNLINKED, Equations, Layout, Terms

# The lengths of the path terms, as shares of that of the typical ray.
_LENGTH_SHARES = np.array([1 / 1.5, 1 / 6, 1 / 24, 1 / 96])
# Before the data speak: path terms of P are this share of the time that P takes to cross their
# length, and those of S are so many times as large.
_USUAL_SHARE, _P_SPEED_KM_S, _USUAL_S_FACTOR = 0.025, 6.0, 1.9
# An event's waveforms make all its correlation times at a station wrong by about this much.
_USUAL_WAVEFORM_S = 0.002
# Each variance may differ from the usual one by a factor whose logarithm has this deviation,
_PRIOR_SIGMA = 2.5
# and changes by at most this in one step.
_LARGEST_STEP = 1.5
_SIMULATIONS = 4
#: Of Student's t. Real picks have tails about this heavy.
FREEDOM = 4.0
# The logarithms of the paths' own factors have at most this variance. They take this share of
# Newton's step, because the robust weights follow a round later.
_MOST_SPREAD, _FACTOR_STEP_SHARE = 4.0, 0.5

# The places of the parts among the logarithms. The first four have one for P and one for S.
_PICKS, _CORRELATION, _WAVEFORM, _STATION, _S_FACTOR, _PATHS = 0, 2, 4, 6, 8, 9


@dataclass(frozen=True, eq=False)
class Sizes:
    """Each variance, as the logarithm of its ratio to the usual one."""

    ray_km: float
    logs: Floats
    #: (2, path of the catalogue): for the noise of its picks, and of its correlation times.
    path_logs: Floats
    #: The last step of each, and the share of Newton's that it takes, which falls if it turns back.
    last_step: Floats | float = 0.0
    share: Floats | float = 1.0

    @classmethod
    def usual(cls, ray_km: float, path_count: int) -> Sizes:
        """For rays of about this length."""
        return cls(ray_km, np.zeros(_PATHS + len(_LENGTH_SHARES)), np.zeros((2, path_count)))

    @property
    def time_share(self) -> float:
        """Of the times that suit a regional network, which is at least three rays wide."""
        return error_share(scale_of(3 * self.ray_km))

    @cached_property
    def field(self) -> Field:
        lengths_km = self.ray_km * _LENGTH_SHARES
        usual = (_USUAL_SHARE * lengths_km / _P_SPEED_KM_S) ** 2
        return Field(lengths_km, usual * np.exp(self.logs[_PATHS:]))

    def path_scale(self, is_s: Mask) -> Floats:
        """On the path terms of P."""
        return np.where(is_s, _USUAL_S_FACTOR * np.exp(self.logs[_S_FACTOR] / 2), 1.0)

    def station_s(self, usual_s: Floats, is_s: Mask) -> Floats:
        return usual_s * np.exp(self.logs[_STATION + is_s] / 2)

    def noise(self, layout: Layout, path: Indices, usual_s: Floats, is_s: Mask) -> Floats:
        """(row, part): the variances of the picks, of the correlation and of the waveforms."""
        parts, rows = np.zeros((len(usual_s), _STATION)), np.arange(len(usual_s))
        is_linked = layout.link != UNLINKED
        parts[rows, np.where(is_linked, _CORRELATION, _PICKS) + is_s] = usual_s**2
        parts[rows, _WAVEFORM + is_s] = is_linked * (_USUAL_WAVEFORM_S * self.time_share) ** 2
        return parts * np.exp(self.logs[:_STATION] + self.path_logs[1 * is_linked, path, None])

    def improved(self, parts: Parts, equations: Equations, pulls: Floats) -> Sizes:
        """One step nearer the likeliest, from the `pulls` of a solution."""
        simulated = equations.solve(parts.simulated(equations)).pulls.T
        expected = np.mean([own @ parts.times(own) for own in simulated], axis=0)
        directions = parts.times(pulls)
        information = directions.T @ equations.solve(directions).pulls / 2
        # Near the answer this is the slope. Far from it, it gives the step ln(found / expected).
        found, expected = (np.maximum(own, 0) + 1e-9 for own in (pulls @ directions, expected))
        slope = found * np.log(found / expected) / 2 - self.logs / _PRIOR_SIGMA**2
        # The parts trade against each other, so one whose step is cut must not move the rest.
        root = np.linalg.cholesky(information + np.eye(len(slope)) / _PRIOR_SIGMA**2)
        limits = (-_LARGEST_STEP, _LARGEST_STEP)
        step = lsq_linear(root.T, np.linalg.solve(root, slope), limits, method="bvls").x
        share = np.where(step * self.last_step < 0, self.share / 2, np.minimum(1.3 * self.share, 1))
        step = share * step
        path_logs = self._improved_paths(parts, pulls**2, np.mean(simulated**2, axis=0))
        return Sizes(self.ray_km, self.logs + step, path_logs, step, share)

    def _improved_paths(self, parts: Parts, found: Floats, expected: Floats) -> Floats:
        """From the squares of each row's pull."""
        is_linked, noise = parts.layout.link != UNLINKED, parts.noise.sum(axis=1)
        found, expected = found * noise, expected * noise
        # What the paths of one wave share is left to the size of that wave's noise.
        kind = 2 * is_linked + parts.is_s[parts.layout.path]
        found *= (np.bincount(kind, expected) / np.bincount(kind, found).clip(1e-30))[kind]
        sums = np.zeros((2, *self.path_logs.shape))
        for total, own in zip(sums, (found, expected), strict=True):
            np.add.at(total, (1 * is_linked, parts.path), own)
        likeliest = np.array(list(map(_likeliest_factors, self.path_logs, *sums)))
        return self.path_logs + _FACTOR_STEP_SHARE * (likeliest - self.path_logs)


def _likeliest_factors(logs: Floats, found: Floats, expected: Floats) -> Floats:
    """Their logarithms are Gaussian about 0, with the spread that best explains them."""
    information = expected * FREEDOM / (FREEDOM + 3) / 2 + 1e-9
    alone = logs + ((found - expected) / 2 / information).clip(-_LARGEST_STEP, _LARGEST_STEP)

    def misfit(spread: float) -> float:
        variance = spread + 1 / information
        return float(np.sum(np.log(variance) + alone**2 / variance))

    spread = minimize_scalar(misfit, bounds=(0, _MOST_SPREAD), method="bounded").x
    return np.asarray(alone * spread / (spread + 1 / information))


@dataclass(frozen=True, eq=False)
class Parts:
    """Of the covariance of one group's residuals."""

    layout: Layout
    #: Of each row, among those of the catalogue.
    path: Indices
    #: (row, part), under the rows' robust weights; and each row's whole noise.
    noise: Floats
    variance: Floats
    terms: Terms
    field: Field
    positions_km: Floats
    #: Of each path.
    is_s: Mask

    def times(self, pulls: Floats) -> Floats:
        """(row, part): each part of the covariance, times a vector."""
        layout, rows = self.layout, (self.layout.path, self.layout.event)
        table = np.zeros((layout.path_count, layout.event_count))
        np.add.at(table, rows, pulls)
        stations = (self.terms.station_s**2 * table.sum(axis=1))[layout.path]
        table *= self.terms.scale[:, None] ** 2
        paths, is_s = (
            np.array([(table @ own)[rows] for own in self._by_length]),
            self.is_s[layout.path],
        )
        by_wave = (stations * ~is_s, stations * is_s, paths.sum(axis=0) * is_s)
        return np.column_stack([self.noise * pulls[:, None], *by_wave, *paths])

    @cached_property
    def _by_length(self) -> Floats:
        alike = correlations(self.field.lengths_km, self.positions_km, self.positions_km)
        return alike * self.field.variances[:, None, None]

    def simulated(self, equations: Equations) -> Floats:
        """Columns of residuals that have this covariance. They are the same in every run."""
        # Random signs have the same mean square as Gaussian numbers, but with no scatter.
        draw = partial(np.random.default_rng(0).choice, (-1.0, 1.0))
        layout, terms = self.layout, self.terms
        found = np.sqrt(self.variance)[:, None] * draw((len(self.variance), _SIMULATIONS))
        # A damped model absorbs less. Drawn at its full size, it would shrink every other part.
        changes = equations.model_sigma * draw((equations.by_model.shape[1], _SIMULATIONS))
        found += equations.by_model @ changes
        found += (terms.station_s[:, None] * draw((layout.path_count, _SIMULATIONS)))[layout.path]
        for column in found.T:
            paths = draw((terms.basis.shape[1], layout.path_count)) * terms.scale
            column += (terms.basis @ paths)[layout.event, layout.path]
        return found
