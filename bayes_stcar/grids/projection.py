"""Map projections as the attributes of a CF grid mapping. pyproj is imported only when it is needed."""

import re
import warnings
from collections.abc import Mapping
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.grids import cf_mapping_reader, datums, earth

if TYPE_CHECKING:
    import pyproj

type GridMapping = Mapping[str, Any]

DROPPED = "it is read with no place on Earth; `projection` gives it one"

_LONGEST_KM = 40_000
_ORIGIN = ("false_easting", "false_northing")
_SAID_BY_ATTRIBUTES = (
    "albers_conical_equal_area",
    "azimuthal_equidistant",
    "lambert_azimuthal_equal_area",
    "polar_stereographic",
    "stereographic",
    "transverse_mercator",
)
"""GDAL and pyproj read these alike from CF's attributes. The others need WKT beside them."""

LONGITUDE_LATITUDE: GridMapping = {
    "grid_mapping_name": "latitude_longitude",
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
    "longitude_of_prime_meridian": 0.0,
}


def from_text(text: str) -> tuple[GridMapping, float | None]:
    """Read a PROJ string, WKT or EPSG code.

    Returns:
        The grid mapping, and the metres in one unit of the given projection (None for degrees).
    """
    return _read(text)[:2]


def doubt(text: str) -> str | None:
    """A warning if `from_text` has to correct this projection."""
    return earth.IN_KM if _read(text)[2] else None


def from_cf(
    attrs: Mapping[str, Any], axis_metres: float, beside: GridMapping | None = None
) -> tuple[GridMapping, str | None]:
    """A file's grid mapping in a form that every reader takes the same way, and a warning if it is corrected.

    Args:
        axis_metres: The unit of the axes, in which CF gives the false origin.
        beside: A mapping whose Earth is used if `attrs` give none.
    """
    figure, doubt = cf_mapping_reader.figure(attrs, beside)
    has_datum = cf_mapping_reader.has_national_datum(attrs, figure) and not is_rotated(attrs)
    if in_degrees(attrs) and not has_datum:
        return cf_mapping_reader.of_degrees(attrs, figure), doubt
    origin = in_metres(cf_mapping_reader.false_origin(attrs), axis_metres)
    mapping = from_text(cf_mapping_reader.proj_string({**attrs, **origin}, figure))[0]
    if has_datum and "towgs84" not in attrs:
        crs = datums.on_named_datum(pyproj_crs(mapping), str(attrs["horizontal_datum_name"]))
        return from_text(crs.to_wkt())[0], doubt
    if mapping.get("grid_mapping_name") in _SAID_BY_ATTRIBUTES:
        return {key: value for key, value in mapping.items() if key != "crs_wkt"}, doubt
    return mapping, doubt


def _in_metres(term: re.Match[str]) -> str:
    """A length beside an Earth in km is in km too, unless it is too large for that."""
    length = float(term[2])
    return f"+{term[1]}={length * 1000 if abs(length) < _LONGEST_KM else length:.12g}"


@lru_cache(maxsize=32)
def _read(text: str) -> tuple[GridMapping, float | None, bool]:
    import pyproj

    if "proj=" in text and "[" not in text:
        text = " ".join(word if word[0] == "+" or "=" not in word else f"+{word}" for word in text.split())
    # KNMI and older NWC SAF products give the Earth's radii in km, and so get coordinates in km.
    radii = re.findall(r"(?:\+a=|\+R=|(?:SPHEROID|ELLIPSOID)\[\"[^\"]*\", ?)([\d.]+)(?:[\s,]|$)", text)
    in_km = bool(radii) and earth.is_in_km(float(radii[0]))
    try:
        with warnings.catch_warnings(action="ignore"):
            if in_km:
                text = pyproj.CRS(text).to_proj4() if "[" in text else text
                text = re.sub(r"\+units=\S+", "", re.sub(r"\+(a|b|R|h|x_0|y_0)=(\S+)", _in_metres, text))
            crs = pyproj.CRS.from_user_input(text)
            crs = crs.sub_crs_list[0] if crs.is_compound else crs
            if crs.ellipsoid is None or not (crs.is_geographic or crs.is_projected):
                raise InputError(f"the projection {text[:120]!r} is not a map of the Earth")
            earth.check(crs.ellipsoid.semi_major_metre, crs.ellipsoid.semi_minor_metre)
            metres = None if crs.is_geographic else crs.axis_info[0].unit_conversion_factor
            if metres not in (None, 1.0):
                crs = _with_axis_unit(crs, "metre")
            mapping = crs.to_cf()
    except pyproj.exceptions.CRSError as error:
        raise InputError(f"the projection {text[:120]!r} is not understood") from error
    except KeyError as error:  # pyproj needs every parameter of a rotated pole.
        raise InputError(f"the projection {text[:120]!r} lacks the parameter {error}") from error
    if mapping.get("grid_mapping_name") == "polar_stereographic" and "standard_parallel" in mapping:
        # CF requires the pole, which pyproj leaves out.
        mapping.setdefault("latitude_of_projection_origin", 90.0 * np.sign(mapping["standard_parallel"]))
    mapping = {key: value for key, value in mapping.items() if value is not None}
    return mapping, 1000.0 if in_km and metres else metres, in_km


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
        return in_km | {"crs_wkt": _with_axis_unit(pyproj_crs(mapping), kilometre).to_wkt()}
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
    return rescaled(mapping, 1 if axis_metres == 1000 and largest > _LONGEST_KM else axis_metres)


def in_degrees(mapping: GridMapping) -> bool:
    return cf_mapping_reader.name_of(mapping) in cf_mapping_reader.IN_DEGREES or is_rotated(mapping)


def is_rotated(mapping: GridMapping | None) -> bool:
    """Whether degrees on this grid are measured from a displaced pole."""
    return mapping is not None and (
        mapping.get("grid_mapping_name") == "rotated_latitude_longitude"
        or "ob_tran" in str(mapping.get("crs_wkt"))
        or "Pole rotation" in str(mapping.get("crs_wkt"))
    )


def stretch(mapping: GridMapping | None, x: float, y: float) -> tuple[float, float]:
    """Map distance over ground distance along x and y. On a Mercator map it is 2 at 60° N.

    It is measured on cylinders and in a satellite's view. The other projections that radar comes in stay
    within about 10% of true scale, and give 1.
    """
    if mapping is None:
        return 1.0, 1.0
    name, wkt = mapping.get("grid_mapping_name"), str(mapping.get("crs_wkt"))
    is_mercator = name == "mercator" or "Pseudo" in wkt
    if not (
        is_mercator or name in ("geostationary", "lambert_cylindrical_equal_area") or "Equidistant Cyl" in wkt
    ):
        return 1.0, 1.0
    base: Any = pyproj_crs(mapping).get_geod()
    ends = np.array([-500, 500])
    across, down = (
        float(1000 / base.line_length(*to_lonlat(mapping, x + ends * east, y + ends * north)))
        for east, north in ((1, 0), (0, 1))
    )
    return (across, across if is_mercator else down) if across > 0 and down > 0 else (1.0, 1.0)


def to_lonlat(mapping: GridMapping, x: Any, y: Any, *, shift: bool = True) -> tuple[Any, Any]:
    """Longitude and latitude in WGS 84 of points in metres (or in the degrees of a geographic grid).

    Args:
        shift: If false, they are on the grid's own datum.
    """
    return datums.to_degrees(_wkt(mapping), shift=shift).transform(x, y)


def from_lonlat(
    mapping: GridMapping, longitude: Any, latitude: Any, *, shift: bool = True
) -> tuple[Any, Any]:
    """The inverse of `to_lonlat`. Points that the projection cannot show are infinite."""
    return datums.to_degrees(_wkt(mapping), shift=shift).transform(longitude, latitude, direction="INVERSE")


def shifts_between(first: GridMapping, second: GridMapping) -> bool:
    """The `shift` with which to compare two grids. See `datums.shifts_between`."""
    return datums.shifts_between(_wkt(first), _wkt(second))


def reprojected(source: GridMapping, target: GridMapping, x: Any, y: Any) -> tuple[Any, Any]:
    """Points of one projection in another."""
    shift = shifts_between(source, target)
    return from_lonlat(target, *to_lonlat(source, x, y, shift=shift), shift=shift)


def pyproj_crs(mapping: GridMapping) -> "pyproj.CRS":
    import pyproj

    try:
        if "crs_wkt" not in mapping and cf_mapping_reader.is_known(mapping) and not in_degrees(mapping):
            return pyproj.CRS(cf_mapping_reader.proj_string(mapping, cf_mapping_reader.figure(mapping)[0]))
        return pyproj.CRS.from_cf(dict(mapping))
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise InputError(
            f"the grid mapping {mapping.get('grid_mapping_name')!r} is not understood"
        ) from error


def _wkt(mapping: GridMapping) -> str:
    if "crs_wkt" in mapping:
        return str(mapping["crs_wkt"])
    return _wkt_of(tuple((key, tuple(value) if np.ndim(value) else value) for key, value in mapping.items()))


@lru_cache(maxsize=8)
def _wkt_of(attrs: tuple[tuple[str, Any], ...]) -> str:
    return pyproj_crs(dict(attrs)).to_wkt()
