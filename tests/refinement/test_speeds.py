"""The derivatives of travel times by the model, against tracing the rays again."""

import numpy as np
import pytest

import obspy_hypoloc as hl
from obspy_hypoloc.coordinates.geographic import Points
from obspy_hypoloc.refinement.speeds import Speeds
from obspy_hypoloc.traveltime.model_derivatives import SlicedModel

COUNT, STEP = 1000, 1e-5


def random_rays(rng):
    """Their ends' depths, whether they are S, and a function that traces them in a model."""
    source_km, sensor_km, degrees = rng.uniform((-0.9, -1, 0), (35, 3, 1.6), (COUNT, 3)).T
    is_s, zeros = rng.random(COUNT) < 0.5, np.zeros(COUNT)

    def traced(model):
        sensors, phases = Points.at(zeros, degrees, sensor_km), np.where(is_s, "S", "P").tolist()
        paths = model.paths(sensors, phases, ["A"] * COUNT)
        return paths.rays(Points.at(zeros, zeros, source_km)).records()

    return (source_km, sensor_km), is_s, traced


@pytest.mark.parametrize("spherical", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_derivatives_hold_in_models_with_fast_lids_and_shadows(seed, spherical):
    rng = np.random.default_rng(seed)
    given = hl.LayeredModel([0, 4, 12, 30], [5.1, 5.5, 6.1, 8], vp_vs=1.73, spherical=spherical)
    speeds = Speeds.about(given, hl.SystematicError(), -1, 14)
    unknowns, change = rng.normal(size=(2, speeds.count))
    ends_km, is_s, traced = random_rays(rng)
    before, rays, after = (traced(speeds.model(unknowns + k * STEP * change)) for k in (-1, 0, 1))
    expected = (after["time_s"] - before["time_s"]) / (2 * STEP)
    found = speeds.derivatives(unknowns, rays, ends_km, is_s) @ change
    # A ray in a thousand may be where one branch takes over from another.
    assert expected.std() > 0.05 and np.percentile(np.abs(found - expected), 99.8) < 0.002


@pytest.mark.parametrize("layer", range(4))
def test_a_head_wave_along_the_base_of_a_faster_layer(layer):
    tops, vp = np.array([-5, 0.5, 6, 20]), np.array([6.4, 5.0, 5.6, 6.2])
    ends_km, is_s, traced = random_rays(np.random.default_rng(0))
    given, faster = (
        hl.LayeredModel(tops, vp * np.exp(step * (np.arange(4) == layer)), vp_vs=1.73)
        for step in (0, STEP)
    )
    sliced, rays = SlicedModel.of(given, []), traced(given)
    time_s = sliced.derivatives(rays, *ends_km, is_s, np.zeros(COUNT, bool)).time_s
    in_layer = np.searchsorted(tops[1:], sliced.edges_km[:-1], "right") == layer
    expected = (rays["time_s"] - traced(faster)["time_s"]) / STEP
    assert time_s[:, in_layer].sum(axis=1) == pytest.approx(expected, abs=0.02)
