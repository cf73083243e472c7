"""Products as cloud-optimised GeoTIFF. Placing is tested in tests/ensemble/test_placing.py."""

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr

import bayes_stcar
from bayes_stcar.cli import main
from bayes_stcar.datasets import simulated_storm
from bayes_stcar.products import Products, make_products, product_file, strips, write_products


def mapped(scans, crs="EPSG:32635"):
    return scans.assign_coords(crs=((), 0, pyproj.CRS(crs).to_cf())).assign_attrs(grid_mapping="crs")


@pytest.fixture(scope="module")
def nowcast(storm):
    nowcast = bayes_stcar.fit(mapped(storm), method="mle", seed=1).forecast(3, 4)
    nowcast["reflectivity"][:, 1:, :5, :9] = np.nan
    return nowcast


def test_each_band_is_named_and_holds_its_map(nowcast, tmp_path, monkeypatch):
    monkeypatch.setattr(strips, "STRIP_VALUES", 4 * 64 * 13)
    asked = Products(
        quantity="accumulation",
        window_minutes=10,
        thresholds=(0.5, 1),
        quantiles=(0.9,),
        arrival=(1,),
        members=True,
    )
    write_products(nowcast, tmp_path / "rain.tif", asked)
    expected = make_products(nowcast, asked)
    assert [path.name for path in tmp_path.iterdir()] == ["rain.tif"]
    with rasterio.open(tmp_path / "rain.tif") as image:
        maps = np.concatenate([field.values.reshape(-1, 64, 64) for field in expected.values()])
        np.testing.assert_array_equal(image.read(), maps)
        assert np.isnan(maps).any()
        assert np.isnan(image.nodata)
        assert len(set(image.descriptions)) == image.count
        assert image.tags()["forecast_reference_time"] == "2024-06-01T12:55:00Z"
        at = image.descriptions.index("exceedance_probability above 1 mm in 10 min 2024-06-01T13:05:00Z")
        np.testing.assert_array_equal(image.read(at + 1), expected.exceedance_probability.sel(threshold=1)[0])
        wanted = {"valid_time": "2024-06-01T13:05:00Z", "lead_minutes": "10", "threshold": "1"}
        assert wanted.items() <= image.tags(at + 1).items()
        units = {image.tags(band)["variable"]: image.units[band - 1] for band in image.indexes}
        assert units == {name: field.attrs.get("units", "1") for name, field in expected.items()}


def test_a_large_grid_is_tiled_and_has_overviews(tmp_path):
    write_products(
        mapped(simulated_storm(size=(40, 600), scans=1)), tmp_path / "wide.tif", Products(mean=True)
    )
    with rasterio.open(tmp_path / "wide.tif") as image:
        assert image.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert image.overviews(1)[:2] == [2, 4]


def test_nowcast_writes_products_as_geotiff_and_no_command_takes_them_for_input(storm, tmp_path, refusal):
    mapped(storm).to_netcdf(scans := tmp_path / "scans.nc")
    line = f"nowcast {scans} --model cotrec --steps 2 --members 1 --mean -o {tmp_path}/mean.tif"
    assert main(line.split()) == 0
    with rasterio.open(tmp_path / "mean.tif") as image:
        expected = bayes_stcar.fit(scans, model="cotrec").forecast(2, 1).reflectivity[0]
        np.testing.assert_array_equal(image.read([1, 2]), expected)
    assert "it is a file of products" in refusal(bayes_stcar.open_radar, tmp_path / "mean.tif")
    assert "but a GeoTIFF" in refusal(bayes_stcar.open_nowcast, tmp_path / "mean.tif")


def test_a_grid_that_cannot_be_placed_is_refused(nowcast, tmp_path, refusal):
    for cause, source in {
        "no map projection": nowcast.drop_vars("crs"),
        "not evenly spaced": nowcast.isel(x=[0, 1, 2, 9]),
        "single row": nowcast.isel(y=[3]),
    }.items():
        assert cause in refusal(write_products, source, tmp_path / "out.tif")
    assert not list(tmp_path.iterdir())


def test_a_failure_leaves_the_earlier_file(nowcast, tmp_path, monkeypatch, refusal):
    def full_at_the_second_time(members, products):
        if members.time[0] > nowcast.time[0]:
            raise OSError(28, "No space left on device")
        return statistics(members, products)

    statistics = product_file._statistics
    monkeypatch.setattr(product_file, "_statistics", full_at_the_second_time)
    (earlier := tmp_path / "out.tif").write_text("earlier")
    assert "No space left" in refusal(write_products, nowcast, earlier)
    assert (list(tmp_path.iterdir()), earlier.read_text()) == ([earlier], "earlier")


@pytest.mark.parametrize("share", [0.3, 0.9, 0.95, 0.99])
def test_a_file_that_is_cut_short_as_it_closes_is_not_published(tmp_path, refusal, share):
    resource = pytest.importorskip("resource")
    scans = mapped(simulated_storm(size=300, scans=2))
    write_products(scans, path := tmp_path / "out.tif", Products(mean=True))
    whole, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(share * len(whole)), limits[1]))
    try:
        message = refusal(write_products, scans, path, Products(mean=True))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "the disk may be full" in message
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], whole)


def test_the_bureaus_radar_is_where_its_file_says(real_radar, tmp_path):
    folder, path = real_radar / "formats" / "bom-netcdf", tmp_path / "rain.tif"
    line = f"nowcast {folder} --model cotrec --steps 1 --members 1 --quantity accumulation --mean -o {path}"
    assert main(line.split()) == 0
    with xr.open_dataset(min(folder.glob("*.nc"))) as source, rasterio.open(path) as image:
        [mapping] = [one.attrs for one in source.variables.values() if "grid_mapping_name" in one.attrs]
        to_grid = pyproj.Transformer.from_crs(4326, image.crs.to_wkt(), always_xy=True).transform
        radar = to_grid(mapping["longitude_of_central_meridian"], mapping["latitude_of_projection_origin"])
        assert radar == pytest.approx((0, 0), abs=1)
        assert image.xy(0, 0) == pytest.approx((1000 * float(source.x.min()), 1000 * float(source.y.max())))
