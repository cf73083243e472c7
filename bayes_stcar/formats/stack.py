"""The fields of one variable of a CF or GRIB file, with their times, periods and members."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bayes_stcar.formats.heights import Height
from bayes_stcar.formats.hints import Hints
from bayes_stcar.formats.packing import Reader
from bayes_stcar.formats.rain_parts import WHOLE, Candidate, Cover
from bayes_stcar.formats.units import DRY_DBZ, Unit
from bayes_stcar.grids.pixel_layout import Layout

NO_TIME = np.datetime64("NaT", "ns")
MINUTE = np.timedelta64(60, "s")
LONGEST_LEAD = np.timedelta64(16, "D")
_RANGE_MM, _RANGE_DBZ = (-0.5, 1e12), (-998, 200)
"""Other values, such as -1 mm or -999 dBZ, are marks of no data that the file does not declare."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Stack:
    """The header of one variable in one file. It holds no open file, and its arrays have an item a field.

    Attributes:
        rank: Of two variables in a run, the one of lower rank is used.
        unit: None if it is neither rain nor reflectivity.
        cover: The part of the precipitation that it holds.
        cells: The number of its cells, if they have no rows and columns. They are then read as one row.
        issued: The reference time, or NaT.
        times: The valid time, as the file stamps it.
        starts, ends: The period of a sum or mean. An instant starts at its end. An unstated start is NaT.
        members: The number in the ensemble, or NaN.
        heights: All that the file states for this variable, whichever is read.
        is_mean: Whether a rate with no start is a mean, and not an instant.
        named_total: Whether its names suggest a total since the start of the run.
        is_forecast: Whether the file says that it is a forecast, whatever its times.
        origin: The date in the units of its times, where that may be the start of a forecast.
        producer: The title and source of the file.
    """

    name: str
    format: str
    variable: str
    rank: tuple[float, ...]
    unit: Unit | None
    layout: Layout
    issued: np.ndarray
    times: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    members: np.ndarray
    read: Reader
    cover: Cover = WHOLE
    cells: int = 0
    heights: tuple[Height, ...] = ()
    cautions: tuple[str, ...] = ()
    is_mean: bool = False
    named_total: bool = False
    is_forecast: bool = False
    origin: np.datetime64 = NO_TIME
    producer: str = ""

    @property
    def candidate(self) -> Candidate:
        return Candidate(self.cover, self.rank, self.is_depth)

    @property
    def is_depth(self) -> bool:
        return self.unit is not None and self.unit.kind == "depth"

    @property
    def is_echo(self) -> bool:
        return self.unit is not None and self.unit.kind in ("dbz", "z")

    def values(
        self, indices: Sequence[int], rows: slice, columns: slice, doubts: set[str] | None = None
    ) -> Iterator[np.ndarray]:
        """Yield fields on stored rows and columns, as float32 mm, mm/h or dBZ, or else in their own unit.

        Levels give the maximum of each column. What is doubtful in the numbers is added to `doubts`.
        """
        for stored, stated in self.read(indices, rows, columns):
            packing, _ = stated.suited(stored, self.unit is not None and self.unit.kind == "dbz", Hints())
            values = packing.unpack(stored)
            values = values if values.ndim == 2 else np.fmax.reduce(values)
            if self.unit is not None:
                with np.errstate(over="ignore", divide="ignore"):
                    values *= self.unit.factor
                    values = 10 * np.log10(np.maximum(values, 0)) if self.unit.kind == "z" else values
                low, high = _RANGE_DBZ if self.is_echo else _RANGE_MM
                below = (values < low) & (values > -np.inf)
                if doubts is not None and not self.is_echo and below.any():
                    doubts.add("rain below zero is taken as missing; convert any dBR to mm/h")
                values[below | (values > high)] = np.nan
                values = np.maximum(values, DRY_DBZ if self.is_echo else 0)
            yield values


def span_of(minutes: object) -> np.ndarray:
    """Minutes as durations, to the second."""
    return np.round(60 * np.asarray(minutes, float)).astype("timedelta64[s]")
