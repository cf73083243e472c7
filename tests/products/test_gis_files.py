"""Layers, and shapefiles that have lost a part or the end of one."""

import zipfile

import numpy as np
import pytest
import shapely

from bayes_stcar import NowcastWarning
from bayes_stcar.products import read_places

pyogrio = pytest.importorskip("pyogrio")
pytestmark = pytest.mark.filterwarnings("error::bayes_stcar.NowcastWarning")

BOXES = [shapely.box(10 + index, 51, 10.5 + index, 52).normalize() for index in range(3)]
NAMES = ["Ähtäri", "007", "Besançon"]


def write(path, names=NAMES, shapes=BOXES, crs="EPSG:4326", **options):
    wkb, column = shapely.to_wkb(shapes), np.array(names, object)
    pyogrio.raw.write(path, wkb, [column], ["name"], crs=crs, geometry_type="Polygon", **options)
    return path


def zipped(folder):
    parts = list(folder.iterdir())
    with zipfile.ZipFile(folder / "all.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for part in parts:
            archive.write(part, f"data/{part.name}")
    return folder / "all.zip"


def read(path, **options):
    places = read_places(path, **options)
    assert [place.geometry.normalize() for place in places] == BOXES
    return [place.name for place in places]


def cut(path, end):
    path.write_bytes(path.read_bytes()[:end])


@pytest.mark.parametrize("end", [20, 100, 100 + 136, -1])
@pytest.mark.parametrize("lost", [None, ".shx", ".dbf"])
def test_shapes_that_are_cut_short_are_refused(end, lost, tmp_path, refusal):
    cut(path := write(tmp_path / "a.shp"), end)
    if lost:
        path.with_suffix(lost).unlink()
    for source in (path, zipped(tmp_path)):
        assert ".shp is truncated" in refusal(read_places, source)


def test_other_damage_is_named(tmp_path, refusal):
    path = write(tmp_path / "a.shp")
    cut(path.with_suffix(".prj"), 40)
    assert "is not understood" in refusal(read_places, path) and read(path, crs=4326) == NAMES
    cut(path.with_suffix(".dbf"), -30)
    assert "first 2 of its 3 rows" in refusal(read_places, path)
    write(tmp_path / "b.shp", NAMES[:2], BOXES[:2]).with_suffix(".dbf").replace(path.with_suffix(".dbf"))
    assert "2 rows for 3 shapes" in refusal(read_places, path)
    path.write_bytes(path.read_bytes()[:236].ljust(508, b"\0"))
    assert "first 1 of its shapes" in refusal(read_places, path)
    for source in (zipped(tmp_path), write(tmp_path / "a.gpkg")):
        cut(source, source.stat().st_size // 2)
        assert "truncated" in refusal(read_places, source)


def test_parts_that_can_be_spared(tmp_path):
    path = write(tmp_path / "a.b.shp")
    cut(path.with_suffix(".shx"), -8)
    assert read(path) == NAMES
    for ending in (".shx", ".prj", ".cpg"):
        path.with_suffix(ending).unlink()
        assert read(path) == NAMES
    path.with_suffix(".dbf").rename(path.with_suffix(".DBF"))
    assert read(zipped(tmp_path)) == read(path) == NAMES
    path.with_suffix(".DBF").unlink()
    with pytest.warns(NowcastWarning, match=r"no \.dbf"):
        assert read(path) == ["place 1", "place 2", "place 3"]
    assert sorted(part.name for part in tmp_path.iterdir()) == ["a.b.shp", "all.zip"]


def test_the_encoding_of_names_is_found_or_doubted(tmp_path):
    russian = ["Шиш", "Омь", "Ишим"]
    path = write(tmp_path / "a.shp", russian, encoding="cp1251")
    table = path.with_suffix(".dbf")
    assert read(path) == russian
    path.with_suffix(".cpg").unlink()
    table.write_bytes(table.read_bytes()[:29] + b"\xc9" + table.read_bytes()[30:])
    assert read(path) == russian

    write(path, russian).with_suffix(".cpg").unlink()
    table.write_bytes(table.read_bytes().replace("Ишим".encode(), "Ишим".encode()[:-1] + b" "))
    assert read(path) == [*russian[:2], russian[2][:-1]]

    write(path, encoding="cp1252").with_suffix(".cpg").unlink()
    with pytest.warns(NowcastWarning, match="Windows-1252: if 'Ähtäri' is wrong"):
        assert read(path) == NAMES


def test_a_layer_is_chosen_by_name(tmp_path, refusal):
    (package := tmp_path / "package").mkdir()
    (shapes := tmp_path / "shapes").mkdir()
    for layer, names in {"Rivers": list("abc"), "Basins": NAMES}.items():
        write(package / "a.gpkg", names, layer=layer)
        write(shapes / f"{layer}.shp", names)
    for source in (package / "a.gpkg", zipped(package), zipped(shapes)):
        assert read(source, layer="basins") == NAMES and read(source, layer="Rivers") == list("abc")
        assert "choose one with `layer`" in refusal(read_places, source)
        assert "'Rivers'" in refusal(read_places, source, layer="lakes")
