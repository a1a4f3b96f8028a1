"""Networks of every size and shape recover their sources, and know how well."""

import numpy as np
import obspy
import pytest
from commands import hypoloc, positions, rows
from layouts import LAYOUTS, STRAIGHT_WELL, Layout, misses_m, radii
from synthetic import HALF_SPACE, SHARED

import obspy_hypoloc as hl

LABORATORY = LAYOUTS["rock laboratory"]
CASES = SHARED.parent / "cases"


def lengths(misses):
    return np.linalg.norm(misses, axis=1)


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize("method", ["octree", "geiger", "newton", "sambridge-kennett"])
def test_exact_data_give_the_source(name, method):
    layout = LAYOUTS[name]
    sources = layout.sources(2, 0)
    table = layout.locate(layout.picks(sources), method=method)
    assert lengths(misses_m(table, sources)).max() < 0.05 * 6000 * layout.error_s


@pytest.mark.slow
@pytest.mark.parametrize("name", LAYOUTS)
def test_regions_hold_nine_sources_in_ten(name):
    layout = LAYOUTS[name]
    sources = layout.sources(400, 10)
    table = layout.locate(layout.picks(sources, np.random.default_rng(11)))
    assert 0.85 <= (radii(table, sources) < 1).mean() <= 0.95
    if layout is LABORATORY:
        assert np.percentile(lengths(misses_m(table, sources)), 99) < 0.3


@pytest.mark.parametrize("size", [0.5, 15, 100])
def test_default_errors_follow_the_size_of_the_network(size):
    layout = LABORATORY._replace(sensors=size * (LABORATORY.sensors - (0, 0, 1730)))
    sources = size * (LABORATORY.sources(2, 0) - (0, 0, 1730))
    picks = layout.picks(sources)
    del picks["error_s"]
    table = layout.locate(picks, model_error_s=None)
    assert list(table["verdict"]) == ["good"] * 2
    assert (table["ellipse_major_km"] / (0.06 * size) > 0.001).all()
    assert (table["ellipse_major_km"] / (0.06 * size) < 0.06).all()


def test_a_layered_laboratory_is_located_as_finely():
    model = hl.LayeredModel([-2, -1.712], [5.2, 6.0], vp_vs=1.7)
    sources, picks = LABORATORY.sources(2, 0), LABORATORY.picks(LABORATORY.sources(2, 0))
    sensors = LABORATORY.sensors[np.arange(len(picks["phase"])) // 2 % 16]
    ends = sources[picks["event_id"]]
    across_km = np.hypot(*(ends - sensors)[:, :2].T) / 1000
    p_s = model.travel_time("P", across_km, -ends[:, 2] / 1000, -sensors[:, 2] / 1000)
    seconds = p_s * np.where(picks["phase"] == "S", 1.7, 1)
    picks["time"] = picks["time"][0] + np.rint(1e9 * seconds).astype("timedelta64[ns]")
    table = hl.locate_table(picks, LABORATORY.stations, model, model_error_s=0)
    assert lengths(misses_m(table, sources)).max() < 0.01
    assert (table["ellipse_major_km"] < 2e-4).all()


@pytest.mark.parametrize("method", ["octree", "geiger"])
def test_a_straight_well_leaves_the_azimuth_unknown_until_it_has_directions(method):
    sources = STRAIGHT_WELL.sources(3, 0)
    table = STRAIGHT_WELL.locate(STRAIGHT_WELL.picks(sources), method=method)
    assert (table["used_picks"] == 24).all() and (table["stations"] == 12).all()
    assert np.hypot(table["x_m"], table["y_m"]) == pytest.approx(np.hypot(*sources.T[:2]), abs=0.1)
    assert table["z_m"] == pytest.approx(sources[:, 2], abs=0.1)
    assert all("azimuth of the source from it is unknown" in text for text in table["reason"])
    assert (radii(table, sources) < 1).all() and set(table["verdict"]) == {"poor"}

    pointing = STRAIGHT_WELL._replace(direction_errors=(3.0,))
    table = pointing.locate(pointing.picks(sources), method=method)
    assert lengths(misses_m(table, sources)).max() < 0.1
    assert not any("stations-in-line" in flags for flags in table["flags"])


def test_a_fibre_is_an_array_of_many_sensors():
    along = np.arange(600)
    sensors = np.column_stack([2e-4 * along**2, 0.3 * along, -900 - 0.95 * along])
    fibre = Layout(sensors, ((100, 0, -1300), (200, 80, -1100)), 5e-4, is_one_station=True)
    sources = fibre.sources(1, 0)
    table = fibre.locate(fibre.picks(sources), method="geiger", min_depth_km=0)
    assert table["used_picks"][0] == 1200 and lengths(misses_m(table, sources))[0] < 0.5


def test_sensors_of_one_vault_are_still_one_site():
    layout = LAYOUTS["S - P alone"]._replace(options={}, clock_s=0)
    picks, stations = layout.picks(layout.sources(1, 0)), layout.stations
    stations["location"] = np.full(8, "00")
    picks["location"] = np.full(16, "00")
    for metres, code in ((2, "10"), (5, "20")):
        moved = {"location": [code], "z_m": [-metres]}
        stations = {k: np.append(v, moved.get(k, v[:1])) for k, v in stations.items()}
        picks = {k: np.append(v, moved.get(k, v[:1])) for k, v in picks.items()}
    table = hl.locate_table(picks, stations, HALF_SPACE)
    assert (table["used_picks"][0], table["stations"][0]) == (16, 8)


@pytest.mark.parametrize("level_m", [-1300, 900])
def test_sensors_underground_do_not_bound_the_source(level_m):
    sensors = np.random.default_rng(4).uniform((0, 0, 0), (500, 500, 300), (9, 3))
    mine = Layout(sensors + np.array([0, 0, level_m]), (), 1e-3)
    source = np.array([[250, 200, level_m + 450]])
    assert lengths(misses_m(mine.locate(mine.picks(source)), source))[0] < 0.5


def test_sensors_on_a_hill_still_do():
    hill = LAYOUTS["volcano"]._replace(options={})
    table = hill.locate(hill.picks(np.array([[0, 0, 2900]])))
    assert table["z_m"][0] == pytest.approx(hill.sensors[:, 2].max(), abs=1)
    assert "at-boundary" in table["flags"][0]


@pytest.mark.slow
def test_the_terms_of_an_array_are_those_of_its_sensors(tmp_path):
    import pandas as pd

    well, rng = LAYOUTS["deviated well"], np.random.default_rng(0)
    picks = well.picks(well.sources(6, 0), rng)
    pd.DataFrame(picks).to_csv(tmp_path / "picks.csv", index=False)
    pd.DataFrame(well.stations).to_csv(tmp_path / "stations.csv", index=False)
    inventory = obspy.read_inventory(tmp_path / "stations.csv", anchor=(38.5, -112.9))
    terms = hl.joint_locate(obspy.read_events(tmp_path / "picks.csv"), inventory, HALF_SPACE)
    assert {station for station, _ in terms.station_terms} == {f"W1.{n:02d}" for n in range(12)}
    table = well.locate(picks, corrections={("W1.03", "P"): 0.01}, misfit="gaussian")
    assert (table["rms_s"] > 1e-3).all()


@pytest.mark.skipif(not CASES.is_dir(), reason="needs the reported cases")
@pytest.mark.parametrize(
    ("case", "events", "stations", "truth"),
    [
        ("well-one-station-code", "picks.csv", "stations.csv", (38.501802, -112.897134, 0.6)),
        ("sensors-underground", "picks.csv", "stations.in", (46.5, -81.2, 1.0)),
        ("nordic-weight-9", "event.nordic", "stations.csv", (None, None, 8.0)),
    ],
)
def test_reported_cases(tmp_path, case, events, stations, truth):
    folder, out = CASES / case, tmp_path / "out.csv"
    inputs = ("--stations", folder / stations, "--model", folder / "model.csv")
    hypoloc("locate", folder / events, *inputs, "-o", out)
    (found,), (row,) = positions(out), rows(out)
    assert row["unused_picks"] == "0" and "at-boundary" not in row["flags"]
    if truth[0] is None:
        assert found[2] == pytest.approx(8.0, abs=0.05)
    else:
        assert found[:2] == pytest.approx(truth[:2], abs=1e-5)
        assert found[2] == pytest.approx(truth[2], abs=1e-3)
