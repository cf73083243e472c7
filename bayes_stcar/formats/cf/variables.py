"""Variables of a NetCDF file, Zarr store or xarray object, seen the same way."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_stcar.formats.packing import Packing
from bayes_stcar.formats.scan_header import STRONGEST_DBZ, plain

_MISSING = ("_fillvalue", "missing_value", "nodata", "_nodata", "nodatavals", "fill_value")
_DRY = ("_undetect", "undetect", "undetect_value", "no_echo", "no_echo_value")
_DRY_FLAGS = ("undetect", "no_echo", "noecho", "no_rain", "no_precip", "below", "dry")
_MRMS = re.compile(r"mrms|merged\w*reflectivity|seamlesshsr|'grib2_parameter': \D*209\b", re.IGNORECASE)
_MRMS_NO_ECHO = -99.0
"""Converters declare it as missing."""
_COUNTS = {2**bits - spare for bits in (8, 12, 15, 16) for spare in (1, 2, 3)}
"""The last numbers of the integers that values are packed in, some of which are kept for marks."""


def attributes(stored: Mapping[Any, Any]) -> dict[str, Any]:
    """Attributes as Python values under lower-case names."""
    return {str(name).lower(): plain(value) for name, value in stored.items()}


@dataclass(frozen=True, eq=False)
class Variable:
    """A named array whose numbers are read, as they are stored, when it is indexed.

    Attributes:
        attrs: As `attributes` gives them.
        decoded: The packing that xarray has undone already, in which some attributes are still given.
    """

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: dict[str, Any]
    get: Callable[[Any], Any]
    decoded: Packing | None = None

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, self.shape, strict=True))

    def text(self, *names: str) -> str:
        """The first of these attributes that is there, or an empty string."""
        return next((str(self.attrs[name]) for name in names if self.attrs.get(name) is not None), "")

    def numbers(self, *names: str) -> list[float]:
        """All the numbers in these attributes."""
        found = []
        for name in names:
            for value in np.ravel(self.attrs.get(name, [])).tolist():
                try:
                    found.append(float(value))
                except (TypeError, ValueError):
                    continue
        return found

    def values(self, key: Any = ...) -> np.ndarray:
        """A coordinate or a part of it, unpacked in full precision."""
        stored = np.asarray(self.get(key))
        if stored.dtype.kind in "iuf" and {"scale_factor", "add_offset"} & self.attrs.keys():
            packing = self.packing()
            return stored * np.float64(packing.gain) + packing.offset
        return stored

    def packing(self, *, flags_are_values: bool = False) -> Packing:
        """CF packing and marks, with those that converters from ODIM leave behind."""
        gain = next(iter(self.numbers("scale_factor")), 1.0)
        offset = next(iter(self.numbers("add_offset")), 0.0)
        missing, dry = self.numbers(*_MISSING), self.numbers(*_DRY)
        if _MRMS_NO_ECHO in missing and _MRMS.search(f"{self.name} {self.attrs}"):
            missing, dry = [mark for mark in missing if mark != _MRMS_NO_ECHO], [*dry, _MRMS_NO_ECHO]
        flags = [] if flags_are_values else self.numbers("flag_values")
        for value, meaning in zip(flags, self.text("flag_meanings").split(), strict=False):
            (dry if meaning.lower().startswith(_DRY_FLAGS) else missing).append(value)
        valid = self.numbers("valid_range")
        if len(valid) != 2:
            valid = [*self.numbers("valid_min"), -np.inf][:1] + [*self.numbers("valid_max"), np.inf][:1]
        # NetCDF 3 has to store unsigned integers as signed ones.
        if unsigned := self.dtype.kind == "i" and self.text("_unsigned").lower() == "true":
            valid = [
                limit % 2 ** (8 * self.dtype.itemsize) if -np.inf < limit < 0 else limit for limit in valid
            ]

        # CF gives the range as stored numbers, but a range of floats on packed integers means values.
        limits = [
            self.attrs[name] for name in ("valid_range", "valid_min", "valid_max") if name in self.attrs
        ]
        as_values = any(np.asarray(limit).dtype.kind == "f" for limit in limits)
        # A range that ends where an integer type does is one of stored numbers, whatever its own type.
        if valid[1] in _COUNTS and (self.decoded is not None or (gain, offset) != (1, 0)):
            as_values = False
        elif self.dtype.kind == "f" and self.decoded is None and (gain, offset) == (1, 0):
            valid = _unless_stale(valid, as_values)
        if self.decoded is not None:
            scale, shift = self.decoded.gain, self.decoded.offset
            dry = [number * scale + shift for number in dry]
            missing = [number * scale + shift for number in missing]
            valid = valid if as_values else sorted(number * scale + shift for number in valid)
        elif as_values and self.dtype.kind in "iu":
            valid = sorted(np.round((number - offset) / gain, 3) for number in valid)
        slack = 0.0 if self.decoded is None else abs(self.decoded.gain) / 100
        span = (valid[0], valid[1]) if limits else None
        return Packing(gain, offset, tuple(missing), tuple(dry), span, slack, unsigned=unsigned)


def _unless_stale(valid: list[float], as_values: bool) -> list[float]:
    """The range of floats that may once have been packed. Its foot would take dry pixels for missing.

    xarray's `where` drops the packing but keeps the range. It shows by its integer type or by its top.
    """
    low, high = valid
    is_stale = high in _COUNTS or (not as_values and high > STRONGEST_DBZ)
    return [-np.inf, high] if is_stale and low >= 0 else valid


@dataclass(frozen=True, eq=False)
class Group:
    """Variables with their global attributes."""

    variables: dict[str, Variable]
    attrs: dict[str, Any]

    def find(self, *names: str) -> Variable | None:
        """The first variable with one of these names, in any letter case."""
        lower = {name.lower(): variable for name, variable in self.variables.items()}
        return next(
            filter(None, (self.variables.get(name) or lower.get(name.lower()) for name in names)), None
        )
