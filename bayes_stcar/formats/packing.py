"""How stored numbers stand for values, and whether a file's word on that still holds."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

_SAMPLE = 1 << 16
_LOWEST = -999
"""This and lower numbers are undeclared marks."""


@dataclass(frozen=True)
class Packing:
    """How stored numbers stand for values: `gain * stored + offset`, but for the marks.

    Attributes:
        missing: Stored numbers that mean no data.
        dry: Stored numbers that mean no echo.
        valid: Stored numbers outside this range mean no data.
        slack: How far a number may be from a mark, where rounding has moved them apart.
        copied: The gain and offset are where a tool that unpacks the numbers leaves them behind.
    """

    gain: float = 1.0
    offset: float = 0.0
    missing: tuple[float, ...] = ()
    dry: tuple[float, ...] = ()
    valid: tuple[float, float] | None = None
    slack: float = 0.0
    copied: bool = False

    @property
    def scales(self) -> bool:
        return (self.gain, self.offset) != (1, 0)

    def unpack(self, stored: np.ndarray) -> np.ndarray:
        """A float32 copy with NaN for no data and -inf for no echo. A masked pixel has no data."""
        hidden, stored = np.ma.getmask(stored), np.ma.getdata(stored)
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = stored * np.float64(self.gain) + self.offset if self.scales else stored
            values = scaled.astype(np.float32)
            if self.valid is not None:
                values[(stored < self.valid[0] - self.slack) | (stored > self.valid[1] + self.slack)] = np.nan
            # Where one number is given for both, nothing says that the radar saw the pixel.
            for marks, meaning in ((self.dry, -np.inf), (self.missing, np.nan)):
                for mark in marks:
                    values[self._marked(stored, float(mark))] = meaning
        values[hidden] = np.nan
        return values

    def _marked(self, stored: np.ndarray, mark: float) -> np.ndarray:
        if np.isnan(mark):
            return np.isnan(stored)
        return np.abs(stored - mark) <= self.slack if self.slack else stored == mark

    def applied(self) -> Self:
        """The packing of numbers that have been scaled already. A mark may or may not have been."""

        def scaled(numbers: tuple[float, ...]) -> tuple[float, ...]:
            return tuple(number * self.gain + self.offset for number in numbers)

        low, high = sorted(scaled(self.valid)) if self.valid else (-np.inf, np.inf)
        # A mark of no data that scales to 0 would take every dry pixel with it.
        missing = tuple(mark for mark in self.missing + scaled(self.missing) if mark != 0)
        return type(self)(1.0, 0.0, missing, scaled(self.dry), (low, high), abs(self.gain) / 100)

    def held_against(self, stored: np.ndarray, is_dbz: bool) -> tuple[Self, str | None]:
        """The packing that suits these numbers, and a warning if it is in doubt.

        Packed numbers are whole, unless they were resampled. Values that were packed once lie on the
        steps of the gain.
        """
        if not self.scales or stored.dtype.kind != "f":
            return self, None
        numbers = replace(self, gain=1.0, offset=0.0, valid=None).unpack(stored).ravel()
        numbers = numbers[np.isfinite(numbers) & (numbers != 0) & (numbers > _LOWEST)]
        if not numbers.size:
            return self, None
        low, high = float(numbers.min()), float(numbers.max())
        sample = numbers[:: numbers.size // _SAMPLE + 1].astype(np.float64)
        stated = f"its gain of {self.gain:g} and offset of {self.offset:g}"
        could_be_values = not is_dbz or high <= 100
        below_zero = is_dbz and self.offset < 0 and self.offset - 0.01 <= low < 0
        fractions = not _whole(sample)
        on_steps = fractions and _whole((sample - self.offset) / self.gain)
        if could_be_values and (below_zero or on_steps or (self.copied and (fractions or high <= 100))):
            return self.applied(), (
                f"its numbers are unpacked already, so {stated} are not applied; --gain and --offset set them"
            )
        if is_dbz and could_be_values and low < high and high * self.gain + self.offset <= 0 < high:
            return self, f"{stated} leave no echo: if they are applied already, give --gain 1 --offset 0"
        return self, None


def _whole(numbers: np.ndarray) -> bool:
    """Whether all are whole, but for the rounding of float32."""
    return bool(
        (np.abs(numbers - np.round(numbers)) <= np.minimum(2e-3 + 3e-7 * np.abs(numbers), 0.05)).all()
    )
