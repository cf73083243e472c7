"""Places from GeoJSON."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import shapely
from shapely.geometry import shape

from bayes_stcar.errors import InputError
from bayes_stcar.files.library_errors import detail
from bayes_stcar.products.places.place import Layer

_GEOMETRIES = ("Point", "LineString", "Polygon", "MultiPoint", "MultiLineString", "MultiPolygon")


def parse_geojson(text: str) -> Any:
    """The document, or a list of documents if they follow each other, as with a feature on each line."""
    decoder, position = json.JSONDecoder(strict=False, object_hook=_compact), 0
    documents: list[Any] = []
    try:
        while True:
            while position < len(text) and text[position].isspace():
                position += 1
            if position == len(text):
                return documents[0] if len(documents) == 1 else documents
            document, position = decoder.raw_decode(text, position)
            documents.append(document)
    except json.JSONDecodeError as error:
        raise InputError(
            f"not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}"
        ) from error
    except (RecursionError, ValueError) as error:
        raise InputError("not valid JSON: it is nested too deeply, or a number is too long") from error


def geojson_layer(document: Any) -> Layer:
    """The features of a collection, a list, one feature or one bare geometry."""
    crs = _crs(document.get("crs")) if isinstance(document, Mapping) else None
    geometries, properties, systems = [], [], []
    for number, item in enumerate(_features(document), start=1):
        feature = getattr(item, "__geo_interface__", item)
        if not isinstance(feature, Mapping):
            raise InputError(f"feature {number} is not a GeoJSON feature, but {str(feature)[:40]!r}")
        is_feature = "geometry" in feature or feature.get("type") == "Feature"
        geometry = feature.get("geometry") if is_feature else feature
        geometries.append(_geometry(geometry, number))
        systems.append(_own_crs(geometry, number) or _crs(feature.get("crs")) or crs)
        given = feature.get("properties")
        identifier = {"id": feature["id"]} if "id" in feature else {}
        properties.append({**identifier, **(given if isinstance(given, Mapping) else {})})
    return Layer(geometries, properties, systems)


def _features(document: Any) -> Sequence[Any]:
    if isinstance(document, list | tuple):
        return document
    kind = document.get("type")
    if kind in ("Feature", "GeometryCollection", *_GEOMETRIES):
        return [document]
    if isinstance(document.get("features"), list | tuple) and "spatialReference" not in document:
        return document["features"]
    got = "TopoJSON" if kind == "Topology" else "Esri JSON" if "spatialReference" in document else "JSON"
    raise InputError(f"it is {got} with no GeoJSON features: export the places as GeoJSON")


def _geometry(geometry: Any, number: int) -> shapely.Geometry | None:
    if geometry is None:
        return None
    try:
        with np.errstate(invalid="ignore"):  # NaN is refused later, by the name of its place.
            return _shape(geometry)
    except (
        shapely.errors.ShapelyError,
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        OverflowError,
    ) as error:
        raise InputError(
            f"the geometry of feature {number} is not valid GeoJSON ({detail(error)})"
        ) from error


def _shape(geometry: Any) -> shapely.Geometry:
    """Shapely's own `shape` goes through a polygon's vertices one by one in Python."""
    if isinstance(geometry, Mapping) and (parts := _rings(geometry)):
        polygons = [
            shapely.polygons(shell, list(map(shapely.linearrings, holes)) or None) for shell, *holes in parts
        ]
        return polygons[0] if geometry["type"] == "Polygon" else shapely.multipolygons(polygons)
    return shape(geometry)


def _rings(geometry: Mapping[str, Any]) -> list[list[np.ndarray]] | None:
    """The rings of each part as arrays, if this is a polygon of the usual form."""
    if geometry.get("type") not in ("Polygon", "MultiPolygon"):
        return None
    try:
        parts = [geometry["coordinates"]] if geometry["type"] == "Polygon" else geometry["coordinates"]
        rings = [[np.asarray(ring, float) for ring in part] for part in parts]
    except (ValueError, TypeError, KeyError, OverflowError):
        return None
    is_usual = all(part and all(ring.ndim == 2 and ring.shape[1] > 1 for ring in part) for part in rings)
    return [[ring[:, :2] for ring in part] for part in rings] if is_usual else None


def _compact(member: dict[str, Any]) -> dict[str, Any]:
    """Vertices become arrays as they are parsed, since lists take ten times the memory."""
    if parts := _rings(member):
        member["coordinates"] = parts[0] if member["type"] == "Polygon" else parts
    return member


def _own_crs(geometry: Any, number: int) -> str | None:
    """PostGIS names the system on each geometry. A collection takes that of its members."""
    if not isinstance(geometry, Mapping):
        return None
    members = geometry.get("geometries", ()) if geometry.get("type") == "GeometryCollection" else ()
    own = _crs(geometry.get("crs"))
    named = {_own_crs(member, number) or own for member in members or ()} or {own}
    if len(named) > 1:
        raise InputError(f"the parts of feature {number} are in different coordinate systems")
    return named.pop()


def _crs(member: Any) -> str | None:
    """GeoJSON from before 2016 may name a coordinate system, and GDAL still writes it so."""
    if member is None or isinstance(member, str):
        return member
    given = member.get("properties") if isinstance(member, Mapping) else None
    if isinstance(given, Mapping) and ("name" in given or "code" in given):
        return str(given.get("name") or f"EPSG:{given.get('code')}")
    raise InputError("its crs names no coordinate system: export the places in longitude and latitude")
