"""The size and shape of nonlinear regions, against closed forms."""

import numpy as np
import pytest
from scipy import stats
from synthetic import HALF_SPACE, T0, event_at, network, source_at, spiral

import obspy_hypoloc as hl

STATIONS, SOURCE = network(spiral(10)), source_at(2, -3, 12)
LINE = network([(east, 0) for east in range(-30, 31, 10)])


def solve(event=None, stations=STATIONS, **options):
    event = event or event_at(SOURCE, STATIONS, error=0.02, rng=np.random.default_rng(4))
    return hl.solve(
        event, stations, HALF_SPACE, **{"misfit": "gaussian", "model_error_s": 0, **options}
    )


@pytest.mark.parametrize("method", ["octree", "geiger", "newton", "sambridge-kennett"])
@pytest.mark.parametrize("kind", ["hpd", "chi-squared", "sambridge-kennett", "koch"])
def test_a_linear_problem_gives_the_classical_ellipsoids(method, kind):
    linear = solve(method="geiger")
    covariance = linear.solution.covariance[:3, :3]
    variance = sum((a.time_residual / 0.02) ** 2 for a in linear.origin.arrivals) / 16
    radius2 = {
        "hpd": stats.chi2.ppf(0.95, 3),
        "chi-squared": stats.chi2.ppf(0.95, 4),
        "sambridge-kennett": variance * stats.chi2.ppf(0.95, 4),
        "koch": variance * 4 * stats.f.ppf(0.95, 4, 16),
    }[kind]
    region = solve(method=method).region(kind, 95)
    assert region.volume == pytest.approx(
        4 / 3 * np.pi * np.sqrt(np.linalg.det(radius2 * covariance)), rel=0.08
    )
    widths = [np.ptp(ends) for ends in region.extent_km.values()]
    assert widths == pytest.approx(2 * np.sqrt(radius2 * np.diag(covariance)), rel=0.07)
    assert region.modes == 1 and region.departure_from_ellipsoid < 0.03

    origin, towards = linear.origin, covariance[2] * np.sqrt(radius2 / covariance[2, 2])
    for share in (0.9, 1.1):
        east, north, down = share * towards
        point = source_at(
            east, north, origin.depth / 1000 + down, (origin.latitude, origin.longitude)
        )
        assert region.contains(*point) == (share < 1)


def test_the_jeffreys_form_is_the_papers():
    location = solve(misfit=hl.Jeffreys(0.005, 0.06, 0))
    r = np.array([a.time_residual for a in location.origin.arrivals])
    density = 0.995 * stats.norm.pdf(r, scale=0.02) + 0.005 * stats.norm.pdf(r, scale=0.06)
    x_j = -2 * np.log(density * 0.02 * np.sqrt(2 * np.pi)).sum()
    rise = x_j / (16 * (0.995 + 0.005 * 9)) * (0.995 + 0.005 * 3)
    ratio = location.region("jeffreys").volume / location.region("chi-squared").volume
    assert ratio == pytest.approx(rise**1.5, rel=0.03)
    with pytest.raises(hl.SettingsError, match="needs the jeffreys misfit"):
        solve().region("jeffreys")


def test_origin_time_and_the_ground_bound_a_region():
    source = source_at(2, -3, 0.2)
    region = solve(event_at(source, STATIONS, error=0.1)).region("chi-squared")
    assert region.contains(*source, T0) and not region.contains(*source, T0 + 0.2)
    assert not region.contains(*source[:2], -0.2)
    assert region.extent_km["depth"][0] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("method", ["octree", "geiger"])
def test_a_line_of_stations_gives_two_modes_or_a_ring(method):
    event = event_at(source_at(3, 12, 9), LINE, error=0.05)
    mirrored = solve(event, LINE, method=method, fixed_depth_km=9).region()
    assert mirrored.modes == 2 and mirrored.departure_from_ellipsoid > 0.5
    assert mirrored.contains(*source_at(3, -12, 9)) and not mirrored.contains(*source_at(3, 0, 9))

    ring = solve(event, LINE, method=method).region()
    assert ring.modes == 1 and ring.departure_from_ellipsoid > 0.5
    assert ring.extent_km["depth"] == pytest.approx((0, 15.3), abs=0.7)
    assert np.ptp(ring.extent_km["north"]) == pytest.approx(30.6, abs=1.5)


def test_fixed_parts_lower_the_dimension():
    flat = solve(fixed_depth_km=12)
    ellipse = flat.origin.origin_uncertainty
    area = np.pi * ellipse.max_horizontal_uncertainty * ellipse.min_horizontal_uncertainty / 1e6
    assert flat.region().volume == pytest.approx(area, rel=0.06)
    line = solve(fixed_epicentre=SOURCE[:2])
    assert line.region().volume == pytest.approx(
        line.origin.depth_errors.uncertainty / 500, rel=0.06
    )
    assert not line.region().contains(46.5, 8, line.origin.depth / 1000)
    with pytest.raises(hl.SettingsError, match="no region"):
        solve(fixed_epicentre=SOURCE[:2], fixed_depth_km=12).region()


def test_regions_scaled_by_residuals_need_residuals():
    with pytest.raises(hl.LocationError, match="the fit is perfect"):
        solve(event_at(SOURCE, STATIONS)).region("sambridge-kennett")
    with pytest.raises(hl.LocationError, match="no more picks than unknowns"):
        solve(event_at(SOURCE, STATIONS, phases="P").picks[:4]).region("koch")
