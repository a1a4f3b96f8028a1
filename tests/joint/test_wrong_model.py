"""Joint errors and verdicts allow for a wrong model, and for a doubtful start."""

import numpy as np
import pytest
import real_data
from clusters import STATIONS, catalog_of, delays_for, scattered
from synthetic import HALF_SPACE, error_km, flags, inside_ellipsoid, needs_shared, source_at

import obspy_hypoloc as hl

FASTER = hl.LayeredModel([0], [6.25], [3.55])


def cluster(sources, model=HALF_SPACE, size_s=0.0):
    rng = np.random.default_rng(0)
    return catalog_of(sources, STATIONS, delays_for(STATIONS, rng, size_s), rng, 0.002, model)


def joint(catalog, **options):
    result = hl.joint_locate(catalog, STATIONS, HALF_SPACE, method="geiger", workers=1, **options)
    return [event.preferred_origin() for event in catalog], result


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"free_drift": True}, {"scheme": "successive"}])
def test_absolute_errors_keep_what_the_events_share(options):
    sources = scattered(np.random.default_rng(1), 25, radius_km=1)
    catalog = cluster(sources, FASTER)
    alone = [hl.locate(event, STATIONS, HALF_SPACE, method="geiger") for event in catalog]
    origins = joint(catalog, **options)[0]
    assert all(map(inside_ellipsoid, origins, sources))
    single, together = (
        np.median([o.depth_errors.uncertainty for o in own]) for own in (alone, origins)
    )
    assert together > 0.9 * single


def test_errors_from_a_master_grow_with_separation():
    sources = [source_at(east, 0, 10) for east in (0, 0.02, 0.1, 0.5, 2, 6)] * 3
    origins = joint(cluster(sources, FASTER), master="e0")[0]
    assert all(map(inside_ellipsoid, origins[1:6], sources[1:6]))
    sizes = [origin.origin_uncertainty.horizontal_uncertainty for origin in origins[1:6]]
    assert sizes[0] < sizes[3] < sizes[4]
    stated = joint(cluster(sources, FASTER), master="e0", uncertainty="stated")[0]
    assert not inside_ellipsoid(stated[5], sources[5])


def test_errors_count_from_a_master_at_the_edge_of_its_cluster():
    sources = [source_at(east, 0, 10) for east in (-3, -2.98, 0, 3)] * 4
    origins = joint(cluster(sources, FASTER), master="e0")[0]
    beside, middle, far = (o.origin_uncertainty.horizontal_uncertainty for o in origins[1:4])
    assert 2 * beside < middle < far


def test_neighbours_share_the_distortion_of_a_wide_cluster():
    sources = [source_at(east, 0, 10) for east in (5, 5.05, -5, -5.05)] * 3
    group = joint(cluster(sources, FASTER))[1].groups[0]
    near, far = (np.trace(group.relative_covariance("e0", e)[:3, :3]) for e in ("e1", "e2"))
    assert far > 25 * near


def test_a_master_with_a_wrong_origin_time_still_holds_its_cluster():
    sources = scattered(np.random.default_rng(2), 30, radius_km=0.3)
    catalog = cluster(sources, size_s=0.1)
    catalog[0].origins[0].time += 1
    origins = joint(catalog, master="e0")[0]
    assert np.median(list(map(error_km, origins, sources))) < 0.1


def test_events_inherit_the_doubts_of_their_master():
    sources = scattered(np.random.default_rng(2), 8, radius_km=1)
    assert not any(map(flags, joint(cluster(sources), master="e0")[0]))
    catalog = cluster(sources)
    for number, pick in enumerate(catalog[0].picks[:9]):
        pick.time += 20 + number
    for origin in joint(catalog, master="e0")[0][1:]:
        assert "poor-master" in flags(origin)
        assert any(comment.text.startswith("verdict poor") for comment in origin.comments)


def test_an_event_that_is_poor_alone_is_not_good_in_company():
    catalog = cluster(scattered(np.random.default_rng(2), 8, radius_km=1), size_s=1.0)
    assert all("poor-alone" in flags(origin) for origin in joint(catalog, misfit="gaussian")[0])


@pytest.mark.slow
@needs_shared
def test_the_hukkakero_explosions_lie_in_their_relative_ellipses(tmp_path):
    radii = real_data.against_truth(tmp_path, "hukkakero", "--fixed-depth=0", "--relative")[2]
    assert np.mean(radii <= 1) >= 0.75
    misses = real_data.against_truth(tmp_path, "hukkakero", "--fixed-depth=0", "--master=H01")[1]
    assert np.median(np.linalg.norm(misses, axis=1)) < 0.1
