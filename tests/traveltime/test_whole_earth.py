"""Whole-Earth tables against TauP and EllipticiPy, and location with them."""

import pickle
from importlib import resources

import numpy as np
import pytest
from ellipticipy import ellipticity_correction
from synthetic import (
    T0,
    Source,
    distance_km,
    error_km,
    event_at,
    flags,
    network,
    reason,
    source_at,
    spiral,
)
from teleseisms import geocentric, stations_round, taup, taup_event

import obspy_hypoloc as hl
from obspy_hypoloc._util.constants import KM_PER_DEGREE
from obspy_hypoloc.coordinates.geographic import Points
from obspy_hypoloc.pipeline import registry

AK135, SPHERE = hl.read_model("ak135"), hl.read_model("AK135", ellipticity=False)
FIRST_P, FIRST_S = ["p", "P", "Pn", "Pdiff"], ["s", "S", "Sn", "Sdiff"]
BRANCHES = {
    "P": FIRST_P,
    "S": FIRST_S,
    "PKPdf": ["PKIKP"],
    "PKP": ["PKIKP"],
    "Pdiff": ["Pdiff"],
}
BRANCHES |= {
    "pP": ["pP", "pPn", "pPdiff"],
    "sP": ["sP", "sPn", "sPdiff"],
    "sS": ["sS", "sSn", "sSdiff"],
}
BRANCHES |= {name: [name] for name in ("PcP", "ScS", "PP", "PKiKP", "SKS")}
DATA = resources.files("obspy.taup") / "data"


@pytest.mark.parametrize("name", ["ak135", "jb"])
def test_times_are_within_20_ms_of_taup(name):
    rng, model, compared = np.random.default_rng(1), hl.read_model(name, ellipticity=False), set()
    for depth in 750 * rng.random(8) ** 3:
        for degrees in 180 * rng.random(3) ** [5, 1, 0.3]:
            every = sorted({branch for branches in BRANCHES.values() for branch in branches})
            arrivals = taup(name).get_travel_times(depth, degrees, every)
            for phase, branches in BRANCHES.items():
                if times := [
                    a.time for a in arrivals if a.name in branches and a.purist_distance <= 180
                ]:
                    ours = model.travel_time(phase, degrees * KM_PER_DEGREE, depth)
                    assert ours == pytest.approx(min(times), abs=0.02), (phase, degrees, depth)
                    compared.add(phase)
    assert compared == set(BRANCHES)


def test_the_crust_matches_exact_rays_even_above_sea_level():
    rng = np.random.default_rng(0)
    exact = hl.LayeredModel(
        [0, 20, 35], [5.8, 6.5, 8.04], [3.46, 3.85, 4.48], conrad_km=20, spherical=True
    )
    x, depth = 220 * rng.random(1500) ** 2, rng.uniform(0, 19.9, 1500)
    for phase in ("P", "S", "Pg", "Sg"):
        assert SPHERE.travel_time(phase, x, depth) == pytest.approx(
            exact.travel_time(phase, x, depth), abs=0.02
        )
    lower = rng.uniform(18, 38, 1500)
    for phase in "PS":
        assert SPHERE.travel_time(phase, x, lower) == pytest.approx(
            exact.travel_time(phase, x, lower), abs=0.02
        )
    for phase in ("Pn", "Pb", "Sn", "Sb"):
        for at in (20, 200):
            assert SPHERE.travel_time(phase, at, 7) == pytest.approx(
                exact.travel_time(phase, at, 7), abs=0.02
            )
    for place in ((2, 0.5, -2), (3, -1, -2.5), (0, 8, 3), (220, -1, -2)):
        assert SPHERE.travel_time("P", *place) == pytest.approx(
            exact.travel_time("P", *place), abs=0.02
        )


def test_branches_of_pkp_and_guided_waves():
    bc, ab = taup().get_travel_times(100, 150, ["PKP"])
    assert SPHERE.travel_time("PKP1", 150 * KM_PER_DEGREE, 100) == pytest.approx(bc.time, abs=0.02)
    assert SPHERE.travel_time("PKP2", 150 * KM_PER_DEGREE, 100) == pytest.approx(ab.time, abs=0.02)
    assert SPHERE.travel_time("P", 175 * KM_PER_DEGREE, 100) == SPHERE.travel_time(
        "PKIKP", 175 * KM_PER_DEGREE, 100
    )
    assert SPHERE.travel_time("Pg", 1500, 5) == pytest.approx(1500 / 5.8, rel=0.003)
    assert SPHERE.travel_time("Pg", 1500, 25) == pytest.approx(1500 / 6.5, rel=0.01)
    assert hl.read_model("ak135", lg_km_s=3.2).travel_time("Lg", 1600, 0) == pytest.approx(500)


@pytest.mark.parametrize(
    ("phase", "degrees"), [("P", 5), ("P", 63), ("S", 41), ("pP", 80), ("PKIKP", 155), ("ScS", 30)]
)
def test_ellipticity_matches_ellipticipy(phase, degrees):
    for latitude, azimuth, depth in ((52, 30, 15), (-8, 95, 130), (80, 200, 600)):
        station = stations_round(Source(latitude, 10, depth), [degrees], [azimuth])[0][0]
        ray = taup().get_ray_paths(depth, degrees, ["p", "P"] if phase == "P" else [phase])[0]
        expected = ray.time + ellipticity_correction(
            ray, azimuth=azimuth, source_latitude=geocentric(latitude)
        )
        name = "PKPdf" if phase == "PKIKP" else phase
        paths = AK135.paths(Points.at(station.latitude, station.longitude, 0), [name])
        rays = paths.rays(Points.at(latitude, 10, depth))
        assert rays.time_s[0] == pytest.approx(expected, abs=0.04)
        assert paths.times(Points.at(latitude, 10, depth))[0, 0] == pytest.approx(
            rays.time_s[0], abs=1e-3
        )
        assert (rays.azimuth_deg[0], rays.takeoff_deg[0]) == pytest.approx(
            (azimuth, ray.takeoff_angle), abs=0.5
        )


def test_every_model_that_obspy_ships_is_read():
    assert sorted(registry.EARTH_MODELS) == sorted(
        p.name[:-4] for p in DATA.iterdir() if p.name.endswith(".npz")
    )
    for name in registry.EARTH_MODELS:
        earth = hl.read_model(name).earth
        theirs = taup(name).model
        assert (earth.moho_km, *earth.core_km) == (
            theirs.moho_depth,
            theirs.cmb_depth,
            theirs.iocb_depth,
        )


def test_a_local_crust_on_a_users_own_model(tmp_path):
    (tmp_path / "mine.nd").write_text((DATA / "jb.nd").read_text(), encoding="utf-16")
    crust = hl.LayeredModel([-2, 4, 25], [4.5, 6.0, 7.9], vp_vs=1.75, spherical=True)
    model = pickle.loads(
        pickle.dumps(hl.read_model(tmp_path / "mine.nd", crust=crust, ellipticity=False))
    )
    for phase, x in (("P", 10), ("S", 60), ("Pn", 150)):
        assert model.travel_time(phase, x, 8) == pytest.approx(
            crust.travel_time(phase, x, 8), abs=0.03
        )
    far = taup("jb").get_travel_times(100, 60, ["P"])[0].time
    assert 0.05 < abs(model.travel_time("P", 60 * KM_PER_DEGREE, 100) - far) < 1
    only_crust = hl.read_model("ak135", crust=hl.LayeredModel([0], [6.1], [3.5])).earth
    assert only_crust.speeds("P", np.array([1, 34, 36])) == pytest.approx(
        [6.1, 6.1, 8.04], abs=1e-3
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("20.000      6.5000", "20.000      0.0000", "line 5: Vp is 0"),
        ("3.8500      2.9200", "-3.85      2.9200", "line 5: Vs is -3.85"),
        ("20.000      6.5000      3.8500", "20.000      6.5000", "line 5: expected depth, Vp"),
        ("77.500", "7.500", "line 8: depths must"),
        ("6371.000", "6500.000", "reach the centre"),
    ],
)
def test_bad_earth_files_name_their_line(tmp_path, old, new, message):
    (tmp_path / "bad.tvel").write_text((DATA / "ak135.tvel").read_text().replace(old, new, 1))
    with pytest.raises(hl.InputError, match=f"bad.tvel.*{message}"):
        hl.read_model(tmp_path / "bad.tvel")


def test_options_that_do_not_apply_are_refused():
    with pytest.raises(hl.SettingsError, match="vp_vs does not apply to ak135"):
        hl.read_model("ak135", vp_vs=1.7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", ["octree", "geiger", "newton", "sambridge-kennett", "lomnitz-nava"]
)
@pytest.mark.parametrize(
    ("source", "degrees"),
    [
        (Source(-20, 179.5, 550), (8, 170)),
        (Source(88, 40, 25), (30, 95)),
        (Source(35, 70, 180), (3, 25)),
    ],
)
def test_global_search_needs_no_start(method, source, degrees):
    stations = stations_round(source, np.linspace(*degrees, 9), np.arange(9) * 137.5)
    event = taup_event(source, stations, {"P": ["p", "P"], "PKIKP": ["PKIKP"], "sP": ["sP"]})
    origin = hl.locate(event, stations, SPHERE, method=method)
    assert error_km(origin, source) < 0.5 and abs(origin.time - T0) < 0.05


def test_a_regional_network_locates_a_teleseism_and_a_local_event():
    stations, source = network(spiral(8, 400)), Source(10, -40, 10)
    origin = hl.locate(
        taup_event(source, stations, {"P": ["P"], "S": ["S"]}), stations, SPHERE, fixed_depth_km=10
    )
    assert distance_km(origin, source) < 5
    small, local = network(spiral(8, 30, 1500)), source_at(3, 4, 8)
    origin = hl.locate(event_at(local, small, hl.LayeredModel([0], [5.8], [3.46])), small)
    assert error_km(origin, local) < 0.1 and str(origin.earth_model_id).endswith("/ak135")


def test_an_unresolved_depth_is_fixed_and_flagged():
    shallow, deep = Source(10, 20, 30), Source(10, 20, 500)
    stations = stations_round(shallow, np.linspace(35, 85, 8), np.arange(8) * 137.5)
    event = taup_event(shallow, stations, {"P": ["P"]})
    fixed, free = (
        hl.locate(event, stations, SPHERE, free_depth=choice) for choice in (False, True)
    )
    assert (fixed.depth, fixed.depth_type, fixed.depth_errors.uncertainty) == (
        10_000,
        "operator assigned",
        None,
    )
    assert "depth-unresolved" in flags(fixed) & flags(free) and free.depth == pytest.approx(
        30_000, abs=2000
    )
    # Fixing the depth for the user must not make the origin time look better known.
    assert fixed.time_errors.uncertainty >= free.time_errors.uncertainty
    fixed, free = (
        hl.locate(event, stations, SPHERE, free_depth=choice, systematic_error=0)
        for choice in (False, True)
    )
    assert fixed.time_errors.uncertainty == pytest.approx(free.time_errors.uncertainty, rel=0.05)
    assert hl.locate(taup_event(deep, stations, {"P": ["P"]}), stations, SPHERE).depth > 490_000


def test_misnamed_impossible_and_unknown_phases():
    source = Source(10, 20, 150)
    stations = stations_round(source, np.linspace(35, 85, 8), np.arange(8) * 137.5)
    event = taup_event(source, stations, {"P": ["P"], "pP": ["pP"]})
    event.picks[1].phase_hint, event.picks[3].phase_hint, event.picks[5].phase_hint = (
        "sP",
        "PKPab",
        "PKKKP",
    )
    plain = hl.locate(event, stations, SPHERE)
    assert plain.arrivals[1].time_residual < -10
    assert "no PKPab at this distance" in reason(plain, event.picks[3])
    assert "no phase PKKKP" in reason(plain, event.picks[5])

    origin = hl.locate(event, stations, SPHERE, rename_phases=True)
    assert [a.phase for a in origin.arrivals[:4]] == ["P", "pP"] * 2
    assert origin.arrivals[1].comments[0].text == "renamed from sP"
    assert origin.quality.depth_phase_count == 7 and error_km(origin, source) < 0.5
