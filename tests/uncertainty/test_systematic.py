"""The uncertainties, the verdicts and the summary allow for a model that is wrong as a whole."""

import json
from dataclasses import replace

import numpy as np
import obspy
import pytest
import real_data
import wrong_models
from commands import DATA, EXAMPLE, hypoloc, rows
from geometries import SURROUNDING
from heterogeneous import NETWORKS
from synthetic import (
    CRUST,
    SHARED,
    event_at,
    inside_ellipsoid,
    needs_shared,
    network,
    source_at,
    spiral,
)

import obspy_hypoloc as hl
from obspy_hypoloc.uncertainty import model_errors
from obspy_hypoloc.uncertainty.influence import Influence
from obspy_hypoloc.uncertainty.systematic import ModelChanges

TOPS, VP = np.array([0, 3, 15, 32]), np.array([4.8, 5.9, 6.6, 8.0])
NONE = hl.SystematicError().times(0)
SOURCE = source_at(3, -2, 9)
REGIONAL = [(r * np.sin(k), r * np.cos(k)) for k, r in enumerate(range(90, 450, 30))]


def crust(speed=1.0, vp_vs=1.74, tops=TOPS):
    return hl.LayeredModel(tops, VP * [speed, speed, speed, 1], vp_vs=vp_vs)


def radius_km(location):
    return np.linalg.det(location.covariance[:3, :3]) ** (1 / 6)


@pytest.mark.parametrize(
    ("size", "column", "true_model"),
    [
        ({"speed": 1e-3}, 0, crust(speed=np.exp(-1e-3))),
        ({"interface_depth": 1e-3}, 10, crust(tops=TOPS * [1, 1.001, 1.001, 1])),
        ({"interface_depth": 1e-3}, 11, crust(tops=TOPS * [1, 1, 1, 1.001])),
    ],
)
def test_a_change_delays_the_picks_as_the_changed_model_does(size, column, true_model):
    stations = network(spiral(20, 300))
    fits = Influence.of([hl.solve(event_at(SOURCE, stations, CRUST), stations, CRUST).solution])
    ends = (fits.source_km, fits.picks["depth_km"], fits.picks["is_s_wave"], fits.kinds)
    delays = ModelChanges(CRUST, replace(NONE, **size)).delays(fits.rays, *ends)[:, column]
    true, given = (event_at(SOURCE, stations, model).picks for model in (true_model, CRUST))
    expected = [ours.time - theirs.time for ours, theirs in zip(true, given, strict=True)]
    assert max(expected) > 0.002 and delays == pytest.approx(expected, abs=1e-4)


def test_the_trends_give_the_second_moments_of_simulated_errors():
    """For errors e and trends t that are jointly normal, among the draws whose t is near one."""
    rng = np.random.default_rng(0)
    model, noise = rng.normal(size=(2, 5, 7))
    part = rng.normal(size=(400_000, 7)) @ model.T
    whole = part + rng.normal(size=(400_000, 7)) @ noise.T
    near = np.abs(whole[:, 4] - 4) < 0.3
    covariances = (model @ model.T + noise @ noise.T)[None], (model @ model.T)[None]
    found = model_errors._given_trends(*covariances, np.array([[0, 0, 0, 0, 4.0]]))
    for moments, draws in zip(found, (whole[near, :4], part[near, :4]), strict=True):
        assert moments[0] == pytest.approx(draws.T @ draws / len(draws), abs=0.5)


@pytest.mark.parametrize("method", ["octree", "geiger"])
@pytest.mark.parametrize("true_model", [crust(1.05), crust(0.95), crust(1.03, 1.8)])
def test_precise_picks_in_a_wrong_model_are_covered(true_model, method):
    stations = network(spiral(50, 60))
    event = event_at(SOURCE, stations, true_model, error=0.01)
    origin = hl.locate(event, stations, CRUST, method=method)
    assert inside_ellipsoid(origin, SOURCE)
    stated = hl.locate(event, stations, CRUST, method=method, uncertainty="stated")
    assert stated.depth == origin.depth and not inside_ellipsoid(stated, SOURCE)


def test_near_stations_with_both_waves_stay_tight():
    def growth(stations, phases):
        event = event_at(SOURCE, stations, CRUST, phases, 0.05, np.random.default_rng(0))
        sizes = [radius_km(hl.solve(event, stations, CRUST, systematic_error=f)) for f in (0, 1)]
        return sizes[1] - sizes[0]

    assert 0 < growth(network(spiral(16, 25)), "PS") < 0.25
    assert growth(network([(60 + x, y) for x, y, _ in spiral(16, 25)]), "PS") > 0.5


def test_corrections_that_hide_the_trends_do_not_hide_the_error():
    event = event_at(SOURCE, SURROUNDING, crust(1.05), error=0.01)
    plain = hl.locate(event, SURROUNDING, CRUST)
    terms = {
        (pick.waveform_id.station_code, pick.phase_hint): arrival.time_residual
        for pick, arrival in zip(event.picks, plain.arrivals, strict=True)
    }
    assert inside_ellipsoid(hl.locate(event, SURROUNDING, CRUST, corrections=terms), SOURCE)


@pytest.mark.slow
def test_users_state_their_own_sizes(tmp_path):
    def sizes(*words):
        hypoloc("locate", DATA / "picks.obs", *EXAMPLE, "--method=geiger", *words, "-o", output)
        origin = obspy.read_events(output)[0].preferred_origin()
        record = json.loads(origin.comments[-1].text.partition(": ")[2])
        return origin.depth_errors.uncertainty, record["systematic_error"], record["uncertainty"]

    output, config = tmp_path / "out.xml", tmp_path / "config.toml"
    none, usual = sizes("--systematic-error=0"), sizes()
    own = sizes("--systematic-error=2", "--systematic-error", "vp-vs=0.2")
    assert none[0] < usual[0] < own[0] and (own[1]["speed"], own[1]["vp_vs"]) == (0.06, 0.2)
    config.write_text('systematic-error = [2, "vp_vs = 0.2"]')
    assert sizes("--config", config) == own
    assert sizes("--model-error=0.1", "--systematic-error=1")[1:] == usual[1:]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--systematic-error=vpvs=0.1"], "vp_vs"),
        (["--systematic-error=speed=3"], "speed"),
        (["--systematic-error=much"], "FACTOR or NAME=SIZE"),
        (["--systematic-error=-1"], "factor"),
        (["--systematic-error=1", "--uncertainty=stated"], "only calibrated"),
    ],
)
def test_bad_sizes_are_refused(words, message, tmp_path):
    files = (DATA / "picks.obs", *EXAMPLE, "-o", tmp_path / "out.csv")
    assert message in hypoloc("locate", *files, *words, status=2).output


@pytest.mark.parametrize("method", ["octree", "geiger"])
def test_regional_picks_do_not_resolve_a_depth_however_well_they_fit(method):
    source = source_at(0, 0, 15)  # On an interface.
    event = event_at(source, network(REGIONAL), CRUST, error=0.01)
    location = hl.solve(event, network(REGIONAL), CRUST, method=method)
    origin = location.origin
    assert "No near station" in location.flags["depth-unresolved"] and origin.depth > 10_000
    assert origin.depth - origin.depth_errors.lower_uncertainty == pytest.approx(0, abs=1)
    assert origin.depth_errors.uncertainty >= 0.999 * origin.depth


@pytest.mark.parametrize(
    ("more", "phases", "depth_km", "is_resolved"),
    [
        ([(0, 18)], "P", 10, True),
        ([(0, 30)], "P", 10, False),
        ([(0, 40), (40, 0), (-30, -30)], "PS", 10, True),
        ([(0, 40), (40, 0), (-30, -30)], "P", 10, False),
        ([(0, 40), (40, 0)], "PS", 10, False),
        ([(0, 40)], "P", 50, True),
        ([], "PS", 200, True),
    ],
)
def test_which_stations_can_resolve_a_depth(more, phases, depth_km, is_resolved):
    stations = network(REGIONAL + more)
    event = event_at(source_at(0, 0, depth_km), stations, CRUST, phases, 0.01)
    flags = hl.solve(event, stations, CRUST, method="geiger").flags
    assert ("No near station" not in flags.get("depth-unresolved", "")) == is_resolved


def test_a_near_station_that_is_an_outlier_resolves_nothing():
    stations = network([*REGIONAL, (0, 10)])
    event = event_at(source_at(0, 0, 10), stations, CRUST, error=0.01)
    for pick in event.picks[-2:]:
        pick.time += 30
    assert "No near station" in hl.solve(event, stations, CRUST).flags["depth-unresolved"]


@pytest.mark.slow
@needs_shared
def test_no_good_nevada_explosion_excludes_the_surface(tmp_path):
    found = real_data.against_truth(tmp_path, "nevada")[0]
    assert len(found) == 37 and not [r for r in found if float(r["depth_min_km"] or 0) > 0]


@pytest.mark.slow
@needs_shared
def test_deep_earthquakes_keep_their_depths(tmp_path):
    files = (*SHARED.glob("usgs/*.xml"), "--stations", SHARED / "isc/stations.txt")
    hypoloc("locate", *files, "--workers=1", "-o", tmp_path / "out.csv")
    for row in rows(tmp_path / "out.csv"):
        assert row["verdict"] == "good" and float(row["depth_min_km"]) > 150


def summary_and_report(tmp_path, true_model, late_s=0.0):
    rng, stations = np.random.default_rng(1), network(spiral(14, 60))
    sources = (source_at(*rng.uniform(-20, 20, 2), rng.uniform(4, 14)) for _ in range(15))
    catalog = obspy.Catalog(
        [event_at(s, stations, true_model, rng=rng, error=0.03) for s in sources]
    )
    for number, event in enumerate(catalog):
        for pick in event.picks:
            pick.time += 600 * number + late_s * (pick.phase_hint == "S")
    hl.relocate(catalog, stations, CRUST, method="geiger", workers=1)
    hl.write_report(catalog, tmp_path / "report.html")
    return (tmp_path / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("true_model", "late_s", "words"),
    [
        (CRUST, 0, None),
        (crust(0.95), 0, "too fast for distant P"),
        (crust(1.05), 0, "too slow for distant P"),
        (crust(vp_vs=1.82), 0, "imply a Vp/Vs of 1.82, and the model gives 1.74."),
        (CRUST, 0.4, "s early beside S picks"),
    ],
)
def test_a_catalogue_checks_its_model(true_model, late_s, words, tmp_path, caplog):
    page = summary_and_report(tmp_path, true_model, late_s)
    for text in (caplog.text, page):
        assert words in text if words else "Check the model" not in text


@pytest.mark.slow
@pytest.mark.parametrize("run", wrong_models.RUNS)
def test_coverage_in_wrong_models(run, tmp_path):
    """The benchmark has 300 media. The coverage of these 36 is in doubt by about 3.5%."""
    inside = []
    for seed in range(30_000, 30_036):
        given = wrong_models.cluster(seed, NETWORKS[seed % 3], events=12)
        inside.append(wrong_models.scores(tmp_path, *given, wrong_models.RUNS[run])[1])
    assert 0.8 <= np.mean(inside) <= 0.98
