"""How stored numbers stand for values, and whether a file's word on that still holds."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayes_stcar.formats.hints import Hints

_SAMPLE = 1 << 16
_LOWEST = -999
"""This and lower numbers are undeclared marks."""
_HUGE = 1e30
"""A mark this large is near the end of a float type, and is often written with too few digits."""
_MRMS_NO_ECHO, _MRMS_NO_COVERAGE = -99, -999

type Reader = Callable[[Sequence[int], slice, slice], Iterator[tuple[np.ndarray, Packing]]]
"""Yields the stored numbers of the fields at some indices, cut to rows and columns.

They are `(row, column)` or `(level, row, column)`, and may be masked.
"""


@dataclass(frozen=True)
class Packing:
    """How stored numbers stand for values: `gain * stored + offset`, but for the marks.

    Attributes:
        missing: Stored numbers that mean no data.
        dry: Stored numbers that mean no echo.
        valid: Stored numbers outside this range mean no data.
        slack: How far a number may be from a mark, where rounding has moved them apart.
        copied: The gain and offset are where a tool that unpacks the numbers leaves them behind.
        unsigned: Signed integers hold the bits of unsigned ones.
    """

    gain: float = 1.0
    offset: float = 0.0
    missing: tuple[float, ...] = ()
    dry: tuple[float, ...] = ()
    valid: tuple[float, float] | None = None
    slack: float = 0.0
    copied: bool = False
    unsigned: bool = False

    @property
    def scales(self) -> bool:
        return (self.gain, self.offset) != (1, 0)

    def unpack(self, stored: np.ndarray) -> np.ndarray:
        """A float32 copy with NaN for no data and -inf for no echo. A masked pixel has no data."""
        hidden, stored = np.ma.getmask(stored), np.ma.getdata(stored)
        if self.unsigned and stored.dtype.kind == "i":
            stored = stored.view(stored.dtype.str.replace("i", "u"))
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = stored * np.float64(self.gain) + self.offset if self.scales else stored
            values = scaled.astype(np.float32)
            if self.valid is not None:
                values[(stored < self.valid[0] - self.slack) | (stored > self.valid[1] + self.slack)] = np.nan
            # Where one number is given for both, nothing says that the radar saw the pixel.
            marks = [(mark, -np.inf) for mark in self.dry] + [(mark, np.nan) for mark in self.missing]
            # A mark that the type holds comes last, so that it prevails over another's stand-in.
            for mark, meaning in sorted(marks, key=lambda pair: _holds(stored.dtype, pair[0])):
                for number in self._as_stored(float(mark), stored.dtype):
                    values[self._marked(stored, number)] = meaning
        values[hidden] = np.nan
        return values

    def _as_stored(self, mark: float, dtype: np.dtype) -> set[float]:
        """The mark itself, or the numbers that writers store for it in a type that cannot hold it."""
        if _holds(dtype, mark):
            return {mark}
        if dtype.kind == "f":
            return {math.copysign(end, mark) for end in (float(np.finfo(dtype).max), np.inf)}
        if not math.isfinite(mark):
            return set()
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        count = high - low + 1
        wrapped = (int(mark) - low) % count + low
        if mark % 1 and _whole(np.array(packed := (mark - self.offset) / self.gain)):
            numbers = {round(packed)}  # The mark is given as a value, such as 95.5 dBZ for 255.
        elif -count / 2 <= mark < count:
            numbers = {wrapped}  # The same bits with the other sign, such as 255 for -1.
        else:
            # A cast wraps around and GDAL clips. Only the ends of the range are safe to take from the data.
            numbers = {low if mark < 0 else high, *([wrapped] if wrapped > high - count / 16 else [])}
        return {float(number) for number in numbers if number != 0}  # 0 would take the dry pixels.

    def _marked(self, stored: np.ndarray, mark: float) -> np.ndarray:
        if np.isnan(mark):
            return np.isnan(stored)
        if np.isfinite(mark) and (slack := abs(mark) * 1e-5 if abs(mark) > _HUGE else self.slack):
            return np.abs(stored - mark) <= slack
        if stored.dtype.kind == "f" and stored.dtype.itemsize > 4:
            stored = stored.astype(np.float32)  # The mark or the numbers may have been float32 once.
        return stored == mark

    def marked(self, hints: Hints) -> Self:
        """The packing with the user's `nodata` and `undetect`, which prevail over the file's marks."""
        missing, dry = (() if mark is None else (mark,) for mark in (hints.nodata, hints.undetect))
        stated = tuple(mark for mark in self.missing if not is_among(mark, dry))
        return replace(self, missing=stated + missing, dry=self.dry + dry)

    def suited(self, stored: np.ndarray, is_dbz: bool, hints: Hints) -> tuple[Self, str | None]:
        """The packing to use for these numbers with the user's options, and a warning if it is in doubt."""
        told = {name: value for name in ("gain", "offset") if (value := getattr(hints, name)) is not None}
        packing = replace(self, **told)
        if is_dbz and {_MRMS_NO_ECHO, _MRMS_NO_COVERAGE} <= set(self.missing):
            # Converters declare both marks of MRMS as missing.
            packing = packing.marked(Hints(undetect=_MRMS_NO_ECHO))
        packing = packing.marked(hints)
        if stored.dtype.kind == "i" and packing.means_unsigned(stored.dtype, is_dbz):
            packing = replace(packing, unsigned=True)
        if told:
            return packing, None
        held, doubt = packing.held_against(stored, is_dbz)
        return (held if held is packing else held.marked(hints)), doubt

    def means_unsigned(self, dtype: np.dtype, is_dbz: bool) -> bool:
        """Whether a mark such as 255 shows that signed bytes were unsigned, and no value needs a sign."""
        high = np.iinfo(dtype).max
        numbers = (*self.missing, *self.dry, *(self.valid or ()))
        needs_sign = self.offset >= 0 if is_dbz else self.offset > 0
        return not needs_sign and any(high < number <= 2 * high + 1 for number in numbers)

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
                f"its numbers are unpacked already, so {stated} are not applied; `gain` and `offset` set them"
            )
        if is_dbz and could_be_values and low < high and high * self.gain + self.offset <= 0 < high:
            return self, f"{stated} leave no echo: if they are applied already, give `gain=1` and `offset=0`"
        return self, None


def _holds(dtype: np.dtype, number: float) -> bool:
    if dtype.kind in "iu":
        return bool(np.iinfo(dtype).min <= number <= np.iinfo(dtype).max and number % 1 == 0)
    return dtype.kind != "f" or not float(np.finfo(dtype).max) < abs(number) < np.inf


def is_among(mark: float, others: tuple[float, ...]) -> bool:
    """Whether a mark is one of the others, but for the rounding of float32."""
    return bool(np.isclose(mark, others, rtol=1e-6, atol=0, equal_nan=True).any())


def _whole(numbers: np.ndarray) -> bool:
    """Whether all are whole, but for the rounding of float32."""
    return bool(
        (np.abs(numbers - np.round(numbers)) <= np.minimum(2e-3 + 3e-7 * np.abs(numbers), 0.05)).all()
    )
