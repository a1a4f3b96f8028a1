"""The files of pickers and associators, written here as those programs write them."""

import json
import logging
import re

import numpy as np
import obspy
import pytest
import typed
from commands import DATA
from damage import damaged
from synthetic import CRUST, T0, event_at, network, source_at, spiral

import obspy_hypoloc as hl
from obspy_hypoloc.io.conversion import convert
from obspy_hypoloc.io.inputs import Events, read_stations
from obspy_hypoloc.observations.picks import Reading

INVENTORY = network(spiral(7, 30, relief_m=900))
SITES = [(s.code, s.latitude, s.longitude, s.elevation) for s in INVENTORY[0]]
SOURCE = source_at(3, -2, 8)
PICKS = [
    (pick.waveform_id.station_code, pick.phase_hint, pick.time)
    for pick in event_at(SOURCE, INVENTORY, CRUST).picks
]
MIDNIGHT = obspy.UTCDateTime(T0.date)


def clock(time):
    return time.strftime("%Y-%m-%d %H:%M:%S.%f")[:-2]


def real_phases(start=MIDNIGHT, tail="   7   7  14   7  60.00", azimuth=" 10.0000"):
    head = f"    1 {T0.strftime('%Y %m %d %H:%M:%S')}.000 {T0 - start:12.3f} 0.1000 10.0 20.0 6.00"
    return f"{head}   -inf   -nan{tail}\n" + "".join(
        f"   XX {code:>8} {phase:>5} {t - start:12.4f} {t - T0:9.4f} 1e-01 0.01 0.9{azimuth}\n"
        for code, phase, t in PICKS
    )


def markers(event=None):
    event = event or f"abc123 {clock(T0)}"
    return "# Snuffler Markers File Version 0.2\n" + "".join(
        f"phase: {clock(t)}  0 XX.{code}..HHZ {event} {phase} 1 False\n" for code, phase, t in PICKS
    )


EVENT_MARKER = f"event: {clock(T0)}  0 abc123 10.0 20.0 6000.0 2.5 None quake 'Near the coast'\n"
EVENTS = {
    "REAL": real_phases(),
    "REAL of 2019": real_phases(tail=" 7 7 14", azimuth=""),
    "REAL past midnight": real_phases(MIDNIGHT - 86400),
    "Snuffler": markers() + EVENT_MARKER,
    "Snuffler with no event": markers("None None None"),
    "QuakeMigrate": "Station,Phase,ModelledTime,PickTime,PickError,SNR,Residual\n"
    + f"S0,P,{T0},-1,-1,-1,-1\n"
    + "".join(f"{code},{phase},{T0},{t},0.02,9.1,0.0\n" for code, phase, t in PICKS),
    "older QuakeMigrate": "Name,Phase,ModelledTime,PickTime,PickError,SNR\n"
    + "".join(f"{code},{phase},{T0},{t},0.02,9.1\n" for code, phase, t in PICKS),
    "scrtdd": "eventId,isotime,lowerUncertainty,upperUncertainty,type,networkCode,stationCode,"
    "locationCode,channelCode,usedInReloc,weight,startResidual,finalResidual\n"
    + "".join(f"7,{t},0.02,0.04,{phase},XX,{code},,HHZ,true,0,0,0\n" for code, phase, t in PICKS),
}
STATIONS = {
    "REAL": "".join(f"{x:.6f} {y:.6f} XX {code} HHZ {z / 1000:.4f}\n" for code, y, x, z in SITES),
    "EQTransformer": json.dumps(
        {code: {"network": "XX", "channels": ["HHZ"], "coords": place} for code, *place in SITES}
    ),
    "PhaseNet": json.dumps(
        {f"XX.{c}..HH": {"longitude": x, "latitude": y, "elevation(m)": z} for c, y, x, z in SITES},
        indent=2,
    ),
    "Pyrocko": "".join(
        f"XX.{code}. {y:.6f} {x:.6f} {z + 50:.1f} 50.0 A place\n  HHZ 0 -90 1\n"
        for code, y, x, z in SITES
    ),
    "scrtdd": "latitude,longitude,elevation,networkCode,stationCode,locationCode\n"
    + "".join(
        f"{y},{x},{z},XX,{code},\n{y},{x},{z - 700},XX,{code},10\n" for code, y, x, z in SITES
    ),
}


@pytest.fixture
def saved(tmp_path):
    def save(text, name="input.txt"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return save


@pytest.mark.parametrize("name", EVENTS)
def test_picks_give_the_truth(name, saved, caplog):
    path = saved(EVENTS[name])
    table = hl.locate_table(path, INVENTORY, CRUST, method="geiger", workers=1)
    assert [table[n][0] for n in SOURCE._fields] == pytest.approx(SOURCE, abs=0.005)
    assert abs(table["time"][0] - np.datetime64(T0.datetime)) < np.timedelta64(2, "ms")
    assert table["used_picks"].tolist() == [14] and table["unused_picks"].tolist() == [0]
    assert not [r for r in caplog.records if r.levelno >= logging.WARNING and "ompil" not in r.msg]
    (event,) = obspy.read_events(path)
    assert [p.time - T0 for p in event.picks] == pytest.approx(
        [t - T0 for *_, t in PICKS], abs=2e-4
    )


@pytest.mark.parametrize("name", STATIONS)
def test_stations_are_where_they_were_put(name, saved):
    index = read_stations([path := saved(STATIONS[name])])
    for code, *place in SITES:
        sensor = index.find(Reading("XX", code, None, "HHZ", "P", T0.ns))
        assert (sensor.latitude, sensor.longitude) == pytest.approx(place[:2], abs=1e-6)
        assert -1000 * sensor.depth_km == pytest.approx(place[2], abs=0.1)
    assert {station.code for station in obspy.read_inventory(path)[0]} == {s[0] for s in SITES}


def test_a_long_list_on_one_line(saved):
    stations = {f"S{n}": {"network": "XX", "coords": [n / 100, 1.0, 5]} for n in range(4000)}
    assert len(read_stations([saved(json.dumps(stations))])) == 4000


def test_real_events_of_several_days_stay_apart_and_keep_their_origins(saved):
    first, second = Events([saved(real_phases() + real_phases().replace("-inf", "2.310"))])
    assert first.event_id != second.event_id
    assert first.readings.known == (10, 20, 6, T0.ns, None) and second.readings.known[4] == 2.31
    assert first.readings.readings[0].weight == 1 and first.entry.details[0].probability == 0.9


def test_real_elevations_in_metres_are_refused(saved):
    with pytest.raises(hl.InputError, match=r"line 1: .*--elevation-unit m"):
        read_stations([saved("13.35 42.97 XO AM05 EHZ 464\n")])


def test_markers_find_their_events_and_spans_give_errors(saved, caplog):
    span = f"phase: {clock(T0)} {clock(T0 + 0.2)} 0.2 0 XX.A.00.HHN other {clock(T0)} S None True\n"
    loose = f"phase: {clock(T0)} 0 XX.B..HHZ None None None P None False\n{clock(T0)} 0 XX.C..HHZ\n"
    (event,) = Events([saved(markers() + EVENT_MARKER + span + loose)])
    assert event.event_id == "quake" and event.readings.known == (10, 20, 6, T0.ns, 2.5)
    last = event.readings.readings[-1]
    assert (last.location, last.time_ns, last.manual) == ("00", (T0 + 0.1).ns, False)
    assert last.error_s == pytest.approx(0.1) and event.entry.details[0].polarity == "positive"
    assert "1 picks belong to no event" in caplog.text and "1 markers" in caplog.text


def test_scrtdd_events_give_origins_to_its_phases(saved, tmp_path, caplog):
    head = "id,isotime,latitude,longitude,depth,magnitude\n"
    files = [
        saved(EVENTS["scrtdd"], "phase.csv"),
        saved(f"{head}7,{T0},10,20,6,nan\n8,{T0},1,2,3,4\n", "event.csv"),
    ]
    for inputs in (files, files[::-1], [tmp_path]):
        (event,) = Events(inputs)
        assert event.readings.known == (10, 20, 6, T0.ns, None)
        assert event.readings.readings[0].error_s == pytest.approx(0.03)
    assert "1 of the events have no picks" in caplog.text


NLLOC = "EX01 ? HHZ ? P ? 20250301 0239 43.4710 GAU 0.03 -1 -1 -1\n"


@pytest.mark.parametrize(
    ("wanted", "text", "cause"),
    [
        (
            "events",
            "event;sta;when;phase\n1;A;5;P\n",
            "line 1: .*no column time, only event, sta, when",
        ),
        ("events", "station,p_arrival_time,s_arrival_time\nA,1,2\n", "a row of its own"),
        ("events", "id,time,lat,lon,mag\n1,2,3,4,5\n", "no picks to locate"),
        ("events", "A,P,2024-05-17T03:04:05\n", "line 1 is 'A,P,.*needs a header"),
        ("events", NLLOC.replace(" ? HHZ ?", "") * 3, "line 1: .*NonLinLoc phase file"),
        ("events", "# 17 5 2024 3 4 5.0 10.0 20.0\nA 1.5 1.0 P\n", "line 1: .* is not a date"),
        ("events", real_phases().replace(" XX ", " "), "line 2: .*REAL's phase file"),
        ("events", real_phases().splitlines()[0], "phase_sel.txt"),
        ("events", STATIONS["REAL"], "expected events, but this is REAL's stations"),
        ("events", "depth_km,vp_km_s\n0,5\n", "a velocity model"),
        ("events", '{"type": "FeatureCollection"}', "JSON"),
        ("events", "Error 404: Not Found\n", "error message"),
        ("events", "<FDSNStationXML/>", "holds stations"),
        ("events", "\xd0\xcf\x11\xe0\xa1\xb1", r"\.xls"),
        ("stations", NLLOC, "expected stations, but this is a NonLinLoc phase file"),
        (
            "stations",
            "station,easting,northing\nA,1,2\n",
            "no column latitude or longitude.*x_m, y_m",
        ),
        ("stations", "13.35 42.97 AM05 0.464\n", "line 1: expected longitude, latitude, network"),
    ],
)
def test_a_near_miss_is_told_what_it_lacks(wanted, text, cause, tmp_path):
    (path := tmp_path / "near.txt").write_bytes(text.encode("latin-1"))
    with pytest.raises(hl.InputError, match=f"near.txt.*{cause}"):
        list(Events([path])) if wanted == "events" else read_stations([path])


RELEASED = DATA.parent / "tests" / "released" / "v1"
READERS = {
    "events": (
        lambda path: convert(Events([path]), "quakeml"),
        EVENTS
        | {
            "table": typed.EVENTS["PICK_CSV"],
            "our table": (RELEASED / "picks.csv").read_text()[:900],
        }
        | {"origins": f"id,isotime,latitude,longitude,depth\n7,{T0},10,20,6\n8,{T0},1,2,3\n"},
    ),
    "stations": (lambda path: read_stations([path]), STATIONS | typed.STATIONS),
    "locations": (
        lambda path: hl.write_report(path, path.with_suffix(".html")),
        {"table": (RELEASED / "located.csv").read_text()},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "name"), [(k, name) for k in READERS for name in READERS[k][1]])
def test_a_damaged_file_is_read_or_its_line_is_named(kind, name, saved, count=30):
    read, texts = READERS[kind]
    whole_file = "the file is empty|there are no (stations|events)|expected \\w+, but this is"
    for text in damaged(texts[name], name, count):
        try:
            read(saved(text))
        except hl.InputError as error:
            assert re.search(rf"input.txt(.*\bline \d+|: ({whole_file}))", str(error)), text
