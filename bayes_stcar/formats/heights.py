"""The heights of a file that has several, and which of them the user means."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.files.faults import OtherHeightError
from bayes_stcar.grids.grid import axis_units

_TEXT = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([^\d\s.,].*?)?\s*", re.IGNORECASE)
_HIGHEST_KM = 50
"""A greater height with no unit is in metres."""


@dataclass(frozen=True, order=True)
class Height:
    """A length in km, or a level in another unit, such as hPa. The unit is empty for a bare number."""

    value: float
    unit: str = "km"

    def __str__(self) -> str:
        return f"{self.value:g} {self.unit}".strip()


def of_axis(values: Any, unit: str) -> tuple[Height, ...]:
    """The heights along a vertical axis."""
    numbers = np.ravel(values).astype(float)
    length = axis_units(re.sub(r"\s+(above .*|a[gs]l|a?msl)$", "", unit, flags=re.IGNORECASE))
    if not unit and np.abs(numbers).max() > _HIGHEST_KM:
        length = "m", 1.0
    if length is None or length[0] == "degrees":
        return tuple(Height(float(f"{number:.6g}"), "" if unit == "1" else unit) for number in numbers)
    km = length[1] / (1000 if length[0] == "m" else 1)
    return tuple(Height(round(float(number) * km, 3)) for number in numbers)


def checked(height: Any) -> str:
    """The option as text, from a number or from one with a unit."""
    if not _TEXT.fullmatch(text := str(height)):
        raise InputError(f"`height` must be a height such as 3, 3km or 3000m, not {text!r}")
    return text


def listed(heights: Sequence[Height]) -> str:
    return ", ".join(f"{one.value:g}" for one in heights) + f" {heights[0].unit}".rstrip()


def pick(heights: Sequence[Height], wanted: str) -> int:
    """The index of the height that is meant. A bare number is in km, or in metres if it is large."""
    found = _TEXT.fullmatch(wanted)
    assert found is not None  # It has been checked.
    if not heights:
        raise InputError(f"it states no heights for `height` {wanted} to choose from")
    number, unit = float(found[1]), found[2] or ""
    is_literal = not unit and (heights[0].unit not in ("km", "") or Height(number, "") in heights)
    meant = Height(number, "") if is_literal else of_axis(number, unit)[0]
    gaps = [abs(one.value - meant.value) for one in heights]
    nearest = int(np.argmin(gaps))
    is_alike = meant.unit.lower() in ("", heights[0].unit.lower()) or (
        meant.unit == "km" and not heights[0].unit
    )
    if not (is_alike and gaps[nearest] <= 0.005 * abs(meant.value) + 0.001):
        raise OtherHeightError(f"it has no height {meant}; it has {listed(heights)}")
    return nearest
