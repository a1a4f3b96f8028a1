"""What NonLinLoc makes of a phase file. The expected values are those of its version 7.1.05."""

import io
import re

import numpy as np
import pytest
from damage import damaged
from obspy import UTCDateTime, read_events, read_inventory
from scipy.spatial.transform import Rotation
from synthetic import T0

import obspy_hypoloc as hl
from obspy_hypoloc._util.parallel import Workers
from obspy_hypoloc.io.formats import NLLOC_GTSRCE, NLLOC_PHASES
from obspy_hypoloc.io.nonlinloc.hyp import mend_origins
from obspy_hypoloc.io.text.lines import Hints
from obspy_hypoloc.nlloc import run

QUALITY = "QUALITY  Pmax -1 MFmin -1 MFmax -1 RMS -1 Nphs -1 Gap -1 Dist -1 Mamp -9.90 0 Mdur 2.1 3"
CLASSES = "0.01 0.02 0.03 0.04 0.05 0.06 99999.9"


def line(station="A", phase="P", error="GAU 0.1", tail="", minute="20240102 0005"):
    return f"{station} ? ? ? {phase} ? {minute} 1.0 {error} -1 -1 -1 {tail}"


THREE = [line(name) for name in "ABC"]


def read(*lines):
    source = io.StringIO("\n".join(lines) + "\n")
    assert NLLOC_PHASES.is_format(source)
    return [entry.event for entry in NLLOC_PHASES.entries(source, Hints())]


def errors(result):
    return {(w[0], w[4]): float(w[10]) for w in result.phases}


def files(kind):
    return f"obs/*.obs {kind} time/layer loc/test"


@pytest.mark.parametrize(
    ("between", "sizes"),
    [
        (["!END_EVENT"], [3, 3]),
        (["! END_EVENT"], [3, 3]),
        (["!END_FILE"], [3]),
        (["!ENDED here", f"!{line()}", f"# {line()}"], [6]),
        (["!SKIP_NEXT_LINE", ""], [6]),
        (["!SKIP_NEXT_LINE", "!END_FILE"], [6]),
        (["!SKIP_NEXT_LINE", line()], [6]),
        (["# the next event"], [3, 3]),
        (["PUBLIC_ID b", QUALITY, "FOCALMECH Hyp 1 1 1 Mech 0 0 0 mf 0 nObs -1"], [3, 3]),
    ],
)
def test_lines_between_picks(between, sizes, caplog):
    assert [len(e.readings) for e in read("! 1 2 3", *THREE, *between, *THREE)] == sizes
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


def test_an_instruction_reaches_into_the_next_block(monkeypatch):
    pieces = ["!SKIP_NEXT_LINE\n", f"{line('X')}\n", line()]
    monkeypatch.setattr("obspy_hypoloc.io.text.lines.decoded_blocks", lambda source: iter(pieces))
    (entry,) = NLLOC_PHASES.entries("picks.obs", Hints())
    assert [reading.station for reading in entry.event.readings] == ["A"]


def test_a_remark_ends_an_event_if_the_picks_bear_that_out(caplog):
    assert len(read(*THREE, "# later", line("D", minute="20240103 0005"))) == 2
    assert not caplog.text
    assert len(read(*THREE, "# S waves", line("A", "S"))) == 1
    assert "line 4: the picks on both sides" in caplog.text


def test_classes_and_negative_errors_without_a_control_file(caplog):
    given = ("QUAL 0", "QUAL 0.5", "QUAL 3", "QUAL 9", "QUAL -1", "GAU -1")
    (event,) = read(*(line(error=error) for error in given))
    assert [r.weight for r in event.readings] == [1, 0.75, 0.25, 0, 0, 1]
    assert {r.error_s for r in event.readings} == {None}
    assert "line 1: QUAL classes" in caplog.text and "line 6: picks with a negative" in caplog.text


def test_marks_that_reject_a_pick():
    marked = (line(phase="*PP"), line(tail="-1"), line(error="GAU 99999.9"), line(tail="manual"))
    (event,) = read_events(io.BytesIO("\n".join(["PUBLIC_ID a", QUALITY, *marked]).encode()))
    assert [pick.evaluation_status for pick in event.picks] == ["rejected"] * 3 + [None]
    assert (event.picks[0].phase_hint, event.magnitudes[0].mag) == ("PP", 2.1)


@pytest.mark.parametrize("minute", ["20240131 2503", "20240200 2503", "20240201 0103"])
def test_hours_past_midnight(minute):
    (event,) = read(line(minute=minute))
    assert event.readings[0].time_ns == UTCDateTime(2024, 2, 1, 1, 3, 1).ns


@pytest.mark.parametrize("first", ["A ? ? ? P", line(error="0.1 GAU"), line(minute="0005")])
def test_a_damaged_first_line_is_no_title(first):
    with pytest.raises(hl.InputError, match="line 1: "):
        read(first, *THREE)


def test_errors_from_locqual2err(setup):
    lines = setup.picks()
    for index, error in enumerate(("GAU -1", "GAU -1", "QUAL 1.5", "QUAL 9", "QUAL -1")):
        lines[index] = lines[index].replace("GAU 0.02", error).replace(" P ", " Pg ")
    setup.write_picks([QUALITY, *lines])
    assert "a.obs, line 2: a pick states no error" in setup.run(status=2)
    result = setup.locate(LOCPHASEID="P Pg", extra="LOCQUAL2ERR 0.03 0.05", LOCQUAL2ERR="0.07 0.09")
    keys = [("S0", "Pg"), ("S0", "S"), ("S1", "Pg"), ("S1", "S"), ("S2", "Pg")]
    assert [errors(result)[key] for key in keys] == [0.03, 0.05, 0.07, 0.09, 0.09]
    assert result.words("QUALITY")[-3:] == ["Mdur", "2.10", "3"]


def test_phases_mapped_on_reading(setup):
    setup.write_picks([text.replace(" P ", " Pg ") for text in setup.picks()])
    rules = {"LOCPHASEID": "P Pg", "LOCEXCLUDE": "S1 P"}
    assert len(setup.locate(**rules).used()) == 16
    used = setup.locate(LOCFILES=files("NLLOC_OBS_LOCPHASEID"), **rules).used()
    assert set(setup.times()) - used == {("S1", "P")}


def test_the_first_delay_of_either_name_counts(setup):
    lines = setup.picks(late={("S1", "P"): 0.3})
    setup.write_picks([text.replace(" P ", " Pg ") for text in lines])
    messages = setup.run(extra="LOCDELAY S1 P 1 0.3\nLOCDELAY S1 Pg 1 0.9", LOCPHASEID="P Pg")
    assert setup.result().xyz == pytest.approx(setup.source, abs=0.005)
    assert "line 2: the LOCDELAY of S1 P comes first" in messages


def test_rules_name_the_label_in_the_phase_file(setup):
    setup.write_picks([text.replace("S1 ", "OLD ") for text in setup.picks()])
    rules = "LOCDELAY S1 P 1 0.9\nLOCEXCLUDE OLD S\nLOCEXCLUDE S22 P"
    messages = setup.run(extra=rules, LOCALIAS="OLD S1 0 0 0 9999 99 99")
    result = setup.result()
    assert set(errors(result)) - result.used() == {("OLD", "S"), ("S2", "P")}
    assert result.xyz == pytest.approx(setup.source, abs=0.005)
    assert "line 1: as in NonLinLoc, this does not act on picks of OLD" in messages
    assert "line 3: LOCEXCLUDE S22 excludes the station S2 too" in messages


def test_a_box_stays_one_in_the_output(setup):
    setup.write_picks([*setup.picks()[1:], setup.picks()[0].replace("GAU", "BOX")])
    assert setup.locate().text.count(" BOX ") == 1


def cards(setup, archive):
    """S0 to S7 have P classes 0 to 7, and S3 has the remarks PG and SG."""
    times, lines = setup.times(), []
    for number, name in enumerate(setup.stations):
        p, s = (T0.second + T0.microsecond / 1e6 + times[name, wave] for wave in "PS")
        first, second = ("PG", "SG") if name == "S3" else ("IP", "ES")
        lines.append(
            f"{name:5}XX  HHZ {first}U{number}{T0.strftime('%Y%m%d%H%M')}{p:5.2f}"
            f"{s:12.2f}{second} 0"
            if archive
            else f"{name:4}{first}U{number} {T0.strftime('%y%m%d%H%M')}{p:5.2f}{s:12.2f}{second} 0"
        )
    return lines


@pytest.mark.parametrize(
    ("kind", "phase", "s_error"),
    [
        ("HYPO71", "G", 0.01),
        ("HYPO71_S_QUAL_PLUS_1", "G", 0.02),
        ("HYPOINVERSE_Y2000_ARC", "PG", 0.01),
    ],
)
def test_cards_keep_their_classes_and_letters(setup, kind, phase, s_error):
    lines = cards(setup, "ARC" in kind)
    setup.write_picks(["PUBLIC_ID e7", "!SKIP_NEXT_LINE", lines[0], *lines, "!END_FILE", *lines])
    names = "LOCPHASEID P G PG\nLOCPHASEID S G SG"
    result = setup.locate(LOCFILES=files(kind), LOCQUAL2ERR=CLASSES, extra=names)
    found = errors(result)
    assert (found["S4", "P"], found["S5", "P"]) == (0.05, 0.06) and ("S3", phase) in found
    assert found["S3", "SG"] == found["S7", "S"] == s_error
    assert set(found) - result.used() == {("S6", "P"), ("S7", "P")} and len(result.phases) == 16
    assert result.xyz == pytest.approx(setup.source, abs=0.1)
    assert [row["event_id"] for row in setup.table()] == ["e7"]


def axes_of(azimuth, plunge, rotation):
    """Columns: the major, minor and intermediate axes, over north, east and down."""
    return Rotation.from_euler("ZYX", [azimuth, -plunge, rotation], degrees=True).as_matrix()


def test_the_sense_of_the_rotation(setup):
    result, path = setup.locate(), setup.out / "last.hyp"
    xx, xy, xz, yy, yz, zz = map(float, result.words("STATISTICS")[8:19:2])
    minor = np.linalg.eigh([[yy, xy, yz], [xy, xx, xz], [yz, xz, zz]])[1][:, 0]
    major_km, *_, plunge, azimuth, rotation = map(
        float, result.words("QML_ConfidenceEllipsoid")[2::2]
    )
    assert abs(axes_of(azimuth, plunge, -rotation)[:, 1] @ minor) == pytest.approx(1, abs=1e-4)
    assert abs(axes_of(azimuth, plunge, rotation)[:, 1] @ minor) < 0.99
    mend_origins(catalog := read_events(path), path)
    e = catalog[0].origins[0].origin_uncertainty.confidence_ellipsoid
    axes = axes_of(e.major_axis_azimuth, e.major_axis_plunge, e.major_axis_rotation)
    assert abs(axes[:, 1] @ minor) == pytest.approx(1, abs=1e-4)
    assert e.semi_major_axis_length == pytest.approx(1000 * major_km)


def test_local_coordinates_are_not_read_as_degrees(setup, caplog):
    setup.run(TRANS="NONE", LOCEXCLUDE="S1 P")
    mend_origins(catalog := read_events(setup.out / "last.hyp"), setup.out / "last.hyp")
    assert not catalog[0].origins
    assert [pick.evaluation_status for pick in catalog[0].picks] == [None] * 15 + ["rejected"]


def test_global_distances_are_degrees(setup):
    places = {name: (x / 111.195, y / 111.195, z) for name, (x, y, z) in setup.stations.items()}
    nearest_km = min(np.hypot(x - 3, y + 4) for x, y, _ in setup.stations.values())
    setup.stations = places
    result = setup.locate(TRANS="GLOBAL", LOCGRID="41 41 21 -0.2 -0.2 0 0.01 0.01 1 MISFIT SAVE")
    for written in (result.words("QUALITY")[14], result.phases[0][21]):
        assert float(written) == pytest.approx(nearest_km / 111.195, rel=0.03)
    assert float(result.words("QML_OriginQuality")[20]) == pytest.approx(nearest_km, rel=0.03)
    mend_origins(catalog := read_events(setup.out / "last.hyp"), setup.out / "last.hyp")
    assert catalog[0].origins[0].arrivals[0].distance == pytest.approx(float(written), rel=1e-3)


class Read(Exception):
    """All of a set-up was read."""


SEEDS = 40


@pytest.mark.slow
@pytest.mark.parametrize("name", ["control", "phases", "hypo71", "archive"])
def test_a_damaged_set_up_is_read_or_refused_with_its_line(setup, monkeypatch, name):
    def screen_only(locator, tasks, workers):
        list(tasks)
        raise Read

    monkeypatch.setattr(run, "solve_all", screen_only)
    picks = setup.picks() if name in ("control", "phases") else cards(setup, name == "archive")
    setup.write_picks(["PUBLIC_ID a", QUALITY, *picks])
    rules = "LOCALIAS A S1 0 0 0 9999 9 9\nLOCDELAY S1 P 1 0.1\nLOCEXCLUDE S2 P\nLOCPHASEID P Pg"
    with pytest.raises(Read):
        setup.run(extra=rules, LOCQUAL2ERR=CLASSES, LOCSTAWT="1 -1", LOCGAU2="0.01 0.05 2")
    path = setup.control if name == "control" else setup.folder / "obs/a.obs"
    whole = path.read_text()
    for copy in damaged(whole, name, SEEDS):
        path.write_text(copy)
        with pytest.raises((Read, hl.InputError)) as caught:
            run.run(setup.control, None, False, Workers(1))
        pattern = rf"{path.name}(.* line \d+[: ]|: there is no \w+ statement)|no LAYER"
        assert caught.type is Read or re.search(pattern, str(caught.value)), copy


@pytest.mark.parametrize("kind", ["phases", "stations"])
def test_a_damaged_list_is_read_or_refused_with_its_line(tmp_path, kind):
    stations = [
        "TRANS LAMBERT WGS-84 46 8 45 47 10",
        "GTSRCE A LATLON 46.5 8.1 0 1.2",
        "GTSRCE B LATLONDM 46 30 N 8 15 E 0.3 0.1",
        "LOCSRCE C LATLONDS 46 2 3.6 N 8 0 36 E -0.5 0",
        "GTSRCE D XYZ 10 20 0 0",
    ]
    phases = ["PUBLIC_ID a", QUALITY, *THREE, "# next", line(error="QUAL 1", tail="0.5"), *THREE]
    path, whole = tmp_path / "list", "\n".join(phases if kind == "phases" else stations)
    path.write_text(whole)
    assert (read_events if kind == "phases" else read_inventory)(path)
    reader = NLLOC_PHASES if kind == "phases" else NLLOC_GTSRCE
    for copy in damaged(whole, kind, SEEDS):
        path.write_text(copy)
        try:
            reader.read(path)
        except hl.InputError as error:
            assert re.search(r"list(, line \d+: |: there (are|is) no )", str(error)), copy
