import itertools
from dataclasses import replace

import numpy as np
import pytest
from synthetic import CRUST, HALF_SPACE, T0, error_km, event_at, network, source_at, spiral

import obspy_hypoloc as hl
from obspy_hypoloc.methods.sambridge_kennett import Lattice, Minimum, golden_section
from obspy_hypoloc.solver.problem import Problem

STATIONS, SOURCE = network(spiral(10, 60)), source_at(4, -7, 9)
PUBLISHED = hl.SambridgeKennett(spacing_km=1, as_published=True)
PAPERS_MISFIT = hl.Jeffreys(0.005, 0.3, 0)


@pytest.mark.parametrize("best", [0.3, -25.0, 140.0])
def test_golden_section_expands_its_bracket_and_shrinks_by_the_golden_ratio(best):
    tried = []

    def minimum_at(time):
        tried.append(time)
        return Minimum(abs(time - best), time, np.zeros(3))

    found, converged = golden_section(minimum_at, 0, 1, tolerance_s=1e-3)
    assert converged and found.time_s == pytest.approx(best, abs=1e-3)
    assert tried[:4] == pytest.approx([0, 1, 0.381966, 0.618034], abs=1e-6)
    gaps = [np.abs(np.subtract(tried[:k], tried[k])).min() for k in range(-10, 0)]
    assert np.divide(gaps[1:], gaps[:-1]) == pytest.approx(0.618034, abs=1e-4)
    assert len(tried) < 42


def test_two_distant_minima_of_equal_cost_do_not_converge():
    def minimum_at(time):
        return Minimum(abs(time - 0.3), time, np.array([0, 0, 9 * (time > 0.3)]))

    assert not golden_section(minimum_at, 0, 1, tolerance_s=0.1)[1]


@pytest.mark.slow
@pytest.mark.parametrize("misfit", ["gaussian", "jeffreys", "l1", "edt", "tarantola-valette"])
@pytest.mark.parametrize(
    "bounds",
    [
        {"latitude": (46.4, 46.5), "longitude": (7.2, 7.3)},
        {"depth_km": (60, 70)},
        {"time_s": (-40, -39)},
        {"latitude": (45.2, 45.3), "longitude": (8.9, 9), "depth_km": (40, 41), "time_s": (8, 9)},
    ],
    ids=["epicentre", "depth", "time", "all"],
)
def test_it_converges_from_misplaced_bounds(misfit, bounds):
    method = hl.SambridgeKennett(**bounds)
    location = hl.solve(
        event_at(SOURCE, STATIONS, CRUST), STATIONS, CRUST, method=method, misfit=misfit
    )
    assert error_km(location.origin, SOURCE) < 0.02
    assert location.solution.converged


def test_each_lattice_time_is_computed_once(monkeypatch):
    computed, position = [], Lattice.position
    times = Lattice.times

    def spying_times(lattice, nodes):
        with monkeypatch.context() as patch:
            patch.setattr(
                Lattice, "position", lambda s, n: computed.extend(map(tuple, n)) or position(s, n)
            )
            return times(lattice, nodes)

    monkeypatch.setattr(Lattice, "times", spying_times)
    event = event_at(SOURCE, STATIONS, CRUST, "P")
    report = hl.solve(event, STATIONS, CRUST, method="sambridge-kennett").solution.lattice
    assert (
        len(computed) == len(set(computed)) == report.nodes_visited < report.nodes_within_bounds / 3
    )


def test_the_lattice_scales_with_the_network():
    def spacing(radius):
        stations = network(spiral(10, radius))
        event = event_at(source_at(0.1 * radius, 0, 0.2 * radius), stations, error=radius / 500)
        return hl.solve(
            event, stations, HALF_SPACE, method="sambridge-kennett", model_error_s=0
        ).solution.lattice.spacing_km

    assert spacing(100) / spacing(1) == pytest.approx(100, rel=0.3)


def test_bad_bounds_are_refused():
    bad = {"latitude": (1, 2), "depth_km": (5, 1), "time_s": 3, "spacing_km": 0, "as_published": 1}
    for name, value in bad.items():
        with pytest.raises(hl.SettingsError):
            hl.SambridgeKennett(**{name: value})


@pytest.mark.parametrize("misfit", ["gaussian", PAPERS_MISFIT, "tarantola-valette", "edt"])
def test_the_published_search_finds_a_source_between_its_nodes(misfit):
    event = event_at(source := source_at(4.3, -7.4, 9.5), STATIONS, error=0.1)
    location = hl.solve(
        event, STATIONS, HALF_SPACE, method=PUBLISHED, misfit=misfit, model_error_s=0
    )
    # Every node is at least 0.5 km away.
    assert error_km(location.origin, source) < 0.2 and abs(location.origin.time - T0) < 0.03
    assert location.solution.converged and location.solution.posterior is None


@pytest.mark.parametrize("seed", range(3))
def test_the_published_search_finds_the_minimum_that_brute_force_does(seed):
    event = event_at(SOURCE, STATIONS, error=0.1, rng=np.random.default_rng(seed))
    sensors = np.repeat(spiral(10, 60), 2, axis=0)
    grid = np.add((4, -7, 9), list(itertools.product(np.arange(-1.5, 1.5, 0.05), repeat=3)))
    times = np.linalg.norm(grid[:, None] - sensors, axis=2) / np.tile([6, 3.5], 10)
    best = grid[np.var([pick.time - T0 for pick in event.picks] - times, axis=1).argmin()]
    options = {"method": PUBLISHED, "misfit": "gaussian", "model_error_s": 0}
    assert error_km(hl.locate(event, STATIONS, HALF_SPACE, **options), source_at(*best)) < 0.1


@pytest.mark.parametrize(
    "bounds",
    [
        {"latitude": (46.1, 46.15), "longitude": (7.7, 7.75)},
        {"depth_km": (30, 35)},
        {"time_s": (-12, -11)},
        {"time_s": (-1, -1)},
    ],
)
def test_the_published_search_tracks_a_minimum_outside_its_bounds(bounds):
    options = {"method": replace(PUBLISHED, **bounds), "misfit": "gaussian"}
    origin = hl.locate(event_at(SOURCE, STATIONS), STATIONS, HALF_SPACE, **options)
    assert error_km(origin, SOURCE) < 0.2


def test_the_published_search_takes_the_papers_steps_and_no_derivatives(monkeypatch):
    event = event_at(SOURCE, STATIONS, error=0.1)
    traced, trace = [], Problem.trace
    monkeypatch.setattr(Problem, "trace", lambda p, at: traced.append(at[:3]) or trace(p, at))
    method = replace(PUBLISHED, time_s=(-3, -1))
    solution = hl.solve(event, STATIONS, HALF_SPACE, method=method, misfit="gaussian").solution
    assert set(traced) == {solution.source[:3]}
    times = np.array([step.source.time_s for step in solution.history])
    # The middle, the two ends and the two golden sections. Then 2 s shrinks to 0.1 s in 7 steps.
    assert times[:5] - times[1] == pytest.approx([1, 0, 2, 0.763932, 1.236068])
    assert len(times) == 5 + 7


@pytest.mark.parametrize(
    "fixed", [{"fixed_depth_km": 9}, {"fixed_epicentre": SOURCE[:2]}, {"fixed_time": T0}]
)
def test_the_published_search_solves_what_is_not_fixed(fixed):
    options = {"method": PUBLISHED, "misfit": "gaussian", **fixed}
    origin = hl.locate(event_at(SOURCE, STATIONS), STATIONS, HALF_SPACE, **options)
    assert error_km(origin, SOURCE) < 0.05 and abs(origin.time - T0) < 0.01


def test_the_published_search_refuses_too_fine_a_lattice():
    method = replace(PUBLISHED, spacing_km=0.001)
    with pytest.raises(hl.LocationError, match="larger spacing_km"):
        hl.locate(event_at(SOURCE, STATIONS), STATIONS, HALF_SPACE, method=method)


@pytest.mark.parametrize("method", ["sambridge-kennett", PUBLISHED])
def test_the_papers_misfit_tolerates_a_late_pick_only_without_a_model_error(method):
    stations, source = network(spiral(12, 250)), source_at(10, -20, 10)
    event = event_at(source, stations, CRUST, "P", 0.1)
    event.picks[6].time += 5

    def miss(misfit, **options):
        origin = hl.locate(event, stations, CRUST, method=method, misfit=misfit, **options)
        return error_km(origin, source)

    # A pick on the broad Gaussian has a ninth of the weight.
    assert miss(PAPERS_MISFIT, model_error_s=0) < miss("gaussian", model_error_s=0) / 4
    assert miss(PAPERS_MISFIT) == pytest.approx(miss("gaussian"), rel=0.05)
