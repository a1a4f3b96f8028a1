"""3-D models against closed forms, and against a slab with known truth."""

import pickle

import numpy as np
import pytest
import slab
from commands import DATA, hypoloc, positions
from synthetic import (
    CRUST,
    T0,
    distance_km,
    error_km,
    event_at,
    flags,
    network,
    reason,
    source_at,
    spiral,
)

import obspy_hypoloc as hl
from obspy_hypoloc import grids
from obspy_hypoloc.coordinates.geographic import Frame, Points

GRADIENT = hl.LayeredModel([-5], [4.5], vp_gradient=0.05, vp_vs=1.75)
ROTATED = grids.Transform("LAMBERT", 46, 8, 25, first_parallel=45, second_parallel=47)
LATITUDE, LONGITUDE, DEPTH = (
    np.linspace(46.4, 45.6, 5),
    np.linspace(7.4, 8.6, 4),
    np.array([-3, 0, 7, 30.0]),
)
SPEEDS = (4.75 + 0.05 * DEPTH)[:, None, None] * np.ones((4, 5, 4))


def sample(seed=0):
    rng, frame = np.random.default_rng(seed), Frame(46, 8)
    sensors = frame.points(np.array([[3.3, -7.7, -1.234], [-14.1, 11.9, 0.4]]))
    return sensors, frame.points(rng.uniform([-18, -18, 0], [18, 18, 18], (300, 3)))


def test_model_grids_are_within_5_ms_of_the_closed_form(tmp_path):
    layout = grids.Layout((61, 61, 31), (-30, -30, -4), (1, 1, 1), ROTATED)
    grids.model_grid(GRADIENT, "P", layout).write(tmp_path / "g.P.mod", "big")
    sensors, sources = sample()
    paths = hl.read_model(tmp_path / "g", vp_vs=1.75).paths(sensors, ["P", "Sg"])
    ends = [
        np.column_stack([*ROTATED.to_xy(p.latitude, p.longitude), p.depth_km])
        for p in (sensors, sources)
    ]
    length = np.linalg.norm(ends[0][:, None] - ends[1], axis=2)
    product = np.outer(*(4.75 + 0.05 * end[:, 2] for end in ends))
    expected = 2 / 0.05 * np.arcsinh(0.05 * length / (2 * np.sqrt(product))) * [[1], [1.75]]
    assert np.abs(paths.times(sources) - expected).max() < 0.005

    ours, exact = paths.rays(sources[:2]), GRADIENT.paths(sensors, ["P", "S"]).rays(sources[:2])
    assert ours.time_s == pytest.approx(np.diag(expected), abs=0.005)
    assert ours.gradient == pytest.approx(exact.gradient, abs=5e-4)
    assert ours.hessian == pytest.approx(exact.hessian, abs=1e-3)


def test_arrays_are_within_5_ms_of_exact_rays_in_a_curved_earth():
    model = hl.GriddedModel(LATITUDE, LONGITUDE, DEPTH, SPEEDS, spacing_km=(1.5, 1.5, 1))
    sphere = hl.LayeredModel([-5], [4.5], vp_gradient=0.05, spherical=True)
    sensors, sources = sample()
    for i in range(2):
        each = sensors[np.full(300, i)]
        expected = sphere.paths(each, ["P"] * 300).rays(sources).time_s
        assert np.abs(model.paths(each, ["P"] * 300).rays(sources).time_s - expected).max() < 0.005


@pytest.mark.parametrize(
    "method", ["octree", "geiger", "newton", "sambridge-kennett", "lomnitz-nava"]
)
@pytest.mark.slow
def test_a_slab_mislocates_in_1d_and_not_in_3d(tmp_path, method):
    slab.write_model(tmp_path / "slab")
    model = pickle.loads(pickle.dumps(hl.read_model(tmp_path, vp_vs=1.75)))
    assert (
        error_km(
            hl.locate(slab.event(), slab.STATIONS, slab.BACKGROUND, method=method), slab.SOURCE
        )
        > 5
    )
    for misfit in ("jeffreys", "edt", "tarantola-valette"):
        origin = hl.locate(slab.event(), slab.STATIONS, model, method=method, misfit=misfit)
        assert error_km(origin, slab.SOURCE) < 0.3


@pytest.mark.slow
def test_picks_and_sources_outside_the_grid():
    stations, source = network([*spiral(6, 25), (0, 150, 0)]), source_at(2, 3, 9)
    event = event_at(source, stations, GRADIENT)
    model = hl.GriddedModel(LATITUDE, LONGITUDE, DEPTH, SPEEDS, vp_vs=1.75, spacing_km=2)
    assert "outside the model's grid" in reason(hl.locate(event, stations, model), event.picks[-1])
    origin = hl.locate(event, stations, hl.read_model(model, fallback=GRADIENT))
    assert origin.quality.used_phase_count == 14 and error_km(origin, source) < 0.1
    assert abs(origin.arrivals[-1].time_residual) < 0.02
    assert "at-boundary" in flags(
        hl.locate(event_at(source_at(70, 0, 9), stations, GRADIENT), stations, model)
    )


def test_a_whole_earth_model_serves_as_the_fallback():
    stations, source = network([*spiral(6, 25), (0, 300, 0), (400, 0, 0)]), source_at(2, 3, 9)
    event = event_at(source, stations, GRADIENT)
    for far in event.picks[-4:]:
        distance = distance_km(source, stations.select(station=far.waveform_id.station_code)[0][0])
        far.time = T0 + float(hl.read_model("ak135").travel_time(far.phase_hint, distance, 9))
    model = hl.GriddedModel(LATITUDE, LONGITUDE, DEPTH, SPEEDS, vp_vs=1.75, spacing_km=2)
    origin = hl.locate(event, stations, hl.read_model(model, fallback="ak135"))
    assert origin.quality.used_phase_count == 16 and error_km(origin, source) < 0.2


@pytest.mark.parametrize("shape", [(1, 160, 50), (41, 41, 26)])
def test_time_grids_serve_as_a_model(tmp_path, shape):
    stations, source = network(spiral(7, 25, 800)), source_at(2, 3, 9)
    origin_km, step = ((0, 0, -2), 0.5) if shape[0] == 1 else ((-30, -30, -2), 1.5)
    layout = grids.Layout(shape, origin_km, (step,) * 3, ROTATED)
    for s in stations[0][:-1]:
        place = (f"any.{s.code}", s.latitude, s.longitude, -s.elevation / 1000)
        grids.time_grid(GRADIENT, "P", place, layout).write(tmp_path / f"layer.P.{place[0]}.time")
    event = event_at(source, stations, GRADIENT)
    origin = hl.locate(event, stations, hl.read_model(tmp_path / "layer", vp_vs=1.75))
    assert error_km(origin, source) < 0.1 and "no S time grid" in reason(origin, event.picks[-1])
    assert hl.locate(event, stations, tmp_path).quality.used_phase_count == 6


def test_the_command_takes_an_archive_and_workers(tmp_path):
    depths = np.array([-2, 2.4, 2.6, 11.9, 12.1, 22])
    vp = np.array([4.6, 4.6, 5.7, 5.7, 6.3, 6.3])[:, None, None] * np.ones((6, 2, 2))
    np.savez(
        tmp_path / "m.npz",
        lat=[-41.3, -40.7],
        lon=[172.6, 173.4],
        depth_km=depths,
        vp=vp,
        vs=vp / 1.73,
    )
    options = (
        "--model",
        tmp_path / "m.npz",
        "--spacing",
        1.5,
        "--fallback",
        DATA / "model.csv",
        "--workers",
        2,
    )
    hypoloc(
        "locate",
        DATA / "picks.obs",
        "--stations",
        DATA / "stations.txt",
        *options,
        "-o",
        tmp_path / "o.csv",
    )
    assert (
        np.abs(positions(tmp_path / "o.csv") - positions(DATA / "truth.csv")).max(axis=0)[:2].max()
        < 0.01
    )


def test_a_small_budget_gives_the_same_times_or_a_refusal():
    def model(memory_mb):
        return hl.GriddedModel(
            LATITUDE, LONGITUDE, DEPTH, SPEEDS, spacing_km=6, memory_mb=memory_mb
        )

    sensors, sources = sample()[1][:40], sample(1)[1]
    tight = model(0.35)
    assert (
        tight.paths(sensors, ["P"] * 40).times(sources)
        == model(99).paths(sensors, ["P"] * 40).times(sources)
    ).all()
    assert sum(field.values.nbytes for field in tight._store._open.values()) < 0.35 * 2**19
    with pytest.raises(hl.SettingsError, match="raise memory_mb"):
        model(0.1)


@pytest.mark.parametrize("value", [0, -5, np.nan, 5000])
def test_an_impossible_speed_is_refused_with_its_place(tmp_path, value):
    speeds = SPEEDS.copy()
    speeds[2, 1, 3] = value
    with pytest.raises(hl.InputError, match=r"latitude 46\.2000, longitude 8\.6000, depth 7 km"):
        hl.GriddedModel(LATITUDE, LONGITUDE, DEPTH, speeds)
    grid = grids.model_grid(CRUST, "P", slab.LAYOUT, "VELOCITY")
    grid.values[3, 4, 5] = value
    grid.write(tmp_path / "bad.P.mod")
    with pytest.raises(hl.InputError, match=r"bad\.P\.mod\.hdr: Vp .* depth 16\.5 km"):
        hl.read_model(tmp_path / "bad.P.mod.hdr")


def test_a_model_can_straddle_180_degrees():
    model = hl.GriddedModel([-1, 1], [179.5, -179.5], [0, 9], np.full((2, 2, 2), 5.0), spacing_km=5)
    rays = model.paths(Points.at(0, 179.9, 0), ["P"]).rays(Points.at(0, -179.9, 0))
    assert rays.time_s[0] == pytest.approx(22.264 / 5, abs=1e-3) and rays.inside_model
