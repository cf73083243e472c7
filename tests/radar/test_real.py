import csv

import numpy as np
import pyproj
import pytest

PRODUCTS = {
    "formats": [
        "opera-odim-dbzh",
        "opera-odim-rate",
        "knmi-hdf5",
        "bom-netcdf",
        "fmi-pgm",
        "fmi-geotiff",
        "mrms-grib2",
    ],
    "radolan": ["ry", "raa01-rw", "raa01-rx", "raa01-wx", "DE1200_RV"],
}


def expected(folder):
    with (folder / "expected.csv").open() as table:
        return list(csv.DictReader(table))


@pytest.mark.parametrize("folder", PRODUCTS)
def test_every_expected_row_is_tried(real_radar, folder):
    assert len(expected(real_radar / folder)) == len(PRODUCTS[folder])


@pytest.mark.parametrize(("folder", "product"), [(key, one) for key in PRODUCTS for one in PRODUCTS[key]])
def test_the_first_scan_of_each_product_is_as_expected(real_radar, opened, lonlat_of, folder, product):
    (row,) = (row for row in expected(real_radar / folder) if row["file"].startswith(product))
    scans, said = opened(real_radar / folder / row["file"].split("/")[0], at=row["time_utc"])
    assert "passed over 24 forecasts" in said if product == "DE1200_RV" else not said
    (dbz,) = scans.values
    assert scans.time[0] == np.datetime64(row["time_utc"])
    assert dbz.shape == (int(row["rows"]), int(row["columns"]))
    assert np.isnan(dbz).sum() == int(row["missing_pixels"])
    assert np.nanmax(dbz) == pytest.approx(float(row["max_dbz"]), abs=0.01)
    rows, columns = np.nonzero(dbz > 30)
    assert len(rows) == int(row["pixels_over_30dbz"])
    if folder == "radolan":
        # This table has the mean longitude and latitude, to a hundredth of a degree, and none for RV.
        if product != "DE1200_RV":
            place = [float(row[f"centroid_over_30dbz_{axis}"]) for axis in ("lon", "lat")]
            assert lonlat_of(scans)[:, rows, columns].mean(axis=1) == pytest.approx(place, abs=0.005)
        return

    crs = pyproj.CRS.from_cf(scans.crs.attrs)
    to_grid = pyproj.Transformer.from_crs(crs.geodetic_crs, crs, always_xy=True)
    centroid = to_grid.transform(float(row["centroid_over_30dbz_lon"]), float(row["centroid_over_30dbz_lat"]))
    for axis, position, indices in zip((scans.x, scans.y), centroid, (columns, rows), strict=True):
        first, second = axis.values[:2] * (1000 if axis.units == "km" else 1)
        assert (position - first) / (second - first) == pytest.approx(indices.mean(), abs=0.3)
