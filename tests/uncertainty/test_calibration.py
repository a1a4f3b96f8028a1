"""The default uncertainties allow for model errors that rays share."""

import heterogeneous
import numpy as np
import obspy
import pytest
import real_data
from geometries import SURROUNDING, surrounded_event
from synthetic import (
    CRUST,
    HALF_SPACE,
    T0,
    ellipsoid_matrix,
    event_at,
    inside_ellipsoid,
    needs_shared,
    network,
    source_at,
    spiral,
)

import obspy_hypoloc as hl
from obspy_hypoloc.grids import read_scatter
from obspy_hypoloc.uncertainty import model_errors
from obspy_hypoloc.uncertainty.influence import BASIS_ORDER, Influence

SOURCE = source_at(3, -2, 9)


def off_the_model(rng, fraction, error_s=0.0, stated=None):
    event = event_at(
        source_at(*rng.uniform(-15, 15, 2), rng.uniform(4, 14)), SURROUNDING, CRUST, error=stated
    )
    for pick in event.picks:
        pick.time += (pick.time - T0) * rng.normal(0, fraction) + rng.normal(0, error_s)
    return event


@pytest.mark.slow
def test_coverage_through_random_rock():
    """The accuracy benchmark has 1,000 media for each scenario. These 60 serve them all."""
    media = [heterogeneous.random_medium(seed) for seed in range(20_000, 20_060)]
    default, stated, errors = [], [], {0: [], 0.1: []}
    for kind in heterogeneous.NETWORKS:
        for share in errors:
            *inputs, truth = heterogeneous.catalogue(media, kind, share, 2)
            error, inside, _ = heterogeneous.score(
                hl.locate_table(*inputs, heterogeneous.MODEL, workers=1), truth
            )
            default.append(inside)
            errors[share].append(error)
        located = hl.locate_table(*inputs, heterogeneous.MODEL, workers=1, uncertainty="stated")
        stated.append(heterogeneous.score(located, truth)[1])
    assert np.mean(default) >= 0.9  # The model is right, and the errors allow for a wrong one.
    assert np.mean(stated) < 0.75
    assert (np.median(errors[0.1], axis=1) <= 1.3 * np.median(errors[0], axis=1)).all()


@needs_shared
def test_the_nevada_explosions_lie_in_ellipses_that_are_not_too_large(tmp_path):
    radii = real_data.against_truth(tmp_path, "nevada", "--fixed-depth=0")[2]
    assert np.mean(radii <= 1) >= 0.8
    assert np.percentile(radii, 90) >= 0.5


@pytest.mark.parametrize("misfit", ["jeffreys", "tarantola-valette"])
def test_propagation_agrees_with_dense_matrices(misfit):
    event = off_the_model(np.random.default_rng(0), 0.02)
    event.picks[5].time += 3
    solution = hl.solve(event, SURROUNDING, CRUST, misfit=misfit).solution
    fits, rays = Influence.of([solution]), solution.fit.rays
    size, sigma, picks = np.linspace(0.3, 1, len(event.picks)), fits.sigma_s, fits.picks

    heading = rays.gradient / np.linalg.norm(rays.gradient, axis=1, keepdims=True)
    length = np.hypot(rays.distance_km, solution.source.depth_km - picks["depth_km"])
    u, smooth = heading * np.sqrt(length / 16)[:, None], size * 1.45 * 60 / np.hypot(60, length)
    waves = np.where(picks["is_s_wave"][:, None] == picks["is_s_wave"], 1, 0.75)
    paths = 0.9 * np.exp(-np.linalg.norm(u[:, None] - u, axis=2)) + 0.1 * np.eye(len(u))
    true = waves * (
        np.outer(size, size) * paths + np.outer(smooth, smooth) * (1 + heading @ heading.T) / 2
    )
    design = np.column_stack([rays.gradient, np.ones(len(u))])[:, BASIS_ORDER] / sigma[:, None]
    precision, _ = solution.surface.objective.weigh(fits.residuals, np.eye(len(u)), False)
    weights = precision * np.outer(sigma, sigma)
    solver = np.linalg.solve(design.T @ weights @ design, design.T @ weights)
    leaves = np.eye(len(u)) - design @ solver

    found, _ = model_errors.shared(fits, size)
    basis = np.linalg.lstsq(design, fits.design, rcond=None)[0]
    assert basis @ found.covariance[0] @ basis.T == pytest.approx(
        solver @ true @ solver.T, rel=1e-3, abs=1e-6
    )
    assert found.residual_variance == pytest.approx(np.diag(leaves @ true @ leaves.T), rel=1e-3)


def test_without_model_error_there_is_nothing_to_calibrate():
    _, *inputs = surrounded_event(np.random.default_rng(0))
    for options in ({}, {"fixed_depth_km": 8}, {"fixed_time": T0}, {"fixed_epicentre": (46, 8)}):
        options |= {"misfit": "gaussian", "model_error_s": 0}
        stated, calibrated = (
            hl.solve(*inputs, uncertainty=u, **options).covariance for u in ("stated", "calibrated")
        )
        assert calibrated == pytest.approx(stated, rel=1e-4, abs=1e-10)


def test_a_constant_model_error_is_taken_as_it_stands():
    _, *inputs = surrounded_event(np.random.default_rng(0))
    for model_error_s in (0.1, {"P": 0.1, "S": 0.2}):
        location = hl.solve(*inputs, method="geiger", model_error_s=model_error_s)
        assert location.covariance == pytest.approx(location.solution.covariance)


def test_the_size_follows_the_residuals_but_not_a_blunder():
    def radius(fraction, blunder_s=0):
        event = off_the_model(np.random.default_rng(3), fraction)
        event.picks[7].time += blunder_s
        return np.linalg.det(ellipsoid_matrix(hl.locate(event, SURROUNDING, CRUST))) ** (1 / 6)

    assert 1.5 * radius(0.005) < radius(0.02) < radius(0.05) / 1.5
    assert radius(0.02, 30) == pytest.approx(radius(0.02), rel=0.15)


@pytest.mark.slow
def test_picks_that_are_far_noisier_than_the_defaults_are_not_taken_for_blunders():
    rng, stations = np.random.default_rng(6), network(spiral(10, 15))
    events = [event_at(SOURCE, stations, error=0.4, rng=rng) for _ in range(100)]
    for pick in (pick for event in events for pick in event.picks):
        pick.time_errors.uncertainty = None
    inside = [inside_ellipsoid(hl.locate(event, stations, HALF_SPACE), SOURCE) for event in events]
    assert np.mean(inside) >= 0.85


def test_a_region_does_not_depend_on_the_origins_confidence():
    _, *inputs = surrounded_event(np.random.default_rng(0))
    low, high = (hl.solve(*inputs, confidence=c).region(confidence=95).volume for c in (50, 99))
    assert low == high


def test_stations_side_by_side_do_not_average_the_models_error_away():
    def growth(uncertainty):
        sizes = []
        for copies in (1, 9):
            stations = network([(x + 0.05 * k, y) for x, y, _ in spiral(8) for k in range(copies)])
            event = event_at(SOURCE, stations, error=0.01)
            for pick in event.picks:
                pick.time += 0.1 * np.sin(2 * (int(pick.waveform_id.station_code[1:]) // copies))
            sizes.append(
                hl.locate(
                    event, stations, HALF_SPACE, uncertainty=uncertainty
                ).origin_uncertainty.horizontal_uncertainty
            )
        return sizes[1] / sizes[0]

    assert growth("stated") == pytest.approx(1 / 3, abs=0.04)
    assert growth("calibrated") > 0.75


def test_regions_and_grids_are_as_wide_as_the_ellipsoid(tmp_path):
    location = hl.solve(off_the_model(np.random.default_rng(3), 0.04), SURROUNDING, CRUST)
    assert np.trace(location.covariance) > 3 * np.trace(location.solution.covariance)
    volume = 4 / 3 * np.pi * np.sqrt(np.linalg.det(ellipsoid_matrix(location.origin)))
    assert location.region().volume ** (1 / 3) == pytest.approx(volume ** (1 / 3), rel=0.2)
    samples = read_scatter(f"{location.write_grids(tmp_path)}.loc.scat")[:, :3]
    assert np.linalg.det(np.cov(samples.T)) ** (1 / 6) == pytest.approx(
        np.linalg.det(location.covariance[:3, :3]) ** (1 / 6), rel=0.2
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fraction", "error_s", "stated"), [(0.04, 0.05, 0.05), (0.0, 0.15, None), (0.0, 0.8, None)]
)
def test_errors_are_estimated_from_the_residuals(fraction, error_s, stated):
    rng = np.random.default_rng(5)
    catalog = obspy.Catalog([off_the_model(rng, fraction, error_s, stated) for _ in range(80)])
    for event in catalog:
        event.picks[rng.integers(24)].time += rng.uniform(2, 20)
    estimate = hl.estimate_errors(catalog, SURROUNDING, CRUST, workers=1)
    assert estimate.picks == {"P": 960, "S": 960} and not catalog[0].origins
    assert bool(estimate.pick_error_s) == (stated is None)
    for wave, rule in estimate.model_error_s.items():
        for time_s in (4, 8):
            found = np.hypot(
                stated or estimate.pick_error_s[wave],
                np.clip(rule.fraction * time_s, rule.min_s, rule.max_s),
            )
            assert found == pytest.approx(np.hypot(error_s, fraction * time_s), rel=0.2)
    assert (
        hl.relocate(catalog[:3], SURROUNDING, CRUST, workers=1, **estimate.options).failures == []
    )


def test_too_few_residuals_and_unknown_waves_are_refused():
    event = event_at(SOURCE, SURROUNDING, CRUST)
    for events in ([], [event]):
        with pytest.raises(hl.LocationError, match="cannot be estimated"):
            hl.estimate_errors(obspy.Catalog(events), SURROUNDING, CRUST)
    with pytest.raises(hl.LocationError, match="no origin"):
        hl.estimate_errors(obspy.Catalog([event]), SURROUNDING, CRUST, hold="depth")
    with pytest.raises(hl.SettingsError, match="wave"):
        hl.locate(event, SURROUNDING, CRUST, pick_error_s={"Pn": 0.1})
    with pytest.raises(hl.SettingsError, match="model error"):
        hl.locate(event, SURROUNDING, CRUST, model_error_s={"S": -1})
