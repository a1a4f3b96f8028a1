import io
import re

import pytest
import typed
from commands import DATA, EXAMPLE, hypoloc, rows
from hypothesis import given
from hypothesis import strategies as st
from obspy import read_events
from obspy.io.quakeml.core import _validate
from obspy.io.seiscomp.core import validate

from obspy_hypoloc.io.entries import Entry, PickDetails
from obspy_hypoloc.io.formats import EVENT_FORMATS
from obspy_hypoloc.io.obspy_objects import readings_of
from obspy_hypoloc.io.text.lines import Hints
from obspy_hypoloc.observations.picks import EventReadings, KnownSource, Reading

TARGETS = ("quakeml", "scml", "nordic", "nlloc", "hypoinverse", "hypo71", "cnv", "hypodd", "csv")


def converted(tmp_path, text, target, status=0):
    (tmp_path / "in").write_text(text)
    return hypoloc(
        "convert", tmp_path / "in", "--format", target, "-o", tmp_path / "out", status=status
    ).stderr


@pytest.mark.parametrize("target", TARGETS)
def test_times_and_weights_survive(tmp_path, target):
    converted(tmp_path, typed.EVENTS["HYPOINVERSE_ARCHIVE"], target)
    (event,) = read_events(tmp_path / "out")
    picks = [
        (r.station, r.phase, (r.time_ns - typed.MINUTE.ns) / 1e9, r.weight)
        for r in readings_of(event).readings
    ]
    assert picks == typed.PICKS
    if target in ("quakeml", "scml"):
        assert (_validate if target == "quakeml" else validate)(str(tmp_path / "out"))


def test_weights_survive_in_quakeml_without_an_origin(tmp_path):
    converted(tmp_path, typed.EVENTS["HYPO71_PHASES"], "quakeml")
    assert _validate(str(tmp_path / "out"))
    cards = hypoloc(
        "convert", "-", "-o", "-", "--format", "hypo71", stdin=(tmp_path / "out").read_text()
    )
    assert cards.stdout.splitlines()[:2] == typed.EVENTS["HYPO71_PHASES"].splitlines()[:2]


def test_it_says_what_is_lost(tmp_path):
    text = typed.EVENTS["HYPOINVERSE_ARCHIVE"]
    assert "cannot hold" not in converted(tmp_path, text, "hypoinverse")
    said = converted(tmp_path, text, "cnv")
    assert all(
        word in said for word in ("networkCode (3)", "polarity (1)", "onset (2)", "event ids (1)")
    )
    table = (
        typed.EVENTS["PICK_CSV"]
        .replace(",0.5", ",0.01")
        .replace("55.25", "55.253")
        .replace("G,P", "G,PKP")
    )
    said = converted(tmp_path, table, "hypo71")
    assert all(
        word in said for word in ("pick (1)", "by up to 0.003 s", "weights (1), by up to 0.24")
    )


def test_it_refuses_to_cut_a_code_or_invent_an_origin(tmp_path):
    assert "no origin" in converted(tmp_path, typed.EVENTS["PICK_CSV"], "hypodd", status=2)
    long = typed.EVENTS["HYPODDPHA"].replace("DEFG", "DEFGH")
    assert "station codes of over 4" in converted(tmp_path, long, "cnv", status=2)
    assert not (tmp_path / "out").exists()
    assert (
        "overwrite"
        in hypoloc(
            "convert", tmp_path / "in", "-o", tmp_path / "in", "--format", "csv", status=2
        ).stderr
    )


@pytest.mark.slow
def test_every_format_locates_alike(tmp_path):
    """With no stated errors, which most of them cannot hold."""
    (tmp_path / "one.obs").write_text(
        re.sub(r"GAU +\S+", "GAU 0", (DATA / "picks.obs").read_text().split("\n\n")[1])
    )
    hypoloc("locate", tmp_path / "one.obs", *EXAMPLE, "-o", tmp_path / "one.xml")
    truth = read_events(tmp_path / "one.xml")[0].preferred_origin()
    for target in TARGETS:
        hypoloc("convert", tmp_path / "one.xml", "--format", target, "-o", tmp_path / target)
        hypoloc("locate", tmp_path / target, *EXAMPLE, "-o", tmp_path / "again.csv")
        (row,) = rows(tmp_path / "again.csv")
        assert float(row["latitude"]) == pytest.approx(truth.latitude, abs=0.001), target
        assert float(row["depth_km"]) == pytest.approx(truth.depth / 1000, abs=0.05), target


def test_users_text_stays_text(tmp_path):
    name = '=HYPERLINK("x",<b>&\x01)'
    (tmp_path / "in.obs").write_text(
        f"PUBLIC_ID {name}\n" + typed.EVENTS["NLLOC_PHASES"].replace("ABC", "@<&>")
    )
    hypoloc("locate", tmp_path / "in.obs", *EXAMPLE, "-o", tmp_path / "out.csv", status=1)
    assert rows(tmp_path / "out.csv")[0]["event_id"] == f"'{name}"
    for ending in ("csv", "xml"):
        hypoloc("convert", tmp_path / "in.obs", "-o", tmp_path / f"picks.{ending}")
        assert (
            read_events(tmp_path / f"picks.{ending}")[0].picks[0].waveform_id.station_code == "@<&>"
        )
    assert rows(tmp_path / "picks.csv")[0]["station"] == "'@<&>"


PICK = st.tuples(
    st.from_regex(r"[A-Z0-9]{1,4}", fullmatch=True),
    st.sampled_from("PS"),
    st.integers(0, 30_000),
    st.sampled_from([0, 0.25, 0.5, 0.75, 1]),
)
EVENT = st.tuples(
    st.integers(-6 * 10**10, 24 * 10**10),
    st.tuples(
        st.integers(-8999, 8999).filter(bool), st.integers(-17999, 17999), st.integers(-300, 70_000)
    ),
    st.lists(PICK, min_size=1, max_size=8),
)


@pytest.mark.slow
@given(st.lists(EVENT, min_size=1, max_size=3))
def test_any_events_read_back(events):
    """Times are in hundredths of a second, and positions in hundredths."""
    written = []
    for number, (start, place, picks) in enumerate(events, 1):
        readings = [
            Reading("", s, None, "", phase, (start + t) * 10**7, None, w)
            for s, phase, t, w in picks
        ]
        known = KnownSource(*(value / 100 for value in place), start * 10**7)
        written.append(
            Entry(EventReadings(str(number), readings, known), [PickDetails()] * len(picks))
        )

    def essence(entry):
        return sorted((r.station, r.phase, r.time_ns, r.weight) for r in entry.event.readings)

    for event_format in (f for f in EVENT_FORMATS if hasattr(f.module, "text_of")):
        text = getattr(event_format.module, "HEAD", "") + "".join(
            event_format.module.text_of(e, n) for n, e in enumerate(written, 1)
        )
        assert [f for f in EVENT_FORMATS if f.is_format(io.StringIO(text))] == [event_format], text
        back = list(event_format.entries(io.StringIO(text), Hints()))
        assert list(map(essence, back)) == list(map(essence, written)), text
        if event_format.name not in ("NLLOC_PHASES", "HYPO71_PHASES"):
            for ours, theirs in zip(back, written, strict=True):
                assert ours.event.known[:3] == pytest.approx(theirs.event.known[:3], abs=1e-4)
                assert ours.event.known.time_ns == theirs.event.known.time_ns
