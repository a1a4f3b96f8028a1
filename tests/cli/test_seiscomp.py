"""SCML in and out, and SeisComP's side of the external-locator protocol."""

import copy
import io
import re
import subprocess
import sys
from pathlib import Path
from types import ModuleType

import obspy
import pytest
from commands import DATA, EXAMPLE, hypoloc, positions
from lxml import etree
from obspy import read_events, read_inventory
from obspy.core.event import Arrival, Magnitude, Origin, StationMagnitude
from obspy.io.quakeml.core import _validate
from obspy.io.seiscomp.core import validate
from synthetic import GEOD, SHARED, needs_shared

from obspy_hypoloc.io import deferred
from obspy_hypoloc.io.inputs import cached_stations, read_stations
from obspy_hypoloc.io.obspy_objects import readings_of, sensors_of
from obspy_hypoloc.io.scml import ScmlDocument, read_sensors
from obspy_hypoloc.io.text.lines import Hints

VERSIONS = [f"0.{minor}" for minor in range(6, 16)]
GEONET = sorted((SHARED / "geonet").glob("*.xml"))
TRUTH = positions(DATA / "truth.csv")[1]


def namespace(version):
    new = int(version[2:]) >= 14
    home = "gfz.de/ns/seiscomp" if new else "gfz-potsdam.de/ns/seiscomp3"
    return f"http://geofon.{home}-schema/{version}"


def document(version="0.13", event=True, copies=1):
    """The example's second event. Its first arrival is switched off; the second has weight 0."""
    picks = (
        read_events(io.StringIO((DATA / "picks.obs").read_text().split("\n\n")[1]))[0].picks
        * copies
    )
    uses = [
        "<timeUsed>0</timeUsed><weight>1</weight>",
        "<weight>0</weight>",
        "<weight>1</weight>",
    ]
    body = "".join(
        f'<pick publicID="Pick#{i} &amp;#"><time><value>{p.time}</value></time>'
        f'<waveformID networkCode="XX" stationCode="{p.waveform_id.station_code}"/></pick>\n'
        for i, p in enumerate(picks)
    )
    arrivals = "".join(
        f"<arrival><pickID>Pick#{i} &amp;#</pickID><phase>{p.phase_hint}</phase>"
        f"{''.join(uses[i : i + 1])}</arrival>"
        for i, p in enumerate(picks)
    )
    body += (
        f'<!-- a remark --><pick publicID="stray"><time><value>{picks[0].time}</value></time>'
        '<waveformID networkCode="XX" stationCode="EX01"/></pick>'
        f'<origin publicID="first"><time><value>{picks[0].time}</value></time>'
        f"<latitude><value>{TRUTH[0]}</value><uncertainty>11.119</uncertainty></latitude>"
        f"<longitude><value>{TRUTH[1]}</value></longitude><depth><value>33</value></depth>{arrivals}</origin>"
    )
    if event:
        body += '<event publicID="ev1"><preferredOriginID>first</preferredOriginID>'
        body += "<originReference>first</originReference></event>"
    root = f'<seiscomp xmlns="{namespace(version)}" version="{version}">'
    return f"{root}<EventParameters>{body}</EventParameters></seiscomp>".encode()


def is_valid(root):
    """Against the nearest schema that ObsPy ships."""
    version = root.get("version")
    shipped = {"0.6": "0.7", "0.15": "0.14"}.get(version, version)
    text = etree.tostring(root).replace(namespace(version).encode(), namespace(shipped).encode())
    return validate(io.BytesIO(text), verbose=True)


def value(origin, name):
    return float(origin.findtext(f"{{*}}{name}/{{*}}value"))


def used(origin):
    return {
        a.findtext("{*}pickID"): a.findtext("{*}timeUsed") == "true"
        for a in origin.iterfind("{*}arrival")
    }


def canonical(element):
    element = copy.deepcopy(element)
    etree.indent(element)
    return etree.tostring(element, method="c14n")


def locext(data, *options, status=0):
    return hypoloc("locext", *EXAMPLE, *options, stdin=data, status=status)


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("event", [True, False])
def test_the_filter_adds_an_origin_and_changes_nothing_else(version, event):
    sent = document(version, event)
    root = etree.fromstring(hypoloc("locate", "-", *EXAMPLE, "-o", "-", stdin=sent).stdout_bytes)
    assert is_valid(root)
    _, origin = root.iterfind("*/{*}origin")
    assert (value(origin, "latitude"), value(origin, "longitude")) == pytest.approx(
        TRUTH[:2], abs=0.01
    )
    assert value(origin, "depth") == pytest.approx(TRUTH[2], abs=1)
    assert list(used(origin).values())[:4] == [False, False, True, True]
    if event:
        preferred, _, reference = root.find("*/{*}event")
        assert preferred.text == reference.text == origin.get("publicID")
        preferred.text = "first"
        reference.getparent().remove(reference)
    root[0].remove(origin)
    assert canonical(root) == canonical(etree.fromstring(sent))


@pytest.mark.parametrize("event", [True, False])
def test_filtering_twice_gives_one_more_origin_in_the_same_place(event):
    data = document(event=event)
    for _ in range(2):
        data = hypoloc("locate", "-", *EXAMPLE, "-o", "-", stdin=data).stdout_bytes
    _, second, third = etree.fromstring(data).iterfind("*/{*}origin")
    assert value(second, "depth") == value(third, "depth")
    assert second.get("publicID") != third.get("publicID")


@pytest.mark.parametrize(("version", "event"), [("0.6", True), ("0.15", False)])
def test_scml_and_quakeml_give_one_origin_in_their_own_units(tmp_path, version, event):
    (tmp_path / "in").write_bytes(document(version, event))
    said = hypoloc("locate", tmp_path / "in", *EXAMPLE, "-o", tmp_path / "out.xml").stderr
    assert "1 picks are used by no origin" in said and _validate(str(tmp_path / "out.xml"))
    (located,) = read_events(tmp_path / "out.xml")
    first, ours = located.origins
    assert (first.depth, first.latitude_errors.uncertainty) == pytest.approx(
        (33_000, 0.1), rel=1e-3
    )
    assert [a.time_weight for a in first.arrivals[:4]] == [0, 0, 1, 1]
    assert [a.pick_id for a in ours.arrivals] == [pick.resource_id for pick in located.picks]
    hypoloc("locate", tmp_path / "in", *EXAMPLE, "-o", tmp_path / "direct.scml")
    hypoloc("convert", tmp_path / "out.xml", "-o", tmp_path / "converted.scml")
    for name in ("direct.scml", "converted.scml"):
        origin = etree.parse(tmp_path / name).findall("*/{*}origin")[-1]
        ellipse = ours.origin_uncertainty
        azimuth = ellipse.azimuth_max_horizontal_uncertainty
        major_m = ellipse.confidence_ellipsoid.semi_major_axis_length
        for path, expected in {
            "depth/{*}value": ours.depth / 1000,
            "depth/{*}uncertainty": ours.depth_errors.uncertainty / 1000,
            "latitude/{*}uncertainty": ours.latitude_errors.uncertainty * 111.2,
            "uncertainty/{*}maxHorizontalUncertainty": ellipse.max_horizontal_uncertainty / 1000,
            "uncertainty/{*}azimuthMaxHorizontalUncertainty": azimuth,
            "uncertainty/*/{*}semiMajorAxisLength": major_m,
        }.items():
            assert float(origin.findtext("{*}" + path)) == pytest.approx(expected, rel=0.01)


def test_other_input_can_give_scml(tmp_path):
    (tmp_path / "in.obs").write_text((DATA / "picks.obs").read_text().split("\n\n")[1])
    hypoloc("locate", tmp_path / "in.obs", *EXAMPLE, "-o", tmp_path / "out.scml")
    assert is_valid(etree.parse(tmp_path / "out.scml").getroot())
    assert read_events(tmp_path / "out.scml")[0].origins[0].depth / 1000 == pytest.approx(
        TRUTH[2], abs=1
    )


def test_locext_options():
    (everything,) = etree.fromstring(locext(document(event=False)).stdout_bytes)
    far = {
        a.findtext("{*}pickID")
        for a in everything.iterfind("{*}arrival")
        if float(a.findtext("{*}distance")) * 111.19 > 20
    }
    expected = {pick: was_used and pick not in far for pick, was_used in used(everything).items()}
    assert far and expected != used(everything)
    wrong = document(event=False).replace(str(TRUTH[0]).encode(), b"10")
    for data, more in ((document(event=False), ()), (wrong, ("--ignore-initial-location",))):
        (origin,) = etree.fromstring(
            locext(data, "--max-dist=20", "--fixed-depth=7.5", *more).stdout_bytes
        )
        assert used(origin) == expected and value(origin, "depth") == 7.5
        assert origin.findtext("{*}depthType") == "operator assigned"
    failure = locext(wrong, "--max-dist=20", status=1)
    assert failure.stdout == "" and "over 20 km away" in failure.stderr
    assert "expected SCML" in locext(b"", status=2).stderr


def as_seiscomp_does(data, *arguments):
    """It writes everything, waits for the command to end, and only then reads."""
    command = [sys.executable, "-m", "obspy_hypoloc", "locext", *map(str, arguments)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdin.write(data)
        process.stdin.close()
        try:
            assert process.wait(120) == 0
        finally:
            process.kill()
        return process.stdout.read()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can enlarge a pipe")
def test_a_long_answer_does_not_hang_seiscomp():
    assert len(as_seiscomp_does(document(event=False, copies=12), *EXAMPLE)) > 65_536


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize("path", GEONET, ids=lambda path: path.stem[:11])
def test_locext_on_geonets_origins(path):
    root = etree.parse(path).getroot()
    theirs = root.find("*/{*}origin")
    wanted = used(theirs)
    root[0][:] = [*(p for p in root[0].iterfind("{*}pick") if p.get("publicID") in wanted), theirs]
    stations = ("--stations", SHARED / "geonet" / "stations.csv")
    far_offshore = path.name.startswith("2801727")
    answer = etree.fromstring(
        as_seiscomp_does(etree.tostring(root), *stations, *["--fixed-depth=10"] * far_offshore)
    )
    (ours,) = answer
    assert ours.tag == f"{{{root.nsmap[None]}}}Origin" and is_valid(answer)
    assert list(used(ours)) == list(wanted) and ours.get("publicID") != theirs.get("publicID")
    for sent, back in zip(theirs.iterfind("{*}arrival"), ours.iterfind("{*}arrival"), strict=True):
        if sent.findtext("{*}timeUsed") == "false" or float(sent.findtext("{*}weight")) == 0:
            assert (back.findtext("{*}timeUsed"), float(back.findtext("{*}weight"))) == ("false", 0)
    ends = [value(origin, name) for origin in (ours, theirs) for name in ("longitude", "latitude")]
    assert GEOD.inv(*ends)[2] < (50_000 if far_offshore else 8_000)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name", ["EB_response_sc3ml", "channel_level.sc3ml", "zero_poles_and_zeros.sc3ml"]
)
def test_inventories_read_as_in_obspy(name):
    path = Path(obspy.__file__).parent / "io/seiscomp/tests/data" / name
    theirs = list(sensors_of(read_inventory(path)))
    assert len(theirs) > 1 and set(theirs) <= set(read_sensors(path))


def test_an_inventory_of_the_oldest_schema_serves_as_stations(tmp_path):
    stations = "".join(
        f'<station publicID="{s.code}" code="{s.code}"><start>2000-01-01T00:00:00.0000Z</start>'
        f"<latitude>{s.latitude}</latitude><longitude>{s.longitude}</longitude>"
        f"<elevation>{s.elevation}</elevation></station>"
        for s in read_inventory(DATA / "stations.txt")[0]
    )
    inventory = f'<Inventory><network publicID="XX" code="XX">{stations}</network></Inventory>'
    (tmp_path / "inventory.xml").write_text(
        f'<seiscomp xmlns="{namespace("0.6")}">{inventory}</seiscomp>'
    )
    inputs = ("--stations", tmp_path / "inventory.xml", *EXAMPLE[2:])
    (origin,) = etree.fromstring(hypoloc("locext", *inputs, stdin=document()).stdout_bytes)
    assert value(origin, "depth") == pytest.approx(TRUTH[2], abs=1)


def test_remembered_stations_follow_their_file(tmp_path):
    path, text = tmp_path / "stations.txt", (DATA / "stations.txt").read_text()
    for code in ("EX01", "EX01", "NEW1"):
        path.write_text(text.replace("EX01", code))
        sensors = list(cached_stations([path], Hints()))
        assert sensors == list(read_stations([path])) and sensors[0].station == code


def without_station(tmp_path, code):
    lines = (DATA / "stations.txt").read_text().splitlines(keepends=True)
    (tmp_path / "fewer.txt").write_text("".join(line for line in lines if code not in line))
    return ("--stations", tmp_path / "fewer.txt", *EXAMPLE[2:])


def last_used(data):
    return list(used(etree.fromstring(data).findall(".//{*}arrival/..")[-1]).values())


@pytest.mark.slow
@pytest.mark.parametrize("place", [0, 5], ids=["switched off", "in use"])
@pytest.mark.parametrize("route", ["scml", "quakeml", "quakeml scml", "obspy", "locext"])
def test_only_the_analysts_choices_outlast_a_run(tmp_path, route, place):
    """A pick whose station was missing comes back, and one that was switched off does not."""
    sent = document(event=route != "locext").replace(b'"first"', b'"a#b c"')
    sent = sent.replace(b">first<", b">a#b c<")
    sent = sent.replace(b"</phase></arrival>", b"</phase><weight>1</weight></arrival>")
    root = etree.fromstring(sent)
    fewer = without_station(tmp_path, root.findall(".//{*}waveformID")[place].get("stationCode"))
    expected = [False, False] + [True] * (len(root.findall(".//{*}arrival")) - 2)
    if route == "locext":
        (answer,) = etree.fromstring(hypoloc("locext", *fewer, stdin=sent).stdout_bytes)
        answer.tag = answer.tag.replace("Origin", "origin")
        root[0].replace(root.find("*/{*}origin"), answer)
        assert last_used(locext(etree.tostring(root)).stdout_bytes) == expected
        return
    data = hypoloc("locate", "-", *fewer, "-o", "-", stdin=sent).stdout_bytes
    assert not last_used(data)[place]
    if route == "obspy":
        (event,) = read_events(io.BytesIO(data))
        assert [r.weight > 0 for r in readings_of(event).readings] == expected
        return
    for target in route.split():
        data = hypoloc("convert", "-", "-o", "-", "--format", target, stdin=data).stdout_bytes
    again = hypoloc("locate", "-", *EXAMPLE, "-o", "-", "--format", "scml", stdin=data)
    assert last_used(again.stdout_bytes) == expected


def test_scolv_finds_its_locator_and_profile_in_the_answer():
    for options, profile in (((), "hypoloc"), (("--profile", "north"), "north")):
        (origin,) = etree.fromstring(locext(document(event=False), *options).stdout_bytes)
        assert origin.findtext("{*}methodID") == "External"
        assert origin.findtext("{*}earthModelID") == profile
        names = [comment.findtext("{*}id") for comment in origin.iterfind("{*}comment")]
        assert (
            len(set(names)) == len(names) and max(map(len, names)) <= 255
        )  # As its database asks.


def test_another_external_locators_weights_are_inputs():
    sent = document().replace(b"</depth>", b"</depth><methodID>External</methodID>")
    (event,) = ScmlDocument(io.BytesIO(sent.replace(b">1</weight>", b">0.5</weight>"))).events()
    assert [r.weight for r in event.readings.readings[:4]] == [0, 0, 0.5, 1]


def test_an_event_may_stand_in_a_catalog():
    catalog = (
        b'<catalog publicID="c" dynamic="false"><name>c</name><start>2024-01-01T00:00:00Z</start>'
    )
    sent = document("0.14").replace(b"<event ", catalog + b"<event ")
    sent = sent.replace(b"</event>", b"</event></catalog>")
    root = etree.fromstring(hypoloc("locate", "-", *EXAMPLE, "-o", "-", stdin=sent).stdout_bytes)
    new = root.findall("*/{*}origin")[1].get("publicID")
    assert [e.text for e in root.find("*/{*}catalog/{*}event")] == [new, "first", new]
    result = hypoloc("convert", "-", "-o", "-", "--format", "quakeml", stdin=sent)
    assert 'publicID="smi:local/ev1"' in result.stdout and "catalog (1)" in result.stderr


def example_events(count):
    catalog = read_events(DATA / "picks.obs")[:count]
    for event in catalog:
        event.origins = [Origin(time=event.picks[0].time, latitude=TRUTH[0], longitude=TRUTH[1])]
        event.origins[0].arrivals = [Arrival(pick_id=p.resource_id, phase="?") for p in event.picks]
    return catalog


@pytest.mark.slow
@pytest.mark.parametrize("command", ["locate", "joint", "convert"])
def test_scml_keeps_magnitudes_and_names_what_it_loses(tmp_path, command):
    catalog = example_events(4)
    for event, origin_id in zip(catalog, [None, "smi:local/elsewhere", None, None], strict=True):
        event.magnitudes = [Magnitude(mag=2.5, origin_id=origin_id)]
        event.station_magnitudes = [StationMagnitude(mag=2.25, origin_id=origin_id)]
    catalog[2].origins[0].region = "Here"
    catalog[3].origins, catalog[3].picks = [], catalog[3].picks[:2]
    catalog.write(tmp_path / "in.xml", "QUAKEML")
    options = () if command == "convert" else (*EXAMPLE, "--method", "geiger")
    said = hypoloc(command, tmp_path / "in.xml", *options, "-o", tmp_path / "out.scml").stderr
    root = etree.parse(tmp_path / "out.scml").getroot()
    assert is_valid(root)
    for name in ("magnitude", "stationMagnitude"):
        homes = [origin.get("publicID") for origin in root.findall(f"*/*/{{*}}{name}/..")]
        assert homes == [str(event.origins[0].resource_id) for event in catalog[:3]]
    assert sorted(re.findall(r"(\w+) \((\d)\)", said.partition("cannot hold")[2]))[:4] == [
        ("magnitude", "1"),
        ("region", "1"),
        ("stationMagnitude", "1"),
        ("uses", "2"),
    ]


def test_events_with_one_id_keep_their_own_picks_in_scml(tmp_path):
    first, second = (DATA / "picks.obs").read_text().split("\n\n")[:2]
    (tmp_path / "in.obs").write_text(re.sub("PUBLIC_ID .*", "PUBLIC_ID 1", f"{first}\n\n{second}"))
    said = hypoloc("locate", tmp_path / "in.obs", *EXAMPLE, "-o", tmp_path / "out.scml").stderr
    assert "ids that an earlier event has too" in said and "lost" not in said
    times = [
        [[pick.time for pick in event.picks] for event in read_events(tmp_path / name)]
        for name in ("in.obs", "out.scml")
    ]
    assert times[0] == times[1]


def test_quakeml_takes_the_amplitudes_of_picks_and_names_what_it_loses():
    amplitude = (
        b'<amplitude publicID="a"><type>snr</type><amplitude><value>3</value></amplitude>'
        b"<unit>counts</unit><pickID>Pick#3 &amp;#</pickID></amplitude><origin "
    )
    sent = document().replace(b"<origin ", amplitude).replace(b"<EventP", b"<Inventory/><EventP")
    sent = sent.replace(b"<originReference>", b"<type>duplicate</type><originReference>")
    result = hypoloc("convert", "-", "-o", "-", "--format", "quakeml", stdin=sent)
    (event,) = read_events(io.BytesIO(result.stdout_bytes))
    assert [(a.generic_amplitude, a.pick_id) for a in event.amplitudes] == [
        (3, event.picks[3].resource_id)
    ]
    assert not event.station_magnitudes
    assert all(word in result.stderr for word in ("Inventory (1)", "'duplicate'", "'counts'"))


@pytest.mark.slow
def test_locext_imports_only_the_readers_that_it_needs():
    sent = document(VERSIONS[-1], False)
    locext(sent)  # Which keeps the stations.
    code = (
        "import sys; from obspy_hypoloc.cli.main import main\n"
        "main(sys.argv[1:], standalone_mode=False); print('', *sys.modules)"
    )
    run = [sys.executable, "-c", code, "locext", *EXAMPLE]
    imported = set(subprocess.check_output(run, input=sent).decode().split())
    readers = {
        f"obspy_hypoloc.io.{module.__name__}"
        for module in vars(deferred).values()
        if isinstance(module, ModuleType)
    }
    assert "obspy_hypoloc.io.scml" in imported
    assert "obspy_hypoloc.io.velest" in readers
    assert not imported & readers
