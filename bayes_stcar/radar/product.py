"""What a reader learns from a header, and the one path from stored numbers to dBZ."""

import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_stcar.errors import InputError, NowcastWarning
from bayes_stcar.radar.grid import Grid
from bayes_stcar.radar.timeline import time_in_name
from bayes_stcar.radar.units import DRY_DBZ, UNIT_EXAMPLES, ZR, Unit, parse_unit, rate_to_dbz

POLAR_ADVICE = "it holds polar radar data: grid it first with Py-ART or wradlib"

STRONGEST_DBZ = 100.0
_WEAKEST_DBZ = -300.0
"""Lower values, such as -999, are undeclared marks of no data."""
_ROUNDING_MM = 0.01
"""Rain this far below zero is rounding. Lower values, such as -1, are marks of no data."""
_BLOCK_PIXELS = 1 << 18
_DAMAGE = (
    OSError,
    EOFError,
    zlib.error,
    RuntimeError,
    ValueError,
    TypeError,
    LookupError,
    ArithmeticError,
    AttributeError,
)
"""What the format libraries raise on a damaged file."""


class NotRadarError(InputError):
    """A sound file that holds something else. In a folder it is passed over."""


@dataclass(frozen=True)
class Hints:
    """What the user says about the input, for files that do not say it themselves."""

    variable: str | None = None
    units: str | None = None
    pixel_km: tuple[float, float] | None = None
    step_minutes: float | None = None
    start: np.datetime64 | None = None

    def unit(self, stated: str | None, variable: str) -> Unit:
        """The user's unit, or else the one that the file states."""
        text = self.units or stated
        if not text:
            raise NotRadarError(f"{variable!r} has no units: give them with --units ({UNIT_EXAMPLES})")
        if (unit := parse_unit(text)) is None:
            raise NotRadarError(
                f"{variable!r} has units {text!r}, which is not reflectivity or rain: "
                f"choose another with --variable, or correct them with --units ({UNIT_EXAMPLES})"
            )
        return unit

    def times(self, count: int, name: str) -> np.ndarray:
        """The times of scans whose content gives none: from the file's name, or from the user."""
        named = time_in_name(name) if count == 1 else None
        if named is None and self.step_minutes is None and not (count == 1 and self.start is not None):
            raise InputError(
                "it has no dated times, nor a time such as 202411260100 in its name: "
                "give the time between scans with --step-minutes (step_minutes in Python)"
            )
        start = next(time for time in (named, self.start, np.datetime64(0, "ns")) if time is not None)
        return start + np.arange(count) * np.timedelta64(round(60_000 * (self.step_minutes or 0)), "ms")

    def grid(self, shape: tuple[int, ...], lack: str) -> Grid:
        """The grid of a product that lacks one."""
        if self.pixel_km is None:
            raise InputError(f"{lack}: give the pixel size with --pixel-km (pixel_km in Python)")
        return Grid.from_pixel_km(shape, self.pixel_km)


@dataclass(frozen=True)
class Packing:
    """How stored numbers stand for values: `gain * stored + offset`, but for the marks.

    Attributes:
        missing: Stored numbers that mean no data.
        dry: Stored numbers that mean no echo.
        valid: Stored numbers outside this range mean no data.
        slack: How far a number may be from a mark, where rounding has moved them apart.
    """

    gain: float = 1.0
    offset: float = 0.0
    missing: tuple[float, ...] = ()
    dry: tuple[float, ...] = ()
    valid: tuple[float, float] | None = None
    slack: float = 0.0

    def unpack(self, stored: np.ndarray) -> np.ndarray:
        """A float32 copy with NaN for no data and -inf for no echo."""
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = stored
            if (self.gain, self.offset) != (1, 0):
                scaled = stored * np.float64(self.gain) + self.offset
            values = scaled.astype(np.float32)
            if self.valid is not None:
                values[(stored < self.valid[0] - self.slack) | (stored > self.valid[1] + self.slack)] = np.nan
            # Where one number is given for both, nothing says that the radar saw the pixel.
            for marks, meaning in ((self.dry, -np.inf), (self.missing, np.nan)):
                for mark in marks:
                    values[self._marked(stored, float(mark))] = meaning
        return values

    def _marked(self, stored: np.ndarray, mark: float) -> np.ndarray:
        if np.isnan(mark):
            return np.isnan(stored)
        return np.abs(stored - mark) <= self.slack if self.slack else stored == mark


type Reader = Callable[[Sequence[int], slice, slice], Iterator[tuple[np.ndarray, Packing]]]
"""Yields the stored `(row, column)` numbers of the scans at some indices, cut to rows and columns."""


@dataclass(frozen=True, eq=False)
class Product:
    """The header of one file or array. It holds no open file.

    Attributes:
        name: The path, or what stands for it in messages.
        times: `datetime64[ns]` of each scan, in stored order.
        period_minutes: For each scan of an accumulation, its length, if the product gives it.
        cautions: Warnings for whoever reads the pixels.
    """

    name: str
    format: str
    variable: str
    unit: Unit
    times: np.ndarray
    grid: Grid
    read: Reader
    period_minutes: Sequence[float] | None = None
    cautions: tuple[str, ...] = ()

    def scans(
        self, indices: Sequence[int], rows: slice, columns: slice, zr: ZR, step_minutes: float | None
    ) -> Iterator[np.ndarray]:
        """Yield scans in dBZ, north up. `step_minutes` stands in for an accumulation's absent period."""
        with reading(self.name):
            pixels = self.read(indices, *self.grid.stored(rows, columns))
            for (stored, packing), index in zip(pixels, indices, strict=True):
                factor = self.unit.factor
                if self.unit.kind == "depth":
                    period = step_minutes if self.period_minutes is None else self.period_minutes[index]
                    if period is None or not period > 0:
                        raise InputError("the accumulation has no period: give it as in --units mm/5min")
                    factor *= 60 / period
                stored = stored[:: -1 if self.grid.flip_y else 1, :: -1 if self.grid.flip_x else 1]
                dbz = np.empty(stored.shape, np.float32)
                # Blocks keep the float64 working copies small on a continental grid.
                height = max(1, _BLOCK_PIXELS // stored.shape[1])
                for top in range(0, len(stored), height):
                    block = slice(top, top + height)
                    dbz[block] = _to_dbz(packing.unpack(stored[block]), self.unit.kind, factor, zr)
                del stored
                self._drop_impossible(dbz)
                yield dbz

    def _drop_impossible(self, dbz: np.ndarray) -> None:
        impossible = dbz > STRONGEST_DBZ
        if not impossible.any():
            return
        values = dbz[impossible]
        cause = f"{self.variable!r} read as {self.unit.text!r} reaches {values.max():.4g} dBZ"
        # A few distinct numbers are undeclared marks. A spread of them is another quantity or scale.
        if len(values) > 0.01 * np.count_nonzero(dbz > DRY_DBZ) and len(np.unique(values)) > 3:
            raise InputError(f"{cause}, which is not weather: check its scaling, --units and --variable")
        warn(f"{self.name}: {cause}; pixels over {STRONGEST_DBZ:g} dBZ are taken as missing")
        dbz[impossible] = np.nan


def _to_dbz(values: np.ndarray, kind: str, factor: float, zr: ZR) -> np.ndarray:
    floor = _WEAKEST_DBZ if kind == "dbz" else -_ROUNDING_MM / max(factor, 1)
    values[(values < floor) & (values > -np.inf)] = np.nan
    if kind != "dbz":
        wet = values > 0
        linear = values[wet].astype(np.float64)
        values[wet] = 10 * np.log10(linear) if kind == "z" else rate_to_dbz(linear * factor, zr)
    values[values <= DRY_DBZ] = DRY_DBZ
    return values


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn whatever a file's library raises into one line that names the file."""
    try:
        yield
    except InputError as error:
        raise type(error)(one_line(f"{name}: {error}")) from error
    except PermissionError as error:
        raise InputError(one_line(f"{name}: permission denied")) from error
    except _DAMAGE as error:
        detail = getattr(error, "strerror", None) or str(error.__cause__ or error)
        raise InputError(one_line(f"{name}: it is truncated or damaged ({detail[:160]})")) from error


def one_line(text: str) -> str:
    """Keep text from a file from breaking a line or steering the terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def warn(message: str) -> None:
    warnings.warn(one_line(message), NowcastWarning, stacklevel=3)


def plain(value: Any) -> Any:
    """An attribute as a Python value, whether it was stored as bytes or as an array of one element."""
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    elif isinstance(value, list | tuple) and len(value) == 1:
        value = value[0]
    if isinstance(value, bytes):
        value = value.split(b"\0")[0].decode(errors="replace")
    return value.strip() if isinstance(value, str) else value
