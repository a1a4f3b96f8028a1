"""Event files as other programs write them, and as accidents leave them."""

import re
from pathlib import Path

import obspy
import pytest
import typed
from commands import DATA, hypoloc
from damage import damaged
from hypothesis import given
from hypothesis import strategies as st
from obspy import read_events
from obspy.io.quakeml.core import _validate

import obspy_hypoloc as hl
from obspy_hypoloc.io.conversion import convert
from obspy_hypoloc.io.inputs import Events
from obspy_hypoloc.io.obspy_objects import readings_of
from obspy_hypoloc.io.provenance import full_id, valid_id

ARCHIVE, CARDS, CNV, PHA = (
    typed.EVENTS[name]
    for name in ("HYPOINVERSE_ARCHIVE", "HYPO71_PHASES", "VELEST_CNV", "HYPODDPHA")
)
SUMMARY = ARCHIVE.split("\n")[0]
PICKS = read_events(DATA / "picks.obs")[1].picks


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "input").write_text(text)
        return tmp_path / "input"

    return save


def picks_of(event):
    return [
        (r.station, r.phase, r.time_ns and (r.time_ns - typed.MINUTE.ns) / 1e9, r.weight)
        for r in event.readings.readings
    ]


def put(text, line, column, field):
    """Lines and columns count from 1."""
    lines = text.split("\n")
    old = lines[line - 1].ljust(column)
    lines[line - 1] = old[: column - 1] + field + old[column - 1 + len(field) :]
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("text", "line", "has_place"),
    [
        # EQTransformer's widths are too small for most values.
        (ARCHIVE.replace(SUMMARY, "20161231235952.1042S30.00 13E15.00 5.000.00"), 1, False),
        (ARCHIVE.replace(SUMMARY, "2016123123592.1042S30.00113E5.00 5.000.00"), 1, False),
        (put(ARCHIVE, 1, 5, "00"), 1, False),
        (put(ARCHIVE, 1, 17, "*******"), 1, False),
        (put(ARCHIVE, 1, 32, "  n/a"), 1, True),
        (put(ARCHIVE, 1, 148, "nan"), 1, True),
        (put(ARCHIVE, 3, 35, "-.--"), 3, True),
        (put(ARCHIVE, 3, 55, "1,234.5"), 3, True),
        (put(ARCHIVE, 3, 92, "400"), 3, True),
        (put(CARDS, 1, 44, "clip"), 1, False),
        (put(CARDS, 2, 72, " >30"), 2, False),
        (CNV.replace("42.5000S", "*******S"), 1, False),
        (CNV.replace("42.5000S", "99.9999N"), 1, False),
        (CNV.replace("42.5000S  13.2500E", "-42.5000  13.2500"), 1, False),
        (CNV.replace("1.20", "n/a "), 1, True),
        (PHA.replace("-42.5 13.25", "-999 -999"), 1, False),
        (PHA.replace(" 1.2 ", " None "), 1, True),
        (PHA.replace(" 0.1 0.2 0.05", ""), 1, False),
        (PHA.replace("1234", "1234 manual"), 1, True),
        (PHA.replace("0.5 S", "0.5 S 0.02"), 3, True),
    ],
)
def test_a_field_that_is_not_needed_gets_one_warning(saved, caplog, text, line, has_place):
    events = list(Events([saved(text * 3)]))
    assert [picks_of(event) for event in events] == [typed.PICKS] * 3
    assert events[0].readings.known[:2] == (typed.ORIGIN[:2] if has_place else (None, None))
    (warning,) = caplog.messages
    assert re.search(f"input, line {line}: .* passed over .*first of 3", warning)


@pytest.mark.parametrize(
    ("text", "absent"),
    [
        (put(ARCHIVE, 1, 148, "999"), "magnitude"),
        (put(ARCHIVE, 1, 49, "9999"), "standardError"),
        (put(ARCHIVE, 1, 49, "  -1"), "standardError"),
        (put(ARCHIVE, 1, 32, "99999"), "depth"),
        (put(ARCHIVE, 3, 35, "-999"), "timeResidual"),
        (put(ARCHIVE, 3, 55, "     -1"), "amplitude"),
        (put(ARCHIVE, 3, 75, "9999"), "distance"),
        (put(ARCHIVE, 3, 88, "  -9"), "amplitude"),
        (put(ARCHIVE, 3, 92, "999"), "azimuth"),
        (put(ARCHIVE, 5, 42, "99.99"), "amplitude"),
        (put(CARDS, 2, 32, "-1.00"), "amplitude"),
        (put(CARDS, 1, 72, "9999"), "amplitude"),
        (CNV.replace(" 1.20", "-9.99"), "magnitude"),
        (CNV.replace("   1.20", " " * 7), "magnitude"),
        (CNV.replace("   6.50", "*" * 7), "depth"),
        (CNV.replace("   6.50", " " * 7), "depth"),
        (PHA.replace(" 1.2 ", " -9 "), "magnitude"),
        (PHA.replace(" 6.5 ", " -999.0 "), "depth"),
        (PHA.replace("0.05", "-1"), "standardError"),
    ],
)
def test_a_mark_for_no_value_is_no_value(saved, caplog, text, absent):
    (event,) = Events([saved(text)])
    assert picks_of(event) == typed.PICKS and not caplog.messages
    assert event.as_quakeml()[0].find(f".//{{*}}{absent}") is None


def test_values_that_only_look_like_marks_are_kept(saved):
    text = PHA.replace("-42.5 13.25 6.5 1.2", "-42.5-113.25 9.99 -1").replace("9.40", "9.99")
    (event,) = Events([saved(text)])
    assert event.readings.known._replace(time_ns=0) == (-42.5, -113.25, 9.99, 0, -1)
    assert picks_of(event)[1][2] == pytest.approx(62.09)


@pytest.mark.parametrize(
    "text",
    [PHA.replace("9.40", "-999"), CNV.replace("  9.40", "999.99"), put(CARDS, 1, 32, "999.9")],
)
def test_a_mark_is_not_a_time(saved, caplog, text):
    (event,) = Events([saved(text)])
    assert picks_of(event)[1][2] is None and "marks no time" in caplog.text


def test_a_damaged_hypodd_event_line_is_not_a_remark(saved):
    assert len(list(Events([saved(PHA + "# 2016 was a busy year\n#1214 3.1 1.0 P\n" + PHA)]))) == 2
    with pytest.raises(hl.InputError, match=r"line 5: .* not a date"):
        list(Events([saved(PHA + PHA.replace(" 59 ", " "))]))
    with pytest.raises(hl.InputError, match=r"line 1: .* not a date"):
        list(Events([saved(PHA.replace(" 59 ", " ") + PHA)]))
    assert picks_of(*Events([saved(PHA.replace("2016", "16"))])) == typed.PICKS


@given(st.sets(st.text("a_ :#/~é\n", max_size=4), min_size=2, max_size=30))
def test_distinct_ids_stay_distinct_and_valid_ones_stay(names):
    pattern = r"smi:local/[\w\-.*()~'][\w\-.*()+?~'=,;#/&]*"  # From QuakeML's schema.
    assert len(set(map(full_id, names))) == len(set(map(valid_id, names))) == len(names)
    for name in names:
        assert re.fullmatch(pattern, full_id(name)) and full_id(full_id(name)) == full_id(name)
        if re.fullmatch(pattern, f"smi:local/{name}") and name.count("#") < 2:
            assert valid_id(name) == name


@pytest.mark.parametrize("target", ["quakeml", "scml"])
def test_altered_ids_keep_their_own_picks(saved, tmp_path, target):
    names = ["ev 1", "ev_1", "ev:1", "ev#1", "ev#1#", "ev 1 b"]
    path = saved(
        "event_id,station,phase,time,origin_time,origin_latitude,origin_longitude\n"
        + "".join(
            f"{name},S{i},P,2020-01-01T00:00:05,2020-01-01T00:00:00,1,2\n"
            for i, name in enumerate(names)
        )
    )
    said = hypoloc("convert", path, "--format", target, "-o", tmp_path / "out").stderr
    assert said.count("forbids") == 1 and "'ev 1'" in said
    assert target == "scml" or _validate(str(tmp_path / "out"))
    for catalog in (read_events(path), read_events(tmp_path / "out")):
        assert len({str(event.resource_id) for event in catalog}) == len(names)
        assert str(catalog[1].resource_id).endswith("ev_1")
        stations = [[pick.waveform_id.station_code for pick in e.picks] for e in catalog]
        assert stations == [[f"S{i}"] for i in range(len(names))]


def nordic(layout, picks):
    """Each pick is a station, component, phase, class and final weight."""
    lines = [" 2024  1 1 1200 10.0 L  45.000  10.000 10.0  TES  7 0.1".ljust(79) + "1"]
    if layout == "old":
        lines += [
            " STAT SP IPHASW D HRMM SECON CODA AMPLIT PERI AZIMU VELO AIN AR TRES W  DIS CAZ7"
        ]
    else:
        lines += [
            " STAT COM NTLO IPHASE   W HHMM SS.SSS   PAR1  PAR2 AGA OPE  AIN  RES W  DIS CAZ7"
        ]
    for i, (station, component, phase, quality, final) in enumerate(picks):
        if layout == "new":
            text = f" {station:5}HH{component} XX   I{phase:8}{quality:1} 1200 {13.25 + i:6.3f}"
        elif len(phase) > 4:
            text = f" {station:5}S{component}{quality:1}I{phase:8}12 0{13.25 + i:6.2f}"
        else:
            text = f" {station:5}S{component} I{phase:4}{quality:1}   12 0{13.25 + i:6.2f}"
        lines.append(f"{text:68}{final:>2}".ljust(80))
    return "\n".join([*lines, " " * 80, ""])


@pytest.mark.parametrize("layout", ["old", "new"])
@pytest.mark.parametrize(
    "rows",
    [
        [
            ("AAA", "Z", "P", "", "3", 1),
            ("AAA", "Z", "IAML", "9", "", 0),
            ("AAA", "N", "S", "2", "5", 0.5),
            ("BBB", "N", "Sn", "", "10", 1),
            ("BBB", "Z", "Pn", "9", "0", 1),
            ("BBB", "E", "Lg", "1", "7", 0.75),
            ("CCC", "Z", "P", "0", "", 1),
            ("CCC", "N", "S", "9", "", 0),
            ("DDD", "Z", "PKiKP", "3", "2", 0.25),
            ("EEE", "Z", "P", "4", "10", 0),
            ("FFF", "Z", "P", "", "0", 0),
        ],
        [("AAA", "Z", "P", "", "3", 1), ("BBB", "Z", "P", "", "", 1)],
    ],
    ids=["classes", "no classes"],
)
def test_nordic_weights(saved, tmp_path, layout, rows):
    path, expected = saved(nordic(layout, [row[:5] for row in rows])), [row[5] for row in rows]
    assert [r.weight for r in readings_of(read_events(path)[0]).readings] == expected
    for target in ("quakeml", "scml", "nordic"):
        hypoloc("convert", path, "--format", target, "-o", tmp_path / target)
    for name in ("input", "quakeml", "scml", "nordic"):
        (event,) = Events([tmp_path / name])
        found = {(r.station, r.phase): r.weight for r in event.readings.readings}
        assert found | {("AAA", "IAML"): 0} == {
            ("AAA", "IAML"): 0,
            **{(row[0], row[2]): row[5] for row in rows},
        }, name


def test_picks_that_share_an_id_keep_their_own_arrivals(saved):
    (event,) = read_events(saved(ARCHIVE))
    for pick, arrival in zip(event.picks, event.origins[0].arrivals, strict=True):
        pick.resource_id = arrival.pick_id = "smi:local/cut"
    found = [(r.phase, r.weight) for r in readings_of(event).readings]
    assert found == [(phase, weight) for _, phase, _, weight in typed.PICKS]


def isf_event(last_digit, prime=" (#PRIME)\n"):
    origin = "2016/12/31 23:59:52.10               -42.5000   13.2500                  6.5"
    phases = [("ABC", "P", "23:59:55.25", "T"), ("ABC", "S", "00:00:01.50", "_")]
    return (
        f"Event 61234567{last_digit} Somewhere\n"
        "   Date       Time        Err   RMS Latitude Longitude  Smaj  Smin  Az Depth   Err Ndef"
        " Nsta Gap  mdist  Mdist Qual   Author      OrigID\n"
        f"{origin.replace('42.5', '41.5'):111}m i ke {'IDC':9} 7123456{last_digit}0\n"
        f"{origin:111}m i ke {'ISC':9} 7123456{last_digit}1\n{prime}\n"
        "Magnitude  Err Nsta Author      OrigID\n"
        f"mb     3.5        1 ISC       7123456{last_digit}1\n\n"
        "Sta     Dist  EvAz Phase        Time      TRes  Azim AzRes   Slow   SRes Def   SNR"
        "       Amp   Per Qual Magnitude    ArrID\n"
        + "".join(
            f"{f'{station:5}   0.20  10.0 {phase:8} {time}':73}{used}__{'':23}m__{'':12}"
            f"812345678{last_digit}{i}\n"
            for i, (station, phase, time, used) in enumerate(phases)
        )
        + "\n"
    )


ENVELOPE = "DATA_TYPE BULLETIN IMS1.0:short\nISC Bulletin\n"
ISF = f"{ENVELOPE}{isf_event(1)}{isf_event(2)}STOP\n"
BULLETINS = {
    "plain": ISF,
    "no type": isf_event(1) + isf_event(2),
    "no title": ISF.replace("ISC Bulletin\n", ""),
    "a title like an event": ISF.replace("ISC Bulletin", "Event list"),
    "ISF 2": re.sub(r"(?m)^(ABC.*)", r"\1 FDSN  IR       00", ISF).replace("IMS1.0", "ISF2.1"),
    "long in name": ISF.replace("short", "long"),
    "mail": "Received: by a host\n" * 50 + "BEGIN IMS1.0\nMSG_TYPE DATA\n" + ISF,
    "joined": "".join(f"{ENVELOPE}{isf_event(n)}STOP\n" for n in (1, 2)),
    "web page": "<!DOCTYPE html>\n<html><body><h1>Results &amp; more</h1><pre>"
    + re.sub(r"(61234567\d|ABC)", r'<a href="find?a=1&b">\1</a>', ISF)
    + "</pre><p>Cite us</body></html>",
    "effects": ISF.replace(
        "Magnitude  Err", "Effects Loctyp Location\n_F___ Summar\nMagnitude  Err"
    ),
    "unknown event type": ISF.replace("i ke", "i qq"),
}


@pytest.mark.parametrize("form", BULLETINS)
def test_bulletins_keep_their_long_ids(saved, form):
    events = list(Events([saved(BULLETINS[form])]))
    assert len(events) == 2
    for n, event in enumerate(events, 1):
        assert event.event_id.endswith(f"/event/61234567{n}")
        assert [pick[:3] for pick in picks_of(event)] == [pick[:3] for pick in typed.PICKS[:2]]
        assert event.readings.known[:3] == typed.ORIGIN[:3]
        element, links = event.as_quakeml()
        assert [name.rpartition("/")[2] for name in links.pick_ids] == [
            f"812345678{n}{i}" for i in (0, 1)
        ]
        origins = [origin.get("publicID") for origin in element.iterfind("{*}origin")]
        assert [name[-9:] for name in origins] == [f"7123456{n}{i}" for i in (0, 1)]
        assert element.findtext("{*}magnitude/{*}originID") == origins[1]


def test_a_bulletin_needs_no_prime_origin_or_arrival_ids(saved):
    (event,) = Events([saved(re.sub(r" +812\d+", "", isf_event(1, prime="")))])
    assert [pick[:3] for pick in picks_of(event)] == [pick[:3] for pick in typed.PICKS[:2]]


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (ISF.replace("Phase        Time", "Phase  Date  Time"), "line 12: .* IMS1.0:short"),
        (ISF.replace("00:00:01.50", "00:xx:01.50"), "line 14: not in the columns"),
        (ISF.replace("Event 612345672", ""), "line 17: expected a line such as 'Event"),
        ("DATA_TYPE ARRIVAL:ASSOCIATED IMS1.0\nNet Sta Chan\nSTOP\n", "DATA_TYPE is ARRIVAL"),
        (f"<html><pre>\n{ENVELOPE}No events were found.\n</pre></html>", "has no events"),
    ],
)
def test_a_bulletin_that_cannot_be_read_says_why(saved, text, reason):
    with pytest.raises(hl.InputError, match=reason):
        list(Events([saved(text)]))


def test_gse2_needs_no_envelope(saved):
    path = Path(obspy.__file__).parent / "io/gse2/tests/data/bulletin/gse_2.0_standard.txt"
    text, times = path.read_text(), [pick.time.ns for pick in read_events(path)[0].picks]
    for form in (text, f"From: a data centre\n\n{text}", text[text.index("EVENT") :]):
        (event,) = Events([saved(form)])
        assert [r.time_ns for r in event.readings.readings] == times


@pytest.mark.slow
@pytest.mark.parametrize("name", ["archive", "cards", "cnv", "pha", "isf", "quakeml", "scml"])
def test_a_damaged_file_gives_a_result_or_names_its_line(saved, name):
    texts = {"archive": ARCHIVE * 2, "cards": CARDS * 2, "cnv": CNV * 2, "pha": PHA * 2, "isf": ISF}
    text = texts.get(name) or convert(Events([saved(PHA)]), name)[0].decode()
    for trial, copy in enumerate(damaged(text, name, 18 if name == "isf" else 48)):
        path = saved(copy)
        try:
            for event in Events([path]):
                assert event.readings is not None
            convert(Events([path]), "quakeml" if name == "scml" or trial % 5 else "scml")
        except hl.InputError as error:
            whole_file = type(error).__name__ == "UnknownFormatError"
            assert re.match(re.escape(str(path)) + r", line \d+: " * (not whole_file), str(error))
