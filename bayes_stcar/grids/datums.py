"""Between a coordinate system and longitude and latitude. Radar grids and places both convert here.

Longitudes and latitudes are in WGS 84, as GPS and GeoJSON give them. A national datum lies up to a few
hundred metres from it. A system on a sphere, or with no known datum, has no shift.
"""

from functools import lru_cache
from typing import TYPE_CHECKING

from bayes_stcar.errors import InputError
from bayes_stcar.grids import earth

if TYPE_CHECKING:
    import pyproj


@lru_cache(maxsize=16)
def map_system(text: str) -> "pyproj.CRS":
    """The horizontal part of a system that is given as WKT, a PROJ string or an EPSG code."""
    import pyproj

    try:
        crs = pyproj.CRS(int(text) if text.isdecimal() else text)
    except pyproj.exceptions.CRSError as error:
        raise _not_understood(text) from error
    crs = crs.sub_crs_list[0] if crs.is_compound else crs
    if not (crs.is_geographic or crs.is_projected):
        raise _not_understood(text)
    return crs


@lru_cache(maxsize=16)
def to_degrees(text: str, *, shift: bool = True) -> "pyproj.Transformer":
    """The transformer from x and y in a system to longitude and latitude.

    Args:
        shift: If false, longitude and latitude stay on the system's own datum.
    """
    import pyproj

    if shift and (shifted := _to_wgs84(text)):
        return shifted
    crs = map_system(text)
    try:
        base = crs = crs.source_crs if crs.is_bound and crs.source_crs else crs
        while base.source_crs is not None:
            base = base.source_crs
        if base.prime_meridian and base.prime_meridian.longitude:
            # Longitudes count from Greenwich and in degrees, whatever the projection counts from.
            base = pyproj.CRS(f"+proj=longlat {base.get_geod().initstring}")  # type: ignore[union-attr]
        return pyproj.Transformer.from_crs(crs, base, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise _not_understood(text) from error


def shifts_between(first: str, second: str) -> bool:
    """Whether datums are shifted from one system to another.

    They are not if the two share an ellipsoid and one has no known datum: it is taken to be the other's.
    """
    ours, theirs = (to_degrees(text, shift=False).target_crs for text in (first, second))
    figures = [figure.b for crs in (ours, theirs) if crs and (figure := crs.get_geod())]
    return abs(figures[0] - figures[1]) > 1 or all(map(_to_wgs84, (first, second)))


def on_named_datum(crs: "pyproj.CRS", name: str) -> "pyproj.CRS":
    """The system on the datum of this name, if PROJ knows one that has the same ellipsoid."""
    import pyproj

    datum, ours = earth.by_name(pyproj.crs.Datum, name), crs.ellipsoid
    theirs = datum and datum.ellipsoid
    if not (ours and theirs) or abs(ours.semi_minor_metre - theirs.semi_minor_metre) > 1:
        return crs
    description = crs.to_json_dict()
    description.get("base_crs", description)["datum"] = datum.to_json_dict()
    return pyproj.CRS.from_json_dict(description)


@lru_cache(maxsize=16)
def _to_wgs84(text: str) -> "pyproj.Transformer | None":
    """None if no shift is known."""
    import pyproj

    crs = map_system(text)
    if crs.ellipsoid is None or crs.ellipsoid.semi_major_metre == crs.ellipsoid.semi_minor_metre:
        # Latitudes on a sphere are meant as they are. Even `towgs84=0,0,0` would move them by 20 km.
        return None
    if crs.is_bound and crs.source_crs and crs.coordinate_operation and crs.coordinate_operation.grids:
        crs = crs.source_crs  # The file of shifts that it names is seldom installed.
    try:
        # With ballpark allowed, the shift would drop to zero where radar reaches past the datum's country.
        return pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True, allow_ballpark=False)
    except pyproj.exceptions.ProjError:
        return None


def _not_understood(text: str) -> InputError:
    return InputError(f"the coordinate system {text[:80]!r} is not understood")
