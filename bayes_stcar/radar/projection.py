"""Map projections as the attributes of a CF grid mapping. pyproj is imported only when it is needed."""

import re
import warnings
from collections.abc import Mapping
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_stcar.errors import InputError

if TYPE_CHECKING:
    import pyproj

type GridMapping = Mapping[str, Any]

_ORIGIN = ("false_easting", "false_northing")

LONGITUDE_LATITUDE: GridMapping = {
    "grid_mapping_name": "latitude_longitude",
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
    "longitude_of_prime_meridian": 0.0,
}


@lru_cache(maxsize=32)
def from_text(text: str) -> tuple[GridMapping, float | None]:
    """Read a PROJ string, WKT or EPSG code.

    Returns:
        The grid mapping, and the metres in one unit of the given projection (None for degrees).
    """
    import pyproj

    if "proj=" in text and "[" not in text:
        text = " ".join(word if word[0] == "+" or "=" not in word else f"+{word}" for word in text.split())
    # KNMI gives the Earth's radii in km, and so gets coordinates in km.
    radii = re.findall(r"\+(?:a|R)=([\d.]+)(?:\s|$)", text)
    in_km = bool(radii) and 6000 < float(radii[0]) < 7000
    if in_km:
        text = re.sub(r"\+(a|b|R|x_0|y_0)=(\S+)", lambda m: f"+{m[1]}={float(m[2]) * 1000:.12g}", text)
        text = re.sub(r"\+units=\S+", "", text)
    try:
        with warnings.catch_warnings(action="ignore"):
            crs = pyproj.CRS.from_user_input(text)
            metres = None if crs.is_geographic else crs.axis_info[0].unit_conversion_factor
            if metres not in (None, 1.0):
                crs = _with_axis_unit(crs, "metre")
            mapping = crs.to_cf()
    except pyproj.exceptions.CRSError as error:
        raise InputError(f"the projection {text[:120]!r} is not understood") from error
    if mapping.get("grid_mapping_name") == "polar_stereographic" and "standard_parallel" in mapping:
        # CF requires the pole, which pyproj leaves out.
        mapping.setdefault("latitude_of_projection_origin", 90.0 * np.sign(mapping["standard_parallel"]))
    return {key: value for key, value in mapping.items() if value is not None}, 1000.0 if in_km else metres


def _with_axis_unit(crs: "pyproj.CRS", unit: str | dict[str, Any]) -> "pyproj.CRS":
    description = crs.to_json_dict()
    projected = description.get("source_crs", description)
    projected.pop("id", None)  # The EPSG code stands for the old unit.
    for axis in projected["coordinate_system"]["axis"]:
        axis["unit"] = unit
    return type(crs).from_json_dict(description)


def for_km_axes(mapping: GridMapping) -> GridMapping:
    """The mapping to write beside x and y in km.

    GDAL scales km axes only if there is no WKT, and then takes the false origin for metres, against
    CF. WKT in km is read rightly by GDAL and pyproj alike.
    """
    in_km = rescaled(mapping, 0.001)
    if "crs_wkt" not in mapping and not any(mapping.get(key) for key in _ORIGIN):
        return in_km
    kilometre = {"type": "LinearUnit", "name": "kilometre", "conversion_factor": 1000}
    try:
        return in_km | {"crs_wkt": _with_axis_unit(_pyproj_crs(mapping), kilometre).to_wkt()}
    except InputError:
        return in_km


def rescaled(mapping: GridMapping, factor: float) -> dict[str, Any]:
    """CF gives the false origin in the unit of the axes, so it changes between metres and km."""
    return {
        key: round(float(value) * factor, 9) if key in _ORIGIN else value for key, value in mapping.items()
    }


def in_metres(mapping: GridMapping, axis_metres: float) -> GridMapping:
    """The mapping that was written beside axes in units of `axis_metres`, for axes in metres."""
    if "crs_wkt" in mapping:
        return mapping if axis_metres == 1 else from_text(str(mapping["crs_wkt"]))[0]
    # CF wants the false origin in the unit of the axes, but one this large on km axes is in metres.
    largest = max(abs(float(mapping.get(key, 0))) for key in _ORIGIN)
    return rescaled(mapping, 1 if axis_metres == 1000 and largest > 40_000 else axis_metres)


def is_rotated(mapping: GridMapping | None) -> bool:
    """Whether degrees on this grid are measured from a displaced pole."""
    return mapping is not None and (
        mapping.get("grid_mapping_name") == "rotated_latitude_longitude"
        or "ob_tran" in str(mapping.get("crs_wkt"))
        or "Pole rotation" in str(mapping.get("crs_wkt"))
    )


def stretch(mapping: GridMapping | None, x: float, y: float) -> float:
    """Map distance over ground distance on a Mercator map, where it is 2 at 60° N; otherwise 1.

    The other projections that radar comes in stay within about 10% of true scale.
    """
    if mapping is None:
        return 1.0
    if mapping.get("grid_mapping_name") != "mercator" and "Pseudo" not in str(mapping.get("crs_wkt")):
        return 1.0
    longitude, latitude = to_lonlat(mapping, np.array([x - 500, x + 500]), np.array([y, y]))
    return float(1000 / _pyproj_crs(mapping).get_geod().line_length(longitude, latitude))  # type: ignore[union-attr]


def to_lonlat(mapping: GridMapping, x: Any, y: Any) -> tuple[Any, Any]:
    """Longitude and latitude of points in metres (or in the degrees of a geographic grid)."""
    return _transformer(mapping).transform(x, y)


def from_lonlat(mapping: GridMapping, longitude: Any, latitude: Any) -> tuple[Any, Any]:
    """The inverse of `to_lonlat`. Points that the projection cannot show are infinite."""
    return _transformer(mapping).transform(longitude, latitude, direction="INVERSE")


def _pyproj_crs(mapping: GridMapping) -> "pyproj.CRS":
    import pyproj

    try:
        return pyproj.CRS.from_cf(dict(mapping))
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise InputError(
            f"the grid mapping {mapping.get('grid_mapping_name')!r} is not understood"
        ) from error


def _transformer(mapping: GridMapping) -> "pyproj.Transformer":
    if "crs_wkt" in mapping:
        return _transformer_of(str(mapping["crs_wkt"]))
    return _transformer_of(_pyproj_crs(mapping).to_wkt())


@lru_cache(maxsize=8)
def _transformer_of(wkt: str) -> "pyproj.Transformer":
    import pyproj

    crs = pyproj.CRS(wkt)
    # Agencies give corners on the projection's own ellipsoid, so there is no datum shift.
    earth = crs = crs.source_crs if crs.is_bound and crs.source_crs else crs
    while earth.source_crs is not None:
        earth = earth.source_crs
    return pyproj.Transformer.from_crs(crs, earth, always_xy=True)
