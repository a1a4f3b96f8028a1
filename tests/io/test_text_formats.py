"""Every text reader, on files typed by hand and on the same files as people save them."""

import bz2
import gzip
import io
import re
from pathlib import Path

import obspy
import pytest
import typed
from hypothesis import example, given
from hypothesis import strategies as st
from obspy import read_events, read_inventory
from obspy.core.util.base import ENTRY_POINTS
from obspy.core.util.misc import buffered_load_entry_point

import obspy_hypoloc as hl
from obspy_hypoloc.io.formats import EVENT_FORMATS, STATION_FORMATS
from obspy_hypoloc.io.inputs import Events, read_stations
from obspy_hypoloc.io.obspy_objects import readings_of
from obspy_hypoloc.io.text.dates import parse_time
from obspy_hypoloc.io.text.lines import Hints, first_lines, read_lines
from obspy_hypoloc.observations.picks import Reading


def with_tabs(text):
    """As `unexpand` does it."""
    lines = (re.findall(".{1,8}", line) for line in text.split("\n"))
    return "\n".join(
        "".join(re.sub("  +$", "\t", part) if len(part) == 8 else part for part in parts)
        for parts in lines
    )


SAVED = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-be"),
    "latin-1": lambda text: f"# Zürich\n{text}".encode("latin-1"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: with_tabs(text).encode(),
    "lower case": lambda text: text.lower().encode(),
    "upper case": lambda text: text.upper().encode(),
    "title": lambda text: f"Readings of the northern network, 2016\n\n{text}".encode(),
    "blank rows": lambda text: f"\n\n{text}\n\n\n".encode(),
    "no last newline": lambda text: text.rstrip("\n").encode(),
    "trailing spaces": lambda text: text.replace("\n", "   \n").encode(),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "bzip2": lambda text: bz2.compress(text.encode()),
}


@pytest.fixture
def saved(tmp_path):
    def save(text, form="plain"):
        (tmp_path / "input").write_bytes(SAVED[form](text))
        return tmp_path / "input"

    return save


def picks_of(event):
    return [
        (r.station.upper(), r.phase.upper(), (r.time_ns - typed.MINUTE.ns) / 1e9, r.weight)
        for r in event.readings
    ]


def places_of(inventory):
    return [
        (s.code.upper(), s.latitude, s.longitude, round(s.elevation, 6))
        for n in inventory
        for s in n
    ]


@pytest.mark.parametrize("name", typed.EVENTS)
def test_events_in_every_saved_form(saved, name):
    for form in SAVED:
        (event,) = Events([saved(typed.EVENTS[name], form)])
        assert picks_of(event.readings) == typed.PICKS, form


@pytest.mark.parametrize("name", typed.EVENTS)
def test_obspy_finds_the_event_formats(saved, name):
    (event,) = read_events(saved(typed.EVENTS[name]))
    assert event._format == name and picks_of(readings_of(event)) == typed.PICKS
    if name in ("HYPOINVERSE_ARCHIVE", "VELEST_CNV", "HYPODDPHA"):
        origin = event.preferred_origin()
        assert (origin.latitude, origin.longitude, origin.depth / 1000, origin.time) == typed.ORIGIN
        assert [abs(arrival.time_weight) for arrival in origin.arrivals] == [1, 0.5, 0]
    if name in ("HYPOINVERSE_ARCHIVE", "HYPO71_PHASES"):
        assert [(p.onset, p.polarity) for p in event.picks[:2]] == [
            ("impulsive", "positive"),
            ("emergent", None),
        ]


@pytest.mark.parametrize("name", typed.STATIONS)
def test_stations_in_every_saved_form(saved, name):
    for form in SAVED:
        path = saved(typed.STATIONS[name], form)
        assert [f.name for f in STATION_FORMATS if f.is_format(path)] == [name], form
        assert places_of(read_inventory(path, name)) == typed.PLACES, form
    assert places_of(read_inventory(saved(typed.STATIONS[name]))) == typed.PLACES


@pytest.mark.parametrize("name", typed.MODELS)
def test_models_in_every_saved_form(saved, name):
    for form in SAVED:
        model = hl.read_model(saved(typed.MODELS[name], form), vp_vs=1.6 if name == "crh" else None)
        for phase, ratio in (("P", 1), ("S", 1.6)):
            assert model.travel_time(phase, 0, 38) == pytest.approx(ratio * (2 + 20 / 6 + 1)), form
    assert model.conrad_km == (10 if name == "seisan" else None) and model.moho_km == 30


def test_velest_layers_of_p_and_s_need_not_coincide(saved):
    model = hl.read_model(
        saved(typed.MODELS["velest"].replace("3.75       10.0", "3.75       15.0"))
    )
    assert model.travel_time("S", 0, 20) == pytest.approx(15 / 3.125 + 5 / 3.75)
    assert model.travel_time("P", 0, 20) == pytest.approx(10 / 5 + 10 / 6)


@pytest.mark.parametrize("delimiter", [";", "\t"])
def test_tables_with_decimal_commas(saved, delimiter):
    def continental(text):
        return text.replace(",", delimiter).replace(".", ",").replace("\n", f"\n{delimiter * 3}\n")

    (event,) = Events([saved(continental(typed.EVENTS["PICK_CSV"]))])
    assert picks_of(event.readings) == typed.PICKS
    assert (
        places_of(read_inventory(saved(continental(typed.STATIONS["STATION_CSV"])))) == typed.PLACES
    )


def test_stations_with_blank_rows_between(saved):
    for text in typed.STATIONS.values():
        assert (
            places_of(read_inventory(saved(re.sub(r"\n(?=.{0,7}DEFG)", "\n\n", text))))
            == typed.PLACES
        )


def test_obspys_own_formats_as_saved(saved):
    inventory, catalog = read_inventory(), read_events()
    inventory.write(stations := io.StringIO(), "STATIONTXT", level="station")
    catalog.write(events := io.BytesIO(), "QUAKEML")
    for form in ("bom", "utf-16", "crlf", "gzip"):
        assert len(read_stations([saved(stations.getvalue(), form)])) == 3
        depths = [
            e.readings.known.depth_km for e in Events([saved(events.getvalue().decode(), form)])
        ]
        assert depths == [event.origins[0].depth / 1000 for event in catalog]


@pytest.mark.parametrize(
    ("table", "name", "old", "new", "message"),
    [
        ("EVENTS", "HYPOINVERSE_ARCHIVE", "6150", "6x50", "line 3: S seconds"),
        ("EVENTS", "HYPOINVERSE_ARCHIVE", "4201612", "4201613", "line 5: .* not a date"),
        ("EVENTS", "HYPO71_PHASES", "57.00", "5x.00", "line 2: P seconds"),
        ("EVENTS", "VELEST_CNV", "S2  9.40", "S2 9.40", "line 2: expected picks"),
        ("EVENTS", "HYPODDPHA", " 0.5 S", " S", "line 3: expected a station"),
        ("EVENTS", "PICK_CSV", "23:59:57Z", "23:59:57 CEST", "line 4: cannot read the time"),
        ("EVENTS", "PICK_CSV", "2016-12-31T23:59:57Z", "42735.99997", "line 4: .* spreadsheet"),
        ("EVENTS", "PICK_CSV", "2016-12-31T23:59:57Z", "2016-12-31 23:59", "line 4: .* no seconds"),
        ("EVENTS", "PICK_CSV", ",0.5", ",0,5", "line 3: 6 values"),
        ("STATIONS", "HYPOINVERSE_STATIONS", "45.0000E", "75.0000E", "line 2: the minutes"),
        ("STATIONS", "VELEST_STATIONS", "50S", "50X", "line 3: .* N or S"),
        ("STATIONS", "SEISAN_STATIONS", " 300", " 3x0", "line 4: the elevation"),
        ("STATIONS", "HYPODD_STATIONS", "-5.125", "-95.125", "line 2: latitude"),
        ("STATIONS", "ISC_STATIONS", "XYZ, ", "", "line 2: expected two codes"),
        ("STATIONS", "STATION_CSV", "170.75", "", "line 3: longitude is missing"),
        ("STATIONS", "STATION_CSV", "1200", '"1,200"', "line 2: .* thousands separator"),
        ("EVENTS", "PICK_CSV", ",2016-12-31T23:59:57Z,0", "", "line 4: the row ends"),
        ("MODELS", "csv", "5000,", "5.000,", "line 2: Vp is 5 m/s"),
        ("MODELS", "velest", " 3\n", " 4\n", "line 6: 4 layers"),
        ("MODELS", "crh", "30.00", "thirty", "line 4: expected a speed"),
        ("MODELS", "seisan", "1.60", "0.60", "line 10: Vp/Vs"),
    ],
)
def test_malformed_lines_are_named(saved, table, name, old, new, message):
    path = saved(getattr(typed, table)[name].replace(old, new))
    read = {"EVENTS": lambda p: list(Events([p])), "STATIONS": lambda p: read_stations([p])}
    with pytest.raises(hl.InputError, match=f"input, {message}"):
        read.get(table, hl.read_model)(path)


def test_what_is_ambiguous_names_the_option_that_settles_it(saved):
    for text in ("ABC 42.5 -13.25 1.2\n", "sta,lat,lon,elev\nABC,42.5,-13.25,1.2\n"):
        with pytest.raises(hl.InputError, match=r"m or in km.*--elevation-unit"):
            read_inventory(saved(text))
        assert read_inventory(saved(text), elevation_unit="km")[0][0].elevation == 1200
    dates = "event,station,phase,time\n1,A,P,01/02/2024 00:00:01\n"
    with pytest.raises(hl.InputError, match=r"line 2.*--date-order"):
        read_events(saved(dates))
    assert read_events(saved(dates), date_order="mdy")[0].picks[0].time.month == 1
    assert read_events(saved(f"{dates}2,A,P,13/02/2024 00:00:01\n"))[0].picks[0].time.month == 2
    model = saved("depth,vp\n0,5000\n1500,6000\n")
    with pytest.raises(hl.InputError, match=r"line 2.*--speed-unit"):
        hl.read_model(model)
    with pytest.raises(hl.InputError, match=r"line 3.*--depth-unit"):
        hl.read_model(model, speed_unit="m/s")
    assert hl.read_model(model, speed_unit="m/s", depth_unit="m").travel_time(
        "P", 0, 1.5
    ) == pytest.approx(0.3)


@pytest.mark.parametrize(
    "text",
    [
        *("2016-12-31 23:59:55.25", "2016/12/31 23:59:55,25", "31.12.2016 23:59:55.250000000"),
        *("20161231T235955.25Z", "20161231235955.25", "1483228795.25", "2016-12-31T23:58:115.25"),
        *(
            "2017-01-01T12:59:55.25+13:00",
            "2016-12-31 18:59:55.25 -0500",
            "2016-12-31 23:59:55.25 UTC",
        ),
        *("31 Dec 2016 23:59:55.25", "December 31, 2016 11:59:55.25 PM", "31-DEC-2016 23:59:55.25"),
    ],
)
def test_spellings_of_a_time(text):
    assert parse_time(text) == (typed.MINUTE + 55.25).ns


@given(st.datetimes(timezones=st.timezones()).filter(lambda time: 1980 < time.year < 2200))
def test_times_agree_with_the_standard_library(time):
    assert parse_time(time.isoformat()) == pytest.approx(time.timestamp() * 1e9, abs=2000)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (",station,time,start_time,end_time,probability,phase", "0,IV.ABC.00,{},x,y,0.9,P"),
        (
            "file_name,begin_time,station_id,phase_index,phase_time,phase_score,phase_amp,phase_type",
            "a.mseed,x,IV.ABC.00.HH,12,{},0.9,1e-6,P",
        ),
        ("id,timestamp,type,prob,amp,event_index,gamma_score", "IV.ABC.00.HH,{},P,0.9,1e-6,3,0.2"),
        (
            "event_idx,pick_idx,residual,station,time,probability,phase",
            "3,7,0.1,IV.ABC.00,1483228795.25,0.9,P",
        ),
        ("idx,time,event_idx,station,time_pick,phase", "1,2016-12-31T23:59:50,3,IV.ABC.00,{},P"),
        (
            "EventID,NetworkCode,StationCode,LocationCode,ChannelCode,Phase,PhaseTime,TimeWeight",
            "2016p1,IV,ABC,0,HHZ,P,{},1",
        ),
    ],
    ids=["SeisBench", "PhaseNet", "GaMMA", "PyOcto", "PyOcto with events", "GeoNet"],
)
def test_the_pick_tables_of_other_programs(saved, header, row):
    (event,) = read_events(saved(f"{header}\n{row.format('2016-12-31 23:59:55.250')}\n"))
    (pick,) = event.picks
    assert pick.waveform_id.id.startswith("IV.ABC.00.")
    assert (pick.time, pick.phase_hint) == (typed.MINUTE + 55.25, "P")


def test_rows_of_events_may_be_mixed_and_some_unassociated(saved, caplog):
    rows = [
        f"{event},S{i},P,2020-01-01T00:00:0{i}"
        for i, event in enumerate([7, -1, "2.0", 7, "", 2, 5])
    ]
    catalog = read_events(saved("\n".join(["event_index,station,phase,time", *rows])))
    found = {str(e.resource_id): [p.waveform_id.station_code for p in e.picks] for e in catalog}
    assert list(found.items()) == [("7", ["S0", "S3"]), ("2", ["S2", "S5"]), ("5", ["S6"])]
    assert "2 picks belong to no event" in caplog.text
    with pytest.raises(hl.InputError, match="associate them"):
        read_events(saved("station,phase,time\nA,P,2020-01-01T00:00:00\nA,P,2020-01-01T09:00:00\n"))


@pytest.mark.parametrize(
    ("text", "depth_km"),
    [
        (
            "id,longitude,latitude,elevation(m),x(km),y(km),z(km)\nNZ.ABC.10.HH,2,1,300,0,0,-0.3",
            -0.3,
        ),
        ("id,longitude,latitude,z(km)\nNZ.ABC.10,2,1,-0.3", -0.3),
        ("station_id,longitude,latitude,elevation_m,depth_km\nNZ.ABC.10.HH,2,1,300,-0.3", -0.3),
        (
            "Station,Network,Name,Latitude,Longitude,Elevation,Depth,Datum,Start Date,End Date\n"
            'ABC,TP,"Here, there",1,2,300,400,WGS84,2007-05-20T23:00:00Z,9999-01-01T00:00:00Z',
            0.1,
        ),
    ],
)
def test_the_station_tables_of_other_programs(saved, text, depth_km):
    sensor = read_stations([saved(text)]).find(
        Reading("NZ", "ABC", "10", "HHZ", "P", typed.MINUTE.ns)
    )
    assert sensor[4:7] == pytest.approx((1, 2, depth_km))


LAYOUTS = {
    "HYPOINVERSE_STATIONS": "{0:5} XX  HHZ  {1:2d} {2:7.4f}{3}{4:3d} {5:7.4f}{6}{7:4d}",
    "SEISAN_STATIONS": " {0:>5}{1:2d}{2:5.2f}{3}{4:3d}{5:5.2f}{6}{7:4d}",
    "VELEST_STATIONS": "{0:5}{8:7.4f}{3} {9:8.4f}{6} {7:4d}",
    "HYPODD_STATIONS": "{0} {10:.5f} {11:.5f} {7}",
    "ISC_STATIONS": "{0}, {0}, {10:.5f}, {11:.5f}, {7}.0",
    "STATION_CSV": "{0},{10},{11},{7}",
    "REAL_STATIONS": "{11:.5f} {10:.5f} XX {0} HHZ {7}",
    "PYROCKO_STATIONS": "XX.{0}. {10:.5f} {11:.5f} {7} 0",
    "NLLOC_GTSRCE": "GTSRCE {0} LATLONDM {1} {2} {3} {4} {5} {6} 0 {7}e-3",
}
HEADS = {
    "VELEST_STATIONS": "(a5,f7.4,a1,1x,f8.4,a1,1x,i4)\n",
    "STATION_CSV": "code,lat,lon,elev_m\n",
}
PLACE = st.tuples(
    st.from_regex(r"[A-Z][A-Z0-9]{0,4}", fullmatch=True),
    st.integers(-539_999, 539_999).filter(bool),
    st.integers(-1_079_999, 1_079_999),
    st.integers(-999, 8000),
)


@pytest.mark.slow
@given(st.lists(PLACE, min_size=1, max_size=3))
def test_any_station_reads_back(places):
    for station_format in (f for f in STATION_FORMATS if f.name in LAYOUTS):
        text = HEADS.get(station_format.name, "")
        for code, north, east, elevation in places:
            angles = [
                part
                for value, sides in ((north, "NS"), (east, "EW"))
                for part in (abs(value) // 6000, abs(value) % 6000 / 100, sides[value < 0])
            ]
            degrees = (abs(north) / 6000, abs(east) / 6000, north / 6000, east / 6000)
            text += LAYOUTS[station_format.name].format(code, *angles, elevation, *degrees) + "\n"
        assert station_format.is_format(io.StringIO(text)), text
        sensors = station_format.sensors(io.StringIO(text), Hints(elevation_unit="m"))
        for sensor, (code, north, east, elevation) in zip(sensors, places, strict=True):
            assert sensor.station == code
            assert sensor[4:7] == pytest.approx(
                (north / 6000, east / 6000, -elevation / 1000), abs=6e-5
            )


@pytest.mark.slow
@given(st.lists(st.tuples(st.integers(1, 3000), st.integers(150, 900)), min_size=1, max_size=6))
@example(steps=[(3000, 500)] * 5)  # From 100 km on, a depth touches the speed before it.
def test_any_model_reads_back(tmp_path_factory, steps):
    path = tmp_path_factory.getbasetemp() / "model"
    layers = [
        (sum(s for s, _ in steps[:i]) / 100, speed / 100) for i, (_, speed) in enumerate(steps)
    ]
    for head, layout in (
        (f"Title\n{len(layers):2d}\n", "{1:5.2f}     {0:7.2f}    1.000"),
        ("Title\n", "{1:5.2f}{0:5.2f}"),
        ("  ABC 4230.00N 1315.00W1200\n\n", "{1:7.3f}{0:7.3f}"),
        ("z,Vp\n", "{0},{1}"),
    ):
        path.write_text(head + "".join(layout.format(*layer) + "\n" for layer in layers))
        model = hl.read_model(path)
        assert list(zip(model.depth_km, model.profiles["P"].upper, strict=True)) == layers


def test_station_files_serve_as_corrections(saved, caplog):
    text = typed.STATIONS["HYPOINVERSE_STATIONS"].replace("1200     1  0.00", "1200     1 -0.25")
    assert hl.read_corrections(saved(text)) == {("IV.ABC", "P"): -0.25}
    text = typed.STATIONS["SEISAN_STATIONS"].replace("1200      !", "1200  0.10 0.17 !")
    assert hl.read_corrections(saved(text)) == {("ABC", "P"): 0.1, ("ABC", "S"): 0.17}
    read_inventory(saved(text))
    assert "line 3: station delays apply only" in caplog.text


def test_limits(saved):
    with pytest.raises(hl.InputError, match=r"line 2: .* over 100,000 characters"):
        read_lines(saved("short\n" + "x" * 5_000_000, "gzip"))
    first = typed.EVENTS["NLLOC_PHASES"].splitlines(keepends=True)[0]
    with pytest.raises(hl.InputError, match=r"line 20001: .* over 20,000 picks"):
        list(Events([saved(first * 30_000)]))
    (path := saved(first * 3000, "gzip")).write_bytes(path.read_bytes()[:-20])
    with pytest.raises(hl.InputError, match="input: Compressed file ended"):
        list(Events([path]))


@given(st.lists(st.sampled_from(["a", "é", "\n", "\r\n", "\r", "b" * 30_000]), max_size=12))
def test_lines_do_not_depend_on_where_blocks_end(pieces):
    text = "start" + "".join(pieces)
    expected = re.split(r"\r*\n|\r", text)
    if max(map(len, expected)) < 100_000:
        assert [line.text for line in read_lines(io.BytesIO(text.encode()))] == expected


def test_xml_entities_are_refused(saved, tmp_path):
    (secret := tmp_path / "secret").write_text("hidden")
    for root in ("quakeml", "seiscomp", "FDSNStationXML"):
        path = saved(f'<!DOCTYPE a [<!ENTITY e SYSTEM "{secret.as_uri()}">]><{root}>&e;</{root}>')
        for read in (Events, read_stations):
            with pytest.raises(hl.InputError, match="entities are not allowed"):
                read([path])


@pytest.mark.slow
def test_obspys_sample_files_read_as_they_do_without_the_plugin():
    """ObsPy gives a file to the first format that claims it, so none of ours may claim theirs."""
    claimed = {}
    for path in Path(obspy.__file__).parent.glob("**/data/**/*"):
        lines = first_lines(path)
        for kind, formats in (("event", EVENT_FORMATS), ("inventory", STATION_FORMATS)):
            if any(f.name != "HYPODDPHA" and f.recognises(lines) for f in formats):
                claimed[path] = kind
    for path, kind in claimed.items():
        for name, entry in ENTRY_POINTS[kind].items():
            if entry.dist.name == "obspy":
                group = f"obspy.plugin.{kind}.{name}"
                assert not buffered_load_entry_point("obspy", group, "isFormat")(str(path)), path
    assert {path.suffix for path in claimed} <= {".obs", ".cnv"}
    assert ENTRY_POINTS["event"]["HYPODDPHA"].dist.name == "obspy"
    assert all(entry.dist.name == "obspy" for entry in ENTRY_POINTS["event_write"].values())


@given(
    st.one_of(
        st.binary(), st.text(alphabet="0123456789 .,-#NSEW\n\tAP", max_size=200).map(str.encode)
    )
)
def test_telling_formats_never_raises(data):
    for text_format in (*EVENT_FORMATS, *STATION_FORMATS):
        assert text_format.is_format(io.BytesIO(data)) in (True, False)
        assert not any(map(text_format.is_format, (None, 3, b"x", "\0")))


def test_an_unknown_month_is_named():
    with pytest.raises(ValueError, match="'mai' is not the English name of a month"):
        parse_time("17 Mai 2024 03:04:05")
