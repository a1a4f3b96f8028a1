import matplotlib.pyplot as plt
import numpy as np
import pytest
from clusters import STATIONS as CLUSTER_STATIONS
from clusters import simple_cluster
from faults import fault_table
from geometries import biala_event
from matplotlib.contour import ContourSet
from obspy import Catalog
from scipy.stats import siegelslopes
from synthetic import CRUST, HALF_SPACE, Source, event_at, network, source_at, spiral
from teleseisms import late_event

import obspy_hypoloc as hl
from obspy_hypoloc import imaging

STATIONS = network(spiral())


@pytest.fixture(autouse=True)
def draw_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.fixture
def event():
    return event_at(source_at(2, 3, 9), STATIONS, error=0.05, rng=np.random.default_rng(0))


@pytest.mark.slow
def test_contours_and_ellipsoid_agree_for_a_linear_problem(event):
    location = hl.solve(
        event, STATIONS, HALF_SPACE, misfit="gaussian", confidence=95, uncertainty="stated"
    )
    figure = imaging.plot_misfit(location)
    assert len(figure.axes) == 3 and figure.axes[1].yaxis_inverted()
    for axes in figure.axes:
        contours = [c for c in axes.collections if isinstance(c, ContourSet)][1]
        (ellipse,) = (line for line in axes.lines if "ellipsoid" in line.get_label())
        assert np.ptp(contours.get_paths()[1].vertices, 0) == pytest.approx(
            np.ptp(ellipse.get_xydata(), 0), rel=0.06
        )


@pytest.mark.slow
def test_misfit_of_awkward_solutions(event):
    _, *inputs = biala_event(np.random.default_rng(0))
    assert len(imaging.plot_misfit(hl.solve(*inputs, method="newton"), "koch").axes) == 3
    assert (
        len(imaging.plot_misfit(hl.solve(event, STATIONS, HALF_SPACE, fixed_depth_km=5)).axes) == 1
    )
    with pytest.raises(hl.SettingsError, match="epicentre is fixed"):
        imaging.plot_misfit(hl.solve(event, STATIONS, HALF_SPACE, fixed_epicentre=(46, 8)))


def test_arrival_order_draws_each_bisector(event):
    bounds = hl.arrival_order_bounds(event, STATIONS, HALF_SPACE)
    figure = imaging.plot_arrival_order(bounds, hl.locate(event, STATIONS, HALF_SPACE))
    assert len(figure.axes[0].lines) == bounds.constraints == 45


@pytest.mark.slow
def test_every_residual_is_shown(event):
    event.picks[0].time += 60
    event.picks[1].evaluation_status = "rejected"
    catalog = hl.relocate(Catalog([event]), STATIONS, HALF_SPACE).catalog
    for located in (catalog, event.origins[0]):
        for axes in imaging.plot_residuals(located).axes:
            assert sum(len(c.get_offsets()) for c in axes.collections) == 20
            assert axes.get_ylim()[1] < 2
    assert len(imaging.plot_residuals(Catalog()).axes) == 2


def test_iteration_paths(event):
    start = source_at(20, 20, 20)
    methods = {"Geiger": hl.Geiger(start=start), "Newton": hl.Newton(start=start)}
    locations = {
        name: hl.solve(event, STATIONS, HALF_SPACE, method=m) for name, m in methods.items()
    }
    for line in imaging.plot_iterations(locations).axes[1].lines:
        assert line.get_ydata()[[0, -1]] == pytest.approx(
            [20, locations["Geiger"].origin.depth / 1000], abs=0.01
        )


def test_model():
    p, s = imaging.plot_model(CRUST).axes[0].lines[:2]
    assert np.interp([1, 10, 20, 35], p.get_ydata(), p.get_xdata()) == pytest.approx(
        [4.8, 5.9, 6.6, 8]
    )
    assert p.get_xdata() / s.get_xdata() == pytest.approx(1.74)


@pytest.mark.slow
def test_relocation_and_station_terms():
    catalog = simple_cluster(1)[2]
    terms = hl.joint_locate(catalog, CLUSTER_STATIONS, HALF_SPACE).station_terms
    maps = [axes for axes in imaging.plot_station_terms(terms).axes if axes.get_title()]
    for axes in maps:
        own = [value for (_, phase), value in terms.items() if phase == axes.get_title()]
        assert axes.collections[0].get_array().tolist() == own
    assert len(maps) == 2
    titles = [axes.get_title() for axes in imaging.plot_relocation(catalog).axes]
    assert list(filter(None, titles)) == ["Before", "After"]


@pytest.mark.slow
@pytest.mark.parametrize(("strike", "dip"), [(0, 90), (37, 60), (112, 25), (160, 80)])
def test_the_sections_find_the_fault_even_if_it_is_longest_down_dip(strike, dip):
    table = fault_table(strike, dip)
    on_map, along, across, _ = imaging.plot_seismicity(table).axes
    found = float(along.get_xlabel().split()[3].rstrip("°"))
    assert (found - strike + 90) % 180 == pytest.approx(90, abs=1.5)
    x, depth = across.collections[0].get_offsets().T
    assert abs(siegelslopes(x, depth).slope) == pytest.approx(1 / np.tan(np.radians(dip)), abs=0.03)
    assert along.get_aspect() == across.get_aspect() == 1 and across.yaxis_inverted()
    widths = on_map.collections[-1].get_sizes() ** 0.5
    assert widths[0] / widths[-1] == pytest.approx(1.5 ** np.ptp(table["magnitude"]))


@pytest.mark.slow
def test_any_form_of_a_result_gives_the_same_picture(tmp_path):
    catalog = Catalog([event_at(source_at(n, -n, 5 + n), STATIONS) for n in range(4)])
    result = hl.relocate(catalog, STATIONS, HALF_SPACE)
    catalog.write(tmp_path / "out.xml", "QUAKEML")
    forms = (
        result,
        catalog,
        list(catalog),
        result.table,
        result.to_dataframe(),
        tmp_path / "out.xml",
    )
    outlines = [
        imaging.plot_seismicity(own, STATIONS, colour=colour).axes[1].collections[1].get_segments()
        for own, colour in zip(forms, ["depth", "time", "verdict"] * 2, strict=True)
    ]
    for own in outlines:
        assert np.ptp(own, axis=1) == pytest.approx(np.ptp(outlines[0], axis=1), rel=1e-3)
    assert all(len(event.picks) == len(event.origins[0].arrivals) == 20 for event in catalog)
    depths = imaging.plot_history(result).axes[0].collections[0].get_offsets()[:, 1]
    assert depths.tolist() == pytest.approx([5, 6, 7, 8], abs=0.01)
    with pytest.raises(hl.SettingsError, match="same id"):
        imaging.plot_relocation(result, before=fault_table(0, 90))
    with pytest.raises(hl.InputError, match="expected a Catalog"):
        imaging.plot_seismicity(catalog[0])


@pytest.mark.slow
def test_a_result_keeps_its_own_origins_and_a_refinement_has_a_before():
    def depths(figure, panel=1):
        return figure.axes[panel].collections[0].get_offsets()[:, 1].tolist()

    catalog = Catalog([event_at(source_at(n, -n, 8), STATIONS) for n in range(10)])
    refined = hl.refine(catalog, STATIONS, HALF_SPACE, method="geiger")
    assert imaging.plot_relocation(refined).axes[0].get_title() == "Before"
    later = hl.relocate(catalog, STATIONS, HALF_SPACE, fixed_depth_km=3)
    figure = imaging.plot_relocation(later, before=refined)
    assert depths(figure) == pytest.approx([8] * 10, abs=0.1) and depths(figure, 4) == [3] * 10
    dots = imaging.plot_residuals(refined).axes[0].collections[0].get_offsets()
    assert np.abs(dots[:, 1]).max() < 0.01
    with pytest.raises(hl.SettingsError, match="by name"):
        imaging.plot_relocation(later, refined)


@pytest.mark.slow
def test_labels_of_stations_do_not_overprint():
    stations = network([(0.12 * np.sin(n), 0.05 * n) for n in range(30)], centre=(46, 8))
    figure = imaging.plot_seismicity(fault_table(0, 90), stations)
    figure.canvas.draw()
    boxes = figure.axes[0].artists[0].boxes
    assert 3 < len(boxes) < 30 and all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_distance_residuals_show_every_pick():
    event, stations = late_event(np.random.default_rng(1), Source(51, 179, 0), 90, 2)
    location = hl.solve(event, stations, "lomnitz-vargas", method="lomnitz-nava")
    axes = imaging.plot_distance_residuals(location, event.origins[0]).axes[0]
    assert sum(len(dots.get_offsets()) for dots in axes.collections) == len(event.picks)
