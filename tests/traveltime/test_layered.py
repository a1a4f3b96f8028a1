"""Layered travel times against closed forms, Fermat's principle and finite differences."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

import obspy_hypoloc as hl
from obspy_hypoloc.coordinates.geographic import Frame, Points
from obspy_hypoloc.traveltime import layered_rays, uniform_rays
from obspy_hypoloc.traveltime.layered_rays import Profile

distances = st.floats(0, 300)
depths = st.floats(-3, 60)
seeds = st.integers(0, 10**6)


def random_model(rng, **options):
    """Up to seven layers, with gradients of both signs and low-velocity zones."""
    count = rng.integers(1, 8)
    tops = np.append(0, np.sort(rng.uniform(1, 45, count - 1)))
    speeds = np.sort(rng.uniform(3, 8.3, count))
    if rng.random() < 0.4:
        speeds = rng.permutation(speeds)
    gradients = rng.uniform(-0.02, 0.08, count) * (rng.random(count) < 0.5) * (rng.random() < 0.6)
    gradients[-1] = abs(gradients[-1]) / 10
    return hl.LayeredModel(tops, speeds, vp_vs=1.75, vp_gradient=gradients, **options)


@given(distances, depths, depths)
def test_half_space(x, source, sensor):
    model = hl.LayeredModel([0], [6.0], vp_vs=1.5)
    assert model.travel_time("P", x, source, sensor) == pytest.approx(
        np.hypot(x, source - sensor) / 6, abs=1e-6
    )
    assert model.travel_time("S", x, source, sensor) == pytest.approx(
        np.hypot(x, source - sensor) / 4, abs=1e-6
    )


@given(distances, st.floats(0, 60), st.floats(0, 20), st.floats(1e-4, 0.2), st.booleans())
def test_linear_gradient(x, source, sensor, gradient, cut_into_layers):
    tops = np.array([0, 4, 11, 30] if cut_into_layers else [0])
    model = hl.LayeredModel(tops, 4 + gradient * tops, vp_gradient=gradient)
    product = (4 + gradient * source) * (4 + gradient * sensor)
    expected = (
        2 * np.arcsinh(gradient * np.hypot(x, source - sensor) / (2 * np.sqrt(product))) / gradient
    )
    assert model.travel_time("P", x, source, sensor) == pytest.approx(expected, abs=1e-6)


@given(distances, st.floats(-2, 29.9), st.floats(-3, 29.9))
def test_layer_over_half_space_and_its_branches(x, source, sensor):
    model, legs = hl.LayeredModel([0, 30], [6.0, 8.0]), 60 - source - sensor
    direct = np.hypot(x, source - sensor) / 6
    head = x / 8 + legs * np.sqrt(1 / 36 - 1 / 64)
    exists = x >= legs * np.tan(np.arcsin(6 / 8))
    first = min(direct, head) if exists else direct
    expected = {"P": first, "Pg": direct, "Pb": direct, "Pn": head if exists else first}
    for phase, time in expected.items():
        assert model.travel_time(phase, x, source, sensor) == pytest.approx(time, abs=1e-6), phase


def test_conrad_separates_pg_from_pb_and_a_mantle_source_has_no_pg():
    model = hl.LayeredModel([0, 15, 35], [5.8, 6.6, 8.0], conrad_km=15)
    assert model.moho_km == 35
    assert model.travel_time("Pg", 300, 5) == pytest.approx(np.hypot(300, 5) / 5.8)
    assert model.travel_time("Pb", 300, 5) == pytest.approx(
        300 / 6.6 + 25 * np.sqrt(5.8**-2 - 6.6**-2)
    )
    assert model.travel_time("Pg", 300, 50) == model.travel_time("P", 300, 50)


def test_head_wave_under_a_fast_lid():
    model = hl.LayeredModel([0, 2], [6.0, 3.0])
    assert model.travel_time("P", 50, 5, 3) == pytest.approx(50 / 6 + 4 * np.sqrt(1 / 9 - 1 / 36))


@given(st.floats(1, 1500), st.floats(0, 600), st.floats(-3, 3))
def test_uniform_sphere_has_straight_rays(x, source, sensor):
    model = hl.LayeredModel([0], [8.0], spherical=True)
    r0, r1 = 6371 - source, 6371 - sensor
    chord = np.sqrt((r0 - r1) ** 2 + 4 * r0 * r1 * np.sin(x / 6371 / 2) ** 2)
    assert model.travel_time("P", x, source, sensor) == pytest.approx(chord / 8, abs=5e-4)


def shortest_paths(model, depth_nodes, x_nodes, source_row):
    """Fermat's principle by brute force: Dijkstra over straight segments between nodes."""
    profile = model.profiles["P"]
    fine = np.linspace(depth_nodes[0], depth_nodes[-1], 200_001)

    def slowness(z):
        layer = np.searchsorted(profile.edges, z, side="right") - 1
        share = (z - profile.edges[layer]) / np.diff(profile.edges)[layer]
        return 1 / (profile.upper[layer] + share * (profile.lower - profile.upper)[layer])

    integral = np.append(0, np.cumsum(slowness((fine[1:] + fine[:-1]) / 2) * np.diff(fine)))
    vertical = np.interp(depth_nodes, fine, integral)
    along = np.minimum(slowness(depth_nodes - 1e-9), slowness(depth_nodes + 1e-9))
    node = np.arange(len(depth_nodes) * len(x_nodes)).reshape(len(depth_nodes), -1)
    starts, ends, times = [], [], []
    for down, across in [
        (0, 1),
        (1, 0),
        *((d, a) for d in range(-5, 6) for a in range(1, 14) if d),
    ]:
        rows = np.arange(max(0, -down), len(depth_nodes) - max(0, down))
        height = np.abs(depth_nodes[rows + down] - depth_nodes[rows])
        mean = np.abs(vertical[rows + down] - vertical[rows]) / height if down else along
        width = len(x_nodes) - across
        starts.append(node[rows, :width].ravel())
        ends.append(node[rows + down, across:].ravel())
        times.append(np.repeat(mean * np.hypot(height, x_nodes[across]), width))
    edges = (np.concatenate(starts), np.concatenate(ends))
    graph = coo_array((np.concatenate(times), edges), shape=(node.size, node.size))
    return dijkstra(graph.tocsr(), directed=False, indices=node[source_row, 0]).reshape(node.shape)


@pytest.mark.parametrize("seed", range(10))
def test_first_arrival_is_the_least_time_over_all_paths(seed):
    rng = np.random.default_rng(seed)
    model = random_model(rng)
    depth_nodes, x_nodes = np.union1d(np.arange(-2.0, 60), model.depth_km), np.arange(120.0)
    source_row = rng.integers(40)
    brute = shortest_paths(model, depth_nodes, x_nodes, source_row)
    for row, column in zip(rng.integers(0, 40, 60), rng.integers(1, 120, 60), strict=True):
        exact = model.travel_time("P", x_nodes[column], depth_nodes[source_row], depth_nodes[row])
        assert exact <= brute[row, column] + 1e-4
        assert exact >= brute[row, column] * 0.985  # The graph has only so many directions.


@given(seeds, st.sampled_from(["P", "S", "Pg", "Pn"]), st.booleans())
def test_derivatives_match_finite_differences(seed, phase, spherical):
    rng, frame, step = np.random.default_rng(seed), Frame(40, 20), 0.002
    model, depth = random_model(rng, spherical=spherical), rng.uniform(0, 50)
    sensor = frame.points(np.array([[*rng.uniform(-90, 90, 2), rng.uniform(-2, 8)]]))
    paths = model.paths(sensor, [phase])

    def time(*moves):
        return paths.rays(frame.points(np.array([[0, 0, depth]]) + sum(moves))).time_s[0]

    def differences(h):
        axes = h * np.eye(3)
        first = [(time(a) - time(-a)) / (2 * h) for a in axes]
        second = [
            [time(a, b) - time(a, -b) - time(-a, b) + time(-a, -b) for b in axes] for a in axes
        ]
        return np.array(first), np.array(second) / (4 * h * h)

    gradient, hessian = differences(step)
    assume(np.allclose(hessian, differences(2 * step)[1], rtol=1e-3, atol=1e-6))  # Not on a kink.
    rays = paths.rays(Points.at(40, 20, depth))
    assert rays.gradient[0] == pytest.approx(gradient, abs=2e-6)
    assert rays.hessian[0] == pytest.approx(hessian, rel=3e-3, abs=3e-6)


def test_travel_time_takes_arrays_and_any_spelling():
    model = hl.LayeredModel([0], [5.0])
    assert model.travel_time("pg", [0, 4], 3) == pytest.approx([0.6, 1])
    with pytest.raises(hl.InputError, match="negative"):
        model.travel_time("P", -5, 3)


def test_takeoff_angles():
    model, frame = hl.LayeredModel([0, 30], [6.0, 8.0]), Frame(0, 0)
    sensors = frame.points(np.array([[0, 0, 0], [10, 0, 0], [0, 0, 20], [0, 300, 0.0]]))
    rays = model.paths(sensors, ["P"] * 4).rays(Points.at(0, 0, 10))
    assert rays.takeoff_deg == pytest.approx([180, 135, 0, np.degrees(np.arcsin(6 / 8))], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_tables_stay_within_two_milliseconds(seed):
    rng = np.random.default_rng(seed)
    model = random_model(rng, spherical=seed % 6 == 0)
    phases = ["P", "S", "Pg", "Pn", "Sg", "Sn", "P", "S"]
    sensor_depths = rng.uniform(-3, 6, 8) * (rng.random(8) < 0.8)
    paths = model.paths(Points.at(np.zeros(8), 0, sensor_depths), phases)
    sources = np.concatenate([rng.uniform(-3, 60, 150), model.depth_km, sensor_depths])
    sources = np.sort(sources) if seed % 2 else sources
    x = (400 * rng.random((8, len(sources))) ** 2).astype(np.float32)
    exact = [paths.curves(sources[[m]], x[:, m].astype(float))[:, 0] for m in range(len(sources))]
    assert np.abs(paths.table_times(sources, x) - np.transpose(exact)).max() < 0.002


@pytest.mark.slow
@pytest.mark.parametrize("allowed_s", [0.002, 0.01, 0.05, 0.3])
def test_times_that_may_be_rough_stay_within_twice_what_is_allowed(allowed_s):
    changes = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        sensors = Frame(46, 8).points(rng.uniform((-60, -60, -3), (60, 60, 3), (8, 3)))
        paths = random_model(rng, spherical=seed % 6 == 0).paths(sensors, ["P", "S"] * 4)
        local = rng.uniform((-150, -150, -3), (150, 150, 60), (150, 3))
        sources = Frame(46, 8).points(local[local[:, 2].argsort()])
        exact = np.transpose([paths.rays(sources[[m]]).time_s for m in range(len(local))])
        rough = paths.times(sources, allowed_s)
        assert np.abs(rough - exact).max() < 2 * allowed_s + 0.002, seed
        changes.append(np.abs(rough - paths.times(sources)).max())
    assert max(changes) > allowed_s / 20


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([0, 5], [5, 0]), {}, "layer 2: Vp is 0"),
        (([0, 5], [5, np.nan]), {}, "layer 2: Vp is nan"),
        (([0, 5], [5000, 6000]), {}, "layer 1: .* km/s"),
        (([0, 5000], [5, 6]), {}, "layer 2: .* depths are in km"),
        (([0, 5, 5], [5, 6, 7]), {}, "layer 3: .* order of depth"),
        (([0], [3.5], [6.0]), {}, "columns swapped"),
        (([0, 5], [5]), {}, "one value for each"),
        (([0, 50], [5, 6]), {"vp_gradient": [-0.2, 0]}, "layer 1: .* to zero"),
        (([0], [5]), {"vp_vs": 0.58}, "above 1"),
        (([0], [5]), {"moho_km": 20, "conrad_km": 30}, "in that order"),
        (([], []), {}, "at least one layer"),
    ],
)
def test_impossible_models_are_refused(arguments, options, message):
    with pytest.raises(hl.InputError, match=message):
        hl.LayeredModel(*arguments, **options)


@given(seeds)
def test_the_tracer_for_constant_speeds_agrees_with_the_general_one(seed):
    rng = np.random.default_rng(seed)
    count, rays = rng.integers(1, 8), 200
    tops = np.append(0.0, rng.integers(1, 9, count - 1).cumsum())
    profile = Profile.from_layers(tops, rng.uniform(2, 8, count), np.zeros(count))
    # Whole numbers put ends on the interfaces, and level with each other.
    source, sensor = (
        np.where(rng.random(rays) < 0.3, depth.round(), depth)
        for depth in (rng.uniform(-2, 40, rays), rng.uniform(-2, 10, rays))
    )
    moho = rng.choice(tops) or 5.0
    window = [(-1e9, 1e9), (-1e9, moho), (moho, 1e9)][seed % 3]
    paths = (window, np.arange(rays), source, sensor, 400 * rng.random(rays) ** 3)
    general, uniform = np.empty((2, rays, 6))
    layered_rays.trace(profile.packed(), *paths, general)
    uniform_rays.trace(uniform_rays.UniformLayers.of(profile).packed(), *paths, uniform)
    assert uniform[:, :3] == pytest.approx(general[:, :3], abs=1e-4)
