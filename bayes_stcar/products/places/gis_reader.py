"""Places from a shapefile, a zipped shapefile or a GeoPackage. They need the extra `gis`."""

import warnings
import zipfile
from pathlib import Path

import shapely

from bayes_stcar.errors import InputError, import_extra
from bayes_stcar.products.places.place import Layer, listed


def gis_layer(path: Path) -> Layer:
    """The one layer of the file that has geometries."""
    pyogrio = import_extra("pyogrio", "gis")
    source = _inside_zip(path) if zipfile.is_zipfile(path) else str(path.resolve())
    try:
        with warnings.catch_warnings(action="ignore"):
            layers = [name for name, kind in pyogrio.list_layers(source) if kind is not None]
            if len(layers) != 1:
                raise InputError(_not_one("layers with geometries", layers))
            about, _, shapes, columns = pyogrio.raw.read(
                source, layer=layers[0], force_2d=True, datetime_as_string=True
            )
        geometries = shapely.from_wkb(shapes, on_invalid="fix")
    except (RuntimeError, UnicodeError, shapely.errors.ShapelyError) as error:
        raise InputError(f"cannot be read ({str(error).partition(';')[0][:200]})") from error
    fields = dict(zip(about["fields"], (column.tolist() for column in columns), strict=True))
    properties = [{name: values[row] for name, values in fields.items()} for row in range(len(geometries))]
    # A GeoPackage has to name a system, and has these for the case that there is none.
    is_undefined = "undefined" in str(about["crs"])[:40].lower()
    return Layer(geometries, properties, None if is_undefined else about["crs"])


def _inside_zip(path: Path) -> str:
    try:
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if not Path(name).name.startswith("._")]
    except zipfile.BadZipFile as error:
        raise InputError(f"cannot be read ({error})") from error
    found = [name for name in names if name.lower().endswith((".shp", ".gpkg"))]
    if len(found) != 1:
        raise InputError(_not_one("shapefiles", found))
    return f"/vsizip/{{{path.resolve()}}}/{found[0]}"


def _not_one(things: str, names: list[str]) -> str:
    if not names:
        return f"it holds no {things}"
    return f"it holds {len(names)} {things} ({listed(names)}): export the one with the places by itself"
