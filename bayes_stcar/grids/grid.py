"""The pixel grid of a product, turned so that north is at the top and east on the right."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal, Self

import numpy as np
import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.grids import projection

__all__ = ["Grid", "grid_of", "pixel_km"]

MAX_PIXELS = 100_000_000
"""The largest scan that is read. A composite of Europe has 17 million pixels."""

_LONGEST_SIDE = 2_000_000

KM_PER_DEGREE = 111.195

type AxisUnits = Literal["m", "km", "degrees"]


def check_size(rows: int, columns: int) -> None:
    """Refuse a grid from its shape alone, before anything of that size is made."""
    if rows * columns > MAX_PIXELS:
        raise InputError(
            f"the grid of {rows:,} x {columns:,} pixels is past the size limit of {MAX_PIXELS:,} a scan"
        )
    check_sides(rows, columns)


def check_sides(rows: int, columns: int) -> None:
    """Refuse a grid of which not even a part can be read. A map of the world passes."""
    if max(rows, columns) > _LONGEST_SIDE:
        raise InputError(
            f"the grid of {rows:,} x {columns:,} pixels is past the size limit of {_LONGEST_SIDE:,} a side"
        )
    if min(rows, columns) < 2:
        raise InputError(f"the grid of {rows} x {columns} pixels is too small: it needs 2 each way")


def axis_units(text: str) -> tuple[AxisUnits, float] | None:
    """The kind of an axis unit, and the factor that turns values into that kind."""
    plain = text.strip().lower().replace("metre", "meter").removesuffix("s")
    if plain.startswith(("deg", "°", "decimal")):
        return "degrees", 1.0
    if plain in ("km", "kilometer", "1000 m"):
        return "km", 1.0
    metres = {"m": 1.0, "meter": 1.0, "ft": 0.3048, "foot": 0.3048, "feet": 0.3048}
    metres |= {"us_survey_foot": 1200 / 3937, "us survey foot": 1200 / 3937, "nmi": 1852.0}
    return ("m", metres[plain]) if plain in metres else None


def fit_axis(first: float, last: float, count: int, size: float, slack: float = 1.01) -> tuple[float, float]:
    """The first outer edge and the signed step of an axis, from its ends and its stated pixel size.

    The ends should be outer edges, but some products give the centres of the end pixels. The middle
    is the same either way. A size that is 0, or misses them by over `slack` pixels, gives way to them.
    """
    span = last - first
    agrees = size > 0 and abs(abs(span) - count * size) <= slack * size
    step = math.copysign(size, span) if agrees else span / count
    return (first + last - count * step) / 2, step


@dataclass(frozen=True, eq=False)
class Grid:
    """Pixel centres, with x ascending and y descending.

    Attributes:
        crs: The attributes of a CF grid mapping in metres, if the projection is known.
        flip_x, flip_y: Whether the product stores that axis the other way round.
        placed: Whether x and y are the product's own, and not merely measured from its corner.
        cautions: What was doubtful or corrected in the product's account of it.
    """

    x: np.ndarray
    y: np.ndarray
    units: AxisUnits
    crs: Mapping[str, Any] | None = None
    flip_x: bool = False
    flip_y: bool = False
    placed: bool = True
    cautions: tuple[str, ...] = ()

    @classmethod
    def from_centres(cls, x: np.ndarray, y: np.ndarray, units: AxisUnits, crs: Mapping | None) -> Self:
        """The grid of pixel centres that are given in the order of the stored pixels."""
        check_sides(len(y), len(x))
        x, y = np.asarray(x, np.float64), np.asarray(y, np.float64)
        if units == "degrees":
            if np.abs(y).max() > 90.001:
                raise InputError(
                    f"the y axis is in degrees but reaches {np.abs(y).max():g}: "
                    "correct its labels, or give the right `projection`"
                )
            x = np.unwrap(x, period=360)
            crs = crs or projection.LONGITUDE_LATITUDE
        flip_x, flip_y = bool(x[0] > x[-1]), bool(y[0] < y[-1])
        x, y = x[::-1] if flip_x else x, y[::-1] if flip_y else y
        return cls(_even_axis(x.tobytes(), "x"), _even_axis(y.tobytes(), "y"), units, crs, flip_x, flip_y)

    @classmethod
    def from_corner(
        cls,
        shape: tuple[int, ...],
        corner: tuple[float, float],
        step: tuple[float, float],
        units: AxisUnits,
        crs: Mapping | None,
    ) -> Self:
        """The grid whose first stored pixel has its outer corner at (x, y), with signed (x, y) steps."""
        rows, columns = shape
        check_sides(rows, columns)
        x = corner[0] + step[0] * (np.arange(columns) + 0.5)
        y = corner[1] + step[1] * (np.arange(rows) + 0.5)
        return cls.from_centres(x, y, units, crs)

    @classmethod
    def from_pixel_km(cls, shape: tuple[int, ...], size: tuple[float, float]) -> Self:
        """A grid with no place on Earth, whose first row is the top."""
        return cls.from_pixel_size(shape, size, "km")

    @classmethod
    def from_pixel_size(cls, shape: tuple[int, ...], size: tuple[float, float], units: AxisUnits) -> Self:
        """The same, for a height and width in any unit of length."""
        grid = cls.from_corner(shape, (0, shape[0] * size[0]), (size[1], -size[0]), units, None)
        return replace(grid, placed=False)

    def doubted(self, caution: str | None) -> Self:
        """The grid with one more warning, if there is one."""
        return self if caution is None else replace(self, cautions=(*self.cautions, caution))

    @property
    def steps(self) -> tuple[float, float]:
        """The width and height of a pixel in the grid's units."""
        width, height = (float(abs(axis[-1] - axis[0]) / (len(axis) - 1)) for axis in (self.x, self.y))
        return width, height

    @property
    def columns_around(self) -> int:
        """How many columns go once around the Earth, or 0 if the grid does not."""
        count = 360 / self.steps[0]
        is_whole = self.units == "degrees" and abs(count - round(count)) < 0.1
        return round(count) if is_whole and round(count) <= len(self.x) else 0

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y), len(self.x)

    @property
    def pixel_km(self) -> tuple[float, float]:
        """The height and width of the central pixel."""
        dx, dy = map(_rounded, self.steps)
        middle_x, middle_y = (self.x[0] + self.x[-1]) / 2, (self.y[0] + self.y[-1]) / 2
        if self.units == "degrees":
            # The nudge keeps a latitude such as 37.505 off the edge between two roundings.
            shrink = math.cos(math.radians(round(middle_y + 0.001, 2)))
            return _rounded(dy * KM_PER_DEGREE), _rounded(dx * KM_PER_DEGREE * shrink)
        across, down = projection.stretch(self.crs, middle_x * self.scale, middle_y * self.scale)
        return _rounded(dy * (self.scale / 1000 / down)), _rounded(dx * (self.scale / 1000 / across))

    @property
    def scale(self) -> float:
        """Turns coordinates into those of `projection`: metres, or degrees."""
        return 1000.0 if self.units == "km" else 1.0

    def describe(self) -> str:
        height, width = self.pixel_km
        return (
            f"{len(self.y)} x {len(self.x)} pixels of {height:g} x {width:g} km, "
            f"x {self.x[0]:.8g} to {self.x[-1]:.8g}, y {self.y[-1]:.8g} to {self.y[0]:.8g} {self.units}"
        )

    def same_pixels(self, other: Self) -> bool:
        """Whether both have the same pixel centres, however each was stored."""
        if self.shape != other.shape or (self.units == "degrees") != (other.units == "degrees"):
            return False
        for mine, theirs in ((self.x, other.x), (self.y, other.y)):
            apart = mine * self.scale - theirs * other.scale
            if self.units == "degrees":
                apart = (apart + 180) % 360 - 180
            if np.abs(apart).max() > 0.1 * abs(mine[1] - mine[0]) * self.scale:
                return False
        return True

    def same_projection(self, other: Self) -> bool:
        """Whether both put their corners and middle at the same place on Earth, as far as they say."""
        if self.crs is None or other.crs is None or repr(self.crs) == repr(other.crs):
            return True
        x, y = (axis[[0, len(axis) // 2, -1]] * self.scale for axis in (self.x, self.y))
        shift = projection.shifts_between(self.crs, other.crs)
        mine, theirs = (
            np.array(projection.to_lonlat(crs, x, y, shift=shift)) for crs in (self.crs, other.crs)
        )
        mine, theirs = np.nan_to_num([mine, theirs], posinf=0)  # A satellite's corners are off the Earth.
        return bool(np.abs((mine - theirs + 180) % 360 - 180).max() * KM_PER_DEGREE < min(self.pixel_km))

    def stored_as(self, *, flip_x: bool = False, flip_y: bool = False) -> Self:
        return replace(self, flip_x=flip_x, flip_y=flip_y)

    def stored(self, rows: slice, columns: slice) -> tuple[slice, slice]:
        """Where these rows and columns lie in the stored pixels."""
        height, width = self.shape
        return (
            slice(height - rows.stop, height - rows.start) if self.flip_y else rows,
            slice(width - columns.stop, width - columns.start) if self.flip_x else columns,
        )

    def cut(self, rows: slice, columns: slice, factor: int) -> Self:
        """The grid of these rows and columns, taken in blocks of `factor`.

        On a grid around the Earth, columns past the last go on from the first.
        """
        x = self.x[columns]
        if columns.stop > len(self.x):
            turns, wrapped = np.divmod(np.arange(columns.start, columns.stop), self.columns_around)
            x = self.x[wrapped] + 360 * turns
            x -= 360 * (x[0] >= 180)
        x, y = (axis.reshape(-1, factor).mean(axis=1) for axis in (x, self.y[rows]))
        return replace(self, x=x, y=y, flip_x=False, flip_y=False)

    def coordinates(self) -> dict[str, xr.Variable]:
        """The CF coordinates `y`, `x` and, with a projection, `crs`."""
        names, units = ("projection_y_coordinate", "projection_x_coordinate"), (str(self.units),) * 2
        if self.units == "degrees" and projection.is_rotated(self.crs):
            names = ("grid_latitude", "grid_longitude")
        elif self.units == "degrees":
            names, units = ("latitude", "longitude"), ("degrees_north", "degrees_east")
        coordinates = {
            axis: xr.Variable(
                axis, values.copy(), {"standard_name": name, "units": unit, "axis": axis.upper()}
            )
            for axis, values, name, unit in zip("yx", (self.y, self.x), names, units, strict=True)
        }
        if self.crs is not None:
            crs = projection.for_km_axes(self.crs) if self.units == "km" else self.crs
            coordinates["crs"] = xr.Variable((), np.int32(0), dict(crs))
        return coordinates


@lru_cache(maxsize=32)
def _even_axis(centres: bytes, name: str) -> np.ndarray:
    """Check an axis. The cache lets the thousands of files of an archive share one copy of it."""
    axis = np.frombuffer(centres)
    line, step = np.linspace(axis[0], axis[-1], len(axis), retstep=True)
    if np.isfinite(axis).all() and step != 0:
        steps = np.diff(axis) / step
        # Coordinates rounded to a few digits stay near the line; Gaussian latitudes drift off it slowly.
        if steps.min() > 0 and (np.abs(axis - line).max() < 0.35 * abs(step) or np.ptp(steps) < 0.2):
            return axis
    raise InputError(f"the {name} coordinates are not evenly spaced: put the scans on a regular grid first")


def _rounded(value: float) -> float:
    """Four digits, so that float32 or another unit gives the same number. The nudge settles exact ties."""
    return float(f"{value * (1 + 2e-5):.4g}")


def pixel_km(data: xr.DataArray | xr.Dataset) -> tuple[float, float]:
    """The height and width in km of the central pixel of scans or a nowcast, to four digits."""
    return grid_of(data).pixel_km


def grid_of(data: xr.DataArray | xr.Dataset) -> Grid:
    """The grid of scans or a nowcast."""
    found = axis_units(str(data["x"].attrs.get("units", "")))
    if found is None:
        raise InputError("the x coordinate has no unit of length or degrees: pass the data to open_radar")
    units, factor = found
    crs = data["crs"].attrs if "crs" in data.coords or "crs" in getattr(data, "data_vars", ()) else None
    x, y = (data[axis].to_numpy().astype(np.float64) * factor for axis in "xy")
    check_size(len(y), len(x))
    return Grid(x, y, units, projection.in_metres(crs, 1000 if units == "km" else factor) if crs else None)
