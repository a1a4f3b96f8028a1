"""Every method and misfit finds known sources."""

import numpy as np
import pytest
from synthetic import (
    CRUST,
    HALF_SPACE,
    T0,
    error_km,
    event_at,
    flags,
    miss_km,
    network,
    source_at,
    spiral,
)

import obspy_hypoloc as hl

METHODS = ["octree", "geiger", "newton", "sambridge-kennett"]
MISFITS = ["gaussian", "jeffreys", "l1", "tarantola-valette", "edt"]
PLACES = {
    "mid-latitude": (46, 8),
    "date line": (-17, 179.99),
    "north": (90, 0),
    "south": (-89.95, 30),
}
each_method = pytest.mark.parametrize("method", METHODS)


@each_method
@pytest.mark.parametrize("misfit", MISFITS)
@pytest.mark.parametrize("centre", PLACES.values(), ids=PLACES)
def test_exact_picks_are_recovered_within_20_m(method, misfit, centre):
    stations = network(spiral(10, 60, relief_m=1500), centre)
    for model, position in (
        (HALF_SPACE, (7, -4, 6.3)),
        (CRUST, (0, 0, 11.7)),
        (CRUST, (-30, 22, 21)),
    ):
        source = source_at(*position, centre)
        origin = hl.locate(
            event_at(source, stations, model), stations, model, method=method, misfit=misfit
        )
        assert error_km(origin, source) < 0.02
        assert abs(origin.time - T0) < 0.005
        assert -180 <= origin.longitude <= 180


@pytest.mark.parametrize("centre", PLACES.values(), ids=PLACES)
@pytest.mark.parametrize("model", [HALF_SPACE, CRUST], ids=lambda model: model.name)
def test_the_cosine_fit_recovers_exact_picks_from_a_trial_30_km_away(centre, model):
    stations, source = network(spiral(10, 60, relief_m=1500), centre), source_at(7, -4, 11, centre)
    method = hl.LomnitzNava(start=source_at(-17, 14, 11, centre))
    origin = hl.locate(event_at(source, stations, model), stations, model, method=method)
    assert error_km(origin, source) < 0.002 and abs(origin.time - T0) < 0.001
    assert -180 <= origin.longitude <= 180


@pytest.mark.parametrize("misfit", MISFITS)
def test_the_cosine_fit_discards_a_late_pick_after_any_misfit(misfit):
    stations, source = network(spiral(10, 60)), source_at(7, -4, 11)
    event = event_at(source, stations, CRUST)
    event.picks[8].time += 0.2  # Too little for a misfit to call it an outlier.
    ours, theirs = (
        hl.locate(event, stations, CRUST, method=method, misfit=misfit, fixed_depth_km=11)
        for method in ("lomnitz-nava", "geiger")
    )
    assert error_km(ours, source) < 0.001 and abs(ours.time - T0) < 0.001
    # L1 passes through the exact picks by itself.
    assert misfit == "l1" or error_km(theirs, source) > 0.01


@pytest.mark.slow
@each_method
@pytest.mark.parametrize(
    ("radius_km", "position", "phases"),
    [
        (0.2, (0.05, 0.02, 0.15), "PS"),
        (10, (120, -90, 10), "PS"),
        (15, (60, 10, 12), "P"),
        (20, (5, 5, 250), "P"),
        (600, (100, -50, 400), "PS"),
    ],
)
def test_the_search_finds_its_own_scale(method, radius_km, position, phases):
    stations, source = network(spiral(12, radius_km)), source_at(*position)
    event = event_at(source, stations, phases=phases, error=radius_km / 2000)
    origin = hl.locate(event, stations, HALF_SPACE, method=method, model_error_s=0)
    assert error_km(origin, source) < 0.02


@pytest.mark.slow
@each_method
def test_a_function_serves_as_misfit(method):
    def squares(residuals, sigmas):
        return 0.5 * np.sum((residuals / sigmas) ** 2)

    stations = network(spiral(6))
    event = event_at(source_at(3, 4, 9), stations, error=0.1, rng=np.random.default_rng(0))
    ours, theirs = (
        hl.locate(event, stations, HALF_SPACE, method=method, misfit=misfit)
        for misfit in ("gaussian", squares)
    )
    assert theirs.depth == pytest.approx(ours.depth, abs=2)
    assert theirs.depth_errors.uncertainty == pytest.approx(ours.depth_errors.uncertainty, rel=0.01)
    assert str(theirs.method_id).endswith("/squares")


@each_method
@pytest.mark.parametrize("blunder_s", [1, -1, 60, -60, 86400])
def test_a_wrong_pick_barely_moves_the_default(method, blunder_s):
    stations, source = network(spiral(8)), source_at(3, -5, 9)
    for wrong in (0, 7, 14):
        event = event_at(source, stations, CRUST)
        event.picks[wrong].time += blunder_s
        origin = hl.locate(event, stations, CRUST, method=method)
        assert error_km(origin, source) < 0.15
        assert origin.arrivals[wrong].time_residual == pytest.approx(blunder_s, abs=0.03)


@each_method
def test_fixed_parts_stay_and_the_rest_is_solved(method):
    stations, source = network(spiral()), source_at(3, -5, 9)
    event = event_at(source, stations)
    parts = {"fixed_depth_km": 9, "fixed_epicentre": source[:2], "fixed_time": T0}
    for chosen in range(1, 8):
        options = {
            name: value for bit, (name, value) in enumerate(parts.items()) if chosen >> bit & 1
        }
        origin = hl.locate(event, stations, HALF_SPACE, method=method, **options)
        assert error_km(origin, source) < 0.002
        assert (
            origin.time_fixed
            == ("fixed_time" in options)
            == (origin.time_errors.uncertainty is None)
        )
        assert (
            origin.epicenter_fixed
            == ("fixed_epicentre" in options)
            == (origin.origin_uncertainty is None)
        )
        assert (origin.depth_type == "operator assigned") == ("fixed_depth_km" in options)
    wrong = hl.locate(
        event, stations, HALF_SPACE, method=method, fixed_depth_km=2, fixed_time=T0 + 0.2
    )
    assert (wrong.depth, wrong.time, wrong.origin_uncertainty.confidence_ellipsoid) == (
        2000,
        T0 + 0.2,
        None,
    )


@each_method
def test_a_source_above_sea_level_is_found_but_never_above_the_ground(method):
    flank = [(2, 0, 2600), (-2, 1, 2500), (0, -3, 2300), (5, 5, 1200), (-7, 3, 900), (1, -9, 500)]
    volcano, source = network(flank), source_at(0.3, 0.2, -1.8)
    origin = hl.locate(event_at(source, volcano), volcano, HALF_SPACE, method=method)
    assert error_km(origin, source) < 0.02

    # A distant summit does not lift the ground under the plain.
    plain = network([*[(e, n, 100) for e, n, _ in flank], (60, 0, 3000), (0, 3, -400)])
    in_the_air = event_at(source, plain, error=0.001)
    options = {"method": method, "model_error_s": 0, "misfit": "gaussian"}
    assert hl.locate(in_the_air, plain, HALF_SPACE, **options).depth >= -100
    assert (
        error_km(hl.locate(in_the_air, plain, HALF_SPACE, min_depth_km=-3, **options), source)
        < 0.02
    )


@each_method
def test_depth_limits_are_kept_and_flagged(method):
    stations = network(spiral())
    event = event_at(source_at(3, -5, 9), stations)
    for limit, depth in (("max_depth_km", 7), ("min_depth_km", 11)):
        origin = hl.locate(event, stations, HALF_SPACE, method=method, **{limit: depth})
        assert origin.depth == pytest.approx(1000 * depth, abs=10)
        assert "at-boundary" in flags(origin)


@pytest.mark.slow
@each_method
def test_depths_do_not_band(method):
    stations = network(spiral(8))
    for depth in np.arange(7, 8, 0.043):
        source = source_at(2, 1, depth)
        origin = hl.locate(event_at(source, stations, CRUST), stations, CRUST, method=method)
        assert abs(miss_km(origin, source)[2]) < 0.002


@each_method
def test_poor_geometry_is_flagged(method):
    line, source = network([(east, 0) for east in range(-30, 31, 10)]), source_at(3, 12, 8)
    assert "stations-in-line" in flags(
        hl.locate(event_at(source, line), line, HALF_SPACE, method=method)
    )

    ring = network([(r * np.sin(r), r * np.cos(r)) for r in range(200, 500, 40)])
    only_pn = hl.locate(event_at(source, ring, CRUST, "P"), ring, CRUST, method=method)
    assert "depth-unresolved" in flags(only_pn)
    assert np.hypot(*miss_km(only_pn, source)[:2]) < 0.1

    four = network(spiral(4))
    assert "no-redundancy" in flags(
        hl.locate(event_at(source, four, phases="P"), four, HALF_SPACE, method=method)
    )


@pytest.mark.parametrize("seed", [25, 50, 84, 129])
def test_a_source_in_thin_slow_sediments_is_found(seed):
    model = hl.LayeredModel([0, 0.3, 2, 8], [1.7, 3, 5, 6.2], [0.4, 1.5, 2.9, 3.6])
    rng = np.random.default_rng(seed)
    stations = network(rng.uniform(-15, 15, (8, 2)).tolist())
    source = source_at(*rng.uniform(-10, 10, 2), rng.uniform(0, 0.3))
    assert error_km(hl.locate(event_at(source, stations, model), stations, model), source) < 0.02


@pytest.mark.parametrize("misfit", ["jeffreys", "edt"])
def test_the_global_search_is_no_worse_than_a_local_one(misfit):
    """Blunders at two far stations draw a coarse lattice away from the small network."""
    rng = np.random.default_rng(2)
    for _ in range(12):
        angle, far_km = rng.uniform(0, 2 * np.pi), rng.uniform(150, 400)
        far = [(far_km * np.sin(angle + turn), far_km * np.cos(angle + turn)) for turn in (0, 0.05)]
        stations = network([*(place[:2] for place in spiral(10, 20)), *far])
        source = source_at(*rng.uniform(-8, 8, 2), rng.uniform(1, 8))
        event, early_s = event_at(source, stations, CRUST, "P"), rng.uniform(8, 25)
        for pick in event.picks[-2:]:
            pick.time -= early_s
        assert error_km(hl.locate(event, stations, CRUST, misfit=misfit), source) < 0.5
