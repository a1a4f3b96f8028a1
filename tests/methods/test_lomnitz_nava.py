import matplotlib.pyplot as plt
import numpy as np
import pytest
from obspy import Catalog
from synthetic import (
    HALF_SPACE,
    T0,
    Source,
    distance_km,
    event_at,
    miss_km,
    network,
    offset,
    reason,
    source_at,
    spiral,
)
from teleseisms import SPHERE, degrees_to, geocentric, late_event, parabolic_event, stations_round

import obspy_hypoloc as hl
from obspy_hypoloc import imaging
from obspy_hypoloc.methods import lomnitz_nava

SOURCE, MODEL = Source(51.44, 179.18, 0), hl.read_model("lomnitz-vargas")


def test_the_parabola_holds_only_within_its_range():
    stations = stations_round(SOURCE, [31, 40, 55, 70, 79, 60, 28, 85], np.arange(8) * 137.5)
    event = parabolic_event(SOURCE, stations)
    event.picks[5].phase_hint = "S"
    origin = hl.locate(event, stations, MODEL, method="lomnitz-nava")
    assert (
        distance_km(origin, SOURCE) < 0.01 and abs(origin.time - T0) < 0.001 and origin.depth == 0
    )
    assert "only the phase P" in reason(origin, event.picks[5])
    assert all("no P at this distance" in reason(origin, pick) for pick in event.picks[6:])
    with pytest.raises(hl.SettingsError, match="only for a depth of 0"):
        hl.locate(event, stations, MODEL, fixed_depth_km=10)


def test_the_solution_is_the_papers_weighted_cosine_fit():
    event, stations = late_event(np.random.default_rng(0), SOURCE, 90, 1.0)
    location = hl.solve(
        event, stations, MODEL, method=hl.LomnitzNava(steepness=0.3), misfit="gaussian"
    )
    origin, weights = location.origin, location.solution.weights
    degrees = np.array([degrees_to(origin, station) for station in stations[0]])
    slowness = (11.14 - 0.0712 * degrees) / 111.195
    r = np.array([a.time_residual for a in origin.arrivals]) / slowness
    angle = np.radians([a.azimuth for a in origin.arrivals])
    design = np.column_stack([np.cos(angle), np.sin(angle), 1 / slowness])
    assert design.T @ (weights * r) / weights.sum() == pytest.approx(0, abs=0.02)

    kept = weights > 0
    deviation = r - design @ np.linalg.lstsq(design[kept], r[kept])[0]
    k = (3.07115 - 0.003141 * np.exp(5)) * 0.3 * 50 / degrees
    expected = np.maximum(np.floor(k * (np.abs(deviation[kept]).max() - deviation)), 1)
    assert kept.sum() == 36 and np.abs(weights - expected)[kept].max() <= 1


def test_a_trial_epicentre_moves_by_the_weighted_cosine_and_owes_nothing_to_the_misfit(monkeypatch):
    monkeypatch.delattr(hl.Geiger.__base__, "solve")
    event, stations = late_event(np.random.default_rng(0), SOURCE, 90, 1.0)
    event.picks[0].time += 30
    trial = Source(51, 178, 0)
    method = hl.LomnitzNava(steepness=0.3, start=trial[:2])
    ours, other = (
        hl.solve(event, stations, MODEL, method=method, misfit=misfit).solution
        for misfit in ("gaussian", "jeffreys")
    )
    assert ours.converged and ours.source == pytest.approx(other.source, abs=1e-6)
    assert (ours.weights == other.weights).all() and (ours.weights == 0).sum() == 4

    # Steps 1 to 4, once, on the sphere.
    latitudes, longitudes = np.array([(s.latitude, s.longitude) for s in stations[0]]).T
    start = (np.full(40, trial.longitude), np.full(40, geocentric(trial.latitude)))
    azimuth, _, metres = SPHERE.inv(*start, longitudes, geocentric(latitudes))
    degrees, angle = metres / 111195, np.radians(azimuth)
    slowness = (11.14 - 0.0712 * degrees) / 111.195
    observed = np.array([pick.time - T0 for pick in event.picks])
    r = (observed - (67.35 + 11.14 * degrees - 0.0356 * degrees**2)) / slowness
    design = np.column_stack([-np.cos(angle), -np.sin(angle), 1 / slowness])
    deviation = r - design @ np.linalg.lstsq(design, r)[0]
    r90 = np.sort(np.abs(deviation))[35]
    k = (3.07115 - 0.003141 * np.exp(5)) * 0.3 * 50 / degrees
    root = np.sqrt(np.floor(k * (r90 - deviation)).clip(1) * (np.abs(deviation) <= r90))
    north, east, _ = np.linalg.lstsq(design * root[:, None], r * root)[0]
    assert ours.history[0].source.epicentre == trial[:2]
    assert distance_km(ours.history[1].source, Source(*offset(trial, east, north), 0)) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("start", [None, (50, 178)])
def test_the_weights_beat_least_squares_on_late_picks(start):
    rng, errors = np.random.default_rng(3), []
    for _ in range(20):
        event, stations = late_event(rng, SOURCE, 90, 2.0)
        methods = (hl.LomnitzNava(start=start), hl.LomnitzNava(start=start, steepness=0), "geiger")
        origins = (hl.locate(event, stations, MODEL, method=m, misfit="gaussian") for m in methods)
        errors.append([distance_km(origin, SOURCE) for origin in origins])
    weighted, *equal = np.mean(errors, axis=0)
    assert weighted < 0.8 * min(equal)


def test_a_start_fixes_the_depth():
    stations, source = network(spiral()), source_at(3, -5, 9)
    for start, options, depth_km in [
        ((46.1, 8.1), {}, 0),
        ((46.1, 8.1, 9), {}, 9),
        ((46.1, 8.1, 9), {"fixed_depth_km": 4}, 4),
        ((46.1, 8.1), {"min_depth_km": 2}, 2),
    ]:
        method = hl.LomnitzNava(start=start)
        origin = hl.locate(
            event_at(source, stations), stations, HALF_SPACE, method=method, **options
        )
        assert (origin.depth, origin.depth_type) == (1000 * depth_km, "operator assigned")


@pytest.mark.parametrize("start", [5, (1,), (1, 2, 3, 4), (91, 0), (0, "east"), (0, 0, np.nan)])
def test_a_bad_start_is_refused(start):
    with pytest.raises(hl.SettingsError, match="start"):
        hl.LomnitzNava(start=start)


@pytest.mark.parametrize("start", [None, (0, 0, 9)])
def test_a_fixed_epicentre_gets_the_weighted_baseline_as_its_time(start):
    stations, source = network(spiral(20)), source_at(3, -5, 9)
    event = event_at(source, stations, phases="P")
    for pick, delay in zip(event.picks, np.random.default_rng(0).exponential(0.3, 20), strict=True):
        pick.time += delay
    options = {"fixed_epicentre": source[:2], "misfit": "gaussian"}
    method = hl.LomnitzNava(steepness=1, start=start)
    solution = hl.solve(event, stations, HALF_SPACE, method=method, **options).solution
    distances = np.array([distance_km(source, station) for station in stations[0]])
    slowness = distances / np.hypot(distances, solution.source.depth_km) / 6
    mean = np.average(solution.fit.residuals, weights=solution.weights / slowness**2)
    assert solution.converged and mean == pytest.approx(0, abs=1e-4)
    # Least squares would leave residuals whose plain mean is zero.
    assert solution.weights.max() > 10 and solution.fit.residuals.mean() > 0.05


@pytest.mark.parametrize("is_distant", [False, True])
def test_a_fixed_epicentre_and_depth_still_get_the_methods_own_time(is_distant):
    delays = np.random.default_rng(0).exponential(1 if is_distant else 0.3, 20)
    if is_distant:
        source, model, depth = SOURCE, MODEL, {}
        stations = stations_round(source, np.linspace(33, 77, 20), np.arange(20) * 137.5)
        event = parabolic_event(source, stations, delays)
    else:
        source, model, depth = source_at(3, -5, 9), HALF_SPACE, {"fixed_depth_km": 9}
        event = event_at(source, stations := network(spiral(20)), phases="P")
        for pick, delay in zip(event.picks, delays, strict=True):
            pick.time += delay
    options = {"fixed_epicentre": source[:2], "misfit": "gaussian", **depth}
    ours, squares = (
        hl.solve(event, stations, model, method=method, **options)
        for method in (hl.LomnitzNava(steepness=1), "geiger")
    )
    solution, slowness = ours.solution, np.hypot(*ours.solution.fit.rays.gradient[:, :2].T)
    assert solution.converged and solution.source[:3] == pytest.approx(source)
    assert ours.origin.time - T0 == pytest.approx(
        np.average(delays, weights=solution.weights / slowness**2), abs=0.005
    )
    assert 0 < ours.origin.time - T0 < 0.8 * (squares.origin.time - T0)
    assert 0 < ours.origin.time_errors.uncertainty < 2


def test_with_nothing_to_solve_it_says_whose_answer_it_gives(caplog):
    lomnitz_nava._warn_of_nothing_to_solve.cache_clear()
    stations, source = network(spiral()), source_at(3, -5, 9)
    options = {"method": "lomnitz-nava", "fixed_epicentre": source[:2], "fixed_time": T0}
    origin = hl.locate(event_at(source, stations), stations, HALF_SPACE, **options)
    assert origin.depth == pytest.approx(9000, abs=2) and "Geiger's method" in caplog.text


def test_a_great_earthquake_gets_equal_weights_and_blunders_none():
    event, stations = late_event(np.random.default_rng(1), SOURCE, 360, 0.5)
    event.magnitudes[0].mag = 7.5
    for pick in event.picks[:8]:
        pick.time += 60
    location = hl.solve(event, stations, MODEL, method="lomnitz-nava")
    assert set(location.solution.weights[8:]) == {0, 1} and not location.solution.weights[:8].any()
    assert distance_km(location.origin, SOURCE) < 10


def test_late_picks_shift_the_epicentre_as_predicted():
    stations = stations_round(SOURCE, [50] * 9, [*np.linspace(35, 45, 8), 40])
    location = hl.solve(parabolic_event(SOURCE, stations, 1.5), stations, MODEL, fixed_time=T0)
    centre = location.centre_of_gravity
    # At equal distances, eq. 10 is the mean cosine of the azimuths about their middle.
    eccentricity = np.cos(np.radians([*np.linspace(-5, 5, 8), 0])).mean()
    assert centre.azimuth_deg == pytest.approx(40, abs=0.3)
    assert centre.eccentricity == pytest.approx(eccentricity, abs=1e-4)
    north, east, _ = -miss_km(location.origin, SOURCE)
    actual = (np.hypot(north, east), np.degrees(np.arctan2(east, north)) % 360)
    assert centre.predicted_bias(1.5) == pytest.approx(actual, rel=0.01)

    ring = stations_round(SOURCE, [50] * 8, np.arange(8) * 45.0)
    assert (
        hl.solve(parabolic_event(SOURCE, ring), ring, MODEL).centre_of_gravity.eccentricity < 1e-4
    )


def test_calibration_finds_the_steepness_with_the_least_error():
    rng = np.random.default_rng(2)
    stations = late_event(rng, SOURCE, 90, 0)[1]
    catalog = Catalog(
        [parabolic_event(SOURCE, stations, rng.exponential(1.5, 40)) for _ in range(12)]
    )
    result = hl.calibrate_lomnitz_nava(catalog, stations, MODEL, steepness=(0, 0.1, 1))
    errors = [
        distance_km(hl.locate(e, stations, MODEL, method=result.method), SOURCE) for e in catalog
    ]
    assert np.mean(errors) == pytest.approx(min(result.error_km), abs=1e-3)
    assert result.method.steepness > 0 and result.mean_weight[0] == 1 < result.mean_weight[2]


def test_the_plot_shows_the_shift_from_a_reference():
    event, stations = late_event(np.random.default_rng(0), SOURCE, 90, 1.0)
    location = hl.solve(event, stations, MODEL, method="lomnitz-nava")
    figure = imaging.plot_distance_residuals(location, event.origins[0])
    assert figure.axes[0].lines[1].get_ydata().max() == pytest.approx(
        distance_km(location.origin, SOURCE), rel=1e-3
    )
    plt.close(figure)
