"""`refine` from end to end, on clusters whose truth is known."""

import functools
import logging

import matplotlib.pyplot as plt
import numpy as np
import obspy
import pytest
import separations
import wrong_models
from commands import hypoloc, rows
from distributed import Client, LocalCluster
from heterogeneous import MODEL, NETWORKS
from obspy.core.event import Origin
from synthetic import T0, error_km, event_at, network, source_at, spiral
from wrong_models import located_rows, write_table

import obspy_hypoloc as hl
from obspy_hypoloc import imaging
from obspy_hypoloc.refinement import tiles

REFINE = ("refine", "--method=geiger")
ORIGIN_COLUMNS = ("origin_latitude", "origin_longitude", "origin_depth_km", "origin_time")


@functools.cache
def cluster(events=40):
    return wrong_models.cluster(5, "dense", events, correlated=True)


def only(table, is_kept):
    return {name: np.asarray(column)[is_kept] for name, column in table.items()}


def origin_s(event):
    return 1.7e9 + 600 * np.asarray(event)


def with_origins(picks, truth, late_s=0.0):
    """Earlier origins, which are a little off."""
    event = picks["event_id"]
    earlier = (*(truth[event] + (0.003, -0.003, 0.4)).T, origin_s(event) + late_s)
    return picks | dict(zip(ORIGIN_COLUMNS, earlier, strict=True))


def dt_cc(path, table, sign=1):
    lines, last = [], None
    for a, b, station, phase, first, second, weight in zip(*table.values(), strict=True):
        lines += [f"# {a} {b} 0.0"] * ((a, b) != last)
        lag_s, last = (first - origin_s(a)) - (second - origin_s(b)), (a, b)
        lines.append(f"{station} {sign * lag_s:.5f} {weight:.3f} {phase}")
    path.write_text("\n".join(lines))
    return path


def neighbours_km(found, truth):
    return np.hypot(*separations.of_neighbours(found, truth).medians)


@pytest.fixture(scope="module")
def from_picks(tmp_path_factory):
    return located_rows(tmp_path_factory.mktemp("picks"), *cluster()[:3], REFINE)


@pytest.fixture(scope="module")
def correlated(tmp_path_factory):
    folder, (*given, differences) = tmp_path_factory.mktemp("correlated"), cluster()
    words = ("--differential-times", write_table(folder / "times.csv", differences), "--relative")
    files = (f"--write-{name}={folder / 'learned'}.{name}.csv" for name in ("model", "corrections"))
    return folder, located_rows(
        folder, *given, (*REFINE, *words, *files, "--write-reloc", folder / "out.reloc")
    )


def test_each_kind_of_information_sharpens_the_cluster(tmp_path, from_picks, correlated):
    *given, _ = cluster()
    singly, truth = located_rows(tmp_path, *given, ("locate", "--method=geiger")), given[2]
    errors = [neighbours_km(found, truth) for found in (singly, from_picks, correlated[1])]
    assert errors[1] < 0.9 * errors[0] and errors[2] < 0.7 * errors[1]
    assert {row["uncertainty"] for row in from_picks} == {"absolute"}
    assert {row["uncertainty"] for row in correlated[1]} == {"relative to neighbours"}
    for row in correlated[1]:
        assert float(row["relative_horizontal_km"]) < float(row["absolute_horizontal_km"])
        assert float(row["relative_horizontal_km"]) == pytest.approx(
            float(row["ellipse_major_km"]), abs=1e-3
        )


def test_the_reloc_file_has_the_same_origins(correlated):
    folder, found = correlated
    table = np.loadtxt(folder / "out.reloc")
    places = [[float(row[n]) for n in ("latitude", "longitude", "depth_km")] for row in found]
    assert table.shape == (40, 24) and table[:, 1:4] == pytest.approx(np.array(places), abs=1e-3)
    offsets = 1000 * separations.offsets_km(table[:1, 1:4], table[:, 1:4])
    assert table[:, 4:7] - table[0, 4:7] == pytest.approx(offsets, abs=10)
    assert table[:, 17:19].sum() / 2 == pytest.approx(len(cluster()[3]["phase"]), rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sign", "late_s", "warning"),
    [(1, 0, None), (-1, 0, "signs reversed"), (1, 0.3, "do not count from the catalogue's")],
)
def test_dt_cc_is_checked_against_the_picks(tmp_path, correlated, sign, late_s, warning):
    picks, stations, truth, differences = cluster()
    picks = with_origins(picks, truth, late_s * np.sin(picks["event_id"]))
    located_rows(tmp_path, picks, stations, truth, ("locate", "--method=geiger"))
    files = (f"--{name}={tmp_path / name}.csv" for name in ("stations", "model"))
    times = ("--differential-times", dt_cc(tmp_path / "dt.cc", differences, sign))
    said = hypoloc(*REFINE, tmp_path / "picks.csv", *files, *times, "-o", tmp_path / "o.csv").output
    assert warning in said if warning else "differential times" not in said
    limit_km = (2 if late_s else 1.25) * neighbours_km(correlated[1], truth)
    assert neighbours_km(rows(tmp_path / "o.csv"), truth) < limit_km


@pytest.mark.slow
def test_events_with_no_picks_join_through_event_dat(tmp_path, correlated):
    picks, stations, truth, differences = cluster()
    lines = [
        f"{obspy.UTCDateTime(origin_s(n)).strftime('%Y%m%d %H%M%S')}00 "
        f"{lat + 0.003:.4f} {lon:.4f} {km + 0.3:.3f} 1.0 0.1 0.1 0.1 {n}\n"
        for n, (lat, lon, km) in enumerate(truth)
    ]
    (tmp_path / "event.dat").write_text("".join(lines))
    times = dt_cc(tmp_path / "dt.cc", differences)
    times.write_text(times.read_text() + "\n# 3 777 0\nS01 0.1 1 P\n# 3 4 0\nNOPE 0.1 1 P\n")
    located_rows(tmp_path, only(picks, picks["event_id"] < 34), stations, truth, REFINE)
    files = (f"--{name}={tmp_path / name}.csv" for name in ("stations", "model"))
    events, output = (tmp_path / "picks.csv", tmp_path / "event.dat"), tmp_path / "o.csv"
    said = hypoloc(*REFINE, *events, *files, "--differential-times", times, "-o", output).output
    assert "lacks these events: 777 (1)" in said and "lacks these stations: NOPE (1)" in said
    found = rows(output)
    assert ["no-picks" in row["flags"] for row in found] == [False] * 34 + [True] * 6
    misses = separations.of_events(found, truth).km
    assert np.median(np.linalg.norm(misses[34:] - misses[:34].mean(axis=0), axis=1)) < 0.2


def test_a_master_stays_and_ties_the_rest_down(tmp_path):
    *given, _ = cluster()
    misses = separations.of_events(
        located_rows(tmp_path, *given, (*REFINE, "--master", "0")), given[2]
    )
    assert np.abs(misses.km[0]).max() < 1e-3 and misses.inside > 0.7


def test_tiles_agree_with_solving_all_together(tmp_path, monkeypatch, correlated):
    for name, size in {"MOST_TOGETHER": 20, "_FIRST_SAMPLE": 12, "_TILE_EVENTS": 14}.items():
        monkeypatch.setattr(tiles, name, size)
    monkeypatch.setattr(tiles, "_RIM_EVENTS", 12)
    *given, differences = cluster()
    times = ("--differential-times", write_table(tmp_path / "times.csv", differences))
    found = located_rows(tmp_path, *given, (*REFINE, *times))
    assert neighbours_km(found, given[2]) < 1.6 * neighbours_km(correlated[1], given[2])


@pytest.mark.slow
@pytest.mark.parametrize("rim", [1, 6])
def test_a_master_stays_in_its_tile_whether_or_not_tiles_overlap(monkeypatch, rim):
    sizes = {"MOST_TOGETHER": 12, "_FIRST_SAMPLE": 10, "_TILE_EVENTS": 8, "_RIM_EVENTS": rim}
    for name, size in sizes.items():
        monkeypatch.setattr(tiles, name, size)
    sources, catalog = spread_events(24, 3)
    latitude, longitude, depth_km = sources[0][:3]
    time = hl.locate(catalog[0], STATIONS, TRUE, method="geiger").time
    given = Origin(time=time, latitude=latitude, longitude=longitude, depth=1000 * depth_km)
    catalog[0].origins.append(given)
    hl.refine(catalog, STATIONS, GIVEN, method="geiger", master=catalog[0], workers=1)
    errors = [error_km(e.preferred_origin(), own) for e, own in zip(catalog, sources, strict=True)]
    assert errors[0] < 1e-6 and np.median(errors) < 1


def test_the_written_files_place_an_event_among_its_neighbours(tmp_path, correlated):
    folder, refined = correlated
    learned = (f"--{name}={folder / 'learned'}.{name}.csv" for name in ("model", "corrections"))
    inputs = (folder / "picks.csv", "--stations", folder / "stations.csv", *learned)
    hypoloc("locate", *inputs, "--method=geiger", "-o", tmp_path / "again.csv")
    places = [[float(row[n]) for n in ("latitude", "longitude", "depth_km")] for row in refined]
    misses = separations.of_events(rows(tmp_path / "again.csv"), np.array(places))
    assert np.abs(np.median(misses.km, axis=0)).max() < 0.1 and misses.inside > 0.8


def test_too_few_events_are_located_jointly(tmp_path, caplog):
    picks, stations, truth, _ = cluster()
    few = (only(picks, picks["event_id"] < 6), stations, truth)
    joint = located_rows(tmp_path, *few, ("joint", "--method=geiger"))
    with caplog.at_level(logging.WARNING):
        found = located_rows(tmp_path, *few, REFINE)
    assert [row["depth_km"] for row in found] == [row["depth_km"] for row in joint]
    files = (f"--{name}={tmp_path / name}.csv" for name in ("stations", "model"))
    said = hypoloc(*REFINE, tmp_path / "picks.csv", *files, "-o", tmp_path / "o.xml").output
    assert "6 events are too few to learn from" in said


# A crust whose speeds rise smoothly, under a model that is 5% slow and has too low a Vp/Vs.
TRUE = hl.LayeredModel([0], [5.2], [2.9], vp_gradient=[0.06], vs_gradient=[0.035])
GIVEN = hl.LayeredModel([0, 4, 12], [5.0, 5.4, 6.0], vp_vs=1.72)
STATIONS = network(spiral(18, 45))


def spread_events(count, seed):
    rng = np.random.default_rng(seed)
    sources = [source_at(*rng.uniform(-20, 20, 2), rng.uniform(1, 14)) for _ in range(count)]
    return sources, obspy.Catalog([event_at(s, STATIONS, TRUE, "PS", 0.02, rng) for s in sources])


@pytest.fixture(scope="module")
def learned():
    sources, catalog = spread_events(40, 0)
    catalog.append(obspy.core.event.Event(picks=catalog[0].copy().picks[:1]))
    return sources, hl.refine(catalog, STATIONS, GIVEN, method="geiger")


def test_the_true_model_is_recovered_where_rays_go(learned):
    sources, refined = learned
    depth_km, speeds, errors, is_resolved = refined.speed_errors
    true = np.array([5.2 + 0.06 * depth_km, 2.9 + 0.035 * depth_km])
    reached = (depth_km > 1) & (depth_km < 12)
    assert is_resolved[:, reached].all() and not is_resolved[:, -1].any()
    assert speeds[:, reached] == pytest.approx(true[:, reached], rel=0.015)
    assert np.mean(np.abs(speeds - true)[:, reached] < 2.5 * errors[:, reached]) > 0.8
    origins = [event.preferred_origin() for event in refined.catalog[:-1]]
    assert np.median(list(map(error_km, origins, sources))) < 0.15
    assert np.median([abs(origin.time - T0) for origin in origins]) < 0.05
    assert len(refined.failures) == 1 and len(refined.catalog) == 41 and refined.converged


def test_new_events_are_located_with_what_was_learned(learned):
    refined, (sources, catalog) = learned[1], spread_events(10, 1)

    def median_km(model, **options):
        origins = (hl.locate(e, STATIONS, model, method="geiger", **options) for e in catalog)
        return np.median(list(map(error_km, origins, sources)))

    assert median_km(refined.model, corrections=refined.station_terms) < 0.2 < median_km(GIVEN)


@pytest.mark.parametrize(("ending", "share"), [(".csv", 1e-5), (".in", 1e-5), (".mod", 5e-3)])
def test_a_written_model_gives_the_same_times(tmp_path, learned, ending, share):
    learned[1].write_model(tmp_path / f"model{ending}")
    models = (hl.read_model(tmp_path / f"model{ending}"), learned[1].model)
    for phase in "PS":
        again, times = (m.travel_time(phase, np.array([2.0, 15, 50]), 7.0) for m in models)
        assert again == pytest.approx(times, rel=share)


def test_written_terms_vary_with_the_source_as_before(tmp_path, correlated):
    folder = correlated[0]
    terms = hl.read_corrections(folder / "learned.corrections.csv")
    hl.write_corrections(terms, tmp_path / "again.csv")
    assert (tmp_path / "again.csv").read_text() == (folder / "learned.corrections.csv").read_text()
    hl.write_corrections(terms, tmp_path / "static.in")
    assert dict(hl.read_corrections(tmp_path / "static.in")) == pytest.approx(dict(terms), abs=1e-3)
    lines = (tmp_path / "again.csv").read_text().splitlines()
    (tmp_path / "cut.csv").write_text("\n".join(lines[:-1]))
    with pytest.raises(hl.InputError, match=r"cut\.csv.*the other rows call for"):
        hl.read_corrections(tmp_path / "cut.csv")


@pytest.mark.parametrize(("model", "options"), [(MODEL, {"fixed_model": True}), ("ak135", {})])
def test_some_models_are_kept(model, options):
    sources, catalog = spread_events(12, 2)
    refined = hl.refine(catalog, STATIONS, model, method="geiger", **options)
    assert refined.model is refined.given_model and refined.speed_errors is None
    origins = [event.preferred_origin() for event in catalog]
    assert np.median(list(map(error_km, origins, sources))) < 4
    assert min(origin.depth for origin in origins) >= 0


def test_a_3d_model_is_kept_and_its_terms_are_learned():
    speeds = np.broadcast_to(5.2 + 0.06 * np.array([-1, 30])[:, None, None], (2, 2, 2))
    model = hl.GriddedModel([45.5, 46.5], [7.3, 8.7], [-1, 30], speeds, vp_vs=1.785, spacing_km=2.5)
    sources, catalog = spread_events(12, 2)
    for event in catalog:
        event.picks[10].time += 0.3
    refined = hl.refine(catalog, STATIONS, model, method="geiger", workers=1)
    assert refined.model is model and refined.converged
    assert refined.station_terms["XX.S5", "P"] == pytest.approx(0.3, abs=0.06)
    origins = [event.preferred_origin() for event in catalog]
    assert np.median(list(map(error_km, origins, sources))) < 0.5


@pytest.mark.slow
def test_tiles_on_a_dask_client_give_the_same_origins(monkeypatch):
    for name, size in {"MOST_TOGETHER": 12, "_FIRST_SAMPLE": 10, "_TILE_EVENTS": 8}.items():
        monkeypatch.setattr(tiles, name, size)

    def origins(**options):
        catalog = spread_events(24, 3)[1]
        hl.refine(catalog, STATIONS, GIVEN, method="geiger", **options)
        return [(e.origins[0].depth, e.origins[0].origin_uncertainty) for e in catalog]

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=1, **local) as cluster, Client(cluster) as client:
        assert origins(executor=client) == origins(workers=1)


@pytest.mark.slow
def test_a_model_that_is_held_back_does_not_shrink_the_errors(tmp_path):
    """Outside a network the model's steps are often cut, and it is then damped heavily."""
    given = wrong_models.cluster([34, 2], "one-sided", 50)
    found = located_rows(tmp_path, *given, ("refine", "--relative"))
    assert separations.of_neighbours(found, given[2]).inside > 0.8


@pytest.mark.slow
def test_stations_that_are_noisy_count_as_if_the_picks_said_so():
    def median_km(is_stated):
        (sources, catalog), rng = spread_events(40, 4), np.random.default_rng(4)
        for pick in (pick for event in catalog for pick in event.picks):
            is_noisy = int(pick.waveform_id.station_code[1:]) % 2
            pick.time += is_noisy * rng.normal(0, 0.3)
            pick.time_errors.uncertainty = 0.3 if is_noisy and is_stated else 0.02
        hl.refine(catalog, STATIONS, GIVEN, method="geiger", workers=1)
        return np.median(list(map(error_km, (e.preferred_origin() for e in catalog), sources)))

    assert median_km(is_stated=False) < 1.3 * median_km(is_stated=True)


@pytest.mark.parametrize(("kind", "is_unsettled"), [("sparse", True), ("dense", False)])
def test_a_depth_that_depends_on_the_start_is_admitted(tmp_path, kind, is_unsettled):
    given = wrong_models.cluster([9, NETWORKS.index(kind), 0], kind, 50)
    assert separations.of_events(located_rows(tmp_path, *given, REFINE), given[2]).inside > 0.8
    files = (f"--{name}={tmp_path / name}.csv" for name in ("stations", "model"))
    said = hypoloc(*REFINE, tmp_path / "picks.csv", *files, "-o", tmp_path / "o.csv").output
    assert ("do not settle the events' common depth" in said) == is_unsettled


@pytest.mark.slow
def test_the_plots(learned):
    figure = imaging.plot_refinement(learned[1])
    figure.canvas.draw()
    assert len(figure.axes[0].lines) == 4
    (line,) = imaging.plot_wadati(learned[1].catalog).axes[0].lines
    assert float(line.get_label().split()[-1]) == pytest.approx(1.79, abs=0.015)
    plt.close("all")
    with pytest.raises(hl.SettingsError, match="no station has both"):
        imaging.plot_wadati(obspy.Catalog())
