import json
import tracemalloc

import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr

import bayes_stcar
from bayes_stcar import InputError, open_nowcast
from bayes_stcar.datasets import simulated_storm
from bayes_stcar.ensemble.generation import MemoryStore
from bayes_stcar.products import Products, make_products
from bayes_stcar.radar.byte_codes import pack, unpack


@pytest.fixture(scope="module")
def mapped_fit():
    """A projected grid with a hole, too wide for one chunk and not a multiple of the chunks it gets."""
    scans = simulated_storm(size=(24, 515), scans=4)
    scans[:, :, 100:140] = np.nan
    scans = scans.assign_coords(crs=((), 0, pyproj.CRS(3067).to_cf())).assign_attrs(grid_mapping="crs")
    return bayes_stcar.fit(scans, model="cotrec")


def test_packing_rounds_to_half_a_decibel_and_keeps_missing_apart_from_dry():
    dbz = np.array([np.nan, -np.inf, -3, 0, 0.24, 0.26, 35.3, 127, 500, np.inf], np.float32)
    given = dbz.copy()
    np.testing.assert_array_equal(unpack(pack(dbz)), [np.nan, 0, 0, 0, 0, 0.5, 35.5, 127, 127, 127])
    np.testing.assert_array_equal(dbz, given)


def test_a_nowcast_has_valid_times_the_input_grid_and_its_settings(quick_fit, storm):
    nowcast = quick_fit.forecast(3, 5, seed=7)
    assert nowcast["reflectivity"].sizes == {"member": 5, "time": 3, "y": 64, "x": 64}
    assert nowcast["forecast_reference_time"] == storm["time"][-1]
    np.testing.assert_array_equal(
        nowcast["time"], np.array(["2024-06-01T13:00", "2024-06-01T13:05", "2024-06-01T13:10"], "M8[ns]")
    )
    np.testing.assert_array_equal(nowcast["x"], storm["x"])
    np.testing.assert_array_equal(nowcast["y"], storm["y"])
    wanted = {
        "model": "multiscale",
        "method": "mle",
        "seed": 7,
        "fit_seed": 1,
        "format_version": 2,
        "warnings": "",
    }
    assert {name: nowcast.attrs[name] for name in wanted} == wanted
    assert json.loads(nowcast.attrs["settings"])["scans"] == quick_fit.settings.scans


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_a_file_gives_back_the_forecast_in_memory(quick_fit, mapped_fit, tmp_path, name):
    for fit in (quick_fit, mapped_fit):
        fit.write_forecast(tmp_path / name, 3, 2)
        with open_nowcast(tmp_path / name) as stored:
            xr.testing.assert_identical(stored.load(), fit.forecast(3, 2))
            assert stored["from_outside"].dtype == bool
    assert stored["reflectivity"].isnull().any()
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_an_issue_time_with_a_fraction_of_a_second_is_kept(storm, tmp_path):
    scans = storm.assign_coords(time=storm["time"] + np.timedelta64(250, "ms"))
    fit = bayes_stcar.fit(scans, model="cotrec")
    fit.write_forecast(tmp_path / "out.nc", 1, 1)
    with open_nowcast(tmp_path / "out.nc") as stored:
        assert stored["forecast_reference_time"] == fit.scans["time"][-1]


def test_other_readers_open_the_file(mapped_fit, tmp_path):
    path = tmp_path / "out.nc"
    mapped_fit.write_forecast(path, 3, 2)
    expected = mapped_fit.forecast(3, 2)["reflectivity"]
    np.testing.assert_array_equal(xr.load_dataset(path, engine="h5netcdf")["reflectivity"], expected)
    with netCDF4.Dataset(path) as file:
        assert file["reflectivity"].filters()["zlib"]
        np.testing.assert_array_equal(file["reflectivity"][:].filled(np.nan), expected)
    with rasterio.open(f"netcdf:{path}:reflectivity") as raster:
        to_metres = pyproj.Transformer.from_crs(raster.crs, 3067, always_xy=True).transform
        corner_km = np.array([expected["x"][0], expected["y"][0]])
        assert to_metres(*raster.xy(0, 0)) == pytest.approx(1000 * corner_km, abs=1)
        third_band = raster.read(3, masked=True) * raster.scales[2]
        np.testing.assert_array_equal(third_band.filled(np.nan), expected[0, 2])


def test_products_alone_are_those_of_the_members(quick_fit, tmp_path):
    products = Products(thresholds=(25.0,), quantiles=(0.5,))
    quick_fit.write_forecast(tmp_path / "out.nc", 2, 6, products=products)
    stored = xr.load_dataset(tmp_path / "out.nc")
    xr.testing.assert_allclose(stored, make_products(quick_fit.forecast(2, 6), products))
    assert "member" not in stored.dims
    assert [path.name for path in tmp_path.iterdir()] == ["out.nc"]


def test_memory_does_not_grow_with_the_members(quick_fit, tmp_path):
    def peak(members):
        tracemalloc.start()
        quick_fit.write_forecast(tmp_path / "out.nc", 4, members, workers=1)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    peak(1)
    added_bytes = (96 - 24) * 4 * 64 * 64
    assert peak(96) - peak(24) < added_bytes / 2


def test_a_failure_part_way_leaves_the_earlier_file(quick_fit, tmp_path):
    def fail(stage, done, total):
        if done == 3:
            raise KeyboardInterrupt

    (tmp_path / "out.nc").write_text("earlier")
    with pytest.raises(KeyboardInterrupt):
        quick_fit.write_forecast(tmp_path / "out.nc", 2, 4, progress=fail)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_progress_counts_every_field(quick_fit):
    calls = []
    quick_fit.forecast(3, 4, workers=2, progress=lambda *call: calls.append(call))
    assert calls == [("Simulating", done, 12) for done in range(13)]


def test_an_ensemble_larger_than_memory_is_pointed_to_streaming():
    frame = xr.Dataset(
        coords={"member": range(10_000), "time": range(700), "y": range(4000), "x": range(4000)}
    )
    with pytest.raises(InputError, match="write_forecast"):
        MemoryStore(frame.assign_coords(past_time=range(6)))


def test_files_that_are_no_nowcast_of_ours_are_named(quick_fit, storm, tmp_path):
    quick_fit.write_forecast(tmp_path / "newer.nc", 1, 1)
    (tmp_path / "cut.nc").write_bytes((tmp_path / "newer.nc").read_bytes()[:5000])
    with netCDF4.Dataset(tmp_path / "newer.nc", "a") as file:
        file.format_version = 3
    quick_fit.save(tmp_path / "fit.nc")
    storm.to_netcdf(tmp_path / "scans.nc")
    causes = {
        "newer.nc": "format 3 is newer",
        "cut.nc": "cannot be read",
        "fit.nc": "not a nowcast",
        "scans.nc": "not a nowcast",
        "absent.nc": "no such file",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=f"{name}: .*{cause}"):
            open_nowcast(tmp_path / name)
