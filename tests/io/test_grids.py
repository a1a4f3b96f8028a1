"""NonLinLoc's grid files, against its own output, nllgrid and ObsPy."""

import numpy as np
import pytest
from commands import DATA, EXAMPLE, hypoloc, rows
from hypothesis import given
from hypothesis import strategies as st
from nllgrid import NLLGrid
from obspy import read_events
from synthetic import (
    CRUST,
    GEOD,
    HALF_SPACE,
    SHARED,
    event_at,
    needs_shared,
    network,
    source_at,
    spiral,
)

import obspy_hypoloc as hl
from obspy_hypoloc import grids
from obspy_hypoloc.io.nonlinloc.posterior_files import file_stem
from obspy_hypoloc.io.nonlinloc.transform import parse_transform
from obspy_hypoloc.io.text.lines import Line

# Where NonLinLoc 7.1.05 puts the point one degree north and two east of each origin.
TRANSFORMS = {
    "SIMPLE 61 -150 25": (141.616911, 56.653145),
    "SDC 61 -150 25": (143.628921, 55.985116),
    "SDC -38 143 0": (176.845632, 110.983755),
    "LAMBERT Clarke-1880 61 -150 60 62 25": (142.737261, 58.154975),
    "LAMBERT WGS-84 -38 143 -37 -39 0": (178.009641, 109.062894),
    "TRANS_MERC WGS-84 61 -150 25": (142.745095, 58.176366),
    "TRANS_MERC Bessel 61 -150 0 1 400000 0.9996": (504.729712, 112.993684),
    "AZIMUTHAL_EQUIDIST WGS-84 61 -150 25": (142.441785, 58.171924),
    "AZIMUTHAL_EQUIDIST Clarke-1866 -38 143 0": (177.804974, 109.424166),
    "NONE": (2, 1),
}
MAP = grids.Transform("TRANS_MERC", 46, 8, rotation_deg=30)
VOLUME = grids.Layout((9, 8, 7), (-8, -7, -1), (2, 2, 1.5), MAP)
SHEET = grids.Layout((1, 60, 12), (0, 0, -1), (1, 1, 1), MAP)
STATION = ("STA", 46.01, 8.02, -0.5)


@pytest.mark.parametrize(("statement", "expected"), TRANSFORMS.items())
def test_transforms_match_nonlinloc(statement, expected):
    transform = parse_transform(Line("control", 1, f"TRANS {statement}"))
    point = (transform.latitude + 1, transform.longitude + 2)
    assert transform.to_xy(*point) == pytest.approx(expected, abs=2e-5)
    assert transform.to_geographic(*expected) == pytest.approx(point, abs=1e-6)
    assert parse_transform(Line("header", 1, transform.header_line())) == transform


def test_time_and_angle_grids_hold_the_closed_form(tmp_path):
    x, y, z = np.meshgrid(*VOLUME.axes(), indexing="ij")
    grids.time_grid(HALF_SPACE, "S", STATION, VOLUME).write(tmp_path / "time")
    grids.angle_grid(HALF_SPACE, "S", STATION, VOLUME).write(tmp_path / "angle")
    time, angle = NLLGrid(str(tmp_path / "time")), NLLGrid(str(tmp_path / "angle"))
    dx, dy, dz = time.sta_x - x, time.sta_y - y, time.sta_z - z
    assert (time.type, time.station, angle.type) == ("TIME", "STA", "ANGLE")
    assert time.array == pytest.approx(np.sqrt(dx**2 + dy**2 + dz**2) / 3.5, abs=0.002)
    assert angle.dip == pytest.approx(np.degrees(np.arctan2(np.hypot(dx, dy), dz)), abs=0.06)
    assert (angle.azimuth - np.degrees(np.arctan2(dx, dy)) + 180) % 360 == pytest.approx(
        180, abs=0.06
    )

    _, y, z = np.meshgrid(*SHEET.axes(), indexing="ij")
    sheet = grids.time_grid(HALF_SPACE, "P", STATION, SHEET)
    assert sheet.kind == "TIME2D"
    assert sheet.values == pytest.approx(np.hypot(y, z + 0.5) / 6, abs=0.002)


def test_model_grids_hold_the_speed_of_each_cell():
    assert grids.model_grid(CRUST, "P", VOLUME, "VELOCITY").values[3, 3] == pytest.approx(
        [4.8] * 3 + [5.9] * 4
    )
    assert grids.model_grid(HALF_SPACE, "S", VOLUME).values == pytest.approx(2 / 3.5)
    assert grids.model_grid(HALF_SPACE, "P", SHEET, "SLOW2_METERS").values == pytest.approx(
        6000.0**-2
    )


def sample_grids():
    for layout in (VOLUME, SHEET):
        yield grids.time_grid(CRUST, "P", STATION, layout)
        yield grids.angle_grid(CRUST, "P", STATION, layout)
        for kind in ("SLOW_LEN", "VELOCITY", "VELOCITY_METERS", "SLOW2_METERS"):
            yield grids.model_grid(CRUST, "P", layout, kind)
            yield grids.model_grid(hl.LayeredModel([0, 3], [6, 8]), "P", layout, kind)
    peak = np.exp(-np.random.default_rng(0).uniform(0, 200, VOLUME.shape))
    yield grids.Grid("PROB_DENSITY", VOLUME, peak)
    yield grids.Grid("PROB_DENSITY", VOLUME, peak.astype(np.float32))


@pytest.mark.parametrize("byte_order", ["little", "big"])
@pytest.mark.parametrize("memory_map", [False, True])
def test_round_trip_in_either_byte_order(tmp_path, byte_order, memory_map):
    for grid in sample_grids():
        grid.write(tmp_path / "a.b.hdr", byte_order)
        back = grids.read_grid(tmp_path / "a.b.buf", memory_map=memory_map)
        assert (back.kind, back.layout, back.station) == (grid.kind, grid.layout, grid.station)
        assert back.values.astype(grid.values.dtype).tobytes() == grid.values.tobytes()


@needs_shared
def test_nonlinlocs_own_files(tmp_path):
    folder = SHARED / "alaska" / "reference"
    for buffer in folder.glob("*.buf"):
        grid = grids.read_grid(buffer)
        grid.write(tmp_path / buffer.name)
        assert (tmp_path / buffer.name).read_bytes() == buffer.read_bytes()
        assert (tmp_path / buffer.name).with_suffix(".hdr").read_text() == buffer.with_suffix(
            ".hdr"
        ).read_text()
    time = grids.read_grid(folder / "layer.P.AK_RC01_--.time")
    assert time.layout.transform.to_xy(61.088902, -149.738998) == pytest.approx(
        time.station[1:3], abs=1e-4
    )
    samples = grids.read_scatter(folder / "alaska.20181130.172935.grid0.loc.scat")
    assert samples[:, :3].mean(axis=0) == pytest.approx([2.747149, 37.328390, 44.346834], abs=1e-3)

    model, station = (
        hl.read_model(folder.parent / "run" / "nlloc_sample.in"),
        ("A", 61.088902, -149.738998, -0.39),
    )
    ours = grids.time_grid(model, "P", station, time.layout)
    assert np.abs(ours.values - time.values)[:, :, 5:].max() < 0.1
    theirs = grids.read_grid(folder / "layer.P.AK_RC01_--.angle").angles()
    assert (
        np.median(
            np.abs(grids.angle_grid(model, "P", station, time.layout).angles()[1] - theirs[1])
        )
        < 0.3
    )
    speeds = grids.read_grid(folder / "layer.P.mod")
    assert grids.model_grid(model, "P", speeds.layout).values[..., 5:] == pytest.approx(
        speeds.values[..., 5:]
    )


@pytest.mark.parametrize(
    ("ending", "change", "message"),
    [
        (
            "buf",
            lambda data: data[:-4],
            r"g\.buf: it has 2012 bytes, but its header calls for 2016",
        ),
        ("buf", lambda data: data * 2, r"g\.buf: it has 4032 bytes"),
        ("hdr", lambda data: b"", r"g\.hdr, line 1: expected"),
        (
            "hdr",
            lambda data: data.replace(b"9 8 7", b"9 0 7"),
            r"g\.hdr, line 1: .* number of nodes",
        ),
        ("hdr", lambda data: data.replace(b"1.500000", b"-1.5"), r"g\.hdr, line 1: the spacing"),
        ("hdr", lambda data: data.replace(b"TIME", b"TIMES"), r"g\.hdr, line 1: expected"),
        ("hdr", lambda data: data.replace(b"WGS-84", b"Mars"), r"g\.hdr, line 3: the ellipsoid"),
        ("hdr", lambda data: data.splitlines()[0], r"g\.hdr, line 1: .* names its station"),
        (
            "hdr",
            lambda data: data.replace(b"9 8 7", b"9000 8000 7000"),
            r"g\.hdr: .* over the limit",
        ),
    ],
)
def test_damaged_grids_are_refused_by_name(tmp_path, ending, change, message):
    grids.time_grid(CRUST, "P", STATION, VOLUME).write(tmp_path / "g")
    path = tmp_path / f"g.{ending}"
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(hl.InputError, match=message):
        grids.read_grid(tmp_path / "g")


def test_a_grid_too_large_to_make_is_refused_first():
    with pytest.raises(hl.InputError, match="over the limit"):
        grids.time_grid(CRUST, "P", STATION, grids.Layout((10**5,) * 3, (0, 0, 0), (1, 1, 1), MAP))


@pytest.mark.parametrize("centre", [(46, 8), (-17, 180), (89.98, 0)])
@pytest.mark.parametrize("options", [{}, {"method": "geiger"}, {"fixed_depth_km": 8}])
def test_event_files_open_in_nllgrid_and_obspy(tmp_path, centre, options):
    stations = network(spiral(relief_m=900), centre)
    event = event_at(
        source_at(3, -4, 8, centre), stations, CRUST, error=0.05, rng=np.random.default_rng(0)
    )
    event.picks[0].evaluation_status, event.picks[1].time = "rejected", None
    location = hl.solve(event, stations, CRUST, **options)
    origin, stem = location.origin, location.write_grids(tmp_path / "new")
    density, misfit = NLLGrid(f"{stem}.loc.hdr"), NLLGrid(f"{stem}.misfit.hdr")
    assert (density.type, misfit.type) == ("PROB_DENSITY", "MISFIT")
    for x, y, depth in (density.get_xyz_max(), misfit.get_xyz_min()):
        longitude, latitude = density.iproject(x, y)
        assert GEOD.inv(longitude, latitude, origin.longitude, origin.latitude)[2] < 1
        assert 1000 * depth == pytest.approx(origin.depth, abs=1)
    assert density.array.sum() * density.dx * density.dy * density.dz == pytest.approx(1, rel=1e-4)
    faces = [
        density.array.take(end, axis)
        for axis in range(3 if density.nz > 1 else 2)
        for end in (0, -1)
    ]
    assert max(face.max() for face in faces) < 2e-3 * density.max()
    samples = grids.read_scatter(f"{stem}.loc.scat")
    assert samples[:, :3].mean(axis=0) == pytest.approx(density.get_xyz_mean(), abs=0.05)

    (back,) = read_events(f"{stem}.loc.hyp")
    theirs = back.origins[0]
    assert back.resource_id == event.resource_id and theirs.time == origin.time
    assert (theirs.latitude, theirs.longitude) == pytest.approx(
        (origin.latitude, origin.longitude), abs=1e-6
    )
    assert theirs.depth_errors.uncertainty == pytest.approx(
        (origin.depth_errors.uncertainty or 0) / 1.64485, rel=1e-3
    )
    ours = [a for a in origin.arrivals if a.time_residual is not None]
    for name in ("time_residual", "time_weight", "distance", "azimuth", "takeoff_angle"):
        assert [a[name] for a in theirs.arrivals] == pytest.approx(
            [a[name] for a in ours], abs=0.051 if "a" in name else 1e-4
        )
    assert all(
        abs(a.time - b.time) < 1e-4 for a, b in zip(back.picks[1:], event.picks[2:], strict=True)
    )


@given(st.text(), st.text())
def test_file_names_are_safe_and_distinct(a, b):
    names = [file_stem(a), file_stem(a, 1), file_stem(a.swapcase() + b + "/")]
    assert len({name.lower() for name in names}) == 3
    assert all(
        len(n) < 80 and n[0].isalnum() and n.replace("-", "").replace("_", "").isalnum()
        for n in names
    )


@pytest.mark.slow
def test_the_command_writes_every_events_files_from_workers(tmp_path):
    text = (DATA / "picks.obs").read_text()
    (tmp_path / "in.obs").write_text(
        text.replace("synthetic/29", "../../up").replace("synthetic/30", "synthetic/1")
    )
    options = ("--grids", tmp_path / "g", "--workers", 2, "--method", "geiger")
    hypoloc("locate", tmp_path / "in.obs", *EXAMPLE, *options, "-o", tmp_path / "o.csv")
    assert len(list((tmp_path / "g").iterdir())) == 6 * len(rows(tmp_path / "o.csv")) == 180
