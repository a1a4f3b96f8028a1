import copy
import io
import json

import numpy as np
import pytest
from obspy import Catalog, read_events
from obspy.core.event import Event, Magnitude, Origin
from scipy import stats
from synthetic import (
    GEOD,
    HALF_SPACE,
    T0,
    ellipsoid_matrix,
    error_km,
    event_at,
    network,
    source_at,
    spiral,
)

import obspy_hypoloc as hl

STATIONS, SOURCE = network(spiral()), source_at(2, -3, 8)


def noisy(seed):
    return event_at(SOURCE, STATIONS, error=0.05, rng=np.random.default_rng(seed))


def test_the_origin_is_complete_in_quakeml_units():
    event = noisy(0)
    before = copy.deepcopy(event)
    location = hl.solve(
        event, STATIONS, HALF_SPACE, method="geiger", misfit="gaussian", confidence=95
    )
    origin, covariance = location.origin, location.covariance
    assert event == before

    order = np.ix_([1, 0, 2], [1, 0, 2])
    assert ellipsoid_matrix(origin) == pytest.approx(covariance[order] * stats.chi2.ppf(0.95, 3))
    north_m = GEOD.inv(8, origin.latitude, 8, origin.latitude + origin.latitude_errors.uncertainty)[
        2
    ]
    east_m = GEOD.inv(0, origin.latitude, origin.longitude_errors.uncertainty, origin.latitude)[2]
    written = [
        east_m,
        north_m,
        origin.depth_errors.uncertainty,
        1000 * origin.time_errors.uncertainty,
    ]
    assert written == pytest.approx(1959.96 * np.sqrt(np.diag(covariance)), rel=1e-3)
    levels = [origin[f"{name}_errors"] for name in ("time", "latitude", "longitude", "depth")]
    assert {part.confidence_level for part in [*levels, origin.origin_uncertainty]} == {95}

    for arrival, pick in zip(origin.arrivals, event.picks, strict=True):
        station = STATIONS.select(station=pick.waveform_id.station_code)[0][0]
        azimuth, _, metres = GEOD.inv(
            origin.longitude, origin.latitude, station.longitude, station.latitude
        )
        speed = 6000 if pick.phase_hint == "P" else 3500
        residual = pick.time - origin.time - np.hypot(metres, origin.depth) / speed
        assert (arrival.pick_id, arrival.phase) == (pick.resource_id, pick.phase_hint)
        assert arrival.time_residual == pytest.approx(residual, abs=1e-5)
        assert arrival.azimuth == pytest.approx(azimuth % 360, abs=1e-3)
        assert arrival.distance == pytest.approx(metres / 111194.93, rel=1e-5)
        assert arrival.takeoff_angle == pytest.approx(np.degrees(np.arctan2(metres, -origin.depth)))
    distances = [arrival.distance for arrival in origin.arrivals]
    quality = origin.quality
    spread = [quality.minimum_distance, quality.median_distance, quality.maximum_distance]
    assert spread == pytest.approx(np.percentile(distances, [0, 50, 100]))
    residuals, weights = np.transpose([(a.time_residual, a.time_weight) for a in origin.arrivals])
    assert quality.standard_error == pytest.approx(
        np.sqrt(np.average(residuals**2, weights=weights**2))
    )

    assert str(origin.method_id).endswith("/geiger/gaussian")
    assert str(origin.earth_model_id).endswith("/half-space")
    assert origin.creation_info.version == hl.__version__
    record = json.loads(origin.comments[-1].text.partition(": ")[2])
    assert (record["version"], record["confidence"], record["method"]["max_iterations"]) == (
        1,
        95,
        60,
    )


def test_a_list_of_picks_gives_the_same_origin():
    event = noisy(0)
    a, b = (hl.locate(given, STATIONS, HALF_SPACE) for given in (event, event.picks))
    assert (a.time, a.latitude, a.longitude, a.depth) == (b.time, b.latitude, b.longitude, b.depth)


def test_relocate_adds_origins_in_place_and_survives_bad_events():
    good, bad = noisy(0), Event(picks=noisy(1).picks[:2])
    old = Origin(time=T0, latitude=1, longitude=2)
    good.origins, good.magnitudes = [old], [Magnitude(mag=2.5)]
    catalog, untouched = Catalog([bad, good, Event()]), copy.deepcopy(bad)
    result = hl.relocate(catalog, STATIONS, HALF_SPACE)
    assert result.catalog is catalog and bad == untouched
    assert [f.event_id for f in result.failures] == [str(catalog[i].resource_id) for i in (0, 2)]
    assert "2 usable picks" in result.failures[0].reason
    assert good.origins[0] is old and good.preferred_origin() is good.origins[1]
    assert error_km(good.preferred_origin(), SOURCE) < 1

    file = io.BytesIO()
    catalog.write(file, "QUAKEML", validate=True)
    assert read_events(io.BytesIO(file.getvalue()))[1] == good


def test_a_crash_in_one_event_is_only_its_failure():
    def fragile(residuals, sigmas):
        if len(residuals) < 20:
            raise ZeroDivisionError("oops")
        return (residuals / sigmas) ** 2 / 2

    catalog = Catalog([Event(picks=noisy(0).picks[1:]), noisy(1)])
    (failure,) = hl.relocate(
        catalog, STATIONS, HALF_SPACE, method="geiger", misfit=fragile
    ).failures
    assert "ZeroDivisionError: oops" in failure.reason
    assert catalog[1].origins


@pytest.mark.slow
def test_workers_do_not_change_the_result():
    def results(workers):
        catalog = hl.relocate(
            Catalog([noisy(i) for i in range(60)]), STATIONS, HALF_SPACE, workers=workers
        ).catalog
        return [
            (o.time, o.latitude, o.depth, o.origin_uncertainty) for e in catalog for o in e.origins
        ]

    assert results(1) == results(2)


def test_holding_the_hypocentre_gives_residuals_of_a_known_source():
    event = event_at(SOURCE, STATIONS)
    with pytest.raises(hl.LocationError, match="no origin"):
        hl.locate(event, STATIONS, HALF_SPACE, hold="depth")
    event.origins = [
        Origin(time=T0 - 1, latitude=SOURCE.latitude, longitude=SOURCE.longitude, depth=8000)
    ]
    origin = hl.locate(event, STATIONS, HALF_SPACE, hold="hypocentre", misfit="edt")
    assert (origin.time, origin.latitude, origin.depth) == (T0 - 1, SOURCE.latitude, 8000)
    assert [a.time_residual for a in origin.arrivals] == pytest.approx([1] * 20, abs=1e-5)
    assert abs(hl.locate(event, STATIONS, HALF_SPACE, hold=["depth", "epicentre"]).time - T0) < 1e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "simplex"}, "choose from octree"),
        ({"misfit": hl.Jeffreys}, "object such as"),
        ({"fixed_depth": 3}, "is it fixed_depth_km"),
        ({"fixed_depth_km": 10_000}, "in km"),
        ({"confidence": 0.9}, "in percent"),
        ({"pick_error_s": 0}, "above 0"),
        ({"model_error_s": float("nan")}, "must be a number"),
        ({"min_depth_km": 5, "max_depth_km": 2}, "above 5"),
        ({"min_depth_km": 900}, "below 800"),
        ({"fixed_depth_km": 20, "max_depth_km": 5}, "at most 5"),
        ({"fixed_epicentre": (120, 10)}, "latitude"),
        ({"fixed_time": "noon"}, "must be a time"),
        ({"fixed_time": T0, "misfit": "edt"}, "use jeffreys, gaussian"),
        ({"hold": "depth", "fixed_depth_km": 3}, "cannot both"),
        ({"corrections": {"S0": 0.1}}, r"\(station, phase\)"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(hl.SettingsError, match=message):
        hl.locate(noisy(0), STATIONS, HALF_SPACE, **options)


def test_wrong_kinds_of_argument_are_explained():
    with pytest.raises(hl.InputError, match="use relocate"):
        hl.locate(Catalog(), STATIONS, HALF_SPACE)
    with pytest.raises(hl.InputError, match="use locate"):
        hl.relocate(noisy(0), STATIONS, HALF_SPACE)
    with pytest.raises(hl.InputError, match="read_inventory"):
        hl.locate(noisy(0), "stations.xml", HALF_SPACE)
