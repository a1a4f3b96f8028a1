"""Results give their tables, choose events by verdict, and print briefly."""

import numpy as np
import obspy
import pytest
from commands import DATA, EXAMPLE, hypoloc, rows
from lxml import html
from synthetic import CRUST

import obspy_hypoloc as hl

INVENTORY, MODEL = obspy.read_inventory(DATA / "stations.txt"), hl.read_model(DATA / "model.csv")


@pytest.fixture
def events():
    """The second fails, and the third cannot be checked."""
    catalog = obspy.read_events(DATA / "picks.obs")[:14]
    catalog[1].picks = catalog[1].picks[:2]
    catalog[2].picks = [pick for pick in catalog[2].picks if pick.phase_hint == "P"][:4]
    return catalog.events


@pytest.mark.slow
@pytest.mark.parametrize(
    ("locate", "command"),
    [(hl.relocate, "locate"), (hl.joint_locate, "joint"), (hl.refine, "refine")],
)
def test_a_list_of_events_gives_the_table_that_the_command_writes(
    events, tmp_path, locate, command
):
    obspy.Catalog(events).write(tmp_path / "in.xml", "QUAKEML")
    hypoloc(command, tmp_path / "in.xml", *EXAMPLE, "--method=geiger", "-o", tmp_path / "out.csv")
    result, written = locate(events, INVENTORY, MODEL, method="geiger"), rows(tmp_path / "out.csv")
    assert list(result.to_dataframe()) == [name for name in written[0] if name != "format_version"]
    for name in ("latitude", "depth_error_km", "magnitude", *list(written[0])[-1:]):
        expected = [float(row[name] or "nan") for row in written]
        assert result.table[name] == pytest.approx(expected, abs=1e-4, nan_ok=True)
    assert result.table["latitude"][0] == events[0].preferred_origin().latitude
    text = str(result)
    assert text.startswith("Located 13 of 14 events; 1 failed.") and len(text.splitlines()) < 22
    assert max(map(len, text.splitlines())) < 120 and " at 0x" not in repr(result)


@pytest.mark.slow
def test_events_are_chosen_by_verdict_even_after_sorting_or_saving(events, tmp_path):
    result = hl.relocate(events, INVENTORY, MODEL)
    result.catalog.events.reverse()
    assert result.select("failed").events == [events[1]] and events[2] in result.select("poor")
    assert len(result.select("good", "doubtful", "poor")) == 13
    assert result.select("good")[0] is events[0]
    obspy.Catalog(events).write(tmp_path / "out.xml", "QUAKEML")
    hl.relocate(events, INVENTORY, MODEL, min_depth_km=30)
    assert result.select("good")[0] is events[0] and hl.verdict_of(events[0]) != "good"
    verdicts = [hl.verdict_of(event) or "" for event in obspy.read_events(tmp_path / "out.xml")]
    assert verdicts == list(result.table["verdict"])
    hypoloc("locate", tmp_path / "out.xml", *EXAMPLE, "-o", tmp_path / "out.xml")
    assert hl.verdict_of(obspy.read_events(tmp_path / "out.xml")[1]) == "failed"
    assert hl.verdict_of(obspy.read_events()[0].origins[0]) is None
    for wrong in ((), ("fine",)):
        with pytest.raises(hl.SettingsError, match="good"):
            result.select(*wrong)


def test_what_is_not_a_list_of_events_is_refused(events):
    for given, words in ((events[0], "use locate"), ("picks.obs", "read_events"), ([1], "list")):
        with pytest.raises(hl.InputError, match=words):
            hl.relocate(given, INVENTORY, MODEL)
    assert "Located 0 of 0 events" in str(hl.relocate([], INVENTORY, MODEL))


def test_a_location_a_model_and_terms_print_their_values(events):
    location = hl.solve(events[0], INVENTORY, MODEL)
    assert len(str(location)) < 450 and len(repr(location)) < 60
    assert f"{location.origin.latitude:.4f}°" in str(location) and "Verdict: good" in str(location)
    layers = np.loadtxt(str(MODEL).splitlines()[2:])
    assert layers == pytest.approx(np.loadtxt(DATA / "model.csv", delimiter=",", skiprows=1))
    assert "vp_gradient" not in str(CRUST) and "0.020" in str(
        hl.LayeredModel([0], [5], vp_gradient=0.02)
    )
    terms = hl.joint_locate(events[3:], INVENTORY, MODEL, method="geiger").station_terms
    assert f"{next(iter(terms.values())):.4f}" in str(terms)


def test_a_notebook_gets_a_table_in_which_text_stays_text(events):
    events[0].resource_id = "<b>bold"
    page = html.fromstring(hl.relocate(events[:3], INVENTORY, MODEL)._repr_html_())
    assert page.xpath("//tbody/tr/td[1]/text()")[0] == "<b>bold" and not page.xpath("//b")
    assert page.xpath("//tbody/tr/td[last()]/text()") == ["good", "failed", "poor"]
