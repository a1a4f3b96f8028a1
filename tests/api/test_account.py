"""Every run says what it did not use."""

import logging
import re

import pytest
from clusters import STATIONS, simple_cluster
from commands import hypoloc
from obspy import Catalog
from synthetic import HALF_SPACE, T0, event_at, flags, network, pick, reason, source_at, spiral

import obspy_hypoloc as hl
from obspy_hypoloc.pipeline.catalog import TableLocator

SOURCE = source_at(2, -3, 9)
QUICK = {"method": "geiger"}


@pytest.fixture
def said(caplog):
    """The messages of one level since the last call with `clear`."""
    caplog.set_level(logging.INFO, "obspy_hypoloc")

    def messages(level=logging.WARNING, clear=False):
        own = (r for r in caplog.records if r.levelno == level and "compiled" not in r.name)
        text = "\n".join(record.getMessage() for record in own)
        if clear:
            caplog.clear()
        return text

    return messages


def untidy(catalog):
    for event in catalog:
        first = event.picks[0].time
        event.picks += [
            pick("S0", "IAML", first + 5),
            pick("S0", "P", first + 0.1),
            pick("S1", "PKP", first + 9),
            pick("S1", "Q?", first + 9),
            pick("GONE", "P", first),
        ]
    return catalog


def as_table(catalog):
    rows = [
        (number, p.waveform_id.station_code, p.phase_hint, str(p.time))
        for number, event in enumerate(catalog)
        for p in event.picks
    ]
    return dict(zip(("event_id", "station", "phase", "time"), zip(*rows, strict=True), strict=True))


RUNS = {
    "locate": lambda catalog, *rest, **options: hl.locate(catalog[0], *rest, **options),
    "relocate": hl.relocate,
    "table": lambda catalog, *rest, **options: hl.locate_table(as_table(catalog), *rest, **options),
    "joint": hl.joint_locate,
    "errors": hl.estimate_errors,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_each_function_accounts_once_for_picks_and_corrections(name, said):
    events = 1 if name == "locate" else 4
    corrections = {("S1", "P"): 0.01, ("s2", "P"): 0.1, ("S3", "Z"): 0.1, ("XX.S1", "P"): 0.01}
    catalog = untidy(simple_cluster(1, events)[2])
    RUNS[name](catalog, STATIONS, HALF_SPACE, corrections=corrections, **QUICK)
    warnings, notes = said(), said(logging.INFO)
    for words in (
        f"GONE is not in the inventory ({events})",
        f"no phase PKP, Q? ({2 * events})",
        "no station of the inventory: s2 (is it XX.S2?)",
        "no phase that the model predicts: S3 Z",
    ):
        assert warnings.count(words) == 1
    for words in (
        f"amplitude reading ({events})",
        f"repeats another pick ({events})",
        f"Applied 1 of 4 station corrections, to {events} picks. No usable pick needed 1 of them.",
    ):
        assert notes.count(words) == 1 and words not in warnings


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_tidy_input_gives_no_message(name, said):
    RUNS[name](simple_cluster(1, 4)[2], STATIONS, HALF_SPACE, **QUICK)
    assert said() == said(logging.INFO) == ""


def test_losing_every_s_pick_is_a_warning(said):
    event = event_at(SOURCE, STATIONS)
    hl.locate(event, STATIONS, hl.LayeredModel([0], [6.0]), **QUICK)
    assert re.search(
        r"S picks unused: the model has no Vs; give --vp-vs.* \(10\)", said(clear=True)
    )
    for own in event.picks[1::2]:
        own.evaluation_status = "rejected"
    hl.locate(event, STATIONS, HALF_SPACE, **QUICK)
    assert "none of the 10 S picks is used" in said()


def test_the_counts_add_up_however_the_work_is_shared(said, monkeypatch):
    catalog = untidy(simple_cluster(1, 6)[2])
    del catalog[2].picks[3:20]
    table, accounts = as_table(catalog), set()
    for workers, batch in ((1, 48_000), (2, 30)):
        monkeypatch.setattr(TableLocator, "batch_picks", batch)
        found = hl.locate_table(table, STATIONS, HALF_SPACE, workers=workers, **QUICK)
        accounts.add(said() + said(logging.INFO, clear=True))
    (account,) = accounts
    assert "1 of 6 events could not be located, so their usable picks are unused too (3)" in account
    counted = sum(map(int, re.findall(r"\((\d+)\)", account)))
    assert counted + found["used_picks"][found["status"] == "located"].sum() == len(table["time"])


def test_a_pick_set_aside_after_the_solution_is_counted(said):
    event = event_at(SOURCE, STATIONS)
    event.picks.append(pick("S3", "PKPab", T0 + 30))
    hl.locate(event, STATIONS, "ak135", **QUICK)
    assert "the model has no PKPab at this distance (1)" in said()


def test_hundreds_of_missing_stations_take_a_few_lines(said):
    event = event_at(SOURCE, STATIONS)
    event.picks += [pick(f"N{number}", "P", T0 + 3) for number in range(300)]
    hl.locate(event, STATIONS, HALF_SPACE, **QUICK)
    assert len(said().splitlines()) < 15 and len(set(re.findall(r"XX\.N\d+", said()))) == 300


def merged(later_s, count=20):
    event, other = event_at(SOURCE, STATIONS), event_at(source_at(-5, 4, 6), STATIONS)
    for own in other.picks:
        own.time += later_s
    event.picks += other.picks[:count]
    return event


@pytest.mark.parametrize("later_s", [12, 700, 86_400])
def test_an_event_that_holds_two_is_not_good(later_s, said):
    origin = hl.locate(event := merged(later_s), STATIONS, HALF_SPACE, **QUICK)
    assert "several-events" in flags(origin) and "associate them first" in said()
    gap = event.picks[20].time - event.picks[0].time
    assert f"{gap:.1f} s from another P pick at XX.S0" in reason(origin, event.picks[20])
    row = hl.locate_table(as_table([event]), STATIONS, HALF_SPACE, **QUICK)
    assert row["verdict"][0] != "good" and "several-events" in row["flags"][0]


def test_joint_location_keeps_that_flag():
    catalog = Catalog([merged(60), *simple_cluster(1, 3)[2]])
    hl.joint_locate(catalog, STATIONS, HALF_SPACE, **QUICK)
    found = ["several-events" in flags(event.preferred_origin()) for event in catalog]
    assert found == [True, False, False, False]


def test_one_stray_trigger_is_mentioned_but_casts_no_doubt(said):
    assert "several-events" not in flags(hl.locate(merged(60, 1), STATIONS, HALF_SPACE, **QUICK))
    assert "too far from another pick" in said()


def test_an_event_that_fails_is_accounted_for_too(said):
    with pytest.raises(hl.LocationError):
        hl.locate(event_at(SOURCE, STATIONS), network(spiral(2)), HALF_SPACE)
    assert "XX.S9 is not in the inventory (2)" in said()


def test_the_commands_print_both_levels(tmp_path):
    untidy(simple_cluster(1, 3)[2]).write(tmp_path / "in.xml", "QUAKEML")
    STATIONS.write(str(tmp_path / "stations.xml"), "STATIONXML")
    (model := tmp_path / "model.csv").write_text("depth_km,vp_km_s,vs_km_s\n0,6,3.5\n")
    inputs = (tmp_path / "in.xml", "--stations", tmp_path / "stations.xml", "--model", model)
    for command in ("locate", "joint"):
        text = hypoloc(command, *inputs, "--method", "geiger", "-o", tmp_path / "out.csv").stderr
        assert text.count("amplitude reading (3)") == text.count("no phase PKP, Q? (6)") == 1
        assert "Used 60 of 75 picks" in text
