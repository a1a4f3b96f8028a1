"""Real picks, against other programs' results."""

import folders
import numpy as np
import pytest
import real_data
from commands import differences, hypoloc, nonlinloc_positions
from obspy import read_events, read_inventory
from obspy.io.quakeml.core import _validate
from synthetic import SHARED, Source, distance_km, needs_shared

import obspy_hypoloc as hl

pytestmark = needs_shared


def calaveras(tmp_path, *options):
    return real_data.calaveras(tmp_path, "locate", "--model-error", 0.1, *options)


@pytest.mark.parametrize(
    ("misfit", "claimed_km"),
    [("gaussian", [(0.042, 0.075), (0.056, 0.42)]), ("edt", [(0.042, 0.104), (0.054, 0.58)])],
)
@pytest.mark.slow
def test_calaveras_agrees_with_nonlinloc(tmp_path, misfit, claimed_km):
    """To within a tenth of the manual's median and 95%, horizontally and in depth."""
    theirs = nonlinloc_positions(real_data.CALAVERAS / f"nonlinloc-{misfit}.hyp")
    horizontal, vertical = differences(calaveras(tmp_path, "--misfit", misfit), theirs)
    assert len(horizontal) == 308
    found_km = np.percentile([horizontal, vertical], [50, 95], axis=1).T
    assert (found_km <= 1.1 * np.array(claimed_km)).all(), found_km


@pytest.mark.slow
def test_apollo_bay_from_quakeml_to_valid_quakeml(tmp_path):
    folder, out = SHARED / "apollo-bay", tmp_path / "out.xml"
    inputs = ("--stations", folder / "stations", "--model", folder / "model.csv")
    hypoloc("locate", folder / "events.xml", *inputs, "--uncertainty", "stated", "-o", out)
    assert _validate(str(out))
    shifts = []
    for before, after in zip(read_events(folder / "events.xml"), read_events(out), strict=True):
        origin = after.origins.pop()
        assert after.preferred_origin_id == origin.resource_id
        assert [a.pick_id for a in origin.arrivals] == [p.resource_id for p in before.picks]
        assert 0 < origin.origin_uncertainty.confidence_ellipsoid.semi_major_axis_length < 30_000
        after.preferred_origin_id = before.preferred_origin_id
        assert after == before
        shifts.append(distance_km(origin, before.origins[0]))
    assert len(shifts) == 92 and np.median(shifts) < 3


#: Greatest median distance in km from the other program's epicentres. Models and weights differ.
ORIGINALS = {"alaska": 5, "apollo-bay": 4, "calaveras": 1.5, "geonet": 6, "ingv": 10, "isc": 6}
ORIGINALS |= {"italy-velest": 0.5, "nevada": 2.5, "seisan": 15, "seiscomp": 5, "usgs": 10}


@pytest.mark.slow
@pytest.mark.parametrize("name", folders.RUNS)
def test_every_folder_locates_from_its_original_files(tmp_path, name):
    horizontal, _ = folders.compare(name, tmp_path)
    assert np.median(horizontal) <= ORIGINALS[name]


@pytest.mark.slow
def test_sambridge_kennett_agrees_with_the_octree_on_calaveras():
    folder, options = real_data.CALAVERAS, {"misfit": "gaussian", "model_error_s": 0.1}
    given = (read_inventory(folder / "stations.in"), hl.read_model(folder / "model.csv"))
    events = read_events(folder / "picks.obs")[::20]
    octree, default, published = (
        np.array([hl.solve(e, *given, method=m, **options).solution.source[:3] for e in events])
        for m in ("octree", "sambridge-kennett", hl.SambridgeKennett(as_published=True))
    )
    # Each ends within a metre or so of the minimum.
    assert (np.median(differences(default, octree), axis=1) <= 0.003).all()
    # The nearest node of the 0.35 km lattice is 0.14 km away in the median. The thin layers crease
    # the misfit in depth, where one quadratic promises only the right cell.
    assert (np.median(differences(published, octree), axis=1) <= (0.35 / 10, 0.35 / 2)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("events", "claimed_km"), [("events.xml", 2.2), ("events-with-outliers.xml", 2.8)]
)
def test_nevada_explosions(tmp_path, events, claimed_km):
    """To within a tenth of the manual's median."""
    assert np.median(real_data.nevada_errors(tmp_path, "locate", events)) <= 1.1 * claimed_km


@pytest.mark.slow
def test_the_caucasus_earthquake_of_1967():
    catalog = real_data.read_events(real_data.CAUCASUS)
    origin = hl.locate(catalog[0].picks, real_data.isc_stations(catalog))
    assert distance_km(origin, Source(41.0502, 44.2685, 0)) <= 15


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tonga", "bolivia-1994"])
def test_deep_earthquakes_agree_with_the_usgs(name):
    catalog = real_data.read_events(SHARED / "usgs" / f"{name}.xml")
    ours, theirs = (
        hl.locate(catalog[0], real_data.isc_stations(catalog)),
        catalog[0].preferred_origin(),
    )
    assert distance_km(ours, theirs) <= 20 and abs(ours.depth - theirs.depth) <= 25_000


@pytest.mark.slow
def test_calaveras_jointly_is_near_hypodd_and_its_terms_reproduce_it(tmp_path):
    terms = tmp_path / "terms.csv"
    single = real_data.calaveras(tmp_path, "locate")
    single_miss = np.median(real_data.from_hypodd(tmp_path), axis=1)
    joint = real_data.calaveras(tmp_path, "joint", "--write-corrections", terms)
    assert (np.median(real_data.from_hypodd(tmp_path), axis=1) < single_miss / 2).all()
    corrected = real_data.calaveras(tmp_path, "locate", "--corrections", terms)
    with_terms, without = (np.median(differences(s, joint), axis=1) for s in (corrected, single))
    assert (with_terms < without / 2).all()


@pytest.mark.slow
def test_nevada_explosions_jointly(tmp_path):
    """Terms sharpen the pattern without carrying it off, and a master puts it in its place."""
    truth = {row["event_id"]: row for row in real_data.rows(real_data.NEVADA / "truth.csv")}

    def errors_km(command, *options):
        """Medians: from the truth, and from it once the common shift is removed."""
        absolute = real_data.nevada_errors(tmp_path, command, "events.xml", *options)
        found = real_data.rows(tmp_path / "nevada.csv")
        ours, true = (
            np.array([(row["latitude"], row["longitude"], 0) for row in table], dtype=float)
            for table in (found, [truth[row["event_id"]] for row in found])
        )
        relative = differences(ours - np.median(ours - true, axis=0), true)[0]
        return np.median(absolute), np.median(relative)

    single, joint = errors_km("locate"), errors_km("joint")
    assert joint[0] < 1.25 * single[0] and joint[1] < 0.75 * single[1]
    assert errors_km("joint", "--master", 605660)[0] < 0.75 * single[0]
