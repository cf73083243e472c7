"""Places as people and their programs save them."""

import json
import sys
import zipfile

import numpy as np
import pyproj
import pytest
import shapely
from shapely.geometry import mapping

from bayes_stcar import NowcastWarning
from bayes_stcar.errors import MissingExtraError
from bayes_stcar.products import Place, read_places

# pyproj sets off this warning of NumPy 2.0 whenever it transforms a single point.
pytestmark = pytest.mark.filterwarnings(
    "error", "ignore:Conversion of an array:DeprecationWarning:pyproj.transformer"
)

SQUARE, POINT = shapely.box(24, 61, 24.5, 61.5), shapely.Point(23.76, 61.5)
TABLE = "name,lon,lat\n007,23.76,61.5\nNA,-3.5,-40\nJyväskylä,25,62\n"
IN_TABLE = (
    Place("007", POINT),
    Place("NA", shapely.Point(-3.5, -40)),
    Place("Jyväskylä", shapely.Point(25, 62)),
)


def collection(*features, **more):
    features = [
        {"type": "Feature", "properties": properties, "geometry": None if shape is None else mapping(shape)}
        for properties, shape in features
    ]
    return {"type": "FeatureCollection", "features": features, **more}


def names(source, **options):
    return [place.name for place in read_places(source, **options)]


@pytest.fixture
def saved(tmp_path):
    def save(content, name="places"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    "content",
    [
        TABLE,
        *(TABLE.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(TABLE.replace("\n", end) for end in ("\r\n", "\r", ",\n", "\n\n,,\n")),
        *(TABLE.replace(",", separator) for separator in ("\t", "|", " , ", "  ")),
        "sep=;\n" + TABLE.replace(",", ";").replace(".", ","),
        TABLE + "Total,45.26,83.5\n",
        "Gauges, June 2024\n\n" + TABLE + "# the end\n",
        TABLE.replace("name,lon,lat", "Station name,Longitude (°E),LAT_DD"),
        *(
            TABLE.replace("name,lon,lat", headings)
            for headings in (
                "NAME,X,Y",
                "gauge_id,gauge_lon,gauge_lat",
                "STATION,LNG_GAGE,LAT_GAGE",
                "station_nm,dec_long_va,dec_lat_va",
                "name,decimalLongitude,decimalLatitude",
                "name,Gauge longitude (°E),Gauge latitude (°N)",
                "name,STNLON,STNLAT",
                "name,POINT_X,POINT_Y",
            )
        ),
        "name,basin_lon,basin_lat,lon,lat\n007,9,9,23.76,61.5\nNA,9,9,-3.5,-40\nJyväskylä,9,9,25,62",
        TABLE.replace("-3.5,-40", "3.5°W,40 S").replace("23.76", '"23,76"'),
        "x,y,lat,lon,id,name\n9,9,61.5,23.76,1,007\n9,9,−40,-3.5,2,NA\n9,9,62,25,3,Jyväskylä",
    ],
)
def test_a_table_gives_the_same_places_however_it_is_saved(content, saved):
    assert read_places(saved(content)) == IN_TABLE


def test_rows_with_no_numbers_for_coordinates_are_left_out(saved):
    with pytest.warns(NowcastWarning, match="left out: '-', 'lost'"):
        assert read_places(saved(TABLE.replace("lat\n", "lat\n-,°E,°N\n") + "lost,NA,NA\n")) == IN_TABLE


def test_a_legacy_code_page_is_read_with_a_warning(saved):
    with pytest.warns(NowcastWarning, match="Windows-1252: if 'Jyväskylä' is wrong"):
        assert read_places(saved(TABLE.encode("cp1252"))) == IN_TABLE


def test_every_form_of_geojson_gives_the_same_places(saved):
    document = collection(({"Name": "007"}, SQUARE), ({"Name": "NA"}, shapely.force_3d(POINT, 80)))
    expected = (Place("007", SQUARE), Place("NA", POINT))

    class Frame:
        __geo_interface__ = document

    lines = "".join(f"\x1e{json.dumps(feature)}\n" for feature in document["features"])
    for source in (document, Frame(), document["features"], expected, iter(expected)):
        assert read_places(source) == expected
    for content in (json.dumps(document), json.dumps(document, indent=1).encode("utf-16"), lines):
        assert read_places(str(saved(content))) == expected
    assert read_places(document["features"][0]) == read_places(expected[0]) == expected[:1]
    assert read_places(SQUARE) == (Place("place 1", SQUARE),)


def test_the_name_is_chosen_or_asked_for(refusal):
    document = collection(({"id": 4.0, "area": 2, "BASIN_NAME": "Upper"}, SQUARE))
    assert names(document) == ["Upper"] and names(document, name="ID") == ["4"]
    assert "there are 'id', 'area', 'BASIN_NAME'" in refusal(read_places, document, name="gauge")
    assert names({"type": "Feature", "id": 0, "properties": None, "geometry": mapping(POINT)}) == ["0"]
    assert names(collection(({"nimi": "Kemi", "km2": 3}, POINT))) == ["Kemi"]
    with pytest.warns(NowcastWarning, match="none of 'a', 'b'.*`name`"):
        assert names(collection(({"a": "x", "b": "y"}, POINT))) == ["place 1"]


def test_missing_and_repeated_names_are_made_distinct():
    with pytest.warns(NowcastWarning, match="no name.*'place 2', 'place 3'"):
        assert names(collection(*(({"name": name}, POINT) for name in ("A", None, " ")))) == [
            "A",
            "place 2",
            "place 3",
        ]
    with pytest.warns(NowcastWarning, match="share a name.*'A'"):
        assert names([Place(name, POINT) for name in ("A", "A", "A (2)")]) == ["A", "A (3)", "A (2)"]


def test_faulty_geometries_are_repaired_or_left_out():
    bow = shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)])
    overlapping = shapely.MultiPolygon([shapely.box(0, 0, 2, 2), shapely.box(1, 1, 3, 3)])
    flat = shapely.Polygon([(0, 0), (1, 0), (2, 0)])
    with pytest.warns(NowcastWarning, match="repaired: 'bow', 'overlapping', 'flat'"):
        places = read_places([Place("bow", bow), Place("overlapping", overlapping), Place("flat", flat)])
    assert [place.geometry.area for place in places] == [2, 7, 0] and not places[2].geometry.is_empty
    mixed = shapely.GeometryCollection([POINT, SQUARE])
    with pytest.warns(NowcastWarning, match="left out: 'none', 'empty'"):
        (place,) = read_places(
            collection(
                ({"name": "none"}, None), ({"name": "empty"}, shapely.Polygon()), ({"name": "c"}, mixed)
            )
        )
    assert place.name == "c" and place.geometry.equals(SQUARE)


def in_finnish_metres(geometry):
    project = pyproj.Transformer.from_crs(4326, 3067, always_xy=True).transform
    return shapely.transform(geometry, project, interleaved=False)


@pytest.mark.parametrize(
    ("crs", "point"),
    [
        ({"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::3067"}}, in_finnish_metres(POINT)),
        ({"type": "EPSG", "properties": {"code": 3067}}, in_finnish_metres(POINT)),
        ({"type": "name", "properties": {"name": "urn:ogc:def:crs:OGC:1.3:CRS84"}}, POINT),
        ({"type": "name", "properties": {"name": "EPSG:4326"}}, POINT),
    ],
)
def test_the_crs_of_older_geojson_is_honoured(crs, point):
    assert read_places(collection(({}, point), crs=crs))[0].geometry.distance(POINT) < 1e-7


def test_each_geometry_or_feature_may_name_its_own_crs(refusal):
    finnish = mapping(in_finnish_metres(POINT))
    crs = {"crs": {"type": "name", "properties": {"name": "EPSG:3067"}}}
    parts = {"type": "GeometryCollection", "geometries": [finnish | crs]}
    features = [{"geometry": finnish | crs}, {"geometry": mapping(POINT)}, {"geometry": finnish} | crs, parts]
    for source in (features, {"features": features, "crs": "EPSG:4326"}):
        assert [place.geometry.distance(POINT) < 1e-7 for place in read_places(source)] == [True] * 4
    parts["geometries"].append(mapping(POINT))
    assert "different coordinate systems" in refusal(read_places, parts)


@pytest.mark.parametrize("depth", [1200, 100_000])
@pytest.mark.parametrize(
    ("start", "opening", "closing", "end"),
    [
        ('{"type": "Point", "coordinates": ', "[", "]", "}"),
        ('{"type": "Polygon", "coordinates": ', "[", "]", "}"),
        ("", '{"type": "GeometryCollection", "geometries": [', "]}", ""),
        ("", "[", "]", ""),
    ],
)
def test_deep_nesting_is_refused(start, opening, closing, end, depth, saved, refusal):
    path = saved(f"{start}{opening * depth}10, 51{closing * depth}{end}")
    assert "JSON" in refusal(read_places, path)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("name,x,y\nA,2600000,1200000.0", {"crs": 2056}),
        ("name;E;N\nA;2'600'000;1'200'000.0", {"crs": "EPSG:2056"}),
        ("name;Easting (m);Northing (m)\nA;2.600.000,0;1200000,0", {"crs": pyproj.CRS(2056)}),
        ("id,gauge_lon,gauge_lat,gauge_easting,gauge_northing\nA,1,2,600000,200000", {"crs": 21781}),
        ("name,X,Y\nA,200000,600000", {"crs": "21781", "columns": ("y", "x")}),
        ("Pegel\nname;Breite;Länge\nA;46,95108;7,43863", {"columns": ["Länge", "Breite"]}),
        ('{"type": "Point", "coordinates": [2600000, 1200000], "crs": "EPSG:4326"}', {"crs": 2056}),
    ],
)
def test_the_crs_and_the_columns_can_be_given(content, options, saved):
    (bern,) = read_places(saved(content), **options)
    assert bern.geometry.distance(shapely.Point(7.43863, 46.95108)) < 2e-5


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (TABLE, {"layer": "a"}, "but this is CSV"),
        (TABLE, {"crs": "Swiss grid 99"}, "'Swiss grid 99' is not understood"),
        (TABLE, {"columns": "xy"}, "two different headings"),
        (TABLE, {"columns": ("lon", "north")}, "both of the headings 'lon' and 'north'"),
        ("name;x;y\nA;600,000;200,000", {"crs": 21781}, "thousands or decimals"),
        ("name;x;y\nA;600000;", {"crs": 21781}, "line 2: the coordinate ''"),
        (json.dumps(mapping(POINT)), {"columns": ("x", "y")}, "but this is GeoJSON"),
    ],
)
def test_an_option_that_does_not_fit_is_refused(content, options, cause, saved, refusal):
    assert cause in refusal(read_places, saved(content), **options)


def write_layer(path, geometry, crs="EPSG:3067", **options):
    write = pytest.importorskip("pyogrio.raw").write
    shapes, labels = shapely.to_wkb([geometry] * 2), np.array(["007", "Ähtäri"], dtype=object)
    write(path, shapes, [labels], ["NAME"], crs=crs, geometry_type=geometry.geom_type, **options)


@pytest.mark.parametrize("name", ["basins.shp", "basins.gpkg", "basins.zip"])
def test_gis_files_are_read_in_their_own_crs(name, tmp_path):
    box = shapely.box(300e3, 6700e3, 600e3, 6710e3)
    write_layer(tmp_path / name.replace("zip", "shp"), box)
    parts = list(tmp_path.iterdir())
    with zipfile.ZipFile(tmp_path / "basins.zip", "w") as archive:
        for part in parts:
            archive.write(part, f"a folder/{part.name}")
            archive.writestr(f"__MACOSX/._{part.name}", "")
    places = read_places(tmp_path / name)
    assert [place.name for place in places] == ["007", "Ähtäri"]
    # The long edges are straight in metres, so they have to curve in degrees.
    back = in_finnish_metres(places[0].geometry.segmentize(0.01))
    assert (back ^ box).area < 1e-4 * box.area


def test_gis_files_that_cannot_be_used_say_why(tmp_path, refusal, monkeypatch):
    for layer in ("basins", "gauges"):
        write_layer(tmp_path / "two.gpkg", SQUARE, "EPSG:4326", layer=layer)
    assert "2 layers with geometries ('basins', 'gauges')" in refusal(read_places, tmp_path / "two.gpkg")
    write_layer(tmp_path / "bare.shp", in_finnish_metres(SQUARE))
    (tmp_path / "bare.prj").unlink()
    assert "`crs`, as no .prj" in refusal(read_places, tmp_path / "bare.shp")
    assert "ends in .shp" in refusal(read_places, tmp_path / "bare.dbf")
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    with pytest.raises(MissingExtraError, match=r"\[gis\]"):
        read_places(tmp_path / "two.gpkg")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "it is empty"),
        ("name,lon,lat\n", "holds no places"),
        ("name,lon,lat\nA,,\n", "none of its places has a geometry"),
        ("A,23,61\n", "headings name, lon and lat"),
        ("name,lon,lat\nA,23,61\nB,23°45',61\n", 'line 3: the longitude "23°45\'" is not in decimal degrees'),
        ("name,lon,lat\nA,61N,23E\n", "the longitude '61N'"),
        ("name,lon,lat\nA,23,\n", "the latitude ''"),
        ("name,lon,lat\nA,23,76,61,5\n", "line 2 has more cells"),
        ('lon,lat,name\n23,61,"A\n24,62,B\n', "quote"),
        ("name,lon,lat,lat\nA,1,2,3\n", "several columns"),
        ("name,gauge_lon,gauge_lat,basin_lon,basin_lat\nA,1,2,3,4\n", "choose two with `columns`"),
        ("name,lon_deg,lon_min,lat_deg,lat_min\nA,1,2,3,4\n", "degrees and minutes"),
        ("name,max,may,population,length\nA,1,2,3,4\n", "headings name, lon and lat"),
        (
            "name,lon,lat\nBrisbane,-27.5,153\n",
            "'Brisbane' is at (-27.5, 153), which is no longitude and latitude: longitude must",
        ),
        ("name,x,y\nA,327000,6822000\n", "`crs`"),
        ('{"type": "FeatureCollection", "features": [', "not valid JSON at line 1"),
        ('{"type": "FeatureCollection", "features": []}', "holds no places"),
        ('{"type": "Topology"}', "it is TopoJSON"),
        ("[1, 2]", "feature 1 is not a GeoJSON feature"),
        ('{"type": "Polygon", "coordinates": [[1, 2]]}', "geometry of feature 1"),
        ('{"type": "Polygon", "coordinates": [[[1, 2], [NaN, 3], [3, 3], [1, 2]]]}', "not a number"),
        ('{"type": "Point", "coordinates": [1, 2], "crs": "EPSG:0"}', "'EPSG:0' is not understood"),
        ("<?xml version='1.0'?><kml/>", "it is XML"),
        (b"\x89HDF\r\n\x1a\n", "it is NetCDF or HDF5"),
        ("name,lon,lat\nШиш,30,60\n".encode("cp1251"), "line 2 is not UTF-8"),
        (TABLE.encode() + b"Zo\xeb,1,2\n", "line 5 is not UTF-8"),
        (b"\x89PNG\r\n", "it is a picture"),
        (bytes(range(256)), "binary file"),
        (b"PK\x03\x04cut short", "cannot be read"),
    ],
)
def test_a_file_that_gives_no_places_is_named_with_the_cause(content, cause, saved, refusal):
    path = saved(content)
    message = refusal(read_places, path)
    assert message.startswith(f"{path}: ") and cause in message


def test_other_sources_are_refused(tmp_path, refusal):
    assert "no such file" in refusal(read_places, tmp_path / "absent.csv")
    assert "it is a folder" in refusal(read_places, tmp_path)
    assert "not int" in refusal(read_places, 3)
    assert "shapely geometry" in refusal(read_places, [Place("A", (23, 61))])
