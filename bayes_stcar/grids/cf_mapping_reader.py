"""The projection that the attributes of a CF grid mapping describe.

pyproj's `CRS.from_cf` puts its defaults in place of several things that files say and GDAL reads: a sphere
given as `semi_major_axis`, a cone with one standard parallel, and a radius beside a datum's name.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.grids import earth

_PROJ_NAMES = {
    "albers_conical_equal_area": "aea",
    "azimuthal_equidistant": "aeqd",
    "geostationary": "geos",
    "lambert_azimuthal_equal_area": "laea",
    "lambert_conformal_conic": "lcc",
    "lambert_cylindrical_equal_area": "cea",
    "mercator": "merc",
    "oblique_mercator": "omerc",
    "oblique_stereographic": "sterea",
    "orthographic": "ortho",
    "polar_stereographic": "stere",
    "sinusoidal": "sinu",
    "stereographic": "stere",
    "transverse_mercator": "tmerc",
    "vertical_perspective": "nsper",
}
IN_DEGREES = ("latitude_longitude", "rotated_latitude_longitude")
_MERIDIAN = (
    "straight_vertical_longitude_from_pole",
    "longitude_of_central_meridian",
    "longitude_of_projection_origin",
)
_RADIUS = ("earth_radius", "spherical_earth_radius_meters", "spherical_earth_radius")
_EARTH = (*_RADIUS, "semi_major_axis", "semi_minor_axis", "inverse_flattening")

type Figure = tuple[float, float]


def is_known(attrs: Mapping[str, Any]) -> bool:
    return name_of(attrs) in (*_PROJ_NAMES, *IN_DEGREES)


def figure(attrs: Mapping[str, Any], beside: Mapping[str, Any] | None = None) -> tuple[Figure, str | None]:
    """The Earth's semi-axes in metres, and a warning if they were in km. `beside` gives absent ones."""
    if beside is not None and not any(key in attrs for key in _EARTH):
        attrs = beside
    major, minor = _first(attrs, "semi_major_axis", *_RADIUS), _first(attrs, "semi_minor_axis")
    if major is None:
        names = (attrs.get(key) for key in ("horizontal_datum_name", "reference_ellipsoid_name"))
        return earth.named(*(str(name or "") for name in names)), None
    flattening = _first(attrs, "inverse_flattening") or 0.0
    if minor is None and flattening > 0:
        minor = major * (1 - min(flattening, 1 / flattening))  # Some give the flattening itself.
    doubt = earth.IN_KM if earth.is_in_km(major) else None
    major, minor = (axis * 1000 if earth.is_in_km(axis) else axis for axis in (major, minor or major))
    earth.check(major, minor)
    return (major, minor), doubt


def has_national_datum(attrs: Mapping[str, Any], axes: Figure) -> bool:
    """Whether the attributes give a datum that may lie apart from WGS 84, by its shift or its name."""
    is_global = axes[0] == axes[1] or np.allclose(axes, earth.WGS84, rtol=0, atol=0.01)
    is_named = not re.match("(?i)unknown|undefined|$", str(attrs.get("horizontal_datum_name") or ""))
    return not is_global and (is_named or bool(_numbers(attrs, "towgs84")))


def false_origin(attrs: Mapping[str, Any]) -> dict[str, float]:
    return {key: _first(attrs, key) or 0.0 for key in ("false_easting", "false_northing")}


def of_degrees(attrs: Mapping[str, Any], axes: Figure) -> dict[str, Any]:
    """The mapping of a grid of longitudes and latitudes, which may be rotated."""
    name, (major, minor) = name_of(attrs), axes
    keys = ["grid_north_pole_latitude", "grid_north_pole_longitude"] if name.startswith("rotated") else []
    keys += filter(attrs.__contains__, ("north_pole_grid_longitude", "longitude_of_prime_meridian"))
    shape = (
        {"semi_major_axis": major, "semi_minor_axis": minor} if major != minor else {"earth_radius": major}
    )
    return {"grid_mapping_name": name, **shape, **{key: _required(attrs, key) for key in keys}}


def proj_string(attrs: Mapping[str, Any], axes: Figure) -> str:
    """A projection whose false origin is in metres, or plain longitude and latitude, for PROJ."""
    name, (x_0, y_0) = name_of(attrs), false_origin(attrs).values()
    terms: dict[str, Any] = {"proj": "longlat"}
    if name not in IN_DEGREES:
        terms = {"proj": _PROJ_NAMES[name], **_parameters(name, attrs), "x_0": x_0, "y_0": y_0}
    shift = ",".join(map(str, _numbers(attrs, "towgs84")))
    if np.allclose(axes, earth.WGS84, rtol=0, atol=0.01) and not shift:
        terms["datum"] = "WGS84"
    else:
        terms |= {"a": axes[0], "b": axes[1], "towgs84": shift or None}
    terms["pm"] = _first(attrs, "longitude_of_prime_meridian") or None
    return " ".join(f"+{key}={value}" for key, value in terms.items() if value is not None)


def name_of(attrs: Mapping[str, Any]) -> str:
    return re.sub(r"[\s-]+", "_", str(attrs.get("grid_mapping_name", "")).lower())


def _numbers(attrs: Mapping[str, Any], *names: str) -> list[float]:
    """The numbers in these attributes, which may be written as text."""
    found: list[float] = []
    for name in filter(attrs.__contains__, names):
        value = attrs[name]
        words = re.findall(r"[^\s,;{}\[\]()]+", value) if isinstance(value, str) else np.ravel(value)
        try:
            found += [float(word) for word in words]
        except (TypeError, ValueError) as error:
            raise InputError(f"its grid mapping has a {name} that is not a number") from error
    return [number for number in found if not np.isnan(number)]


def _first(attrs: Mapping[str, Any], *names: str) -> float | None:
    return next(iter(_numbers(attrs, *names)), None)


def _required(attrs: Mapping[str, Any], *names: str) -> float:
    if (number := _first(attrs, *names)) is None:
        raise InputError(f"its grid mapping {name_of(attrs)!r} lacks {names[-1]}")
    return number


def _parameters(name: str, attrs: Mapping[str, Any]) -> dict[str, Any]:
    """PROJ's terms for the shape of a projection."""
    latitude = "latitude_of_projection_origin"
    parallels = _numbers(attrs, "standard_parallel", "standard_parallel_1", "standard_parallel_2")
    scale = _first(attrs, "scale_factor_at_central_meridian", "scale_factor_at_projection_origin")
    true_scale = {"lat_ts": parallels[0]} if parallels else {"k_0": scale}
    if name in ("mercator", "lambert_cylindrical_equal_area", "sinusoidal"):
        # On a cylinder, a parallel of 0 beside a scale factor is only the origin.
        return {"lon_0": _first(attrs, *_MERIDIAN), **(true_scale if any(parallels) else {"k_0": scale})}
    terms: dict[str, Any] = {"lon_0": _required(attrs, *_MERIDIAN)}
    if name in ("geostationary", "vertical_perspective"):
        height = _required(attrs, "perspective_point_height")
        terms["h"] = height * 1000 if height < 50_000 else height
        if name == "vertical_perspective":
            return terms | {"lat_0": _first(attrs, latitude)}
        fixed = str(attrs.get("fixed_angle_axis", "x")).lower()
        return terms | {"sweep": str(attrs.get("sweep_angle_axis", "x" if fixed == "y" else "y")).lower()}
    if name in ("albers_conical_equal_area", "lambert_conformal_conic"):
        parallels = parallels or [_required(attrs, latitude, "standard_parallel")]
        terms["lat_0"] = next(iter(_numbers(attrs, latitude)), 0.0 if parallels[1:] else parallels[0])
        if name == "lambert_conformal_conic" and parallels == [terms["lat_0"]]:
            return terms | {"lat_1": parallels[0], "k_0": scale}
        return terms | {"lat_1": parallels[0], "lat_2": parallels[-1]}
    if name == "transverse_mercator":
        return terms | {"lat_0": _first(attrs, latitude), "k_0": scale}
    if name == "polar_stereographic":
        side = parallels[0] if any(parallels) else _required(attrs, latitude)
        return terms | {"lat_0": float(np.copysign(90, side)), **true_scale}
    terms["lat_0"] = _required(attrs, latitude)
    if name == "oblique_mercator":
        azimuth = _required(attrs, "azimuth", "azimuth_of_central_line")
        return {"lonc": terms.pop("lon_0"), **terms, "alpha": azimuth, "gamma": 90, "k_0": scale}
    if "stereographic" in name:
        return terms | (true_scale if abs(terms["lat_0"]) == 90 else {"k_0": scale})
    return terms
