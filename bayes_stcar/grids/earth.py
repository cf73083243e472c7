"""The figure of the Earth under a projection, and whether it can be."""

from contextlib import suppress
from functools import lru_cache
from typing import Any

from bayes_stcar.errors import InputError

IN_KM = "its projection gives the Earth's radius in km where metres belong, which is corrected"
WGS84 = (6378137.0, 6356752.314245179)

_RADIUS_M = (6.3e6, 6.4e6)


def is_in_km(radius: float) -> bool:
    return _RADIUS_M[0] < 1000 * radius < _RADIUS_M[1]


def check(major: float, minor: float) -> None:
    if not all(_RADIUS_M[0] < axis < _RADIUS_M[1] for axis in (major, minor)):
        raise InputError(f"its projection has an Earth of {major:,.8g} by {minor:,.8g} m, which cannot be")


@lru_cache(maxsize=8)
def named(datum: str, ellipsoid: str) -> tuple[float, float]:
    """The semi-axes of a datum or else an ellipsoid, by name. WGS 84 stands in for unknown ones."""
    import pyproj

    for kind, name in ((pyproj.crs.Datum, datum), (pyproj.crs.Ellipsoid, ellipsoid)):
        found = by_name(kind, name)
        if figure := getattr(found, "ellipsoid", found):
            return figure.semi_major_metre, figure.semi_minor_metre
    return WGS84


def by_name(kind: Any, name: str) -> Any:
    """pyproj's `Datum` or `Ellipsoid` of this name, or None. GDAL writes underscores in place of spaces."""
    import pyproj

    if name not in ("", "unknown", "undefined"):
        for spelling in dict.fromkeys((name, name.replace("_", " "))):
            with suppress(pyproj.exceptions.CRSError):
                return kind.from_name(spelling)
    return None
