"""What a file says of its grid, held against the rest of what it says."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from bayes_stcar.grids.grid import pixel_km
from bayes_stcar.radar import open_radar

LAEA = "+proj=laea +lat_0=55 +lon_0=10 +x_0=1950000 +y_0=-2100000 +ellps=WGS84"


def assert_in_place(found, scans):
    assert_array_equal(found, scans[: len(found)])
    scale = 1000 if found.x.units == "km" else 1
    for axis in "xy":
        assert_allclose(found[axis] * scale, scans[axis], atol=5, rtol=0)


@pytest.fixture
def read(opened, tmp_path, write_hdf5):
    return lambda content, **options: opened(write_hdf5(tmp_path / "a.h5", content), **options)


def exchanged(where, *pairs):
    return where | {one: where[other] for pair in pairs for one, other in (pair, pair[::-1])}


def corners_exchanged(where, *pairs):
    return exchanged(where, *((f"{a}_{axis}", f"{b}_{axis}") for a, b in pairs for axis in ("lon", "lat")))


ODIM_FAULTS = {
    "two corners": lambda where: corners_exchanged(where, ("UL", "LR")),
    "upside down": lambda where: corners_exchanged(where, ("UL", "LL"), ("UR", "LR")),
    "lon and lat": lambda where: exchanged(
        where, *((f"{c}_lon", f"{c}_lat") for c in ("LL", "UL", "UR", "LR"))
    ),
    "a wrong corner": lambda where: where | {"UR_lon": where["UR_lon"] + 1},
    "a corner of zeros": lambda where: where | {"LL_lon": 0.0, "LL_lat": 0.0},
    "a corner of fill": lambda where: where | {"LL_lon": -9999.0, "LL_lat": -9999.0},
    "scale in km": lambda where: where | {"xscale": 1.0, "yscale": 2.0},
    "a wrong scale": lambda where: where | {"xscale": 500.0, "yscale": 500.0},
    "sizes": lambda where: exchanged(where, ("xsize", "ysize")),
    "earth in km": lambda where: where | {"projdef": LAEA.replace("+ellps=WGS84", "+a=6378.137 +b=6356.752")},
}


@pytest.mark.parametrize("fault", ODIM_FAULTS)
def test_odim_takes_the_consistent_reading_and_warns(read, odim, scans, fault):
    assert not read(odim)[1]
    found, said = read(odim | {"where": ODIM_FAULTS[fault](odim["where"])})
    assert_in_place(found, scans)
    assert said


def test_odim_corners_that_do_not_fit_the_projection(read, odim, scans):
    odim["where"]["projdef"] = "+proj=stere +lat_0=90 +lon_0=-50"
    found, said = read(odim)
    assert "crs" not in found.coords
    assert pixel_km(found) == (2, 1)
    assert "`projection`" in said
    assert_in_place(read(odim, projection=LAEA)[0], scans)


def test_an_odim_image_with_rows_and_columns_exchanged(read, refusal, odim, packed):
    assert "rows and columns exchanged" in refusal(read, odim | {"dataset1/data1/data": packed.T})


def test_pixel_km_settles_two_corners_against_a_scale(read, odim):
    odim["where"] = {key: value for key, value in odim["where"].items() if not key.startswith(("UL", "LR"))}
    odim["where"] |= {"xscale": 500.0, "yscale": 500.0}
    assert "`pixel_km`" in read(odim)[1]
    assert pixel_km(read(odim, pixel_km=0.5)[0]) == (0.5, 0.5)


@pytest.mark.parametrize("kept", [(), ("projdef", "UL")])
def test_an_odim_scale_in_km_with_nothing_to_correct_it(read, refusal, odim, scans, kept):
    odim["where"] = {key: value for key, value in odim["where"].items() if key.startswith(kept)}
    odim["where"] |= {"xscale": 1.0, "yscale": 2.0}
    assert "`pixel_km`" in refusal(read, odim)
    found, _ = read(odim, pixel_km=(2, 1))
    assert pixel_km(found) == (2, 1)
    if kept:
        assert_in_place(found, scans)


def test_knmi_offsets_against_its_corners(read, knmi):
    stereographic = pyproj.Proj("+proj=stere +lat_0=90 +lat_ts=60 +a=6378140 +b=6356750")
    corners = stereographic([300e3, 300e3, 316e3, 316e3], [-4012e3, -4000e3, -4000e3, -4012e3], inverse=True)
    knmi["geographic"]["geo_product_corners"] = np.transpose(corners).ravel()
    assert not read(knmi)[1]
    knmi["geographic"]["geo_row_offset"] = -4000.0
    found, said = read(knmi)
    assert_allclose([found.x[0], found.y[0]], [300_500, -4_000_500])
    assert "offsets disagree" in said


@pytest.fixture
def meshed(scans):
    """The scans with a projection, and longitudes and latitudes."""
    lon, lat = pyproj.Proj(LAEA)(*np.meshgrid(scans.x, scans.y), inverse=True)
    return scans.assign_coords(crs=((), 0, {"proj4": LAEA}), lon=(("y", "x"), lon), lat=(("y", "x"), lat))


def with_axes(data, change, units="m"):
    return data.assign_coords({axis: (axis, change(data[axis].values), {"units": units}) for axis in "xy"})


CF_FAULTS = {
    "km called m": lambda data: with_axes(data, lambda values: values / 1000),
    "m called km": lambda data: with_axes(data, np.array, "km"),
    "from the corner": lambda data: with_axes(data, lambda values: values - values[0]),
    "y reversed": lambda data: data.assign_coords(y=data.y.copy(data=data.y.values[::-1]).variable),
    "x and y exchanged": lambda data: data.rename(x="y", y="x"),
}


@pytest.mark.parametrize("fault", CF_FAULTS)
def test_longitudes_and_latitudes_settle_cf_axes(opened, tmp_path, meshed, scans, fault):
    assert not opened(meshed)[1]
    CF_FAULTS[fault](meshed).to_netcdf(tmp_path / "a.nc")
    found, said = opened(tmp_path)
    assert_in_place(found, scans)
    assert "disagree with its longitudes and latitudes" in said


@pytest.mark.parametrize("fault", ["km called m", "y reversed", "x and y exchanged"])
def test_they_settle_size_and_direction_with_no_projection(opened, meshed, scans, fault):
    assert not opened(meshed.drop_vars("crs"))[1]
    found, said = opened(CF_FAULTS[fault](meshed).drop_vars("crs"))
    assert_array_equal(found, scans)
    assert_allclose(pixel_km(found), (2, 1), rtol=0.01)
    assert "disagree" in said


def test_a_projection_that_does_not_fit_them_is_dropped(opened, meshed, scans):
    found, said = opened(meshed.assign_coords(crs=((), 0, {"proj4": "+proj=stere +lat_0=90 +lon_0=-20"})))
    assert_array_equal(found, scans)
    assert "crs" not in found.coords
    assert "`projection`" in said


@pytest.mark.parametrize("fill", [np.nan, -999.0])
def test_absent_longitudes_and_latitudes_contradict_nothing(opened, meshed, scans, fill):
    for known in (meshed.x > meshed.x[4], meshed.x < 0):
        mesh = {name: meshed[name].where(known, fill).variable for name in ("lon", "lat")}
        found, said = opened(meshed.assign_coords(mesh))
        assert_in_place(found, scans)
        assert not said


@pytest.mark.parametrize("fault", ["km called m", "m called km"])
def test_a_pixel_that_cannot_be_is_refused_until_it_is_settled(refusal, meshed, scans, fault):
    data = CF_FAULTS[fault](meshed).drop_vars(["lon", "lat"])
    assert "`pixel_km`" in refusal(open_radar, data)
    assert_in_place(open_radar(data, pixel_km=(2, 1)), scans)


def test_a_geotiff_in_degrees_under_a_projection_in_metres(write_tiff, refusal, dbz):
    path = write_tiff(dbz, "202406011200.tif", transform=(0.01, 0, 24, 0, -0.01, 61), units=["dBZ"])
    assert "`projection`" in refusal(open_radar, path)
    assert_allclose(open_radar(path, projection="EPSG:4326").x[0], 24.005)


def test_axis_labels_that_disagree(opened, scans):
    latitude = "lat", 50 - np.arange(12) / 10, {"units": "degrees_north", "axis": "X"}
    longitude = "lon", np.arange(16) / 10, {"units": "degrees_east", "axis": "Y"}
    found, said = opened(scans.rename(y="lat", x="lon").assign_coords(lat=latitude, lon=longitude))
    assert_array_equal(found, scans)
    assert "labels of its axes disagree" in said
    for axis in "xy":
        scans[axis].attrs["standard_name"] = "projection_x_coordinate"
    assert_array_equal(opened(scans.transpose("time", "x", "y"))[0], scans)


@pytest.mark.parametrize(
    ("longitudes", "west", "east", "expected"),
    [
        (np.arange(1, 360, 2), -10, 20, np.arange(-9, 20, 2)),
        (np.arange(1, 360, 2), 350, 20, np.arange(-9, 20, 2)),
        (np.arange(359, 0, -2), -10, 20, np.arange(-9, 20, 2)),
        (np.arange(0, 361, 2), -10, 20, np.arange(-10, 21, 2)),
        (np.arange(-179, 180, 2), 170, 190, np.arange(171, 190, 2)),
        (np.arange(-179, 180, 2), 170, -170, np.arange(171, 190, 2)),
        (np.arange(151, 210, 2), 170, -170, np.arange(171, 190, 2)),
    ],
)
def test_a_box_across_the_seam(tmp_path, longitudes, west, east, expected):
    def field(x):
        return np.broadcast_to(10 + x % 360 / 8, (1, 4, len(x)))

    coords = {"time": [np.datetime64("2024-06-01", "ns")], "lat": [3, 1, -1, -3], "lon": longitudes}
    xr.DataArray(field(longitudes), coords, attrs={"units": "dBZ"}, name="dbz").to_netcdf(tmp_path / "a.nc")
    found = open_radar(tmp_path, bbox=(west, -5, east, 5))
    assert_array_equal(found.x, expected)
    assert_array_equal(found, field(expected))
    xr.testing.assert_allclose(
        open_radar(tmp_path, bbox=(west, -5, east, 5), coarsen=2), open_radar(found, coarsen=2)
    )
