"""The array path gives what `locate` gives, however the events are batched."""

import logging
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from commands import DATA, differences
from synthetic import CRUST, event_at, network, source_at, spiral
from tables import pick_table, station_table

import obspy_hypoloc as hl
from obspy_hypoloc.pipeline import catalog

STATIONS = network(spiral(11, 45, relief_m=900))


def mixed_events(count, seed=0):
    """Inside and outside the network, at all depths, with few picks or many, and with blunders."""
    rng, events = np.random.default_rng(seed), []
    for number in range(count):
        source = source_at(*rng.normal(0, 30 if number % 3 else 8, 2), rng.uniform(0, 25))
        event = event_at(source, STATIONS, CRUST, error=0.05, rng=rng)
        event.picks = [event.picks[i] for i in rng.permutation(22)[: rng.integers(7, 23)]]
        event.picks[0].time += 3 * (number % 4 == 0)
        events.append(event)
    return events


EVENTS = mixed_events(24)
PICKS, SITES = pick_table(EVENTS), station_table(STATIONS)


def places(table):
    return np.column_stack([table[name] for name in ("latitude", "longitude", "depth_km")])


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"method": "geiger"},
        {"method": "geiger", "misfit": "gaussian", "fixed_depth_km": 8},
        {"method": "newton", "misfit": "edt", "uncertainty": "residuals"},
        {},
    ],
    ids=str,
)
def test_a_table_gives_what_each_event_gives_alone(options, caplog):
    caplog.set_level(logging.DEBUG, "obspy_hypoloc")
    table = hl.locate_table(PICKS, SITES, CRUST, workers=1, **options)
    assert "failed" not in caplog.text
    for row, event in enumerate(EVENTS):
        location = hl.solve(event, STATIONS, CRUST, **options)
        origin = location.origin
        assert places(table)[row] == pytest.approx(location.solution.source[:3], abs=1e-6)
        assert abs(table["time"][row] - np.datetime64(origin.time.datetime)) <= 1
        assert 1000 * table["ellipse_major_km"][row] == pytest.approx(
            origin.origin_uncertainty.max_horizontal_uncertainty, rel=1e-4
        )
        assert table["flags"][row].split() == list(location.flags)
        assert table["gap_deg"][row] == pytest.approx(origin.quality.azimuthal_gap, abs=1e-3)


@pytest.mark.slow
def test_the_quick_start_finds_the_minimum_of_the_full_search():
    picks = pick_table(mixed_events(150, seed=1))
    quick, full = (hl.locate_table(picks, SITES, CRUST, method=m) for m in ("geiger", "octree"))
    horizontal, vertical = differences(places(quick), places(full))
    assert (horizontal < 0.3 * full["ellipse_major_km"]).all()
    assert np.mean(vertical < 0.3 * full["depth_error_km"]) > 0.98


def test_results_do_not_depend_on_batches_or_on_the_order_of_events(monkeypatch):
    frame = pd.DataFrame(PICKS)
    whole = hl.locate_table(frame, pd.DataFrame(SITES), CRUST, method="geiger")
    monkeypatch.setattr(catalog.TableLocator, "batch_picks", 50)
    mixed = frame.iloc[np.argsort(frame.groupby("event_id").cumcount(), kind="stable")]
    for other in (mixed, frame.sort_values("event_id", ascending=False, kind="stable")):
        found = hl.locate_table(other, STATIONS, CRUST, method="geiger")
        found = found.sort_values("event_id", ignore_index=True)
        found["reason"] = found["reason"].str.replace("XX.", "")  # Only the inventory has networks.
        pd.testing.assert_frame_equal(found, whole, rtol=1e-6)


def test_kinds_of_table_and_of_time():
    frame = pd.DataFrame(PICKS)
    expected = hl.locate_table(PICKS, SITES, CRUST, method="geiger")
    for picks in (
        frame.to_records(index=False),
        frame.assign(time=frame.time.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")),
        frame.assign(time=frame.time.astype(str)),
        frame.assign(time=PICKS["time"].astype(np.int64) / 1e9),
        frame.rename(columns={"event_id": "event_idx", "time": "phase_time", "phase": "type"}),
    ):
        found = hl.locate_table(picks, SITES, CRUST, method="geiger")
        assert places(found) == pytest.approx(places(expected), abs=1e-3)
        assert list(found["event_id"]) == list(range(len(EVENTS)))


def test_a_failure_is_a_row_and_bad_tables_are_explained():
    short = {name: values[: len(EVENTS[0].picks) + 2] for name, values in PICKS.items()}
    table = hl.locate_table(short, SITES, CRUST)
    assert list(table["status"]) == ["located", "failed"]
    assert "2 usable picks" in table["reason"][1] and np.isnat(table["time"][1])
    assert len(hl.locate_table(pd.DataFrame(PICKS)[:0], SITES, CRUST)) == 0
    for picks, message in (
        (short | {"time": short["time"][:3]}, "of one length"),
        ({"station": ["S0"]}, "no column event_id"),
        (short | {"time": ["soon"] * len(short["time"])}, "soon"),
        (EVENTS, "must be a table or a file"),
    ):
        with pytest.raises(hl.InputError, match=message):
            hl.locate_table(picks, SITES, CRUST)


@pytest.mark.slow
def test_text_to_csv_never_imports_obspy(tmp_path):
    pd.DataFrame(PICKS).to_csv(tmp_path / "picks.csv", index=False)
    pd.DataFrame(SITES).to_csv(tmp_path / "stations.csv", index=False)
    code = (
        "import sys; from obspy_hypoloc.cli.main import main\n"
        "main(sys.argv[1:], standalone_mode=False); print('obspy' in sys.modules)"
    )
    words = ["locate", "picks.csv", "--stations", "stations.csv", "-o", "out.csv", "--model"]
    run = [sys.executable, "-c", code, *words, DATA / "model.csv"]
    assert subprocess.check_output(run, cwd=tmp_path, text=True).strip() == "False"
    assert set(pd.read_csv(tmp_path / "out.csv").status) == {"located"}
