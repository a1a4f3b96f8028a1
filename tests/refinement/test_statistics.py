"""`refine` on many clusters, and on a large one with very precise times."""

import numpy as np
import pytest
import separations
import wrong_models
from benchmarks import refinement
from benchmarks.refine_scale import write_catalogue
from commands import hypoloc, rows
from synthetic import needs_shared

from obspy_hypoloc.refinement import tiles

pytestmark = pytest.mark.slow


def test_nine_separations_in_ten_are_inside(tmp_path):
    inside = []
    for seed in range(500, 512):
        *given, times = wrong_models.cluster(seed, "dense", 30, correlated=True)
        path = wrong_models.write_table(tmp_path / "times.csv", times)
        words = ["refine", "--method=geiger", "--relative"]
        words += ["--differential-times", path] * (seed % 2)
        found = wrong_models.located_rows(tmp_path, *given, words)
        inside.append(separations.of_neighbours(found, given[2]).inside)
    assert 0.82 < np.mean(inside) < 0.97


def refined_with_precise_times(folder, count, seed, *options):
    truth = write_catalogue(folder, count, seed)
    files = (folder / name for name in ("stations.csv", "model.csv", "dt.cc"))
    words = map("--{}={}".format, ("stations", "model", "differential-times"), files)
    out = ("--method=geiger", "-o", folder / "out.csv", *options)
    said = hypoloc("refine", folder / "picks.pha", *words, *out).output
    return rows(folder / "out.csv"), truth, said


@pytest.mark.parametrize("seed", [0, 21, 22])
def test_precise_times_do_not_make_the_model_swing(tmp_path, seed):
    found, truth, said = refined_with_precise_times(tmp_path, 200, seed)
    assert "did not settle" not in said
    assert separations.of_events(found, truth).medians.max() < 0.5
    assert separations.of_neighbours(found, truth).medians.max() < 0.04


def test_tiles_leave_no_seams_and_chains_of_times_do_not_mislead_the_sample(tmp_path, monkeypatch):
    monkeypatch.setattr(tiles, "MOST_TOGETHER", 300)
    found, truth, _ = refined_with_precise_times(tmp_path, 1500, 23, "--relative")
    neighbours = separations.of_neighbours(found, truth, 1.0)
    assert separations.of_events(found, truth).medians.max() < 0.5
    assert neighbours.medians.max() < 0.04 and neighbours.inside > 0.85


@needs_shared
@pytest.mark.parametrize(
    ("times", "hypodd_km"),
    [("", (0.095, 0.183)), ("--differential-times fault-zone/dt.cc", (0.037, 0.082))],
)
def test_the_fault_zone_is_sharper_than_hypodd_makes_it(tmp_path, times, hypodd_km):
    found, _ = refinement.refined(tmp_path, f"{refinement.FAULT_ZONE} {times}")
    truth = refinement.truth_of("fault-zone", found)
    assert all(separations.of_neighbours(found, truth).medians < hypodd_km)
    assert all(separations.of_events(found, truth).medians < (0.35, 1.0))
