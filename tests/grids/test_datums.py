"""Longitudes and latitudes are WGS 84 on every grid, and x and y on a national grid mean the same to all."""

import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose

from bayes_stcar import open_radar
from bayes_stcar.grids import projection
from bayes_stcar.grids.corners import grid_from_corners
from bayes_stcar.grids.georeference import georeferenced
from bayes_stcar.grids.geotiff_place import geotiff_place
from bayes_stcar.grids.grid import grid_of
from bayes_stcar.plot.mapping.map_frame import MapFrame
from bayes_stcar.products import Place, place_series, point_series, read_places

SWISS = (
    "+proj=somerc +lat_0=46.95240555555556 +lon_0=7.439583333333333 +x_0=2600000 +y_0=1200000 +ellps=bessel"
)
SHIFTED_SWISS = f"{SWISS} +towgs84=674.374,15.056,405.346,0,0,0,0"
BRITISH = {
    "grid_mapping_name": "transverse_mercator",
    "latitude_of_projection_origin": 49.0,
    "longitude_of_central_meridian": -2.0,
    "scale_factor_at_central_meridian": 0.9996012717,
    "false_easting": 400e3,
    "false_northing": -100e3,
}
AIRY = {"semi_major_axis": 6377563.396, "semi_minor_axis": 6356256.909}
OSGB_SHIFT = [446.448, -125.157, 542.06, 0.15, 0.247, 0.842, -20.489]
NATIONAL = {
    "EPSG:2056": (2600e3, 1200e3),
    "EPSG:21781": (700e3, 100e3),
    SHIFTED_SWISS: (2600e3, 1200e3),
    "EPSG:27700": (530e3, 180e3),
    "EPSG:28992": (155e3, 463e3),
    "EPSG:31370": (150e3, 170e3),
    "EPSG:31467": (3500e3, 5600e3),
    "EPSG:27572": (600e3, 2400e3),
    "EPSG:2100": (470e3, 4200e3),
}


def field(x, y, **mapping):
    """Pixels of 50 m, of which only the one at x and y has an echo."""
    steps, values = 50.0 * np.arange(-10, 11), np.zeros((21, 21))
    values[10, 10] = 40
    coords = {"x": ("x", x + steps, {"units": "m"}), "y": ("y", y - steps, {"units": "m"})}
    data = xr.Dataset({"dbz": (("y", "x"), values, {"units": "dBZ"})}, coords, {"time": "2024-06-01T12:00"})
    return data.assign(crs=((), 0, mapping)) if mapping else data


def by_proj(crs, x, y):
    return pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(x, y)


@pytest.mark.parametrize("crs", NATIONAL)
def test_places_points_boxes_and_maps_agree_on_a_national_grid(crs):
    (x, y), (lon, lat) = NATIONAL[crs], by_proj(crs, *NATIONAL[crs])
    scans = open_radar(field(x, y), projection=crs)
    on_grid = read_places({"type": "Point", "coordinates": [x, y], "crs": crs})
    assert place_series(scans, [*on_grid, Place("GPS", shapely.Point(lon, lat))]).values.tolist() == [
        [[40, 40]]
    ]
    assert point_series(scans, lon, lat, lonlat=True).item() == 40
    box = open_radar(field(x, y), projection=crs, bbox=(lon - 2e-3, lat - 2e-3, lon + 2e-3, lat + 2e-3))
    assert (box.x.mean(), box.y.mean()) == (x, y)
    west, south, east, north = MapFrame.of(scans).lonlat_bounds
    assert_allclose([(west + east) / 2, (south + north) / 2], (lon, lat), atol=1e-5, rtol=0)


@pytest.mark.parametrize("crs", NATIONAL)
def test_outputs_keep_the_datum(crs):
    pytest.importorskip("rasterio")
    scans, (x, y) = open_radar(field(*NATIONAL[crs]), projection=crs), NATIONAL[crs]
    for wkt in georeferenced(scans.to_dataset()).crs.attrs["crs_wkt"], geotiff_place(scans)["crs"].to_wkt():
        assert_allclose(by_proj(wkt, x, y), by_proj(crs, x, y), atol=3e-5, rtol=0)


@pytest.mark.parametrize(
    "datum",
    [
        AIRY | {"towgs84": OSGB_SHIFT},
        AIRY | {"horizontal_datum_name": "Ordnance Survey of Great Britain 1936"},
        {"horizontal_datum_name": "OSGB_1936"},
    ],
)
def test_cf_attributes_give_the_datum_without_wkt(datum):
    expected = by_proj(27700, 530e3, 180e3)
    crs = grid_of(open_radar(field(530e3, 180e3, **BRITISH, **datum))).crs
    assert_allclose(projection.to_lonlat(crs, 530e3, 180e3), expected, atol=1e-5, rtol=0)
    degrees = projection.from_cf({"grid_mapping_name": "latitude_longitude", **datum}, 1)[0]
    assert_allclose(projection.to_lonlat(degrees, -1, 52), by_proj(4277, -1, 52), atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    "text",
    [
        SWISS,
        f"{SWISS} +nadgrids=absent.gsb",
        "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=10 +R=6370040",
        "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=10 +R=6370040 +towgs84=0,0,0",
        "+proj=stere +lat_0=90 +lat_ts=60 +a=6378137 +b=6356752",
        "EPSG:3035",
        "EPSG:3857",
    ],
)
def test_a_sphere_or_an_unknown_datum_has_no_shift(text):
    x, y = pyproj.Proj(text.partition(" +nadgrids")[0].partition(" +towgs84")[0])(8, 47)
    assert_allclose(projection.from_lonlat(projection.from_text(text)[0], 8, 47), (x, y), atol=1e-3, rtol=0)
    place = read_places({"type": "Point", "coordinates": [x, y], "crs": text})[0]
    assert place.geometry.distance(shapely.Point(8, 47)) < 1e-8


def test_the_shift_goes_on_past_the_datums_country():
    crs, x = projection.from_text("EPSG:27700")[0], np.arange(-400e3, 1300e3, 1e3)
    lon, lat = projection.to_lonlat(crs, x, np.full_like(x, 100e3))
    assert np.abs(np.diff(lat, 2)).max() * 111e3 < 10
    assert_allclose(projection.from_lonlat(crs, lon, lat)[0], x, atol=10, rtol=0)


def test_two_grids_are_shifted_unless_one_only_leaves_the_datum_out():
    named, bare, european = (projection.from_text(text)[0] for text in ("EPSG:2056", SWISS, "EPSG:3035"))
    point = 2600e3, 1200e3
    assert_allclose(projection.reprojected(named, bare, *point), point, atol=0.01, rtol=0)
    expected = pyproj.Transformer.from_crs(2056, 3035, always_xy=True).transform(*point)
    assert_allclose(projection.reprojected(named, european, *point), expected, atol=1, rtol=0)
    first, second = (grid_of(open_radar(field(*point), projection=text)) for text in ("EPSG:2056", SWISS))
    assert first.same_projection(second)


@pytest.mark.parametrize("datum", ["EPSG:4326", "EPSG:4150"])
def test_corners_may_be_in_wgs84_or_on_the_grids_own_datum(datum):
    degrees = pyproj.Transformer.from_crs(2056, datum, always_xy=True).transform
    corners = {"ll": np.round(degrees(2255e3, 840e3), 4), "ur": np.round(degrees(2965e3, 1480e3), 4)}
    grid = grid_from_corners((640, 710), corners, (1000, 1000), SHIFTED_SWISS)
    assert_allclose((grid.x[0], grid.y[0]), (2255.5e3, 1479.5e3), atol=10, rtol=0)
