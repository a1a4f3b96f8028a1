"""Joint location, against synthetic truth."""

import io
import math

import numpy as np
import pytest
from clusters import STATIONS, catalog_of, delays_for, key_of, scattered, simple_cluster
from commands import DATA, EXAMPLE, hypoloc, rows
from obspy import read_events
from obspy.io.quakeml.core import _validate
from scipy.stats import bartlett
from synthetic import (
    HALF_SPACE,
    T0,
    arrival_of,
    error_km,
    flags,
    inside_ellipsoid,
    miss_km,
    network,
    reason,
    spiral,
)

import obspy_hypoloc as hl
from obspy_hypoloc.io.provenance import read_record
from obspy_hypoloc.joint.weighting import bartlett_test


def joint(catalog, stations=STATIONS, model=HALF_SPACE, **options):
    return hl.joint_locate(catalog, stations, model, method="geiger", **options)


def misses(catalog, sources):
    pairs = zip(catalog, sources, strict=True)
    return np.array([miss_km(event.preferred_origin(), source) for event, source in pairs])


def kind(event):
    return event.preferred_origin().comments[0].text


def test_exact_picks_and_a_master_give_the_truth():
    sources, delays, catalog = simple_cluster(1, noise=False)
    result = joint(catalog, master=catalog[3])
    assert result.converged and np.abs(misses(catalog, sources)).max() < 0.005
    assert dict(result.station_terms) == pytest.approx(delays, abs=0.001)
    assert kind(catalog[0]) == "uncertainty: relative to the master smi:local/e3"
    assert catalog[3].preferred_origin().time == T0


@pytest.mark.parametrize("level", [{"terms_sum_s": 3}, {"reference_station": ("S1", "P")}], ids=str)
def test_a_master_leaves_its_time_to_a_constraint_on_the_terms(level):
    sources, _, catalog = simple_cluster(1, noise=False)
    joint(catalog, master="e3", **level)
    assert np.abs(misses(catalog, sources)).max() < 0.005


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scheme": "successive"},
        {"scheme": "homogeneous"},
        {"scheme": "master-residual", "master": "e0"},
    ],
    ids=lambda options: options.get("scheme", "jhd"),
)
def test_every_scheme_beats_single_event_location_where_stations_come_and_go(options):
    sources, _, catalog = simple_cluster(2, 30)
    rng = np.random.default_rng(2)
    for event in catalog[1:]:
        event.picks = [p for i, p in enumerate(event.picks) if i < 12 or rng.random() < 0.5]
    single = hl.relocate(catalog.copy(), STATIONS, HALF_SPACE, method="geiger").catalog
    result = joint(catalog, **options)
    ours, theirs = (np.linalg.norm(misses(c, sources).std(axis=0)) for c in (catalog, single))
    assert result.converged and not result.set_aside
    # With no terms, the stations' delays still distort the cluster a little.
    assert ours < (0.8 if options.get("scheme") == "homogeneous" else 0.5) * theirs


@pytest.mark.slow
def test_without_a_master_the_cluster_stays_put_and_its_errors_admit_the_valley():
    covered, covered_relative = [], []
    for seed in range(25):
        sources, _, catalog = simple_cluster(seed, 8)
        other = catalog.copy()
        single = hl.relocate(catalog.copy(), STATIONS, HALF_SPACE, method="geiger").catalog
        # The model is true and the terms are as stated, so no other error is allowed for.
        joint(catalog, term_prior_s=0.1, uncertainty="stated")
        drift = (misses(catalog, sources) - misses(single, sources)).mean(axis=0)
        assert np.linalg.norm(drift[:2]) < 0.15
        covered += map(inside_ellipsoid, (e.preferred_origin() for e in catalog), sources)
        joint(other, term_prior_s=0.1, uncertainty="stated", relative=True)
        spread = misses(other, sources) - misses(other, sources).mean(axis=0)
        half_widths = [e.preferred_origin().depth_errors.uncertainty / 1000 for e in other]
        covered_relative += list(np.abs(spread[:, 2]) < half_widths)
    assert 0.78 <= np.mean(covered) <= 0.99 and 0.8 <= np.mean(covered_relative) <= 0.97
    assert kind(catalog[0]) == "uncertainty: absolute"
    assert kind(other[0]) == "uncertainty: relative to the cluster"


def test_origins_are_complete_and_valid():
    _, _, catalog = simple_cluster(3)
    terms = joint(catalog).station_terms
    origin = catalog[0].preferred_origin()
    assert origin.origin_uncertainty.confidence_ellipsoid and origin.quality.azimuthal_gap < 180
    for pick in catalog[0].picks:
        assert arrival_of(origin, pick).time_correction == pytest.approx(
            terms[key_of(pick)], abs=1e-4
        )
    catalog.write(file := io.BytesIO(), "QUAKEML")
    assert _validate(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize(
    ("options", "method_id", "mu", "uncertainty"),
    [
        ({"misfit": "l1"}, "jhd/jeffreys", 0.02, "calibrated"),
        ({"misfit": "tarantola-valette"}, "jhd/gaussian", 0, "calibrated"),
        ({"misfit": "jeffreys", "outlier_mu": 0}, "jhd/gaussian", 0, "calibrated"),
        ({"misfit": "jeffreys", "scheme": "homogeneous"}, "homogeneous/gaussian", 0, "residuals"),
    ],
)
def test_origins_record_what_was_done(options, method_id, mu, uncertainty):
    catalog = simple_cluster(3, 6)[2]
    catalog[1].picks = catalog[1].picks[:8:2]  # It is set aside.
    joint(catalog, **options)
    ours, alone = (event.preferred_origin() for event in catalog[:2])
    record, single = (read_record(c.text for c in origin.comments) for origin in (ours, alone))
    assert str(ours.method_id).endswith(f"/method/{method_id}")
    assert record["joint_misfit"] == {"name": method_id.split("/")[1], "outlier_mu": mu}
    assert (record["version"], record["uncertainty"]) == (1, uncertainty)
    assert (record["method"], record["misfit"]) == (single["method"], single["misfit"])
    assert str(alone.method_id).endswith(f"/geiger/{options['misfit']}")
    assert single["uncertainty"] == "calibrated" and "joint_misfit" not in single


def test_without_jeffreys_weights_no_pick_keeps_the_weight_that_its_start_gave_it():
    catalog = simple_cluster(4)[2]
    catalog[5].picks[0].time += 3
    joint(catalog, scheme="master-residual", master="e0", outlier_mu=0, estimate_errors=False)
    assert arrival_of(catalog[5].preferred_origin(), catalog[5].picks[0]).time_weight > 0.3


def test_a_blunder_loses_its_weight():
    sources, _, catalog = simple_cluster(4)
    catalog[5].picks[0].time += 0.2  # Too small to notice before the terms are known.
    joint(catalog, master="e0")
    origin = catalog[5].preferred_origin()
    assert "outliers" in flags(origin) and error_km(origin, sources[5]) < 0.15
    assert arrival_of(origin, catalog[5].picks[0]).time_residual == pytest.approx(0.2, abs=0.04)


@pytest.mark.parametrize("options", [{}, {"master": "e0"}, {"scheme": "successive"}], ids=str)
def test_a_station_that_is_always_seconds_late_gets_its_term(options):
    _, delays, catalog = simple_cluster(4)
    for event in catalog:
        event.picks[6].time += 5
    terms = joint(catalog, **options).station_terms
    assert terms["XX.S3", "P"] - delays["XX.S3", "P"] == pytest.approx(5, abs=0.1)
    assert (
        np.median([arrival_of(e.preferred_origin(), e.picks[6]).time_weight for e in catalog]) > 0.3
    )


def test_errors_are_estimated_by_phase_and_onset():
    rng = np.random.default_rng(5)
    catalog = catalog_of(scattered(rng, 60), STATIONS, delays_for(STATIONS, rng))
    true = {("P", False): 1, ("S", False): 2, ("P", True): 3, ("S", True): 5}
    for pick in (pick for event in catalog for pick in event.picks):
        pick.onset = "emergent" if (emergent := rng.random() < 0.4) else "impulsive"
        pick.time += rng.normal(0, 0.01 * true[pick.phase_hint, emergent])
    (group,) = joint(catalog, model_error_s=0, master="e0").groups
    assert group.error_scales == pytest.approx(true, rel=0.25)


def test_a_noisy_station_shows_in_its_scatter_and_in_bartletts_test():
    _, _, catalog = simple_cluster(6, 40)
    options = {"misfit": "gaussian", "model_error_s": 0}
    assert joint(catalog.copy(), **options).groups[0].bartlett.p_value > 0.001
    for event, noise in zip(catalog, np.random.default_rng(6).normal(0, 0.05, 40), strict=True):
        event.picks[8].time += noise
    (group,) = joint(catalog, **options).groups
    details = group.station_terms.details
    assert max(details, key=lambda key: details[key].scatter_s) == ("XX.S4", "P")
    assert group.bartlett.p_value < 1e-6


def test_bartletts_test_equals_scipys():
    rng = np.random.default_rng(7)
    samples = [rng.normal(0, 1 + i / 4, 8 + 3 * i) for i in range(4)]
    ours = bartlett_test(*np.array([(s.var(ddof=1), len(s) - 1) for s in samples]).T)
    assert (ours.statistic, ours.p_value) == pytest.approx(tuple(bartlett(*samples)))


def test_a_wrong_speed_at_the_source_is_measured():
    sources, _, catalog = simple_cluster(8, 30)
    fast = hl.LayeredModel([0], [6.0 * 1.04], [3.5 * 1.04])
    (group,) = joint(catalog, model=fast, master=["e0", "e1", "e2"], source_speeds=True).groups
    for value, error in group.source_slowness_percent.values():
        assert abs(value - 4) < 3 * error < 2
    assert np.abs(misses(catalog, sources)).max() < 0.4


def test_split_groups_are_tied_to_the_masters():
    rng, stations = np.random.default_rng(9), network(spiral(12, 80))
    sources = [source for east in (0, 12, 24) for source in scattered(rng, 8, east, 2)]
    catalog = catalog_of(sources, stations, delays_for(stations, rng))
    result = joint(catalog, stations, master="e0", split=True, group_km=12)
    assert [len(group.event_ids) for group in result.groups] == [8, 9, 9]
    assert np.abs(misses(catalog, sources)).max() < 0.05
    with pytest.raises(hl.SettingsError, match="each group has its own"):
        _ = result.station_terms


def test_the_homogeneous_method_sets_aside_events_that_lack_a_station_of_the_set():
    _, _, catalog = simple_cluster(10, 20)
    del catalog[4].picks[0]
    wanted = [(f"S{i}", phase) for i in range(5) for phase in "PS"]
    result = joint(catalog, scheme="homogeneous", station_set=wanted)
    assert [failure.event_id for failure in result.set_aside] == ["smi:local/e4"]
    assert "station set" in reason(catalog[0].preferred_origin(), catalog[0].picks[-1])
    homogeneity = result.groups[0].homogeneity
    assert homogeneity.degrees_of_freedom == 19 * (10 - 4) - 9
    assert 0.005 < homogeneity.sigma_s < 0.03


def test_no_event_is_lost(caplog):
    _, _, catalog = simple_cluster(11)
    for event in catalog[1:]:
        del event.picks[-1]
    catalog[1].picks = catalog[1].picks[:2]
    catalog[2].picks = catalog[2].picks[:8:2]
    result = joint(catalog)
    assert [failure.event_id for failure in result.failures] == ["smi:local/e1"]
    assert [failure.event_id for failure in result.set_aside] == ["smi:local/e2"]
    assert [len(event.origins) for event in catalog] == [2, 1] + [2] * 10
    assert "located on its own" in kind(catalog[2]) and "XX.S9 S" in caplog.text
    assert "fewer than 2 events" in reason(catalog[0].preferred_origin(), catalog[0].picks[-1])


def test_events_that_share_no_station_are_solved_apart(caplog):
    _, _, catalog = simple_cluster(12)
    for number, event in enumerate(catalog):
        event.picks = event.picks[:10] if number < 7 else event.picks[10:]
    result = joint(catalog)
    assert [len(group.event_ids) for group in result.groups] == [7, 5]
    assert len(result.station_terms) == 20 and "solved apart" in caplog.text


def test_a_singular_system_and_a_failure_to_converge_are_reported(caplog):
    sources, delays, catalog = simple_cluster(13)
    twins = catalog_of(sources[:1] * 3, STATIONS, delays)
    result = joint(twins, free_drift=True, term_prior_s=math.inf)
    assert len(result.set_aside) == 3 and "singular" in result.set_aside[0].reason
    assert not joint(catalog, max_iterations=1).converged and "did not converge" in caplog.text
    assert "not-converged" in flags(catalog[0].preferred_origin())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"master": "nobody"}, "no events have the id"),
        ({"reference_station": ("ZZ", "P")}, "no term"),
        ({"reference_station": "S1"}, "station, phase"),
        ({"scheme": "master-residual"}, "exactly one master"),
        ({"scheme": "homogeneous", "master": "e0"}, "no terms"),
        ({"terms_sum_s": 0, "reference_station": ("S1", "P")}, "not both"),
        ({"plain_mean": True}, "needs the scheme successive"),
    ],
)
def test_bad_options_change_nothing(options, message):
    catalog = simple_cluster(14, 3)[2]
    with pytest.raises(hl.SettingsError, match=message):
        joint(catalog, **options)
    assert all(len(event.origins) == 1 for event in catalog)


def test_the_command_writes_events_and_terms(tmp_path):
    for name in ("o.csv", "o.xml"):
        outputs = ("-o", tmp_path / name, "--write-corrections", tmp_path / "terms.csv")
        hypoloc("joint", DATA / "picks.obs", *EXAMPLE, *outputs)
    terms = hl.read_corrections(tmp_path / "terms.csv")
    for row, event in zip(rows(tmp_path / "o.csv"), read_events(tmp_path / "o.xml"), strict=True):
        origin, pick = event.preferred_origin(), event.picks[0]
        assert row["uncertainty"] == "absolute"
        assert float(row["latitude"]) == pytest.approx(origin.latitude, abs=1e-5)
        (term,) = (
            seconds
            for (station, phase), seconds in terms.items()
            if station.endswith(pick.waveform_id.station_code) and phase == pick.phase_hint
        )
        assert arrival_of(origin, pick).time_correction == pytest.approx(term, abs=1e-4)
