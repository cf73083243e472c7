"""Means over places, against sampling that shares no code with them."""

import tracemalloc

import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr

from bayes_stcar import NowcastWarning
from bayes_stcar.grids.grid import Grid
from bayes_stcar.grids.projection import from_text
from bayes_stcar.products import Place, accumulation, place_series, point_series, strips

# pyproj sets off this warning of NumPy 2.0 whenever it transforms a single point.
pytestmark = pytest.mark.filterwarnings(
    "error", "ignore:Conversion of an array:DeprecationWarning:pyproj.transformer"
)

ROTATED = "+proj=ob_tran +o_proj=longlat +o_lon_p=0 +o_lat_p=40 +lon_0=10 +R=6371229"
# The projection, the axes' units, the middle, and a pixel's size in those units.
GRIDS = {
    "utm": ("EPSG:32635", "m", (24.0, 61.0), 1000),
    "km axes": ("EPSG:3035", "km", (5.0, 52.0), 2),
    "south": (
        "+proj=aea +lat_1=-26 +lat_2=-29 +lat_0=-27.7 +lon_0=153 +ellps=GRS80",
        "km",
        (153, -27.7),
        0.5,
    ),
    "wide mercator": ("EPSG:3857", "m", (10.0, 60.0), 100_000),
    "wide stereographic": ("+proj=stere +lat_0=90 +lat_ts=60 +lon_0=10 +ellps=WGS84", "km", (30, 55), 60),
    "over the date line": ("EPSG:32760", "m", (180.0, -17.0), 2000),
    "degrees": ("EPSG:4326", "degrees", (10.0, 55.0), 1),
    "degrees to 360": ("EPSG:4326", "degrees", (262.0, 35.0), 0.01),
    "degrees over the date line": ("EPSG:4326", "degrees", (180.0, -17.0), 0.02),
    "rotated pole": (ROTATED, "degrees", (12.0, 52.0), 0.05),
}
ROWS, COLUMNS = 30, 40


class Scene:
    """A rough field, with pyproj's own way between its pixels and the Earth."""

    def __init__(self, crs, units, middle, size, members=2, steps=2):
        self.project = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True)
        scale = 1000 if units == "km" else 1
        self.size, self.wraps = size * scale, units == "degrees"
        self.x, self.y = self.project.transform(*middle)
        x = (self.x + self.size * (np.arange(COLUMNS) - COLUMNS / 2 + 0.5)) / scale
        y = (self.y - self.size * (np.arange(ROWS) - ROWS / 2 + 0.5)) / scale
        values = np.random.default_rng(0).gamma(1, 1, (members, steps, ROWS, COLUMNS))
        values *= np.linspace(1, 12, ROWS)[:, None]
        coords = Grid.from_centres(x, y, units, from_text(crs)[0]).coordinates()
        coords["time"] = np.datetime64("2024-06-01T12:00") + np.timedelta64(5, "m") * np.arange(steps)
        self.field = xr.DataArray(values.astype("f4"), coords, strips.DIMS, "reflectivity", {"units": "dBZ"})
        self.middle = middle[0]

    def on_earth(self, geometry):
        """The vertices of a geometry in columns and rows, in longitude and latitude."""

        def move(column, row):
            x, y = self.x + self.size * (column - COLUMNS / 2), self.y - self.size * (row - ROWS / 2)
            lon, lat = self.project.transform(x, y, direction="INVERSE")
            return (lon - self.middle + 180) % 360 - 180 + self.middle, lat

        return shapely.transform(geometry, move, interleaved=False)

    def sampled(self, geometry):
        """The mean and the known share, from points that are spread evenly over the ground."""
        west, south, east, north = geometry.bounds
        across, up = (np.arange(250_000) * np.array([[0.7548776662466927], [0.5698402909980532]])) % 1
        low, high = np.sin(np.radians([south, north]))
        lon, lat = west + across * (east - west), np.degrees(np.arcsin(low + up * (high - low)))
        inside = shapely.contains_xy(geometry, lon, lat)
        return self.at(lon[inside], lat[inside])

    def at(self, lon, lat):
        x, y = self.project.transform(lon, lat)
        east = (x - self.x + 180) % 360 - 180 if self.wraps else x - self.x
        column, row = np.floor([east / self.size + COLUMNS / 2, (self.y - y) / self.size + ROWS / 2])
        on = (column >= 0) & (column < COLUMNS) & (row >= 0) & (row < ROWS)
        values = self.field.values[..., row[on].astype(int), column[on].astype(int)]
        return np.nanmean(values, axis=-1, dtype=float), (~np.isnan(values)).sum(axis=-1) / len(lon)


SHAPES = {
    "hole": shapely.Point(20, 15).buffer(9.3) - shapely.Point(22, 11).buffer(4.1),
    "parts": shapely.box(2.2, 1.4, 5.9, 4.3) | shapely.Point(33.3, 24.6).buffer(2.7),
    "within a pixel": shapely.box(10.2, 10.2, 10.3, 10.4),
    "small, over four pixels": shapely.Polygon([(19.9, 14.8), (20.3, 14.9), (19.95, 15.2)]),
    "a metre wide": shapely.Point(7.0004, 8.5).buffer(0.001),
    "long edges": shapely.Polygon([(1, 2.5), (39, 2.5), (39, 4), (1, 4)]),
    "tall": shapely.box(18.5, 0.5, 21.5, 29.5),
    "partly off": shapely.Point(38, 4).buffer(7),
    "around the grid": shapely.box(-15, -6, 50, 42),
}


@pytest.fixture
def scene():
    return Scene(*GRIDS["utm"])


def one(scene, geometry, **options):
    return place_series(scene.field, [Place("it", geometry)], **options).isel(place=0)


@pytest.mark.parametrize("grid", GRIDS)
def test_means_and_known_shares_agree_with_sampling(grid, monkeypatch):
    monkeypatch.setattr(strips, "STRIP_VALUES", 2 * COLUMNS * 7)
    scene = Scene(*GRIDS[grid])
    scene.field[0, 1, 17:20, 12:30] = np.nan
    places = [Place(name, scene.on_earth(shape)) for name, shape in SHAPES.items()]
    series = place_series(scene.field, places)
    assert series.dims == ("member", "time", "place")
    for place in places:
        mean, known = scene.sampled(place.geometry)
        np.testing.assert_allclose(series.sel(place=place.name), mean, rtol=0.01, err_msg=place.name)
        np.testing.assert_allclose(series.known_share.sel(place=place.name), known, 0.005, err_msg=place.name)


@pytest.mark.parametrize("grid", ["over the date line", "degrees over the date line"])
def test_every_way_of_writing_a_place_on_the_date_line_gives_the_same(grid):
    scene = Scene(*GRIDS[grid])
    ways = {
        "past 180": shapely.box(179.8, -17.1, 180.1, -16.9),
        "before -180": shapely.box(-180.2, -17.1, -179.9, -16.9),
        "split": shapely.box(179.8, -17.1, 180, -16.9) | shapely.box(-180, -17.1, -179.9, -16.9),
        "jumping": shapely.Polygon([(179.8, -17.1), (-179.9, -17.1), (-179.9, -16.9), (179.8, -16.9)]),
    }
    mean = scene.sampled(ways["past 180"])[0]
    for name, geometry in ways.items():
        series = one(scene, geometry)
        np.testing.assert_allclose(series, mean, rtol=0.003, err_msg=name)
        np.testing.assert_allclose(series.known_share, 1, rtol=1e-4, err_msg=name)


@pytest.mark.parametrize("middle", [0, 180])
def test_a_place_over_the_seam_of_a_grid_around_the_earth(middle):
    scene = Scene("EPSG:4326", "degrees", (0, 0), 1)
    scene.field["x"] = scene.field.x.copy(data=middle + 9 * scene.field.x.values)
    series = one(scene, shapely.box(middle + 177, 0.1, middle + 186, 0.8))
    row = scene.field.values[:, :, 14]
    np.testing.assert_allclose(series, row[..., -1] / 3 + row[..., 0] * 2 / 3, rtol=1e-5)
    np.testing.assert_allclose(series.known_share, 1, rtol=1e-3)


@pytest.mark.parametrize(
    "grid",
    [
        ("EPSG:3413", "km", (0, 90), 50),
        ("+proj=geos +h=35785831 +lon_0=0 +ellps=WGS84", "km", (10, 45), 60),
    ],
)
def test_grids_that_hold_a_pole_or_a_horizon(grid):
    scene = Scene(*grid)
    for box in (
        [(-180, 86, 180, 90), (100, 85, 200, 88)] if grid[2][1] == 90 else [(5, 42, 15, 48), (5, 40, 120, 50)]
    ):
        mean, known = scene.sampled(shapely.box(*box))
        series = one(scene, shapely.box(*box))
        np.testing.assert_allclose(series, mean, rtol=0.01)
        np.testing.assert_allclose(series.known_share, known, rtol=0.01)


def test_axes_may_run_either_way(scene):
    place = scene.on_earth(SHAPES["partly off"])
    expected = scene.sampled(place)[0]
    scene.field = scene.field[..., ::-1, ::-1]
    np.testing.assert_allclose(one(scene, place), expected, rtol=0.003)


def test_points_take_their_pixel_and_lines_go_by_length(scene):
    point = scene.on_earth(shapely.Point(3.9, 7.1))
    np.testing.assert_array_equal(one(scene, point), scene.field[..., 7, 3])
    np.testing.assert_array_equal(one(scene, point), point_series(scene.field, point.x, point.y, lonlat=True))
    gauges = one(scene, scene.on_earth(shapely.MultiPoint([(3.5, 7.5), (9.5, 2.5), (-0.5, 3), (90, 3)])))
    np.testing.assert_allclose(gauges, (scene.field[..., 7, 3] + scene.field[..., 2, 9]) / 2, rtol=1e-6)
    np.testing.assert_allclose(gauges.known_share, 0.5)
    route = shapely.LineString([(-9, 3.3), (12.4, 9.1), (14.2, 25.5)])
    steps = shapely.line_interpolate_point(route, np.linspace(0, 1, 20_000), normalized=True)
    mean, known = scene.at(*shapely.get_coordinates(scene.on_earth(steps)).T)
    series = one(scene, scene.on_earth(route.segmentize(0.5)))
    np.testing.assert_allclose(series, mean, rtol=0.003)
    np.testing.assert_allclose(series.known_share, known, rtol=0.003)


def test_the_maximum_is_over_the_known_pixels_that_the_place_reaches_into(monkeypatch):
    monkeypatch.setattr(strips, "STRIP_VALUES", 2 * COLUMNS * 2)
    scene = Scene(*GRIDS["degrees to 360"])
    scene.field[0, 0, 5, 5] = scene.field[1, 1] = np.nan
    scene.field[..., 9, :] = scene.field[..., 3] = 1000
    highest = one(scene, scene.on_earth(shapely.box(4, 4.9, 8.1, 9)), statistic="max")
    np.testing.assert_array_equal(highest, np.fmax.reduce(scene.field.values[..., 4:9, 4:9], axis=(2, 3)))


def test_an_even_field_does_not_pass_a_threshold_by_rounding(scene):
    scene.field[:] = 20.0
    series = place_series(scene.field, [Place(name, scene.on_earth(shape)) for name, shape in SHAPES.items()])
    assert (series == 20).all() and (series.known_share.sel(place="hole") == 1).all()


def test_places_off_the_grid_are_named_in_one_warning(scene):
    places = {
        "on": scene.on_earth(SHAPES["hole"]),
        "beside": scene.on_earth(shapely.box(40.5, 3, 44, 9)),
        "far side": shapely.box(-170, -70, -140, 70),
        "ring": scene.on_earth(shapely.box(-9, -9, 50, 50) - shapely.box(-1, -1, 41, 31)),
        "gauge": shapely.Point(117, 0),
    }
    with pytest.warns(NowcastWarning, match="off the grid.*: 'beside', 'far side', 'ring', 'gauge' ") as seen:
        series = place_series(scene.field, list(map(Place, places, places.values())))
    assert len(seen) == 1
    assert series[..., 0].notnull().all() and series[..., 1:].isnull().all()
    assert (series.known_share[..., 1:] == 0).all()
    with pytest.warns(NowcastWarning, match="look swapped"):
        assert one(scene, shapely.Point(61, 24)).isnull().all()


def test_the_outside_share_is_of_the_whole_place(scene):
    outside = (scene.field[0] * 0 + (np.arange(COLUMNS) < np.array([0, 3])[:, None, None])).astype(bool)
    nowcast = xr.Dataset({"reflectivity": scene.field, "from_outside": outside})
    series = place_series(nowcast, [Place("edge", scene.on_earth(shapely.box(-2, 5, 8, 9)))])
    np.testing.assert_allclose(series.outside_share[:, 0], [0, 0.3], atol=1e-3)
    np.testing.assert_allclose(series.known_share, 0.8, atol=1e-3)


def test_scans_and_single_fields_are_an_ensemble_of_one(scene):
    places = [Place("it", scene.on_earth(SHAPES["hole"]))]
    whole = place_series(scene.field, places)
    np.testing.assert_array_equal(place_series(scene.field[1], places), whole[1:])
    np.testing.assert_array_equal(place_series(scene.field[1, 1], places), whole[1:, 1:])


def test_members_are_read_once_and_a_strip_at_a_time(monkeypatch):
    scene = Scene(*GRIDS["utm"], members=200, steps=12)
    monkeypatch.setattr(strips, "STRIP_VALUES", 200 * COLUMNS * 3)
    reads = np.zeros(scene.field.shape, np.uint8)

    def counted(key):
        reads[key] += 1
        return scene.field.values[key]

    places = [Place(name, scene.on_earth(shape)) for name, shape in SHAPES.items()]
    place_series(scene.field[:1], places)
    tracemalloc.start()
    place_series(strips.derive(scene.field, counted), places)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (reads == 1).all() and peak < scene.field.nbytes / 3


def test_the_total_over_a_place_is_the_mean_of_the_mapped_total(scene):
    rain, place = accumulation(scene.field), scene.on_earth(SHAPES["parts"])
    series = place_series(rain, [Place("it", place)])
    scene.field = rain.compute()
    np.testing.assert_allclose(series[..., 0], scene.sampled(place)[0], rtol=0.01)
    assert series.attrs["units"] == "mm"


def test_refusals(scene, refusal):
    places = [Place("it", shapely.Point(24, 61))]
    assert "no map projection" in refusal(place_series, scene.field.drop_vars("crs"), places)
    assert "mean or max" in refusal(place_series, scene.field, places, statistic="sum")


def test_outlines_along_the_edges_of_pixels_agree_with_exact_intersections():
    scene = Scene("EPSG:4326", "degrees", (0, 0), 1 / 64)
    random, (row, column) = np.random.default_rng(1), np.indices((ROWS, COLUMNS))
    pixels = shapely.box(column, row, column + 1, row + 1)
    shapes = []
    for _ in range(150):
        cells = random.integers(-2, 16, (25, 2)) / random.choice([1, 2])
        shapes.append(shapely.union_all(shapely.box(*cells.T, *(cells + random.integers(1, 4, (25, 2))).T)))
    series = place_series(
        scene.field, [Place(str(n), scene.on_earth(shape)) for n, shape in enumerate(shapes)]
    )
    for index, shape in enumerate(shapes):
        covered = shapely.area(shapely.intersection(pixels[:20, :20], shape))
        mean = (scene.field.values[..., :20, :20] * covered).sum(axis=(2, 3)) / covered.sum()
        np.testing.assert_allclose(series[..., index], mean, rtol=1e-4)
        np.testing.assert_allclose(series.known_share[..., index], covered.sum() / shape.area, rtol=1e-4)
