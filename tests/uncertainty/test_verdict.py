"""Each origin says whether it can be trusted."""

import numpy as np
import obspy
import pytest
from commands import DATA, EXAMPLE, hypoloc, rows
from geometries import biala_event, surrounded_event
from obspy.core.event import Event
from synthetic import HALF_SPACE, SHARED, event_at, needs_shared, network, source_at, spiral

import obspy_hypoloc as hl
from obspy_hypoloc.api.arguments import build_locator
from obspy_hypoloc.io.inputs import Events, read_stations
from obspy_hypoloc.io.text.lines import Hints

RING = [(45 * np.sin(angle), 45 * np.cos(angle)) for angle in range(9)]


def located(positions, source=(0, 0, 8), phases="PS", **options):
    stations = network(positions)
    event = event_at(source_at(*source), stations, phases=phases, error=0.02)
    return hl.solve(event, stations, HALF_SPACE, **options)


@pytest.mark.parametrize("method", ["octree", "geiger"])
@pytest.mark.parametrize(
    ("positions", "source", "phases", "flag", "verdict"),
    [
        (spiral(14, 30), (0, 0, 8), "PS", None, "good"),
        (spiral(14, 30), (50, 0, 8), "PS", "outside-network", "doubtful"),
        ([*RING, (1, 1)], (0, 0, 8), "P", "one-station", "doubtful"),
        (RING, (3, 0, 8), "P", "unconstrained", "poor"),
        (spiral(14, 200)[2:], (0, 0, 8), "PS", "depth-unresolved", "doubtful"),
        ([(x, 0) for x in range(-30, 31, 10)], (0, 9, 8), "PS", "stations-in-line", "poor"),
        (spiral(4, 20), (0, 0, 8), "P", "no-redundancy", "poor"),
    ],
)
def test_the_verdict_follows_the_geometry(positions, source, phases, flag, verdict, method):
    location = located(positions, source, phases, method=method)
    assert location.verdict == verdict
    assert flag in location.flags if flag else not location.flags
    (comment,) = (c for c in location.origin.comments if str(c.resource_id).endswith("/verdict"))
    assert comment.text.startswith(f"verdict {verdict}: ")
    assert all(words in comment.text for words in location.flags.values())


@pytest.mark.slow
def test_a_station_controls_if_dropping_it_triples_an_error():
    rng, seen = np.random.default_rng(4), set()
    options = {"method": "geiger", "misfit": "gaussian", "model_error_s": 0}
    for _ in range(25):
        stations = network(rng.uniform(-40, 40, (6, 2)))
        event = event_at(source_at(0, 0, 8), stations, error=0.05)
        whole, growth = hl.solve(event, stations, HALF_SPACE, **options), []
        for station in range(6):
            rest = Event(picks=event.picks[: 2 * station] + event.picks[2 * station + 2 :])
            part = hl.solve(rest, stations, HALF_SPACE, **options)
            ratio = np.linalg.solve(whole.covariance[:3, :3], part.covariance[:3, :3])
            growth.append(np.sqrt(np.linalg.eigvals(ratio).real.max()))
        if abs(max(growth) - 3) > 0.1:
            seen.add(controls := max(growth) > 3)
            assert ("one-station" in whole.flags) == controls
            assert not controls or f"XX.S{np.argmax(growth)} " in whole.flags["one-station"]
    assert seen == {True, False}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["octree", "geiger"])
def test_an_ellipsoid_is_called_poor_at_biala_and_not_inside_a_network(method):
    def share(make_event):
        rng = np.random.default_rng(1)
        found = (hl.solve(*make_event(rng)[1:], method=method, model_error_s=0) for _ in range(20))
        return np.mean(["not-ellipsoidal" in location.flags for location in found])

    assert share(biala_event) >= 0.7 and share(surrounded_event) <= 0.1


@pytest.mark.slow
@pytest.mark.parametrize("method", ["octree", "geiger"])
def test_the_table_and_the_quakeml_say_the_same(tmp_path, method):
    for name in ("out.csv", "out.xml"):
        options = ("--method", method, "--max-depth", 11, "-o", tmp_path / name)
        result = hypoloc("locate", DATA / "picks.obs", *EXAMPLE, *options)
    table = rows(tmp_path / "out.csv")
    for row, event in zip(table, obspy.read_events(tmp_path / "out.xml"), strict=True):
        origin = event.preferred_origin()
        assert origin.comments[0].text == f"verdict {row['verdict']}: {row['reason']}"
        assert float(row["ellipse_major_km"]) == pytest.approx(
            origin.origin_uncertainty.horizontal_uncertainty / 1000, rel=1e-3
        )
        assert (row["verdict"] == "good") == (row["flags"] in ("", "outliers"))
    good = sum(row["verdict"] == "good" for row in table)
    assert 0 < good < 30 and f"good {good}" in result.stderr


@pytest.mark.parametrize("method", ["octree", "geiger"])
def test_a_vague_depth_keeps_within_the_depths_allowed(method):
    location = located(RING, (3, 0, 8), "P", method=method, max_depth_km=10)
    depth, errors = location.origin.depth, location.origin.depth_errors
    assert (
        depth - errors.lower_uncertainty > -1e-6 and depth + errors.upper_uncertainty < 10_000.001
    )
    shallow, deep = location.region().extent_km["depth"]
    assert shallow <= depth / 1000 <= deep


def with_delays(positions, delays_s, phases="PS", source=(0, 0, 8), **options):
    """`delays_s` are by the place of a pick."""
    stations = network(positions)
    event = event_at(source_at(*source), stations, phases=phases, error=0.02)
    for place, delay_s in delays_s.items():
        event.picks[place].time += delay_s
    return hl.solve(event, stations, HALF_SPACE, **options)


@pytest.mark.parametrize("method", ["octree", "geiger"])
def test_errors_larger_than_the_network_are_poor(method):
    location = located(spiral(7, 5), (150, 0, 8), "P", method=method)
    assert location.verdict == "poor" and "unconstrained" in location.flags


def test_a_solution_that_rejects_its_nearest_stations_is_poor():
    near, far = (dict.fromkeys(range(first, first + 4), 5.0) for first in (0, 28))
    assert with_delays(spiral(16, 40), far).verdict == "good"
    location = with_delays(spiral(16, 40), near)
    assert location.verdict == "poor" and "nearest-rejected" in location.flags


def test_a_station_that_drags_the_source_away_is_named():
    """Its clock is 4 s early, and least squares cannot reject it."""
    positions = [(-20, 5), (-10, -20), (-5, 22), (-3, 0), (25, 0)]
    assert "wrong-station" not in with_delays(positions, {}).flags
    location = with_delays(positions, {8: -4.0, 9: -4.0}, misfit="gaussian")
    assert "Without station XX.S4, " in location.flags["wrong-station"]
    assert location.verdict == "poor"


def test_outliers_are_flagged_only_where_they_matter():
    mild = with_delays(spiral(25, 50), {40: 1.0})
    assert any("outlier" in c.text for a in mild.origin.arrivals for c in a.comments)
    assert not mild.flags
    assert "outliers" in with_delays(spiral(25, 50), {40: 30.0}).flags
    assert "outliers" in with_delays(spiral(4, 25), {2: 0.8}).flags


@needs_shared
def test_a_flat_minimum_is_moved_by_the_models_error_and_not_stretched():
    """The linearised depth error of this event is too small, and its posterior's is the wider."""
    folder = SHARED / "calaveras"
    (event,) = (e for e in Events([folder / "Calaveras.pha"]) if e.event_id.endswith("/16521"))
    stations, errors = read_stations([folder / "station.dat"], Hints()), []
    for method in ("geiger", "octree"):
        locator = build_locator(folder / "model.csv", method=method)
        found = locator.estimate(*locator.solve(locator.prepare(event.readings, stations)))
        errors.append(found.uncertainty.half_width(2))
    assert errors[0] < errors[1] < 1.5 * errors[0]
