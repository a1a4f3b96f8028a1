"""The report, worked as a user would."""

import browser
import numpy as np
import obspy
import pandas as pd
import pytest
from commands import DATA, EXAMPLE, hypoloc
from faults import fault_table

import obspy_hypoloc as hl

pytestmark = pytest.mark.skipif(browser.CHROMIUM is None, reason="needs Chromium")

HOSTILE = "</script><img src=x onerror=alert(1)><!--"
TABLE = fault_table(37, 60)


@pytest.fixture(scope="module")
def fault(tmp_path_factory):
    hl.write_report(TABLE, path := tmp_path_factory.mktemp("fault") / "report.html")
    return path


def pixels_of(page, canvas, event):
    chart = f"drawn.get({canvas!r})"
    return page.value(f"{chart}.at({event}).map((v, k) => {chart}.chart[k ? 'up' : 'across'](v))")


def ink(page, canvas):
    """How many of its pixels are drawn on."""
    image = f"byId({canvas!r}).getContext('2d').getImageData(0, 0, 2000, 2000)"
    return page.value(f"{image}.data.filter((value, k) => k % 4 === 3 && value).length")


def slope_of_section(page):
    places = np.array(page.value("state.inView.map(drawn.get('across').at)"))
    on_fault = np.array(page.value("state.inView")) % 15 > 0
    return np.polyfit(*places[on_fault].T[::-1], 1)[0]


@pytest.mark.slow
def test_it_opens_on_the_fault_and_the_section_turns(fault):
    with browser.opened(fault) as page:
        assert abs(int(page.texts("#strike-value")[0][:-1]) - 37) <= 1
        assert slope_of_section(page) == pytest.approx(np.tan(np.radians(30)), abs=0.02)
        for canvas in ("along", "across"):
            scales = page.value(f"['x', 'y'].map((a) => drawn.get({canvas!r}).chart[a + 'Scale'])")
            assert scales[0] == pytest.approx(scales[1])
        in_pixels = ".map(([x, y]) => [state.map.across(x), state.map.up(y)])"
        handle, (x, y) = page.value(f"[state.handles[1].at, state.centre]{in_pixels}")
        page.drag("#map", handle, (x + 150 * np.sin(2.2166), y - 150 * np.cos(2.2166)))
        assert page.texts("#strike-value") == ["127°"] and abs(slope_of_section(page)) < 0.1
        page.click("#strike")
        assert abs(page.value("state.strike") - 90) <= 1
        page.click("#find-strike")
        assert abs(page.value("state.strike") - 37) <= 1


@pytest.mark.slow
def test_clicking_filtering_and_zooming(fault):
    with browser.opened(fault) as page:
        plain = ink(page, "map")
        page.click("#show-errors")
        assert ink(page, "map") > 1.3 * plain
        for canvas, event in (("map", 15), ("across", 45), ("magnitudes", 70)):
            page.click(f"#{canvas}", pixels_of(page, canvas, event))
            assert page.texts("#detail h3")[0].startswith(f"quake{event}: ")
            assert page.texts("#events .chosen td")[0] == f"quake{event}"
        assert "semi-axes of 0.21 km and 0.21 km" in page.texts("#detail p")[0]

        page.click("#verdicts [value=poor]")
        assert page.texts("#matching") == ["100 shown"]
        assert {TABLE["verdict"][n] for n in page.value("drawn.get('across').rows")} == {"good"}
        before = page.value("state.inView.length")
        for _ in range(3):
            page.click("#zoom-in")
        assert page.value("drawn.get('along').rows.length") < 0.8 * before
        page.click("#fit-events")
        page.type("#search", "quake14")
        assert page.texts("#matching") == ["6 shown"]  # Of 14, and 140 to 149, five are poor.
        page.click("#events th:nth-child(7) button")
        sizes = list(map(float, page.texts("#events td:nth-child(7)")))
        assert sizes == sorted(sizes) and len(set(sizes)) > 3
        page.type("#search", "nothing")
        assert page.texts("#map-note")[0].startswith("Events in view: 0 of 0.")


@pytest.mark.slow
@pytest.mark.parametrize("width", [390, 1280])
def test_users_text_stays_text_and_the_page_fits_its_window(tmp_path, width):
    catalog = obspy.read_events(DATA / "picks.obs")[:3]
    catalog[0].picks[0].waveform_id.station_code, catalog[2].picks = HOSTILE, catalog[2].picks[:2]
    catalog.write(tmp_path / "in.xml", "QUAKEML")
    for name in ("in.xml", "out.xml"):
        hypoloc("locate", tmp_path / name, *EXAMPLE, "-o", tmp_path / "out.xml")
    hypoloc("report", tmp_path / "out.xml", "-o", tmp_path / "out.html")
    with browser.opened(tmp_path / "out.html", width) as page:
        assert page.texts("#events td:nth-child(2)") == ["good", "good", "failed"]
        assert page.value("byId('show-errors').checked && !byId('comparison').hidden")
        page.click("#events tbody td")
        assert HOSTILE in page.texts("#detail td") and HOSTILE in page.texts("#reasons")[0]
        assert page.value("[document.images.length, document.body.scrollWidth <= innerWidth]") == [
            0,
            True,
        ]
        assert page.value("innerWidth") == width

    named = {"event_id": HOSTILE, "verdict": "<i>odd", "reason": HOSTILE, "uncertainty": HOSTILE}
    hl.write_report(pd.DataFrame(TABLE).assign(**named), tmp_path / "out.html")
    with browser.opened(tmp_path / "out.html", width) as page:
        page.click("#events tbody td")
        assert HOSTILE in page.texts("#overview")[0] and HOSTILE in page.texts("#detail h3")[0]
        assert page.texts("img, i") == []


@pytest.mark.slow
def test_a_report_on_failures_alone_still_lists_them(tmp_path):
    table = pd.DataFrame(TABLE)[:3].assign(status="failed", reason="too few picks")
    hl.write_report(table, tmp_path / "out.html")
    with browser.opened(tmp_path / "out.html") as page:
        page.click("#events tbody td")
        assert "too few picks" in page.texts("#detail")[0]
