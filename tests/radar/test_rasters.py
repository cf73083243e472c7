"""PGM, GeoTIFF and GRIB2."""

import gzip

import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bayes_stcar.grids.grid import pixel_km
from bayes_stcar.radar import open_radar

PGM_HEADER = """P5
# obstime 202406011200
# param CorrectedReflectivity
# projection radar {
# type stereographic
# centrallongitude 25
# centrallatitude 90
# truelatitude 60
# bottomleft 24.0 60.0
# topright 24.3 60.2
# }
16 12
255
"""
FMI_ITEMS = """<GDALMetadata>
<Item name="Observation time" format="YYYYMMDDhhmm">202406011200</Item>
<Item name="Quantity" unit="dBZ">Corrected reflectivity</Item>
<Item name="Gain">0.5</Item><Item name="Offset">-32</Item>
<Item name="Nodata">255</Item><Item name="Undetect">0</Item>
</GDALMetadata>"""


def lonlat(scans, x, y):
    crs = pyproj.CRS.from_cf(scans.crs.attrs)
    return pyproj.Transformer.from_crs(crs, crs.source_crs, always_xy=True).transform(x, y)


@pytest.mark.parametrize(("compress", "newline"), [(bytes, "\n"), (gzip.compress, "\n"), (bytes, "\r\n")])
def test_pgm(tmp_path, packed, scans, compress, newline):
    packed[0, 0] = ord("#")  # Pixels may look like header text.
    scans[0, 0, 0] = 0
    (path := tmp_path / "a").write_bytes(
        compress(PGM_HEADER.replace("\n", newline).encode() + packed.tobytes())
    )
    found = open_radar(path)
    assert_array_equal(found, scans[:1])
    assert_array_equal(found.time, scans.time[:1])
    x, y = found.x.values, found.y.values
    assert_allclose(lonlat(found, 1.5 * x[0] - x[1] / 2, 1.5 * y[-1] - y[-2] / 2), (24, 60))
    assert_array_equal(open_radar(path, bbox=(x[2], y[8], x[9], y[3]))[0], scans[0, 3:9, 2:10])


def test_pgm_of_another_quantity_is_refused(tmp_path, packed, refusal):
    header = PGM_HEADER.replace("CorrectedReflectivity", "EchoTop")
    (path := tmp_path / "a").write_bytes(header.encode() + packed.tobytes())
    assert "EchoTop" in refusal(open_radar, path)


def test_geotiff_with_nested_fmi_items(write_tiff, packed, scans):
    found = open_radar(write_tiff(packed, tags={"GDAL_METADATA": FMI_ITEMS}, nodata=0))
    assert_array_equal(found, scans[:1])
    assert_array_equal(found.time, scans.time[:1])
    assert (found.x[0], found.y[0]) == (400_500, 6_999_000)


def test_geotiff_with_fmi_items_as_fmi_writes_them(write_tiff, packed, scans):
    path = write_tiff(packed, tags={"room": "x" * 400})
    content = path.read_bytes()
    start, end = content.index(b"<GDALMetadata>"), content.index(b"</GDALMetadata>") + 15
    path.write_bytes(content[:start] + FMI_ITEMS.encode().ljust(end - start) + content[end:])
    assert_array_equal(open_radar(path), scans[:1])


def test_geotiff_with_gdal_scaling_south_up_and_a_time_in_its_name(write_tiff, packed, scans):
    settings = {"scales": [0.5], "offsets": [-32], "units": ["dBZ"], "nodata": 255}
    path = write_tiff(packed[::-1], "r_20240601T1200.tif", transform=(1e3, 0, 4e5, 0, 2e3, 7e6), **settings)
    found = open_radar(path)
    assert_array_equal(found, scans[:1])
    assert_array_equal(found.time, scans.time[:1])


def test_geotiff_bands_as_times(write_tiff, scans):
    stamps = np.datetime_as_string(scans.time.values, "s").tolist()
    found = open_radar(write_tiff(scans.values, descriptions=stamps), units="dBZ")
    assert_array_equal(found, scans)
    assert_array_equal(found.time, scans.time)


def test_web_mercator_pixels_are_measured_on_the_ground(write_tiff, dbz):
    at_60_north = (1000, 0, 0, 0, -1000, 8_405_738)
    found = open_radar(write_tiff(dbz, "202406011200.tif", "EPSG:3857", at_60_north), units="dBZ")
    assert_allclose(pixel_km(found), 0.5, rtol=0.005)


def test_geotiff_refusals(write_tiff, refusal, packed):
    assert "`units`" in refusal(open_radar, write_tiff(packed, "202406011200.tif"))
    assert "scaling" in refusal(open_radar, write_tiff(packed, "202406011200.tif"), units="dBZ")
    assert "colour picture" in refusal(open_radar, write_tiff([packed] * 3), units="dBZ")
    assert "rotated" in refusal(open_radar, write_tiff(packed, transform=(9, 1, 0, 1, -9, 0)), units="dBZ")
    path = write_tiff(packed, tags={"GDAL_METADATA": FMI_ITEMS})
    path.write_bytes(path.read_bytes()[:-20])
    assert "truncated" in refusal(open_radar, path)


def test_mrms_rate_gzipped(tmp_path, message, scans, dbz, as_rate):
    (path := tmp_path / "a").write_bytes(
        gzip.compress(message(np.nan_to_num(as_rate(dbz), nan=-3), (209, 6, 1)))
    )
    found = open_radar(path)
    assert_allclose(found[0], dbz, atol=0.01)
    assert_allclose([found.x[0], found.y[0]], [-90, 40.11])
    assert_array_equal(found.time, scans.time[:1])


def test_mrms_reflectivity_tells_no_echo_from_no_coverage(tmp_path, message, scans, dbz):
    stored = np.select([np.isnan(dbz), dbz == 0], [-999, -99], dbz)
    (path := tmp_path / "a").write_bytes(message(stored, (209, 10, 0), second=39))
    found = open_radar(path)
    assert_allclose(found[0], dbz, atol=0.01)
    assert found.time[0] == scans.time[0] + np.timedelta64(39, "s")


def test_grib_messages_with_a_bitmap_south_first_among_other_parameters(tmp_path, message, scans):
    keys = {
        "jScansPositively": 1,
        "latitudeOfFirstGridPointInDegrees": 40.0,
        "latitudeOfLastGridPointInDegrees": 40.11,
    }
    parts = [b"BULLETIN 011200\r\n", message(scans.values[0] + 250, (0, 0, 0))]
    parts += [message(scans.values[n, ::-1], (0, 16, 5), dataTime=1200 + 5 * n, **keys) for n in (2, 0, 3, 1)]
    (path := tmp_path / "a").write_bytes(b"".join(parts))
    found = open_radar(path)
    assert_allclose(found, scans, atol=0.01)
    assert_array_equal(found.time, scans.time)


def test_grib_accumulation(tmp_path, message, scans, dbz, as_rate):
    keys = {"productDefinitionTemplateNumber": 8, "typeOfStatisticalProcessing": 1}
    keys |= {"dataTime": 1150, "stepUnits": "m", "stepRange": "0m-10m"}
    (path := tmp_path / "a").write_bytes(message(as_rate(dbz) / 6, (0, 1, 8), **keys))
    found = open_radar(path)
    assert_allclose(found[0], dbz, atol=0.01)
    assert_array_equal(found.time, scans.time[:1])


PROJECTED = {
    "shapeOfTheEarth": 6,
    "latitudeOfFirstGridPointInDegrees": 40.0,
    "longitudeOfFirstGridPointInDegrees": 260.0,
}


@pytest.mark.parametrize(
    ("template", "keys"),
    [
        (20, {"Dx": 3_000_000, "Dy": 3_000_000, "LaDInDegrees": 60, "orientationOfTheGridInDegrees": 255}),
        (
            30,
            {"Dx": 3_000_000, "Dy": 3_000_000, "LoVInDegrees": 262.5}
            | dict.fromkeys(("LaD", "Latin1", "Latin2"), 38_500_000),
        ),
        (10, {"Di": 2_500_000, "Dj": 2_500_000, "LaDInDegrees": 20, "orientationOfTheGridInDegrees": 0}),
        (
            1,
            {"latitudeOfLastGridPointInDegrees": 41.1, "longitudeOfLastGridPointInDegrees": 261.5}
            | {"iDirectionIncrementInDegrees": 0.1, "jDirectionIncrementInDegrees": 0.1}
            | {"latitudeOfSouthernPoleInDegrees": -40, "longitudeOfSouthernPoleInDegrees": 10},
        ),
    ],
    ids=["polar stereographic", "Lambert", "Mercator", "rotated"],
)
def test_grib_on_a_projected_grid_agrees_with_eccodes(tmp_path, message, dbz, template, keys):
    eccodes = pytest.importorskip("eccodes")
    keys = (
        {"gridDefinitionTemplateNumber": template, "Ni": 16, "Nj": 12, "jScansPositively": 1}
        | PROJECTED
        | keys
    )
    content = message(dbz[::-1], (0, 16, 5), keys)
    (path := tmp_path / "a").write_bytes(content)
    found = open_radar(path)
    handle = eccodes.codes_new_from_message(content)
    north_east = [eccodes.codes_get_array(handle, key)[-1] for key in ("longitudes", "latitudes")]
    eccodes.codes_release(handle)
    corner = lonlat(found, found.x.values[-1], found.y.values[0])
    assert_allclose(np.mod(corner, 360), np.mod(north_east, 360), atol=1e-4)
    assert_allclose(found[0], dbz, atol=0.01)


def test_grib_refusals(tmp_path, message, refusal, dbz):
    (path := tmp_path / "a").write_bytes(message(dbz, (209, 3, 28)))
    assert "209.3.28 is not known" in refusal(open_radar, path)
    path.write_bytes(message(dbz, (0, 16, 5))[:-9])
    assert "truncated" in refusal(open_radar, path)
