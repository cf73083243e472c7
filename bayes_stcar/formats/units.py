"""Units of radar products, and the conversions between reflectivity and rain rate."""

import math
import re
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from bayes_stcar.errors import InputError

__all__ = ["DRY_DBZ", "ZR", "dbz_to_rate", "rate_to_dbz"]

DRY_DBZ = 0.0
"""The value of a pixel with no echo. Weaker echoes are raised to it; NaN is missing."""

UNIT_EXAMPLES = "dBZ, mm/h, mm or mm/5min"


@dataclass(frozen=True)
class ZR:
    """The relation Z = a R^b between reflectivity (mm^6 m^-3) and rain rate (mm/h).

    The default is Marshall and Palmer's.
    """

    a: float = 200.0
    b: float = 1.6

    def __post_init__(self) -> None:
        if not (0 < self.a < math.inf and 0 < self.b < math.inf):
            raise InputError(f"a Z-R relation needs positive a and b, not a={self.a:g} and b={self.b:g}")


MARSHALL_PALMER = ZR()


def dbz_to_rate(dbz: Any, zr: ZR = MARSHALL_PALMER) -> Any:
    """Rain rate in mm/h of a number, array or DataArray in dBZ. Dry gives 0 and NaN stays NaN.

    >>> round(float(dbz_to_rate(39.0103)), 3)
    10.0
    """
    exponent = (dbz - 10 * math.log10(zr.a)) * (math.log(10) / (10 * zr.b))
    return np.exp(exponent) * (dbz > DRY_DBZ)


def rate_to_dbz(rate: Any, zr: ZR = MARSHALL_PALMER) -> Any:
    """Reflectivity in dBZ of a number, array or DataArray in mm/h. 0 gives dry and NaN stays NaN.

    >>> round(float(rate_to_dbz(10.0)), 2)
    39.01
    """
    with np.errstate(divide="ignore"):
        return np.maximum(10 * math.log10(zr.a) + 10 * zr.b * np.log10(np.maximum(rate, 0)), DRY_DBZ)


@dataclass(frozen=True)
class Unit:
    """What a product measures.

    Attributes:
        kind: Reflectivity in decibels or linear, a rain rate, or a depth of rain over a period.
        factor: Turns a rate into mm/h, or a depth into mm.
        text: The unit as it was written.
    """

    kind: Literal["dbz", "z", "rate", "depth"]
    factor: float
    text: str


_MILLIMETRES = {
    "mm|millimet(?:er|re)s?|kg/?m-?2|kgperm2|l/?m-?2": 1.0,
    "cm|centimet(?:er|re)s?": 10.0,
    "in|inch|inches": 25.4,
    "m|met(?:er|re)s?": 1000.0,
}
MINUTES = {"s|secs?|seconds?": 1 / 60, "mins?|minutes?": 1.0, "h|hrs?|hours?": 60.0, "d|days?": 1440.0}
_SUPERSCRIPTS = str.maketrans("⁻−¹²³⁶", "--1236")
_NUMBER = r"\d+(?:\.\d*)?(?:e-?\d+)?"


def parse_unit(text: str) -> Unit | None:
    """Understand a unit in any usual spelling, or give None if it is not one of radar or rain."""
    plain = re.sub(r"[\s_*^·{}()\[\]$]|(?<!\d)\.|\.(?!\d)", "", text.lower().translate(_SUPERSCRIPTS))
    if re.fullmatch(r"dbz[ehv]?|dbmm6/?m-?3", plain):
        return Unit("dbz", 1.0, text)
    if re.fullmatch(r"mm6/?m-?3", plain):
        return Unit("z", 1.0, text)
    for depth, millimetres in _MILLIMETRES.items():
        start = rf"(?:(?P<times>{_NUMBER})(?:/(?P<over>[1-9]\d*))?)?(?:{depth})"
        if found := re.fullmatch(start, plain):
            return Unit("depth", millimetres * _multiple(found), text)
        for period, minutes in MINUTES.items():
            per = rf"(?:(?:/|per)(?P<count>{_NUMBER})?(?:{period})|(?:{period})-1)"
            if (found := re.fullmatch(start + per, plain)) and (count := float(found["count"] or 1)):
                return Unit("rate", millimetres * _multiple(found) * 60 / (minutes * count), text)
    return None


def _multiple(found: re.Match[str]) -> float:
    return float(found["times"] or 1) / float(found["over"] or 1)
