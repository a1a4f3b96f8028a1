import itertools
from dataclasses import replace

import numpy as np
import pytest
from synthetic import CRUST, HALF_SPACE, T0, event_at, network, source_at, spiral

import obspy_hypoloc as hl
from obspy_hypoloc.methods.arrival_order import arrival_order_zone

STATIONS = network(spiral(12, 80))


def holds(bounds, source):
    return (
        bounds.contains(*source[:2]) and bounds.depth_km[0] <= source.depth_km <= bounds.depth_km[1]
    )


def test_the_zone_is_where_distance_order_matches_arrival_order():
    positions = np.array(spiral(6, 40))[:, :2]
    stations, source = network(positions.tolist()), (6, -9)
    event = event_at(source_at(*source, 5), stations, phases="P", error=1e-4)
    bounds = hl.arrival_order_bounds(event, stations, HALF_SPACE, model_error_s=0)
    grid = np.stack(np.meshgrid(*[np.arange(-40, 40, 0.1)] * 2), -1).reshape(-1, 2)
    order = np.argsort(np.linalg.norm(positions - source, axis=1))
    distances = np.linalg.norm(grid[:, None] - positions[order], axis=2)
    zone = grid[
        np.all([distances[:, a] <= distances[:, b] for a, b in itertools.pairwise(range(6))], 0)
    ]
    corners = np.array(
        [source_at(*corner, 0)[:2] for corner in (zone.min(axis=0), zone.max(axis=0))]
    )
    assert (bounds.constraints, bounds.satisfied, bounds.is_open) == (15, 15, False)
    assert np.array([bounds.latitude, bounds.longitude]) == pytest.approx(corners.T, abs=0.02)


def test_the_published_zone_is_that_of_the_bisectors_in_any_model():
    event = event_at(source_at(6, -9, 5), STATIONS, phases="P", error=1e-4)
    location = hl.solve(event, STATIONS, HALF_SPACE, method="geiger", model_error_s=0)
    problem = location.solution.surface.problem
    zone, other = (
        arrival_order_zone(replace(problem, model=model), as_published=True)
        for model in (HALF_SPACE, hl.LayeredModel([0, 1], [2, 9], vp_vs=1.7))
    )
    assert (zone.rank == other.rank).all() and zone.rank.max() == zone.constraints

    grid = np.stack(np.meshgrid(*[np.arange(-30, 30, 0.1)] * 2), -1).reshape(-1, 2)
    distances = np.linalg.norm(grid[:, None] - zone.station_km, axis=2)
    inside = grid[(np.diff(distances, axis=1) >= 0).all(axis=1)]
    corners = np.array([inside.min(axis=0), inside.max(axis=0)])
    assert np.array([zone.low[:2], zone.high[:2]]) == pytest.approx(corners, abs=1)
    assert zone.low[3] < location.solution.source.time_s < zone.high[3]


def test_only_the_published_bounds_ignore_the_model():
    event = event_at(source_at(6, -9, 5), STATIONS, phases="P", error=0.05)

    def epicentres(model, **options):
        bounds = hl.arrival_order_bounds(event, STATIONS, model, model_error_s=0, **options)
        return bounds.latitude, bounds.longitude

    slow = hl.LayeredModel([0], [0.5])
    assert epicentres(HALF_SPACE, as_published=True) == epicentres(slow, as_published=True)
    assert epicentres(HALF_SPACE) != epicentres(slow)


@pytest.mark.slow
@pytest.mark.parametrize("centre", [(46, 8), (-20, 180), (89.99, 0)])
@pytest.mark.parametrize("phases", ["P", "PS"])
def test_bounds_hold_noisy_sources(centre, phases):
    rng, stations, held = np.random.default_rng(0), network(spiral(12, 80), centre), 0
    for _ in range(30):
        source = source_at(*rng.uniform(-15, 15, 2), rng.uniform(1, 25), centre)
        event = event_at(source, stations, CRUST, phases, 0.1, rng)
        bounds = hl.arrival_order_bounds(event, stations, CRUST)
        held += holds(bounds, source) and bounds.time[0] <= T0 <= bounds.time[1]
        assert bounds.depth_from_s_minus_p == (phases == "PS")
        assert np.ptp(bounds.latitude) < 0.4
    assert held >= 28


def test_larger_errors_widen_the_zone():
    event = event_at(source_at(5, 5, 10), STATIONS, phases="P")
    sharp, fuzzy = (
        hl.arrival_order_bounds(event, STATIONS, HALF_SPACE, pick_error_s=error, model_error_s=0)
        for error in (0.01, 0.5)
    )
    assert fuzzy.latitude[0] < sharp.latitude[0] < sharp.latitude[1] < fuzzy.latitude[1]


def test_s_minus_p_finds_a_deep_source():
    source = source_at(5, 5, 120)
    bounds = hl.arrival_order_bounds(
        event_at(source, STATIONS), STATIONS, HALF_SPACE, model_error_s=0
    )
    assert holds(bounds, source) and np.ptp(bounds.depth_km) < 30


@pytest.mark.parametrize("blunder_s", [-60, -4, 3, 60])
@pytest.mark.parametrize("wrong", [0, 5, 11])
def test_an_inconsistent_pick_is_outvoted(blunder_s, wrong):
    source = source_at(5, 5, 10)
    event = event_at(source, STATIONS, phases="P")
    event.picks[wrong].time += blunder_s
    bounds = hl.arrival_order_bounds(event, STATIONS, HALF_SPACE)
    assert holds(bounds, source) and bounds.ignored == (f"XX.S{wrong}",)


def test_a_source_outside_the_network_has_an_open_zone():
    source = source_at(300, 200, 10)
    bounds = hl.arrival_order_bounds(event_at(source, STATIONS, phases="P"), STATIONS, HALF_SPACE)
    assert bounds.is_open and holds(bounds, source) and not bounds.contains(46, 8)


def test_hundreds_of_stations():
    rng, source = np.random.default_rng(1), source_at(12, -30, 10)
    stations = network(rng.uniform(-150, 150, (400, 2)))
    event = event_at(source, stations, phases="P", error=0.1, rng=rng)
    bounds = hl.arrival_order_bounds(event, stations, HALF_SPACE)
    assert holds(bounds, source) and np.ptp(bounds.latitude) < 0.1
    assert bounds.constraints > 75_000
