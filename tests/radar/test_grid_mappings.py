"""CF grid mappings against GDAL's reading, and projections where agencies put them."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from bayes_stcar import InputError
from bayes_stcar.grids import projection
from bayes_stcar.grids.grid import grid_of, pixel_km
from bayes_stcar.grids.projection import from_text
from bayes_stcar.radar import open_radar

LON, LAT = "longitude_of_projection_origin", "latitude_of_projection_origin"
MERIDIAN, PARALLEL = "longitude_of_central_meridian", "standard_parallel"
SCALE, VERTICAL = "scale_factor_at_projection_origin", "straight_vertical_longitude_from_pole"
HEIGHT = "perspective_point_height"

READ_BY_GDAL = [
    ("albers_conical_equal_area", {PARALLEL: [30.0, 50.0], MERIDIAN: 10.0, LAT: 40.0}),
    ("albers_conical_equal_area", {PARALLEL: 45.0, MERIDIAN: 10.0, LAT: 40.0}),
    ("azimuthal_equidistant", {LON: 10.0, LAT: 50.0}),
    ("geostationary", {LON: 10.0, HEIGHT: 35785831.0, "sweep_angle_axis": "x"}),
    ("geostationary", {LON: 10.0, HEIGHT: 35785831.0}),
    ("lambert_azimuthal_equal_area", {LON: 10.0, LAT: 52.0}),
    ("lambert_conformal_conic", {PARALLEL: [45.0, 50.0], MERIDIAN: 10.0, LAT: 40.0}),
    ("lambert_conformal_conic", {PARALLEL: 63.0, MERIDIAN: 15.0, LAT: 63.0}),
    ("lambert_conformal_conic", {SCALE: 0.99, MERIDIAN: 10.0, LAT: 40.0}),
    ("lambert_cylindrical_equal_area", {PARALLEL: 45.0, MERIDIAN: 10.0}),
    ("latitude_longitude", {}),
    ("mercator", {PARALLEL: 45.0, LON: 10.0}),
    ("mercator", {SCALE: 0.8, LON: 10.0}),
    ("mercator", {PARALLEL: 45.0, SCALE: 1.0, LON: 10.0}),
    ("orthographic", {LON: 10.0, LAT: 50.0}),
    ("polar_stereographic", {VERTICAL: 10.0, LAT: 90.0, PARALLEL: 60.0}),
    ("polar_stereographic", {VERTICAL: 10.0, LAT: -90.0, PARALLEL: -71.0}),
    ("polar_stereographic", {VERTICAL: 10.0, LAT: 90.0, SCALE: 0.93}),
    ("rotated_latitude_longitude", {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}),
    ("stereographic", {LON: 10.0, LAT: 50.0, SCALE: 0.99}),
    ("transverse_mercator", {MERIDIAN: 10.0, LAT: 49.0, "scale_factor_at_central_meridian": 0.99}),
]
EARTHS = [
    {},
    {"earth_radius": 6371229.0},
    {"semi_major_axis": 6370040.0},
    {"semi_major_axis": 6370040.0, "inverse_flattening": 0.0},
    {"semi_major_axis": 6377397.155, "inverse_flattening": 299.1528128},
    {"semi_major_axis": 6378169.0, "semi_minor_axis": 6356583.8},
    {"earth_radius": 6371000.0, "horizontal_datum_name": "WGS84"},
]


def mapped(name, attrs):
    x, y, units = 300e3 + 3e3 * np.arange(4), 900e3 - 3e3 * np.arange(3), "m"
    names = ("projection_x_coordinate", "projection_y_coordinate")
    if "latitude" in name:
        x, y, units = x / 1e5, y / 1e5, "degrees"
        names = ("grid_longitude", "grid_latitude") if "rotated" in name else ("longitude", "latitude")
    coords = {
        axis: (axis, values, {"units": units, "standard_name": standard, "axis": axis.upper()})
        for axis, values, standard in zip("xy", (x, y), names, strict=True)
    }
    field = ("y", "x"), np.arange(12.0).reshape(3, 4), {"units": "dBZ", "grid_mapping": "crs"}
    crs = (), 0, {"grid_mapping_name": name, **attrs}
    return xr.Dataset({"dbz": field, "crs": crs}, coords, {"time": "2024-06-01T12:00"})


def first_pixel(scans):
    """Where `bbox` takes the north-west pixel to be."""
    grid = grid_of(scans)
    return projection.to_lonlat(grid.crs, grid.x[0] * grid.scale, grid.y[0] * grid.scale)


def by_gdal(path, variable):
    rasterio = pytest.importorskip("rasterio")
    with rasterio.open(f"netcdf:{path}:{variable}") as image:
        if image.crs is None:  # GDAL gives none to longitudes and latitudes on no stated Earth.
            return image.xy(0, 0)
        crs = pyproj.CRS(image.crs.to_wkt())
        return pyproj.Transformer.from_crs(crs, crs.source_crs or crs, always_xy=True).transform(
            *image.xy(0, 0)
        )


@pytest.mark.parametrize(("name", "attrs"), READ_BY_GDAL)
def test_a_grid_mapping_is_read_as_gdal_reads_it(opened, tmp_path, name, attrs):
    origin = {} if "latitude" in name else {"false_easting": 100e3, "false_northing": -200e3}
    for earth in EARTHS[name.startswith("rotated") :]:
        mapped(name, attrs | earth | origin).to_netcdf(path := tmp_path / "a.nc")
        found, said = opened(path)
        assert_allclose(first_pixel(found), by_gdal(path, "dbz"), atol=1e-6, rtol=0, err_msg=str(earth))
        assert not said
        found.to_netcdf(again := tmp_path / "b.nc")
        assert_allclose(by_gdal(again, "reflectivity"), by_gdal(path, "dbz"), atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("name", "attrs", "proj"),
    [
        (
            "lambert_conformal_conic",
            {PARALLEL: 45.0, MERIDIAN: 10.0, LAT: 40.0},
            "lcc +lat_1=45 +lat_2=45 +lat_0=40 +lon_0=10",
        ),
        (
            "lambert_conformal_conic",
            {PARALLEL: "45, 50", LON: "10", LAT: 40},
            "lcc +lat_1=45 +lat_2=50 +lat_0=40 +lon_0=10",
        ),
        ("lambert_cylindrical_equal_area", {SCALE: 0.5, MERIDIAN: 10.0}, "cea +lat_ts=60 +lon_0=10"),
        (
            "geostationary",
            {LON: 10.0, HEIGHT: 35785831.0, "fixed_angle_axis": "y"},
            "geos +lon_0=10 +h=35785831 +sweep=x",
        ),
        (
            "oblique_mercator",
            {LON: 7.0, LAT: 46.0, "azimuth_of_central_line": 90.0},
            "somerc +lon_0=7 +lat_0=46",
        ),
        (
            "polar_stereographic",
            {LON: 10.0, LAT: 90.0, PARALLEL: 60.0},
            "stere +lat_0=90 +lat_ts=60 +lon_0=10",
        ),
        ("sinusoidal", {MERIDIAN: 10.0}, "sinu +lon_0=10"),
        ("vertical_perspective", {LON: 10.0, LAT: 50.0, HEIGHT: 3e7}, "nsper +lon_0=10 +lat_0=50 +h=3e7"),
    ],
)
def test_grid_mappings_that_gdal_drops_or_reads_in_part(name, attrs, proj):
    found = open_radar(mapped(name, attrs | {"earth_radius": 6371000.0}))
    expected = pyproj.Proj(f"+proj={proj} +R=6371000")(300e3, 900e3, inverse=True)
    assert_allclose(first_pixel(found), expected, atol=1e-6, rtol=0)


AEQD = "+proj=aeqd +lon_0=10 +lat_0=50 +R=6370997"
PLACE = pyproj.Proj(AEQD)(300e3, 900e3, inverse=True)


@pytest.fixture
def unmapped():
    data = mapped("", {}).drop_vars("crs")
    del data.dbz.attrs["grid_mapping"]
    return data


@pytest.mark.parametrize(
    "way", ["global", "field", "variable", "value", "wkt", "attributes", "Py-ART", "option"]
)
def test_where_a_projection_may_be(opened, tmp_path, unmapped, way):
    if way == "global":
        unmapped.attrs |= {"proj4string": AEQD, "geospatial_bounds_crs": "EPSG:4326", "project": "2024"}
    elif way == "field":
        unmapped.dbz.attrs["grid_mapping"] = AEQD
    elif way == "variable":
        unmapped["geographic"] = (), 0, {"projection_proj4_params": AEQD}
    elif way == "value":
        unmapped["projection"] = AEQD
    elif way == "wkt":
        unmapped.dbz.attrs["esri_pe_string"] = pyproj.CRS(AEQD).to_wkt("WKT1_ESRI")
    elif way == "attributes":
        unmapped.attrs |= {
            "grid_mapping_name": "azimuthal_equidistant",
            LON: 10,
            LAT: 50,
            "earth_radius": 6370997,
        }
    elif way == "Py-ART":
        unmapped["projection"] = (), 1, {"proj": "pyart_aeqd"}
        unmapped["origin_longitude"], unmapped["origin_latitude"] = 10.0, 50.0
    unmapped.to_netcdf(tmp_path / "a.nc")
    found, said = opened(tmp_path, projection=AEQD if way == "option" else None)
    assert_allclose(first_pixel(found), PLACE, atol=1e-6, rtol=0)
    assert not said


@pytest.mark.parametrize("axes", ["m", "radian", None])
@pytest.mark.parametrize("per_metre", [1, 0.001])
def test_nwc_saf(opened, tmp_path, dbz, as_rate, axes, per_metre):
    a, b, h = (length * per_metre for length in (6378137, 6356752.3, 35785863))
    attrs = {"gdal_projection": f"+proj=geos +a={a} +b={b} +lon_0=0.0 +h={h}"}
    attrs |= {"gdal_geotransform_table": np.float32([600e3, 3000, 0, 4500e3, 0, -3000])}
    attrs |= {"gdal_xgeo_up_left": 600e3, "gdal_xgeo_low_right": 648e3}
    attrs |= {"gdal_ygeo_up_left": 4500e3, "gdal_ygeo_low_right": 4464e3}
    data = xr.Dataset(attrs=attrs | {"nominal_product_time": "2024-06-01T12:00:00Z"})
    data["crr_intensity"] = ("ny", "nx"), as_rate(dbz), {"units": "mm/h"}
    data["crr_intensity_pal"] = ("colours", "rgb"), np.zeros((4, 3))
    x, y = 601_500 + 3e3 * np.arange(16), 4_498_500 - 3e3 * np.arange(12)
    for name, values in {"nx": x, "ny": y}.items() if axes else ():
        data[name] = name, values / (1 if axes == "m" else 35785863), {"units": axes}
    data.to_netcdf(tmp_path / "a.nc")
    found, _ = opened(tmp_path)
    assert_allclose(found[0], dbz, atol=1e-4)
    view = pyproj.Proj("+proj=geos +a=6378137 +b=6356752.3 +h=35785863")
    assert_allclose(first_pixel(found), view(x[0], y[0], inverse=True), atol=1e-6, rtol=0)
    sides = (
        view(x[7:9] * east + x[8] * (1 - east), y[5:7] * (1 - east) + y[6] * east, inverse=True)
        for east in (0, 1)
    )
    assert_allclose(
        pixel_km(found), [pyproj.Geod(ellps="WGS84").line_length(*side) / 1000 for side in sides], rtol=0.01
    )


@pytest.mark.parametrize(
    "attrs", [{"earth_radius": 6370.997}, {"proj4": AEQD.replace("6370997", "6370.997")}]
)
def test_an_earth_in_km_is_corrected(opened, attrs):
    found, said = opened(mapped("azimuthal_equidistant", {LON: 10.0, LAT: 50.0} | attrs))
    assert_allclose(first_pixel(found), PLACE, atol=1e-6, rtol=0)
    assert "radius in km" in said


@pytest.mark.parametrize(
    ("attrs", "cause"),
    [
        ({LON: 10.0, LAT: 50.0, "earth_radius": 637099.7}, "cannot be"),
        ({LON: 10.0}, f"lacks {LAT}"),
        ({LON: 10.0, LAT: 50.0, "false_easting": 5e7}, "none of its pixels is on the Earth"),
    ],
)
def test_an_impossible_projection_is_dropped_and_the_option_named(opened, attrs, cause):
    data = mapped("lambert_azimuthal_equal_area", attrs)
    found, said = opened(data)
    assert "crs" not in found.coords
    assert_array_equal(found[0], data.dbz)
    assert cause in said
    assert "`projection`" in said
    assert_allclose(first_pixel(open_radar(data, projection=AEQD)), PLACE)


def test_two_accounts_that_disagree(opened):
    data = mapped("azimuthal_equidistant", {LON: 10.0, LAT: 50.0, "proj4": AEQD.replace("=10", "=11")})
    assert "puts it elsewhere" in opened(data)[1]
    lon, lat = pyproj.Proj(AEQD)(*np.meshgrid(data.x, data.y), inverse=True)
    found, said = opened(data.assign(lon=(("y", "x"), lon), lat=(("y", "x"), lat)))
    assert_allclose(first_pixel(found), PLACE, atol=1e-6, rtol=0)
    assert "bear out its grid mapping" in said


def test_a_rotated_pole_that_lacks_a_parameter_is_refused_by_name():
    with pytest.raises(InputError, match="lacks the parameter 'o_lon_p'"):
        from_text("+proj=ob_tran +o_proj=longlat +o_lat_p=40 +lon_0=10 +R=6371229")
