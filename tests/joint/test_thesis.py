"""The numbers in Smith (1977) that can be checked, and a simulation of his Group 24."""

from dataclasses import replace

import numpy as np
import pytest
from clusters import (
    STATIONS,
    array_cluster,
    catalog_of,
    delays_for,
    key_of,
    origin_at,
    scattered,
    simple_cluster,
)
from commands import rows
from obspy import Catalog, Inventory
from obspy.core.event import Event
from obspy.core.inventory import Network, Station
from synthetic import HALF_SPACE, SHARED, T0, Source, miss_km, needs_shared, offset, pick
from teleseisms import degrees_to, taup

import obspy_hypoloc as hl
from obspy_hypoloc.joint.homogeneous import Homogeneity, pooled_scatter
from obspy_hypoloc.joint.jhd import Plan, iterate_jointly
from obspy_hypoloc.joint.station_terms import TermChange
from obspy_hypoloc.joint.weighting import class_scales

FOLDER = SHARED / "smith-1977"
ONLY_P = ("CNZ", "TNZ", "GBZ")
PLAIN = {"method": "geiger", "misfit": "gaussian", "model_error_s": 0, "term_prior_s": np.inf}


def group_24():
    names = ("jhd_latitude", "jhd_longitude", "jhd_depth_km")
    table = rows(FOLDER / "group24-hypocentres.csv")
    return [Source(*(float(row[name]) for name in names)) for row in table]


@needs_shared
def test_the_pooled_scatter_of_appendix_3():
    table = np.loadtxt(FOLDER / "homogeneous-residuals.csv", delimiter=",", skiprows=1)
    groups = [table[table[:, 0] == number, 1:] for number in np.unique(table[:, 0])]
    assert pooled_scatter(groups) == (pytest.approx(0.389, abs=0.0005), 114)


def test_equation_4_20():
    homogeneity = Homogeneity((), (), 0.39, 114, 0.2)
    assert homogeneity.model_variation_s == pytest.approx(0.27, abs=0.005)
    assert homogeneity.small_enough and not homogeneity._replace(sigma_s=0.5).small_enough


def test_the_variances_of_equation_5_3_give_the_weights_of_5_5():
    """For P, S and emergent picks, which went in with the weights 1, 0.6 and 0.5."""
    classes = np.repeat([0, 1, 2], [579, 421, 115])
    residuals, ones = np.sqrt([0.1124, 0.1620, 0.1119])[classes], np.ones(len(classes))
    scales = class_scales(residuals, trust=ones, classes=classes, redundancy=ones)
    assert [1, 0.6, 0.5] * (scales[0] / scales) == pytest.approx([1, 0.5, 0.5], abs=0.002)


def test_equation_3_6_gives_his_0_6_s_at_30_km():
    smiths = {"slowness_s_km": 0.1, "slowness_error_percent": 10, "ray_error_deg": np.degrees(0.1)}
    assert hl.model_variation_bound(30, **smiths) == pytest.approx(0.6)
    with pytest.raises(hl.SettingsError, match="separation_km"):
        hl.model_variation_bound(-1, **smiths)


@pytest.mark.parametrize(("percent", "degrees"), [(10, 0), (0, 5), (10, 5), (2, 12)])
def test_equation_3_6_bounds_the_model_errors_of_pairs_of_events(percent, degrees):
    """True rays are slower, and run straight to a point that is off the model's by an angle."""
    rng, angle = np.random.default_rng(36), np.radians(degrees)
    modelled, true = 3000 * np.array([[1, 0, 0], [np.cos(angle), np.sin(angle), 0]])
    directions = rng.normal(size=(5000, 3))
    half = 15 * directions / np.linalg.norm(directions, axis=1, keepdims=True)

    def model_error_s(places):
        true_km, model_km = (np.linalg.norm(places - end, axis=1) for end in (true, modelled))
        return 0.1 * (1 + percent / 100) * true_km - 0.1 * model_km

    worst = np.abs(model_error_s(half) - model_error_s(-half)).max()
    bound = hl.model_variation_bound(
        30, slowness_s_km=0.1, slowness_error_percent=percent, ray_error_deg=degrees
    )
    # The bound adds two errors that are at right angles, so either alone attains it.
    assert (0.7 if percent and degrees else 0.99) * bound < worst <= bound


def residuals_and_weights(catalog):
    """As (event, pick)."""
    arrivals = [event.preferred_origin().arrivals for event in catalog]
    values = [[(a.time_residual, a.time_weight) for a in own] for own in arrivals]
    return np.moveaxis(values, 2, 0)


@pytest.mark.parametrize(
    ("options", "unknowns"),
    [
        ({"terms_sum_s": 0, "free_drift": True}, 4 * 12 + 20 - 1),
        ({"master": "e0"}, 4 * 11 + 20),
        ({"master": "e0", "scheme": "master-residual"}, 4 * 11 + 20),
    ],
)
def test_the_standard_error_of_equation_2_18(options, unknowns):
    catalog = simple_cluster(3)[2]
    (group,) = hl.joint_locate(catalog, STATIONS, HALF_SPACE, **PLAIN, **options).groups
    residuals = residuals_and_weights(catalog)[0]
    assert group.degrees_of_freedom == 12 * 20 - unknowns
    expected = np.sqrt((residuals**2).sum() / (12 * 20 - unknowns))
    assert group.standard_error_s == pytest.approx(expected, rel=1e-3)
    if "scheme" not in options:
        assert expected == pytest.approx(0.01, rel=0.1)  # The picks' noise.


@pytest.mark.parametrize("plain_mean", [True, False])
def test_successive_approximation_clears_the_mean_residual_of_equation_3_11(plain_mean):
    rng, catalog = np.random.default_rng(311), simple_cluster(3, 20)[2]
    for one in (one for event in catalog for one in event.picks if rng.random() < 0.3):
        one.time_errors.uncertainty = 0.05
        one.time += rng.normal(0, 0.05)
    options = {"scheme": "successive", "plain_mean": plain_mean, "estimate_errors": False}
    assert hl.joint_locate(catalog, STATIONS, HALF_SPACE, **PLAIN, **options).converged
    residuals, weights = residuals_and_weights(catalog)
    plain, weighted = (np.average(residuals, axis=0, weights=w).std() for w in (None, weights**2))
    assert (plain / weighted if plain_mean else weighted / plain) < 0.5


def test_one_round_of_successive_approximation_is_equation_3_11():
    rng = np.random.default_rng(311)
    cluster, start, *_ = array_cluster(HALF_SPACE, 10, 8, 8, rng)
    cluster = replace(cluster, sigma_s=rng.uniform(0.01, 0.1, 80))
    plan = Plan(np.zeros(8), np.ones(8), terms="plain mean", outlier_mu=0, max_iterations=1)
    residuals = cluster.time_s - cluster.trace(start.points)[0]
    expected = [residuals[cluster.term == term].mean() for term in range(8)]
    assert iterate_jointly(cluster, start, plan).trial.shared == pytest.approx(expected, rel=1e-5)


def test_the_bounds_of_appendix_7():
    bounds = [TermChange(0.12, 0.24).upper_bound(chance) for chance in (0.05, 0.1, 0.2)]
    assert bounds == pytest.approx([0.52, 0.43, 0.32], abs=0.006)


@needs_shared
def test_the_plane_through_group_24():
    plane = hl.fit_plane(map(origin_at, group_24()))
    assert plane.scatter_km == pytest.approx(5.8, abs=0.1)
    assert (plane.dip_deg, plane.strike_deg) == pytest.approx((48, 51), abs=0.8)


def test_half_a_second_at_one_of_16_terms_moves_it_by_0_47():
    options = {"master": {"e0": ["epicentre", "depth"]}, "terms_sum_s": 0, "misfit": "gaussian"}
    terms, key = [], ("XX.S2", "P")
    for delay in (0, 0.5):
        catalog = simple_cluster(1, 20)[2]
        for event in catalog:
            del event.picks[16:]
            event.picks[4].time += delay
        terms.append(hl.joint_locate(catalog, STATIONS, HALF_SPACE, **options).station_terms)
    assert terms[1][key] - terms[0][key] == pytest.approx(0.47, abs=0.005)
    change = terms[1].change_from(terms[0], key)
    assert change.change_s == pytest.approx(0.5, abs=0.005) and change.p_value < 1e-6


@pytest.fixture(scope="module")
def simulation():
    """His 21 stations and phases, each read five times in six, with his errors."""
    rng, sources = np.random.default_rng(24), group_24()
    stations = [
        Station(row["station"], float(row["latitude"]), float(row["longitude"]), 0)
        for row in rows(FOLDER / "stations.csv")
    ]
    paths = [(s, phase) for s in stations for phase in ("P" if s.code in ONLY_P else "PS")]
    delays = {(f"XX.{s.code}", phase): rng.normal(0, 0.8) for s, phase in paths}
    catalog = Catalog()
    for number, source in enumerate(sources):
        event = Event(resource_id=f"smi:local/e{number}", origins=[origin_at(source)])
        for station, phase in paths:
            if number == 0 or rng.random() < 5 / 6:
                where = (source.depth_km, degrees_to(source, station))
                seconds = taup("jb").get_travel_times(*where, [phase, phase.lower()])[0].time
                error = {"P": 0.33, "S": 0.66}[phase]
                event.picks.append(pick(station.code, phase, T0 + seconds, error))
                event.picks[-1].time += delays[key_of(event.picks[-1])] + rng.normal(0, error)
        catalog.append(event)
    return sources, delays, catalog, Inventory([Network("XX", stations)])


def solved(simulation, master_place, **options):
    catalog = simulation[2].copy()
    catalog[0].origins = [origin_at(master_place)]
    result = hl.joint_locate(catalog, simulation[3], "jb", **PLAIN, **options or {"master": "e0"})
    pairs = zip(catalog, simulation[0], strict=True)
    return result, np.array([miss_km(event.preferred_origin(), true) for event, true in pairs])


@pytest.mark.slow
@needs_shared
def test_group_24_gives_back_its_terms_within_their_errors(simulation):
    sources, delays, *_ = simulation
    (group,) = solved(simulation, sources[0])[0].groups
    details = group.station_terms.details
    misses = np.array([term.correction_s - delays[key] for key, term in details.items()])
    assert len(details) == 21 and group.converged
    assert (np.abs(misses) < 3 * np.array([term.error_s for term in details.values()])).all()
    # The central 99% of chi-squared on 21 degrees of freedom.
    assert 8.0 < misses @ np.linalg.solve(group.term_covariance(), misses) < 41.4


def test_a_compact_group_moves_in_unison_with_its_master():
    rng = np.random.default_rng(5)
    sources = scattered(rng, 12, radius_km=0.3)
    catalog = catalog_of(sources, STATIONS, delays_for(STATIONS, rng))
    catalog[0].origins = [origin_at(Source(*offset(sources[0], 1, -1), sources[0].depth_km + 1))]
    hl.joint_locate(catalog, STATIONS, HALF_SPACE, master="e0", **PLAIN)
    pairs = zip(catalog, sources, strict=True)
    shifts = np.array([miss_km(event.preferred_origin(), true) for event, true in pairs])
    assert np.abs(shifts[0]) == pytest.approx([1, 1, 1], abs=0.01)
    assert np.abs(shifts - shifts[0]).max() < 0.1


@pytest.mark.slow
@needs_shared
def test_group_24_follows_its_master_as_far_as_their_covariances_say(simulation):
    """A wide group's own picks hold it back a little, by the regression of each on the master."""
    master = simulation[0][0]
    elsewhere = Source(*offset(master, 8, -6), master.depth_km + 10)
    held = {"master": {"e0": ["epicentre", "depth"]}, "terms_sum_s": 0}
    shifts = solved(simulation, master, **held)[1] - solved(simulation, elsewhere, **held)[1]
    shifts = shifts[:, [1, 0, 2]]  # East first, as in the covariances.
    (free,) = solved(simulation, master, free_drift=True, terms_sum_s=0)[0].groups
    pull = np.linalg.solve(free.covariance("e0")[:3, :3], shifts[0])
    expected = np.array([free.covariance(event, "e0")[:3, :3] @ pull for event in free.event_ids])
    assert shifts[0] == pytest.approx([8, -6, 10], abs=0.02)
    assert np.abs(shifts - expected).max() < 0.05 * np.linalg.norm(shifts[0])
