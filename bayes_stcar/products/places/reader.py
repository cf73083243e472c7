"""Places from a file or from Python objects."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import shapely

from bayes_stcar.errors import InputError
from bayes_stcar.formats.scan_header import one_line
from bayes_stcar.products.places.formats import read_layer
from bayes_stcar.products.places.geojson_reader import geojson_layer
from bayes_stcar.products.places.geometry import checked_places
from bayes_stcar.products.places.names import place_names
from bayes_stcar.products.places.place import Layer, Place


def read_places(source: Any, *, name: str | None = None) -> tuple[Place, ...]:
    """Named points, polygons and lines in longitude and latitude, in the order given.

    A place with no name gets its number, a repeated name gets `(2)`, an outline that crosses itself
    is repaired, and a place with no geometry is left out. Each comes with a `NowcastWarning`.

    Args:
        source: The path of GeoJSON, of a CSV of name, lon and lat, or (with the extra `gis`) of a
            shapefile or GeoPackage. Or a GeoJSON mapping, anything with `__geo_interface__` such as a
            GeoDataFrame, or places.
        name: The property or column that names the places. By default it is the one most like `name`.

    Raises:
        InputError: The source holds no places, or their coordinates are not on the Earth.

    Example:
        `read_places("catchments.gpkg", name="gauge_id")`
    """
    is_path = isinstance(source, str | os.PathLike)
    try:
        if is_path:
            layer = read_layer(Path(source).expanduser())
        else:
            layer, name = _layer_of(source, name)
        return checked_places(layer, place_names(layer.properties, name))
    except InputError as error:
        raise InputError(one_line(f"{os.fspath(source) if is_path else 'places'}: {error}")) from error


def _layer_of(source: Any, name: str | None) -> tuple[Layer, str | None]:
    document = getattr(source, "__geo_interface__", source)
    if isinstance(document, Mapping):
        layer = geojson_layer(document)
        # A GeoDataFrame leaves its coordinate system out of its GeoJSON.
        crs = getattr(source, "crs", None)
        return (Layer(layer.geometries, layer.properties, str(crs)) if crs else layer), name
    if isinstance(source, Place):
        source = [source]
    if not isinstance(source, Iterable) or hasattr(source, "columns") or hasattr(source, "dims"):
        raise InputError(f"give a path, GeoJSON or places from read_places, not {type(source).__name__}")
    items = list(source)
    if not all(isinstance(item, Place) for item in items):
        return geojson_layer(items), name
    for place in items:
        if not isinstance(place.geometry, shapely.Geometry):
            raise InputError(f"{place.name!r} needs a shapely geometry, not {type(place.geometry).__name__}")
    return Layer([place.geometry for place in items], [{"name": place.name} for place in items]), None
