"""What the user says about the input, for files that do not say it or say it wrongly."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.files.faults import NotRadarError
from bayes_stcar.formats import heights, time_pattern
from bayes_stcar.formats.timeline import time_in_name, to_time
from bayes_stcar.formats.units import UNIT_EXAMPLES, Unit, parse_unit
from bayes_stcar.grids.grid import Grid
from bayes_stcar.grids.projection import from_text


@dataclass(frozen=True)
class Hints:
    """The options of `catalogue`, which `open_radar` describes."""

    variable: str | None = None
    units: str | None = None
    pixel_km: tuple[float, float] | None = None
    step_minutes: float | None = None
    start: np.datetime64 | None = None
    time_pattern: str | None = None
    gain: float | None = None
    offset: float | None = None
    nodata: float | None = None
    undetect: float | None = None
    missing_is_dry: bool = False
    projection: str | None = None
    extent: tuple[float, float, float, float] | None = None
    height: str | None = None

    @classmethod
    def checked(cls, options: Mapping[str, Any]) -> Self:
        """The hints among these options, in one form. Impossible ones are refused."""
        given = hints_among(options)
        if "units" in given and parse_unit(units := given["units"]) is None:
            raise InputError(
                f"`units` {units!r} is not a unit of reflectivity or rain, such as {UNIT_EXAMPLES}"
            )
        if not 1 / 6 <= (step := given.get("step_minutes", 1)) <= 1440:
            raise InputError(f"`step_minutes` must be between 10 seconds and a day, not {step:g}")
        for name in {"gain", "offset", "nodata", "undetect"} & given.keys():
            if name == "undetect" and str(given[name]) == "nan":
                given[name] = math.nan
                continue
            numbers = _numbers(given[name])
            if len(numbers) != 1 or (name, numbers[0]) == ("gain", 0):
                raise InputError(f"`{name}` must be a number{' other than 0' * (name == 'gain')}")
            (given[name],) = numbers
        if "nodata" in given and given["nodata"] == given.get("undetect"):
            raise InputError("`nodata` and `undetect` must be different numbers")
        if "pixel_km" in given:
            size = _numbers(given["pixel_km"])
            if len(size) not in (1, 2) or min(size) <= 0:
                raise InputError(
                    f"`pixel_km` must be a positive size, or a height and a width, not {given['pixel_km']}"
                )
            given["pixel_km"] = size[0], size[-1]
        if "extent" in given:
            given["extent"] = edges = _numbers(given["extent"])
            if len(edges) != 4 or edges[0] >= edges[2] or edges[1] >= edges[3]:
                raise InputError("`extent` needs four numbers in the order WEST SOUTH EAST NORTH")
        if "height" in given:
            given["height"] = heights.checked(given["height"])
        if "start" in given:
            given["start"] = to_time(given["start"])
        if "time_pattern" in given:
            given["time_pattern"] = time_pattern.checked(given["time_pattern"])
        if "projection" in given:
            crs = given["projection"]
            given["projection"] = crs.to_wkt() if hasattr(crs, "to_wkt") else str(crs)
            try:
                from_text(given["projection"])
            except InputError as error:
                raise InputError(f"`projection` takes a PROJ string, WKT or EPSG code: {error}") from error
        return cls(**given)

    def unit(self, stated: str | None, variable: str) -> Unit:
        """The user's unit, or else the one that the file states."""
        text = self.units or stated
        if not text:
            raise NotRadarError(f"{variable!r} has no units: give them with `units` ({UNIT_EXAMPLES})")
        if (unit := parse_unit(text)) is None:
            raise NotRadarError(
                f"{variable!r} has units {text!r}, which is not reflectivity or rain: "
                f"choose another with `variable`, or correct them with `units` ({UNIT_EXAMPLES})"
            )
        return unit

    def named_time(self, name: str) -> np.datetime64 | None:
        """The time in a file's name, by the user's pattern or else with the year first."""
        return time_pattern.find(name, self.time_pattern) if self.time_pattern else time_in_name(name)

    def times(self, count: int, name: str) -> np.ndarray:
        """The times of scans whose content gives none: from the file's name, or from the user."""
        named = self.named_time(name) if count == 1 or self.time_pattern else None
        if named is None and self.time_pattern:
            raise InputError(f"its name holds no time that fits `time_pattern` {self.time_pattern!r}")
        if self.step_minutes is None and count > 1:
            raise InputError(
                f"its {count} scans have no dated times: give the time between them with `step_minutes`, "
                "and the first with `start`"
            )
        if named is None and self.step_minutes is None and self.start is None:
            raise InputError(
                "it has no dated times, nor a time such as 202411260100 in its name: give the name's "
                "`time_pattern`, or `step_minutes` and `start`"
            )
        start = next(time for time in (named, self.start, np.datetime64(0, "ns")) if time is not None)
        return start + np.arange(count) * np.timedelta64(round(60_000 * (self.step_minutes or 0)), "ms")

    def grid(self, shape: tuple[int, ...], lack: str) -> Grid:
        """The grid of a product that lacks one. An extent gives it its size and place later."""
        if self.pixel_km is None and self.extent is None:
            raise InputError(f"{lack}: give the pixel size with `pixel_km`")
        return Grid.from_pixel_km(shape, self.pixel_km or (1.0, 1.0))


def hints_among(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of these options that are keywords of `catalogue`, and are set."""
    return {one.name: options[one.name] for one in fields(Hints) if options.get(one.name) is not None}


def _numbers(value: Any) -> tuple[float, ...]:
    """The numbers of an option, or none if any of them is not finite."""
    try:
        numbers = tuple(float(number) for number in np.ravel(value))
    except (TypeError, ValueError):
        return ()
    return numbers if all(map(math.isfinite, numbers)) else ()
