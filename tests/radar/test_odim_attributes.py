"""ODIM's attributes in unusual places of an HDF5 file, and as the items of a GeoTIFF."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bayes_stcar.radar import open_radar

WHAT = "dataset1/data1/what"
NOON = {"date": "20240601", "time": "120000"}
BYTES = {"gain": 0.5, "offset": -32, "nodata": 255, "undetect": 0}
LEVELS = ["/", "what", "how", "dataset1", "dataset1/data1", "dataset1/data1/data"]


def joined(path, attrs):
    return {f"{path}_{name}": value for name, value in attrs.items()}


def assert_first_scan(found, scans):
    assert_allclose(found, scans[:1], atol=1e-4)
    assert_array_equal(found.time, scans.time[:1])


@pytest.mark.parametrize("level", LEVELS)
def test_every_attribute_on_one_group(tmp_path, write_hdf5, odim, scans, level):
    attrs = odim.pop("what") | odim.pop("where") | odim.pop(WHAT)
    with h5py.File(path := write_hdf5(tmp_path / "a", odim), "a") as root:
        (root[level] if level in root else root.create_group(level)).attrs.update(attrs)
    assert_first_scan(found := open_radar(path), scans)
    assert_allclose(found.x, scans.x, atol=0.1, rtol=0)


def test_the_product_may_name_the_quantity_and_nodata_may_not_fit_a_byte(tmp_path, write_hdf5, odim, scans):
    del odim[WHAT]
    odim["what"] |= BYTES | {"product": "DBZH", "nodata": -1.0}
    assert_first_scan(open_radar(write_hdf5(tmp_path / "a", odim)), scans)


def test_a_tiff_that_gdal_made_of_an_odim_file(tmp_path, write_hdf5, opened, odim, packed, scans):
    shutil = pytest.importorskip("rasterio.shutil")
    odim["dataset1/data1/quality1/what"] = {"quantity": "QIND", "gain": 0.01}
    odim["dataset2/data1/what"], odim["dataset2/data1/data"] = {"quantity": "QIND"}, packed
    path = write_hdf5(tmp_path / "a.h5", odim)
    shutil.copy(f'HDF5:"{path}"://dataset1/data1/data', tmp_path / "a.tif", driver="GTiff")
    found, said = opened(tmp_path / "a.tif")
    assert_first_scan(found, scans)
    assert_allclose([found.x[0], found.y[0]], [scans.x[0], scans.y[0]], atol=0.1, rtol=0)
    assert "`variable='DBZH'` confirms it" in said
    assert not opened(tmp_path / "a.tif", variable="DBZH")[1]


@pytest.mark.parametrize(
    "group", ["dataset1/data2", "dataset2/data1", "dataset1/quality1", "dataset1/data1/quality1"]
)
def test_a_tiff_of_a_quality_image_is_not_read_in_silence(tmp_path, write_hdf5, opened, odim, packed, group):
    shutil = pytest.importorskip("rasterio.shutil")
    plain = write_hdf5(tmp_path / "plain.h5", odim)
    shutil.copy(f'HDF5:"{plain}"://dataset1/data1/data', tmp_path / "plain.tif", driver="GTiff")
    assert not opened(tmp_path / "plain.tif")[1]
    odim[f"{group}/what"], odim[f"{group}/data"] = {"quantity": "QIND"}, np.full_like(packed, 100)
    path = write_hdf5(tmp_path / "a.h5", odim)
    shutil.copy(f'HDF5:"{path}"://{group}/data', tmp_path / "a.tif", driver="GTiff")
    assert "other ODIM images, such as quality" in opened(tmp_path / "a.tif")[1]


@pytest.mark.parametrize("path", ["", "what", "dataset1", "dataset1_what", "/dataset12/data10/what/"])
def test_items_with_any_path(write_tiff, packed, scans, path):
    assert_first_scan(
        open_radar(write_tiff(packed, tags=joined(path, NOON | BYTES | {"quantity": "DBZH"}))), scans
    )


@pytest.mark.parametrize("shared", [{}, {"quantity": "DBZH"}, {"units": "dBZ"}], ids=str)
def test_the_best_band_by_its_name(write_tiff, dbz, scans, shared):
    values = np.select([np.isnan(dbz), dbz == 0], [-9999000, np.nan], dbz)
    bands, names = [np.ones_like(values), values + 3, values], ("quality1", "TH", "DBZH")
    path = write_tiff(bands, tags=NOON | shared | {"undetect": "nan"}, descriptions=names, nodata=-9999000)
    assert_first_scan(open_radar(path), scans)
    assert open_radar(path, variable="th").max() == scans[0].max() + 3


@pytest.mark.parametrize("path", ["", "dataset1_what"])
@pytest.mark.parametrize("start", ["114500", "114501"])
def test_the_period_of_a_depth(write_tiff, dbz, scans, as_rate, path, start):
    period = {"startdate": "20240601", "starttime": start, "enddate": "20240601", "endtime": "120000"}
    tiff = write_tiff(as_rate(dbz) / 4, tags=joined(path, period), descriptions=["ACRR"])
    assert_first_scan(open_radar(tiff), scans)


def test_one_band_with_the_items_of_several_images(write_tiff, opened, dbz, scans, as_rate):
    tags = joined("what", NOON) | joined("dataset1_data1_what", {"quantity": "DBZH"})
    tags |= joined("dataset2_data1_what", {"quantity": "RATE", "gain": 0.1})
    path = write_tiff(as_rate(dbz) * 10, tags=tags)
    assert "`variable='dataset2/data1'`" in opened(path, gain=0.001)[1]
    for variable in ("RATE", "dataset2/data1"):
        assert_first_scan(open_radar(path, variable=variable), scans)
    assert_first_scan(open_radar(write_tiff(as_rate(dbz) * 10, tags=tags, descriptions=["RATE"])), scans)


def test_a_band_that_was_converted_to_rain_is_not_unpacked(write_tiff, dbz, scans, as_rate):
    tags = NOON | joined("dataset1_data1_what", {"quantity": "DBZH", "gain": 0.5, "offset": -32})
    assert_first_scan(open_radar(write_tiff(as_rate(dbz), tags=tags, descriptions=["RATE"])), scans)


def test_a_band_for_each_height(write_tiff, dbz, scans):
    tags = NOON | {"what_product": "CAPPI", "what_quantity": "DBZH"}
    tags |= {"dataset1_what_prodpar": 1000, "dataset2_what_prodpar": 3000}
    assert_first_scan(open_radar(write_tiff([dbz / 2, dbz], tags=tags), height=3), scans)


@pytest.mark.parametrize(
    "tags",
    [
        NOON | {"how_simulated": "True"},
        NOON | {"startdate": "20240601", "starttime": "123000", "enddate": "20240601", "endtime": "123500"},
        {"Timestamp": "202406011200", "ForecastTimestamp": "202406011230"},
    ],
)
def test_a_forecast_is_not_a_scan(write_tiff, refusal, dbz, tags):
    assert "forecast" in refusal(open_radar, write_tiff(dbz, tags=tags, descriptions=["DBZH"]))


def test_items_of_the_same_names_in_another_convention(write_tiff, dbz, scans):
    tags = {"date": "1 June", "time": "2024-06-01T12:00:00Z", "object": "scan", "units": "dBZ"}
    assert_first_scan(open_radar(write_tiff(dbz, tags=tags)), scans)
