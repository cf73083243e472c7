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
                crs = pyproj.CRS(re.sub(r"\+(units|to_meter)=\S+", "+units=m", crs.to_proj4()))
            mapping = crs.to_cf()
    except pyproj.exceptions.CRSError as error:
        raise InputError(f"the projection {text[:120]!r} is not understood") from error
    if mapping.get("grid_mapping_name") == "polar_stereographic" and "standard_parallel" in mapping:
        # CF requires the pole, which pyproj leaves out.
        mapping.setdefault("latitude_of_projection_origin", 90.0 * np.sign(mapping["standard_parallel"]))
    return {key: value for key, value in mapping.items() if value is not None}, 1000.0 if in_km else metres


def rescaled(mapping: GridMapping, factor: float) -> dict[str, Any]:
    """CF gives the false origin in the unit of the axes, so it changes between metres and km."""
    origin = ("false_easting", "false_northing")
    return {
        key: round(float(value) * factor, 9) if key in origin else value for key, value in mapping.items()
    }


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
