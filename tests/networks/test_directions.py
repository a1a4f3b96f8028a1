"""Back-azimuths and slownesses, against pyproj's azimuths and the slopes of travel-time curves."""

import numpy as np
import obspy
import pytest
from commands import hypoloc, rows
from lxml import etree
from obspy import Catalog
from obspy.core.event import Arrival, Event, Origin
from obspy.taup import TauPyModel
from real_data import from_reference, single_array_in_hyposats_model
from synthetic import (
    CRUST,
    GEOD,
    HALF_SPACE,
    T0,
    Source,
    arrival_of,
    distance_km,
    error_km,
    event_at,
    flags,
    needs_shared,
    network,
    pick,
    source_at,
    spiral,
)

import obspy_hypoloc as hl

KM_PER_DEGREE = 111.19493
SOURCE, STATIONS = source_at(6, -4, 9), network(spiral(6, 30))


def backazimuth(station, source):
    return GEOD.inv(station.longitude, station.latitude, source.longitude, source.latitude)[0] % 360


def pointing(source=SOURCE, inventory=STATIONS, model=HALF_SPACE, slowness=True):
    event, stations = event_at(source, inventory, model), {s.code: s for s in inventory[0]}
    for own in event.picks:
        station = stations[own.waveform_id.station_code]
        own.backazimuth = backazimuth(station, source)
        if slowness:
            km = distance_km(source, station) + np.array([-1e-3, 1e-3])
            times = model.travel_time(own.phase_hint, km, source.depth_km)
            own.horizontal_slowness = float(np.diff(times)[0] / 2e-3 * KM_PER_DEGREE)
    return event


@pytest.mark.parametrize("misfit", ["gaussian", "jeffreys", "l1", "edt", "tarantola-valette"])
@pytest.mark.parametrize("east_km", [-0.01, 0.01])
def test_one_station_locates_an_event_due_north_of_it(misfit, east_km):
    source, station = source_at(east_km, 9, 7), network([(0, 0)])
    origin = hl.locate(pointing(source, station, CRUST), station, CRUST, misfit=misfit)
    assert error_km(origin, source) < 0.05 and abs(origin.time - T0) < 0.01
    assert "stations-in-line" not in flags(origin)


def test_azimuths_on_either_side_of_north_meet_there():
    source, station = source_at(0, 20, 7), network([(0, 0)])
    event = pointing(source, station)
    event.picks[0].backazimuth, event.picks[1].backazimuth = 357.0, 3.0
    for own in event.picks:
        own.backazimuth_errors.uncertainty = 4.0
    origin = hl.locate(event, station, HALF_SPACE)
    assert error_km(origin, source) < 0.05
    assert [a.backazimuth_residual for a in origin.arrivals] == pytest.approx([-3, 3], abs=0.05)


@pytest.mark.parametrize("method", ["octree", "geiger"])
def test_one_azimuth_with_p_and_s_fixes_the_depth_and_admits_it(method):
    source, station = source_at(30, 20, 17), network([(0, 0)])
    event = pointing(source, station, slowness=False)
    event.picks[1].backazimuth = None
    origin = hl.locate(event, station, HALF_SPACE, method=method)
    assert origin.depth == 10_000 and "depth-unresolved" in flags(origin)
    assert distance_km(origin, source) < origin.origin_uncertainty.horizontal_uncertainty / 1e3 < 80


def test_one_array_locates_a_teleseism():
    station, source = network([(0, 0)]), Source(12.0, 55.0, 10.0)
    site, earth = station[0][0], TauPyModel("ak135")
    degrees = distance_km(source, site) / KM_PER_DEGREE
    picks = [
        pick("S0", a.name, T0 + a.time, horizontal_slowness=a.ray_param_sec_degree)
        for a in earth.get_travel_times(10, degrees, ["P", "S"])
    ]
    picks[0].backazimuth = backazimuth(site, source)
    assert distance_km(hl.locate(picks, station, "ak135"), source) < 40


def test_directions_work_in_a_3d_model():
    latitude, longitude = np.linspace(45.7, 46.3, 7), np.linspace(7.6, 8.4, 7)
    vp = np.full((5, 7, 7), 6.0)
    model = hl.GriddedModel(latitude, longitude, np.linspace(-1, 30, 5), vp, vp * 3.5 / 6)
    station = network([(0, 0)])
    assert error_km(hl.locate(pointing(SOURCE, station), station, model), SOURCE) < 0.3


def test_the_errors_are_those_of_least_squares():
    station, source = network([(0, 0)]), source_at(0, 25, 0)
    event = pointing(source, station, slowness=False)
    for own, error in zip(event.picks, (1.0, 2.0), strict=True):
        own.backazimuth_errors.uncertainty, own.time_errors.uncertainty = error, 0.05
    options = {"method": "geiger", "misfit": "gaussian", "model_error_s": 0, "fixed_depth_km": 0}
    covariance = hl.solve(event, station, HALF_SPACE, **options).covariance
    across = 25 * np.radians((1 + 1 / 4) ** -0.5)
    along = 0.05 * 2**0.5 / (1 / 3.5 - 1 / 6)
    assert np.sqrt(covariance.diagonal()[:2]) == pytest.approx([across, along], rel=1e-3)


def test_arrivals_have_residuals_and_weights_and_an_option_turns_them_off():
    event = pointing()
    event.picks[0].backazimuth += 100
    event.picks[1].horizontal_slowness += 1.5
    event.picks[2].backazimuth = None
    for is_on in (True, False):
        origin = hl.locate(event, STATIONS, HALF_SPACE, directions=is_on)
        wrong, slow, lacking, sound = origin.arrivals[:4]
        assert wrong.backazimuth_residual == pytest.approx(100, abs=0.5)
        assert slow.horizontal_slowness_residual == pytest.approx(1.5, abs=0.1)
        assert lacking.backazimuth_residual is lacking.backazimuth_weight is None
        assert sound.backazimuth_weight == pytest.approx(float(is_on), abs=0.02)
        assert is_on * 1e-5 <= wrong.backazimuth_weight <= is_on * 0.35
    with pytest.raises(hl.LocationError, match="usable picks"):
        hl.locate(event.picks[:2], STATIONS, HALF_SPACE, directions=False)


def test_relocating_keeps_what_a_user_switched_off_and_nothing_else():
    catalog = Catalog([pointing()])
    hl.relocate(catalog, STATIONS, HALF_SPACE, directions=False)
    hl.relocate(catalog, STATIONS, HALF_SPACE)
    first = catalog[0].preferred_origin().arrivals[0]
    assert first.backazimuth_weight > 0.9
    first.backazimuth_weight = 0.0
    catalog[0].preferred_origin().arrivals[1].time_weight = 0.0
    for _ in range(2):
        hl.relocate(catalog, STATIONS, HALF_SPACE)
        first, second = catalog[0].preferred_origin().arrivals[:2]
        assert first.backazimuth_weight == 0 < first.horizontal_slowness_weight * first.time_weight
        assert second.time_weight == 0 < second.backazimuth_weight


def test_a_pick_whose_time_is_unused_still_gives_its_direction():
    stations = network([(-20, 0), (20, 0)])
    event = pointing(SOURCE, stations, slowness=False)
    event.picks[3].time += 40
    weights = zip(event.picks, (1, 1, 1, 0), (0, 0, 0, 1), strict=True)
    arrivals = [
        Arrival(pick_id=p.resource_id, phase=p.phase_hint, time_weight=t, backazimuth_weight=b)
        for p, t, b in weights
    ]
    event.origins = [Origin(time=T0, latitude=46, longitude=8, arrivals=arrivals)]
    origin = hl.locate(event, stations, HALF_SPACE, misfit="gaussian")
    late = arrival_of(origin, event.picks[3])
    assert error_km(origin, SOURCE) < 0.05 and origin.quality.standard_error < 0.01
    assert (late.time_weight, late.backazimuth_weight) == (0, 1)
    assert late.time_residual == pytest.approx(40, abs=0.02)


@pytest.fixture
def files(tmp_path):
    STATIONS.write(tmp_path / "stations.xml", "STATIONXML")
    (tmp_path / "model.csv").write_text("depth_km,vp_km_s,vs_km_s\n0,6,3.5\n")
    return ("--stations", tmp_path / "stations.xml", "--model", tmp_path / "model.csv")


@pytest.mark.parametrize("target", ["quakeml", "scml", "csv", "nordic"])
def test_directions_and_their_weights_pass_through_each_format(tmp_path, files, target):
    event = pointing()
    arrivals = [
        Arrival(pick_id=p.resource_id, phase=p.phase_hint, time_weight=1, backazimuth_weight=n % 2)
        for n, p in enumerate(event.picks)
    ]
    event.origins = [Origin(time=T0, latitude=46, longitude=8, depth=0, arrivals=arrivals)]
    Catalog([event]).write(tmp_path / "in.xml", "QUAKEML")
    hypoloc("convert", tmp_path / "in.xml", "--format", target, "-o", tmp_path / "given")
    hypoloc("locate", tmp_path / "given", *files, "-o", tmp_path / "out.xml")
    found = obspy.read_events(tmp_path / "out.xml")[0].preferred_origin().arrivals
    assert max(abs(a.backazimuth_residual) for a in found) < 1
    assert max(abs(a.horizontal_slowness_residual) for a in found) < 0.8
    assert all(a.horizontal_slowness_weight > 0.9 for a in found)
    if target != "nordic":  # Which has no place for these weights.
        assert [a.backazimuth_weight > 0 for a in found] == [False, True] * 6


def test_seiscomp_flags_are_honoured_and_written(tmp_path, files):
    Catalog([pointing()]).write(tmp_path / "in.xml", "QUAKEML")
    hypoloc("locate", tmp_path / "in.xml", *files, "-o", tmp_path / "in.scml")
    document = etree.parse(tmp_path / "in.scml")
    for comment in document.findall(".//{*}origin/{*}comment"):
        comment.getparent().remove(comment)
    document.find(".//{*}origin/{*}methodID").text = "LOCSAT"
    names = ("timeUsed", "backazimuthUsed", "horizontalSlownessUsed")
    for arrival, name in zip(document.iterfind(".//{*}arrival"), names, strict=False):
        arrival.find(f"{{*}}{name}").text = "false"
    text = hypoloc("locext", *files, stdin=etree.tostring(document)).stdout_bytes
    found = etree.fromstring(text).findall(".//{*}arrival")
    used = [[a.findtext(f"{{*}}{name}") == "true" for name in names] for a in found]
    assert used == [*(~np.eye(3, dtype=bool)).tolist(), *[[True] * 3] * 9]
    assert all(float(a.findtext("{*}weight")) > 0.9 for a in found)
    assert all(abs(float(a.findtext("{*}backazimuthResidual"))) < 0.1 for a in found)


def test_slownesses_per_km_are_named_and_left_out(caplog):
    event = pointing()
    for own in event.picks:
        own.horizontal_slowness /= KM_PER_DEGREE
    origin = hl.locate(event, STATIONS, HALF_SPACE, misfit="gaussian")
    assert error_km(origin, SOURCE) < 0.01
    assert "12 slownesses are so small that they must be in s/km" in caplog.text


@pytest.mark.parametrize("misfit", ["jeffreys", "gaussian"])
def test_reversed_azimuths_are_named(caplog, misfit):
    event = pointing()
    for own in event.picks:
        own.backazimuth = (own.backazimuth + 180) % 360
    assert "reversed-azimuths" in flags(hl.locate(event, STATIONS, HALF_SPACE, misfit=misfit))
    assert "seem to be reversed" in caplog.text


def test_two_stations_show_that_their_azimuths_are_reversed():
    stations = network([(-14, 3), (9, 12)])
    event = pointing(SOURCE, stations, slowness=False)
    assert "reversed-azimuths" not in flags(hl.locate(event, stations, HALF_SPACE))
    for own in event.picks:
        own.backazimuth = (own.backazimuth + 180) % 360
    assert "reversed-azimuths" in flags(hl.locate(event, stations, HALF_SPACE))


@pytest.mark.parametrize("values", [(-1, -1), (0, 0), (0, None), (999, 999), (-12345, None)])
def test_placeholders_are_not_directions(values):
    event = event_at(SOURCE, STATIONS)
    for own in event.picks:
        own.backazimuth, own.horizontal_slowness = values
    origin = hl.locate(event, STATIONS, HALF_SPACE, misfit="gaussian")
    assert error_km(origin, SOURCE) < 0.01
    assert {(a.backazimuth_weight, a.horizontal_slowness_weight) for a in origin.arrivals} == {
        (None, None)
    }


def test_methods_that_take_times_alone_say_so(caplog):
    origin = hl.locate(pointing(), STATIONS, HALF_SPACE, method="lomnitz-nava")
    assert "lomnitz-nava uses no back-azimuths" in caplog.text
    assert {a.backazimuth_weight for a in origin.arrivals} == {0}

    events = [pointing(source_at(n, -n, 8)) for n in range(12)]
    events.append(Event(picks=pointing().picks[:2]))
    for locate in (hl.joint_locate, hl.refine):
        catalog = locate(Catalog(events), STATIONS, HALF_SPACE, method="geiger").catalog
        assert error_km(catalog[-1].preferred_origin(), SOURCE) < 0.05
        assert error_km(catalog[3].preferred_origin(), source_at(3, -3, 8)) < 0.05
    assert "13 events have directions or bad clocks" in caplog.text


@pytest.mark.slow
@needs_shared
def test_hyposats_examples_are_located(tmp_path):
    assert (from_reference(tmp_path, "arrays")[:3] < 50).all()
    assert float(rows(tmp_path / "arrays.csv")[3]["ellipse_major_km"]) < 630 / 2
    # From one array the distance is only as good as the model.
    assert single_array_in_hyposats_model(tmp_path) < 40
