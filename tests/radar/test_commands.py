"""`convert` and `info`."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bayes_stcar.cli import main
from bayes_stcar.radar import open_radar


def run(*words):
    return main([str(word) for word in words])


@given(seed=st.integers(0, 99), count=st.integers(1, 4), rows=st.integers(2, 9), as_rain=st.booleans())
def test_convert_round_trips(tmp_path_factory, make_scans, as_rate, seed, count, rows, as_rain):
    folder = tmp_path_factory.mktemp("convert")
    scans = make_scans(5.1 * np.arange(count), (rows, 7), seed)
    (as_rate(scans).assign_attrs(units="mm/h") if as_rain else scans).to_netcdf(folder / "0.nc")
    for turn in (0, 1):
        assert run("convert", folder / f"{turn}.nc", "-o", folder / f"{turn + 1}.nc") == 0
    once, twice = (xr.load_dataset(folder / f"{turn}.nc") for turn in (1, 2))
    xr.testing.assert_identical(once, twice)
    xr.testing.assert_identical(once.reflectivity, open_radar(folder / "0.nc"))
    xr.testing.assert_allclose(once.reflectivity, scans, atol=1e-4)


@pytest.mark.parametrize("units", ["m", "km"])
@pytest.mark.parametrize("given_as", ["wkt", "cf", "proj"])
@pytest.mark.parametrize(
    "projection",
    [
        "+proj=laea +lat_0=55 +lon_0=10 +x_0=1950000 +y_0=-2100000 +ellps=WGS84",
        "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=10 +R=6370040",
    ],
)
def test_gdal_puts_the_output_where_the_input_was(tmp_path, scans, projection, given_as, units):
    rasterio = pytest.importorskip("rasterio")
    expected = pyproj.Proj(projection)(scans.x.values[5], scans.y.values[3], inverse=True)
    scale = 1000 if units == "km" else 1
    attrs = {"proj4": projection} if given_as == "proj" else pyproj.CRS(projection).to_cf()
    if given_as == "cf":
        del attrs["crs_wkt"]
        attrs |= {key: attrs[key] / scale for key in ("false_easting", "false_northing")}
    coords = {axis: (axis, scans[axis].values / scale, {"units": units}) for axis in "xy"}
    scans.assign_coords(crs=((), 0, attrs), **coords)[:, ::-1].to_netcdf(tmp_path / "in.nc")
    assert run("convert", tmp_path / "in.nc", "-o", tmp_path / "out.nc") == 0
    with rasterio.open(f"netcdf:{tmp_path / 'out.nc'}:reflectivity") as image:
        assert_array_equal(image.read(), scans)
        assert_allclose(pyproj.Proj(image.crs.to_wkt())(*image.xy(3, 5), inverse=True), expected, atol=1e-6)
    box = np.add(expected * 2, [-0.03, -0.03, 0.03, 0.03])
    assert scans.x.values[5] / scale in open_radar(tmp_path / "out.nc", bbox=box).x


def test_convert_takes_a_region_a_resolution_and_a_time(tmp_path, scans):
    scans.to_netcdf(tmp_path / "in.nc")
    box = (1_904_000, -2_016_000, 1_912_000, -2_000_000)
    options = ("--bbox", ",".join(map(str, box)), "--coarsen", 2, "--at", "2024-06-01T12:10", "--last", 2)
    assert run("convert", *options, tmp_path / "in.nc", "-o", tmp_path / "out.nc") == 0
    assert_array_equal(open_radar(tmp_path / "out.nc"), open_radar(scans[1:3, :8, 4:12], coarsen=2))


def test_convert_fails_with_one_line_and_no_output(tmp_path, scans, capsys):
    (scans * 4).assign_attrs(units="dBZ").to_netcdf(source := tmp_path / "in.nc")
    for output, cause in ((source, "never overwritten"), (tmp_path / "out.nc", "not weather")):
        assert run("convert", source, "-o", output) == 1
        (line,) = capsys.readouterr().err.splitlines()
        assert str(source) in line
        assert cause in line
    assert list(tmp_path.iterdir()) == [source]


def test_info_says_what_was_understood(tmp_path, write_hdf5, odim, capsys):
    for time in ("120000", "120500", "121500"):
        odim["what"]["time"] = time
        write_hdf5(tmp_path / time, odim)
    assert run("info", tmp_path) == 0
    text = capsys.readouterr().out
    for fact in (
        "ODIM HDF5",
        "DBZH in dBZ",
        "3 scans, 2024-06-01T12:00 to 2024-06-01T12:15 UTC, every 5 minutes, 1 missing",
        "12 x 16 pixels of 2 x 1 km",
        "lambert_azimuthal_equal_area",
        "3.1% missing, 25.0% dry, 71.9% echo",
    ):
        assert fact in text


def test_info_prints_metadata_as_plain_text(tmp_path, scans, capsys):
    name = {"grid_mapping_name": "[bold]\x1b[2J\n{x}"}
    scans.assign_coords(crs=((), 0, name)).to_netcdf(tmp_path / "a.nc")
    assert run("info", tmp_path / "a.nc") == 0
    assert "projection  [bold] [2J {x}\n" in capsys.readouterr().out
