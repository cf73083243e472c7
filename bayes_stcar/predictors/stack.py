"""What the header of a weather model's file says of one variable."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.files.faults import NotRadarError
from bayes_stcar.formats.units import Unit, parse_unit
from bayes_stcar.grids.regridding import Layout

NO_TIME = np.datetime64("NaT", "ns")
MINUTE = np.timedelta64(60, "s")
LONGEST_LEAD = np.timedelta64(16, "D")
UNIT_EXAMPLES = "mm, m, kg m-2, mm/h, mm/15min or dBZ"


@dataclass(frozen=True)
class Wanted:
    """The variable to read.

    Attributes:
        variable, units: The user's, in place of what the file suggests.
        rain: Whether it has to be rain or reflectivity.
    """

    variable: str | None = None
    units: str | None = None
    rain: bool = True

    def __post_init__(self) -> None:
        if self.units is not None and parse_unit(self.units) is None:
            raise InputError(f"--guidance-units {self.units!r} is not a unit such as {UNIT_EXAMPLES}")

    def unit(self, stated: str, variable: str) -> Unit:
        if (unit := parse_unit(self.units or stated)) is None:
            fault = f"is in {stated!r}, which is not rain or reflectivity" if stated else "has no units"
            raise NotRadarError(
                f"{variable!r} {fault}: choose another with --guidance-variable, "
                f"or give --guidance-units ({UNIT_EXAMPLES})"
            )
        return unit


@dataclass(frozen=True, eq=False, kw_only=True)
class Stack:
    """The fields of one variable in one file. It holds no open file, and its arrays have an item a field.

    Attributes:
        rank: Of two variables in a run, the one of lower rank is used.
        unit: None if it is neither rain nor reflectivity.
        issued: The start of the run, or NaT.
        starts: Where a sum or mean begins. It is the end for an instant, and NaT if the file does not say.
        members: The number in the ensemble, or NaN.
        is_mean: Whether a rate with no start is a mean since the field before, and not an instant.
        named_total: Whether its names suggest a total since the start of the run.
        read: Yields float32 values at ascending indices, cut to stored rows and columns. Dry may be -inf.
    """

    name: str
    variable: str
    rank: int
    unit: Unit | None
    layout: Layout
    issued: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    members: np.ndarray
    read: Callable[[Sequence[int], slice, slice], Iterator[np.ndarray]]
    is_mean: bool = False
    named_total: bool = False


def span_of(minutes: object) -> np.ndarray:
    """Minutes as durations, to the second."""
    return np.round(60 * np.asarray(minutes, float)).astype("timedelta64[s]")
