import tracemalloc
import warnings

import numpy as np
import pyproj
import pytest
import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.formats.units import ZR
from bayes_stcar.products import (
    accumulation,
    ensemble_mean,
    exceedance_probability,
    quantiles,
    rain_rate,
    strips,
)
from bayes_stcar.products.product_file import Products, make_products, write_products
from bayes_stcar.products.series import area_series, point_series

ISSUE = np.datetime64("2024-06-01T12:00", "ns")


def ensemble(values):
    """A nowcast on a 1 km grid, whose top left pixel is where UTM zone 35 meets the equator."""
    _, steps, rows, columns = values.shape
    return xr.Dataset(
        {
            "reflectivity": (strips.DIMS, values.astype("f4"), {"units": "dBZ", "grid_mapping": "crs"}),
            "from_outside": (strips.DIMS[1:], np.isnan(values).all(axis=0)),
        },
        coords={
            "time": ISSUE + np.timedelta64(10, "m") * np.arange(1, steps + 1),
            "y": ("y", -np.arange(rows, dtype=float), {"units": "km"}),
            "x": ("x", 500.0 + np.arange(columns), {"units": "km"}),
            "forecast_reference_time": ISSUE,
            "crs": ((), 0, pyproj.CRS.from_epsg(32635).to_cf()),
        },
        attrs={"model": "multiscale"},
    )


@pytest.fixture
def nowcast(monkeypatch):
    monkeypatch.setattr(strips, "STRIP_VALUES", 7 * 6 * 2)
    random = np.random.default_rng(0)
    values = np.maximum(random.normal(15, 18, (7, 4, 5, 6)).round(), 0)
    values[random.random(values.shape) < 0.15] = np.nan
    values[:, :, 0, 0] = np.nan
    return ensemble(values)


def test_statistics_leave_missing_members_out(nowcast):
    values = nowcast.reflectivity.values
    with warnings.catch_warnings(action="ignore"):
        above = np.nanmean(np.where(np.isnan(values), np.nan, values > 20), axis=0)
        levels, mean = np.nanquantile(values, [0, 0.3, 1], axis=0), np.nanmean(values, axis=0)
    np.testing.assert_allclose(exceedance_probability(nowcast, 20), above, rtol=1e-6)
    np.testing.assert_allclose(quantiles(nowcast, [0, 0.3, 1]), levels, rtol=1e-5)
    np.testing.assert_allclose(ensemble_mean(nowcast), mean, rtol=1e-6)
    assert np.isnan(above[:, 0, 0]).all()


def test_rain_follows_the_chosen_relation():
    nowcast = ensemble(np.array([0, np.nan, 10 * np.log10(300 * 4**1.4)]).reshape(1, 1, 1, 3))
    np.testing.assert_allclose(rain_rate(nowcast, zr=ZR(300, 1.4)).squeeze(), [0, np.nan, 4], rtol=1e-5)


def test_accumulation_is_the_running_sum_in_whatever_order_it_is_read(nowcast):
    dbz = nowcast.reflectivity.values
    expected = np.cumsum(np.where(dbz == 0, 0, (10 ** (dbz / 10) / 200) ** 0.625) / 6, axis=1)
    depth = accumulation(nowcast)
    for key in [
        np.s_[:, 2],
        np.s_[:, 0],
        np.s_[:, 3],
        np.s_[1, ::-1, 2:4],
        np.s_[[4, 1], 1, 3, -1],
        np.s_[:],
    ]:
        np.testing.assert_allclose(depth[key], expected[key], rtol=1e-4)
    chance = exceedance_probability(depth, [0.5])
    assert chance.threshold.units == "mm"
    assert chance[0, 3, 2, 2] == pytest.approx(np.mean([v > 0.5 for v in expected[:, 3, 2, 2] if v == v]))


def test_an_accumulation_of_later_steps_does_not_stretch_the_first_back_to_the_issue_time():
    nowcast = ensemble(np.full((1, 4, 1, 1), 10 * np.log10(200 * 6**1.6)))
    depth = accumulation(nowcast.isel(time=[2, 3]))
    np.testing.assert_allclose(depth.squeeze(), [1, 2], rtol=1e-5)
    assert depth.accumulated_since == "2024-06-01T12:20:00"


def test_one_time_one_member_and_any_order_of_dimensions_are_taken(nowcast):
    whole = quantiles(nowcast, 0.5)
    xr.testing.assert_equal(quantiles(nowcast.transpose("x", "time", "member", "y"), 0.5), whole)
    xr.testing.assert_equal(quantiles(nowcast.isel(time=2), 0.5), whole.isel(time=[2]))
    np.testing.assert_array_equal(ensemble_mean(nowcast.isel(member=3)), nowcast.reflectivity[3])


def test_a_point_is_found_by_grid_or_by_longitude_and_latitude(nowcast):
    np.testing.assert_array_equal(point_series(nowcast, 502.4, -2.6), nowcast.reflectivity[:, :, 3, 2])
    # A degree is 111.3 km along the equator and 110.6 km across it.
    by_degrees = point_series(nowcast, 27 + 4 / 111.3, -1 / 110.6, lonlat=True)
    np.testing.assert_array_equal(by_degrees, nowcast.reflectivity[:, :, 1, 4])


def test_an_area_series_covers_the_known_pixels(nowcast):
    part = nowcast.reflectivity[:, :, :4, :3]
    mean = area_series(nowcast, (500, -3, 502, 0))
    np.testing.assert_allclose(mean, part.mean(("y", "x")), rtol=1e-6)
    np.testing.assert_allclose(mean.known_share, part.notnull().mean(("y", "x")))
    mask = ((nowcast.x <= 502) & (nowcast.y >= -3)).sortby("y")
    np.testing.assert_array_equal(area_series(nowcast, mask, statistic="max"), part.max(("y", "x")))
    assert area_series(nowcast, (500, 0, 500, 0)).isnull().all()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda n: quantiles(n, 90), "between 0 and 1"),
        (lambda n: exceedance_probability(n, np.nan), "finite"),
        (lambda n: rain_rate(rain_rate(n)), "in dBZ"),
        (lambda n: ensemble_mean(n.drop_vars("reflectivity")), "no members"),
        (lambda n: point_series(n, 506, 0), "outside the grid"),
        (lambda n: point_series(n, np.nan, 0), "outside the grid"),
        (lambda n: point_series(n.drop_vars("crs"), 27, 0, lonlat=True), "no map projection"),
        (lambda n: area_series(n, (0, 0, 1, 1)), "no pixel"),
        (lambda n: Products(quantity="snow"), "quantity"),
    ],
)
def test_bad_requests_name_their_cause(nowcast, call, cause):
    with pytest.raises(InputError, match=cause):
        call(nowcast)


@pytest.mark.parametrize("name", ["products.nc", "products.zarr"])
def test_a_streamed_file_holds_what_the_functions_give(nowcast, tmp_path, name):
    asked = Products(quantity="accumulation", thresholds=(2, 0.5), quantiles=(0.5,), mean=True, members=True)
    write_products(nowcast, tmp_path / name, asked)
    stored, depth = xr.load_dataset(tmp_path / name), accumulation(nowcast)
    xr.testing.assert_equal(stored, make_products(nowcast, asked))
    np.testing.assert_array_equal(stored.exceedance_probability, exceedance_probability(depth, [0.5, 2]))
    np.testing.assert_array_equal(stored.accumulation_quantile, quantiles(depth, [0.5]))
    np.testing.assert_array_equal(stored.accumulation, depth)
    np.testing.assert_array_equal(stored.from_outside, nowcast.from_outside)
    assert (stored.model, stored.accumulation_mean.units) == ("multiscale", "mm")
    crs = pyproj.CRS.from_cf(stored[stored.known_share.grid_mapping].attrs)
    to_degrees = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform
    np.testing.assert_allclose(to_degrees(stored.x.values[0], stored.y.values[0]), (27, 0), atol=1e-9)


def test_a_file_is_read_in_far_less_memory_than_it_holds(tmp_path, monkeypatch):
    monkeypatch.setattr(strips, "STRIP_VALUES", 2**17)
    large = ensemble(np.random.default_rng(0).uniform(0, 50, (64, 6, 128, 128)))
    large.to_netcdf(tmp_path / "nowcast.nc")
    with xr.open_dataset(tmp_path / "nowcast.nc") as lazy:
        write_products(lazy.isel(y=slice(2)), tmp_path / "imports.nc", Products(quantity="accumulation"))
        tracemalloc.start()
        write_products(lazy, tmp_path / "products.nc", Products(quantity="accumulation", members=True))
        quantiles(accumulation(lazy), 0.5)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < large.reflectivity.nbytes / 4
