"""ESRI ASCII grids, as different programs write them."""

import gzip
import io
import shutil

import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bayes_stcar.formats import readers
from bayes_stcar.radar import open_radar

HEADER = "ncols 16\nnrows 12\nxllcorner 400000\nyllcorner 6988000\ncellsize 1000\nNODATA_value -1\n"
NAME = "r_20240601-1200"


def grid_text(dbz, header=HEADER, nodata=-1):
    np.savetxt(text := io.StringIO(), np.nan_to_num(dbz, nan=nodata), "%g")
    return header + text.getvalue()


def prj(code):
    return pyproj.CRS(code).to_wkt("WKT1_ESRI")


def first_pixel(code):
    return pyproj.Proj(code)(400_500, 6_999_500, inverse=True)


@pytest.mark.parametrize(
    "change",
    [
        str.upper,
        lambda text: "\ufeff" + text.replace("\n", " \r\n") + "\x1a",
        lambda text: text.replace("\n", "\r").replace(" ", "\t"),
        lambda text: text.replace(".", ",").replace("cellsize 1000", "cellsize 1000,0"),
        lambda text: text.replace("corner 400000", "center 400500").replace(
            "corner 6988000", "centre 6988500"
        ),
        lambda text: text.replace("ncols 16\nnrows 12", "nrows 12\nncols 16"),
        lambda text: text.replace("NODATA_value -1\n", "").replace("-1", "-9999"),
        lambda text: HEADER + text.removeprefix(HEADER).replace(" ", "\n"),
        *(
            lambda text, mark=mark: text.replace("-1", mark)
            for mark in ("nan", "null", "*", "-1.7976931348623e+308")
        ),
    ],
)
def test_ways_of_writing(tmp_path, scans, dbz, change):
    (path := tmp_path / NAME).write_bytes(change(grid_text(dbz)).encode())
    found = open_radar(path, units="dBZ", projection="EPSG:3067")
    assert_array_equal(found, scans[:1])
    assert (found.x[0], found.y[0], found.time[0]) == (400_500, 6_999_500, scans.time[0])


def test_a_grid_that_gdal_wrote_with_oblong_pixels(tmp_path, write_tiff, dbz, lonlat_of):
    copy = pytest.importorskip("rasterio.shutil").copy
    copy(write_tiff(np.nan_to_num(dbz, nan=99), nodata=99), tmp_path / f"{NAME}.asc", driver="AAIGrid")
    found = open_radar(tmp_path / f"{NAME}.asc", units="dBZ")
    assert_array_equal(found[0], dbz)
    assert_allclose(lonlat_of(found)[:, 0, 0], pyproj.Proj(3067)(400_500, 6_999_000, inverse=True))


@pytest.mark.parametrize("archive", [None, "zip", "gztar"])
def test_compressed_grids_with_a_prj_beside_each(tmp_path, opened, scans, lonlat_of, archive):
    (folder := tmp_path / "in").mkdir()
    for minute, scan in zip((0, 5, 10, 15), scans.values, strict=True):
        (folder / f"2024060112{minute:02}.asc.gz").write_bytes(gzip.compress(grid_text(scan).encode()))
        (folder / f"2024060112{minute:02}.prj").write_text(prj(32635))
    (tmp_path / "202406011215.prj").write_text(prj(32601))
    if archive:
        folder = shutil.make_archive(tmp_path.with_name(tmp_path.name + "a"), archive, tmp_path)
    found, said = opened(folder, units="dBZ")
    assert_array_equal(found, scans)
    assert_allclose(lonlat_of(found)[:, 0, 0], first_pixel(32635))
    assert not said


def test_a_prj_of_keywords_that_comes_later(tmp_path, monkeypatch, opened, refusal, dbz, lonlat_of):
    pytest.importorskip("rasterio")
    monkeypatch.setattr(readers, "_SETTLED_SECONDS", -1)
    (path := tmp_path / f"{NAME}.asc").write_text(grid_text(dbz))
    found, said = opened(path, units="dBZ")
    assert found.x[0] == 400_500
    assert "taken as metres" in said
    path.with_suffix(".prj").write_text("Projection UTM\nZone 33\nDatum WGS84\nUnits METERS\nParameters\n")
    assert_allclose(lonlat_of(open_radar(path, units="dBZ"))[:, 0, 0], first_pixel(32633))
    path.with_suffix(".prj").write_text("Projection NONE\n")
    assert "in its .prj" in refusal(open_radar, path, units="dbz")


def test_a_grid_in_degrees_needs_its_projection(tmp_path, refusal, dbz):
    header = "ncols 16\nnrows 12\nxllcenter 10\nyllcenter 50\ncellsize 0.01\n"
    (path := tmp_path / f"{NAME}.asc").write_text(grid_text(dbz, header, -9999))
    assert "`projection`" in refusal(open_radar, path, units="dBZ")
    path.with_suffix(".PRJ").write_text(prj(4326))
    found = open_radar(path, units="dBZ")
    assert_allclose([found.x[0], found.y[-1]], [10, 50])


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text[:30],
        lambda text: text[:-9],
        lambda text: text + "0",
        lambda text: text.replace(" 0 ", " x "),
    ],
)
def test_a_damaged_grid_is_refused(tmp_path, refusal, dbz, change):
    (path := tmp_path / NAME).write_text(change(grid_text(dbz)))
    assert "truncated or damaged" in refusal(open_radar, path, units="dBZ", projection=3067)
