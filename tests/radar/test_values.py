"""Packing that has outlived its numbers, missing pixels that mean dry, and the options for bare files."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from bayes_stcar.cli import main
from bayes_stcar.radar import catalogue, open_radar

PACKING = {"scale_factor": 0.5, "add_offset": -32.0}


@pytest.mark.parametrize(
    "limits",
    [
        {"valid_min": np.int32(0), "valid_max": np.int32(255)},
        {"valid_range": np.uint8([0, 250])},
        {"valid_range": np.float32([0, 255])},
        {"valid_min": np.uint8(0)},
    ],
    ids=str,
)
def test_a_valid_range_after_where(tmp_path, scans, limits):
    stored = scans.copy(data=np.select([scans.isnull(), scans == 0], [255, 0], (scans + 32) * 2).astype("u1"))
    stored.assign_attrs(PACKING | limits, _FillValue=255).to_netcdf(tmp_path / "a.nc")
    decoded = xr.load_dataarray(tmp_path / "a.nc")
    decoded.where(decoded < 90).to_netcdf(tmp_path / "b.nc")
    for source in (tmp_path / "a.nc", decoded, decoded.where(decoded < 90), tmp_path / "b.nc"):
        assert_array_equal(open_radar(source), scans)


def test_a_valid_range_of_values_still_holds(scans):
    for limits in ([0, 80], [-32.0, 95.5]):
        assert_array_equal(open_radar(scans.fillna(-99).assign_attrs(valid_range=np.array(limits))), scans)


def test_a_mark_that_was_unpacked_with_the_values(opened, scans):
    found, said = opened(scans.fillna(95.5))
    assert_array_equal(found, scans)
    assert "95.5 dBZ" in said


@pytest.mark.parametrize("dry", [-32, 0])
@pytest.mark.parametrize("tags", [PACKING, {"Gain": 0.5, "Offset": -32}], ids=str)
def test_a_geotiff_after_unscale(opened, write_tiff, dbz, tags, dry):
    values = np.select([np.isnan(dbz), dbz == 0], [255, dry], dbz).astype("f4")
    found, said = opened(write_tiff(values, "202406011200.tif", tags=tags, nodata=255, units=["dBZ"]))
    assert_array_equal(found[0], dbz)
    assert "unpacked already" in said


@pytest.mark.parametrize("driver", ["GTiff", "netCDF"])
def test_gdal_unscale_of_a_netcdf_file(tmp_path, scans, packed, driver):
    shutil = pytest.importorskip("rasterio.shutil")
    attrs = PACKING | {"_FillValue": 255, "valid_range": np.int16([0, 254]), "grid_mapping": "crs"}
    stored = scans[0].drop_vars("time").copy(data=packed.astype("i2")).assign_attrs(attrs)
    for axis in "xy":
        stored[axis].attrs["standard_name"] = f"projection_{axis}_coordinate"
    stored.to_dataset().assign(crs=((), 0, pyproj.CRS(3035).to_cf())).to_netcdf(tmp_path / "a.nc")
    shutil.copy(
        f"vrt://{tmp_path / 'a.nc'}?unscale=true&ot=Float32", path := tmp_path / "202406011200", driver=driver
    )
    assert_array_equal(open_radar(path), scans[:1])


def test_rain_that_is_unpacked_already(opened, scans, as_rate):
    rain = as_rate(scans).round(2).astype("f4").assign_attrs(units="mm/h")
    found, said = opened(rain.assign_attrs(scale_factor=0.01))
    assert_array_equal(found, open_radar(rain))
    assert "unpacked already" in said


@pytest.mark.parametrize("blur", [0, 0.123])
def test_packed_numbers_stored_as_floats_are_still_unpacked(opened, scans, blur):
    stored = scans.copy(data=np.where(scans == 0, 0, (scans + 32) * 2 + blur)).assign_attrs(PACKING)
    found, said = opened(stored)
    assert_allclose(found, scans.where(scans == 0, scans + blur / 2), atol=1e-5)
    assert not said


def test_packing_that_leaves_no_echo_is_questioned_and_settled(opened, scans):
    values = (scans * 0.987).assign_attrs(PACKING, units="dBZ")
    assert "`gain=1` and `offset=0`" in opened(values)[1]
    assert_allclose(opened(values, gain=1, offset=0)[0], scans * 0.987)


def test_missing_may_mean_dry(opened, tmp_path, scans):
    for index, scan in enumerate(scans.where(scans > 0)):
        scan.to_netcdf(tmp_path / f"{index}.nc")
    assert opened(tmp_path)[1].count("`missing_is_dry`") == 1
    found, said = opened(tmp_path, missing_is_dry=True)
    assert_array_equal(found, scans.fillna(0))
    assert not said
    assert_array_equal(open_radar(open_radar(scans), missing_is_dry=True), scans.fillna(0))


def test_a_masked_grid_with_a_tail_of_weak_echo_has_no_dry_pixel_either(opened, make_scans):
    masked = make_scans(minutes=[0], shape=(40, 40)) * np.nan
    masked[0, :10] = np.linspace(-5, 45, 400).reshape(10, 40)
    assert "`missing_is_dry`" in opened(masked.assign_attrs(units="dBZ"))[1]
    masked[0, 10:12] = -32
    assert not opened(masked.assign_attrs(units="dBZ"))[1]


def test_no_echo_written_as_missing_around_a_wide_storm(opened, write_tiff):
    rows, columns = np.indices((60, 60))
    dbz = np.round(45 - ((rows - 30) ** 2 + (columns - 30) ** 2) / 16.3, 1)
    path = write_tiff(np.where(dbz < -5, -99, dbz), "202406011200.tif", nodata=-99, units=["dBZ"])
    assert "`undetect`" in opened(path)[1]
    found, said = opened(path, undetect=-99)
    assert_allclose(found[0], np.maximum(dbz, 0), atol=1e-5)
    assert not said
    cut = write_tiff(np.where(columns < 20, -99, dbz)[10:50, 5:55], path.name, nodata=-99, units=["dBZ"])
    assert not opened(cut)[1]


def test_undetect_in_objects_and_on_the_command_line(tmp_path, scans, as_rate):
    marked = open_radar(scans).copy(data=scans.where(scans != 0, 77))
    assert_array_equal(open_radar(marked, undetect=77), scans)
    decibels = 10 * np.log10(as_rate(scans).where(scans != 0, 10**7.7).values)
    options = {"undetect": 77, "pixel_km": 1, "step_minutes": 5}
    assert_allclose(open_radar((decibels, {"unit": "mm/h", "transform": "dB"}), **options), scans, atol=1e-4)
    marked.to_netcdf(tmp_path / "a.nc")
    assert main(["convert", str(tmp_path / "a.nc"), "-o", str(tmp_path / "b.nc"), "--undetect", "77"]) == 0
    assert_array_equal(open_radar(tmp_path / "b.nc"), scans)


def test_nan_for_both_odim_marks_is_dry(opened, tmp_path, write_hdf5, odim, dbz):
    odim["dataset1/data1/what"] = {"quantity": "DBZH", "nodata": np.nan, "undetect": np.nan}
    odim["dataset1/data1/data"] = np.where(dbz > 0, dbz, np.nan)
    found, said = opened(write_hdf5(tmp_path / "a", odim))
    assert_array_equal(found[0], np.nan_to_num(dbz))
    assert "same number" in said


@pytest.mark.parametrize("kind", ["npy", "pgm", "tif"])
def test_a_bare_file_described_on_the_command_line(tmp_path, write_tiff, packed, dbz, lonlat_of, kind):
    path = tmp_path / f"a.{kind}"
    if kind == "npy":
        np.save(path, packed)
    elif kind == "pgm":
        path.write_bytes(b"P5 16 12 255\n" + packed.tobytes())
    else:
        write_tiff(packed, crs=None)
    options = "--units dBZ --gain 0.5 --offset -32 --nodata 255 --first-scan 2024-06-01T12:00"
    options += " --projection EPSG:3067"
    options += "" if kind == "tif" else " --extent 400000 6976000 416000 7000000"
    assert main(["convert", str(path), "-o", str(tmp_path / "out.nc"), *options.split()]) == 0
    found = open_radar(tmp_path / "out.nc")
    assert_array_equal(found, [dbz])
    assert found.time[0] == np.datetime64("2024-06-01T12:00")
    assert_allclose(lonlat_of(found)[:, 0, 0], pyproj.Proj("EPSG:3067")(400_500, 6_999_000, inverse=True))


@pytest.mark.parametrize("command", ["nowcast", "hindcast", "watch"])
def test_commands_that_forecast_take_the_same_options(tmp_path, make_scans, command):
    (folder := tmp_path / "in").mkdir()
    dbz = make_scans(minutes=[0], shape=(48, 48)).values[0]
    for number in range(5):
        np.save(folder / f"{number}.npy", np.nan_to_num((dbz + 32) * 2, nan=255).astype("u1"))
    options = "--units dBZ --gain 0.5 --offset -32 --nodata 255 --missing-is-dry --step-minutes 5"
    options += " --first-scan 2024-06-01T12:00 --projection EPSG:3067 --extent 4e5 7e6 448e3 7048e3"
    options += " --model cotrec --steps 1 --members 1" + " --idle 0" * (command == "watch")
    output = tmp_path / {"nowcast": "out.nc", "hindcast": "out.csv", "watch": "out"}[command]
    assert main([command, str(folder), "-o", str(output), *options.split()]) == 0
    if command == "hindcast":
        assert "2024-06-01T12:15" in output.read_text().replace(" ", "T")
    else:
        path = output / "nowcast_20240601T122000Z.nc" if command == "watch" else output
        forecast = xr.load_dataset(path).reflectivity[0, 0]
        assert (forecast.x[0], forecast.time) == (400_500, np.datetime64("2024-06-01T12:25"))
        assert_allclose(forecast[1:-1, 1:-1], np.nan_to_num(dbz)[1:-1, 1:-1], atol=1)


def test_a_bare_array_about_a_radar_or_in_degrees(opened, refusal, scans, lonlat_of):
    bare = {"units": "dBZ", "step_minutes": 5}
    found, said = opened(
        scans.values, pixel_km=1, projection=pyproj.CRS("+proj=aeqd +lon_0=9 +lat_0=39"), **bare
    )
    assert_allclose(lonlat_of(found).mean(axis=(1, 2)), (9, 39), atol=1e-4)
    assert "`extent`" in said
    found = open_radar(scans.values, projection=4326, extent=(10, 50, 11.6, 51.2), **bare)
    assert_allclose([found.x[0], found.y[0]], [10.05, 51.15])
    assert "`extent`" in refusal(open_radar, scans.values, pixel_km=1, projection=4326, **bare)
    assert "`projection`" in refusal(open_radar, scans.values, extent=(0, 0, 16, 12), **bare)


@pytest.mark.parametrize(
    "options",
    [
        {"gain": 0},
        {"offset": np.nan},
        {"nodata": "none"},
        {"undetect": "none"},
        {"undetect": 0, "nodata": 0},
        {"projection": "nowhere"},
        {"extent": (5, 0, 0, 5)},
    ],
    ids=str,
)
def test_impossible_options(scans, refusal, options):
    assert f"`{next(iter(options))}`" in refusal(open_radar, scans, **options)


def test_a_catalogue_keeps_its_options(scans, refusal):
    listed = catalogue(scans, gain=0.5)
    assert_array_equal(open_radar(listed), scans / 2)
    assert "catalogue()" in refusal(open_radar, listed, missing_is_dry=True)


@pytest.mark.parametrize(
    ("parameter", "names"),
    [
        ((209, 6, 2), ["RadarOnly_QPE_01H", "QPE_01H", "209.6.2"]),
        ((209, 6, 37), ["MultiSensor_QPE_01H_Pass2", "MRMS_MultiSensor_QPE_01H_Pass2_00.00"]),
        ((209, 6, 9), ["gaugecorr_qpe_01h"]),
        ((209, 3, 54), ["Reflectivity_-10C", "Reflectivity"]),
        ((209, 3, 57), ["ReflectivityAtLowestAltitude_00.50"]),
        ((209, 11, 0), ["MergedBaseReflectivityQC"]),
    ],
)
def test_mrms_product_names(tmp_path, message, dbz, as_rate, parameter, names):
    wanted = message(as_rate(dbz) if parameter[1] == 6 else dbz, parameter)
    (path := tmp_path / "a").write_bytes(message(dbz * 0, (209, 10, 0)) + wanted)
    for name in names:
        assert_allclose(open_radar(path, variable=name)[0], dbz, atol=0.01)
