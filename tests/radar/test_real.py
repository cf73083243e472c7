import csv

import numpy as np
import pyproj
import pytest

from bayes_stcar.radar import open_radar

FOLDERS = [
    "opera-odim-dbzh",
    "opera-odim-rate",
    "knmi-hdf5",
    "bom-netcdf",
    "fmi-pgm",
    "fmi-geotiff",
    "mrms-grib2",
]


@pytest.mark.parametrize("folder", FOLDERS)
def test_the_first_scan_of_each_product_is_as_expected(real_radar, folder):
    with (real_radar / "formats" / "expected.csv").open() as table:
        (row,) = (row for row in csv.DictReader(table) if row["file"].startswith(folder))
    scans = open_radar(real_radar / "formats" / folder, at=row["time_utc"])
    (dbz,) = scans.values
    assert scans.time[0] == np.datetime64(row["time_utc"])
    assert dbz.shape == (int(row["rows"]), int(row["columns"]))
    assert np.isnan(dbz).sum() == int(row["missing_pixels"])
    assert np.nanmax(dbz) == pytest.approx(float(row["max_dbz"]), abs=0.01)
    rows, columns = np.nonzero(dbz > 30)
    assert len(rows) == int(row["pixels_over_30dbz"])

    crs = pyproj.CRS.from_cf(scans.crs.attrs)
    to_grid = pyproj.Transformer.from_crs(crs.geodetic_crs, crs, always_xy=True)
    centroid = to_grid.transform(float(row["centroid_over_30dbz_lon"]), float(row["centroid_over_30dbz_lat"]))
    for axis, position, indices in zip((scans.x, scans.y), centroid, (columns, rows), strict=True):
        first, second = axis.values[:2] * (1000 if axis.units == "km" else 1)
        assert (position - first) / (second - first) == pytest.approx(indices.mean(), abs=0.3)
