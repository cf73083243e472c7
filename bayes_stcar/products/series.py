"""Each member's course through time, at a point or over an area."""

from typing import Literal

import numpy as np
import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.grids.grid import grid_of
from bayes_stcar.grids.projection import from_lonlat
from bayes_stcar.products.strips import as_members, read, row_strips

__all__ = ["area_series", "point_series"]


def point_series(
    nowcast: xr.Dataset | xr.DataArray, x: float, y: float, *, lonlat: bool = False
) -> xr.DataArray:
    """The members at the pixel that holds a point, as `(member, time)`.

    Args:
        nowcast: A nowcast, or an ensemble from `rain_rate` or `accumulation`.
        x: In the units of the grid's own x.
        y: In the units of the grid's own y.
        lonlat: Take `x` and `y` as degrees east and north. The grid must have a projection.
    """
    members = as_members(nowcast)
    return members.isel(pixel_of(members, x, y, lonlat=lonlat)).compute()


def pixel_of(members: xr.DataArray, x: float, y: float, *, lonlat: bool = False) -> dict[str, int]:
    """The indices along `x` and `y` of the pixel that holds a point."""
    point = _project(members, x, y) if lonlat else (x, y)
    pixel = {}
    for name, value in zip("xy", point, strict=True):
        axis = members[name].values
        pixel[name] = int(np.abs(axis - value).argmin())
        if not abs(axis[pixel[name]] - value) <= 0.501 * np.abs(np.diff(axis)).max(initial=0):
            raise InputError(f"the point ({x:.10g}, {y:.10g}) is outside the grid: {_extent(members)}")
    return pixel


def area_series(
    nowcast: xr.Dataset | xr.DataArray,
    area: tuple[float, float, float, float] | xr.DataArray | np.ndarray,
    *,
    statistic: Literal["mean", "max"] = "mean",
) -> xr.DataArray:
    """Each member's mean or maximum over the known pixels of an area, as `(member, time)`.

    The coordinate `known_share` says how much of the area each value covers. A mean of dBZ is
    not a mean of rain: for a catchment, pass `rain_rate` or `accumulation`.

    Args:
        nowcast: A nowcast, or an ensemble from `rain_rate` or `accumulation`.
        area: `(x_min, y_min, x_max, y_max)` in the grid's units, or a boolean `(y, x)` mask.
        statistic: How pixels are combined.
    """
    method = cell_method(statistic)
    members = as_members(nowcast)
    inside = area_mask(members, area)
    box = tuple(slice(index.min(), index.max() + 1) for index in np.nonzero(inside))
    members, inside = members[(..., *box)], inside[box]

    known, total, highest = (np.full(members.shape[:2], start) for start in (0.0, 0.0, np.nan))
    for rows in row_strips(members):
        for step in range(members.sizes["time"]):
            values = read(members, step, rows)[:, inside[rows]]
            known[:, step] += (~np.isnan(values)).sum(axis=1)
            total[:, step] += np.nansum(values, axis=1, dtype=float)
            highest[:, step] = np.fmax(highest[:, step], np.fmax.reduce(values, axis=1, initial=np.nan))
    series = total / np.where(known > 0, known, np.nan) if statistic == "mean" else highest
    coords = {name: coord for name, coord in members.coords.items() if not {"y", "x"} & set(coord.dims)}
    return xr.DataArray(
        series,
        dims=("member", "time"),
        coords={**coords, "known_share": (("member", "time"), known / inside.sum())},
        name=members.name,
        attrs={**members.attrs, "cell_methods": method},
    )


def cell_method(statistic: str) -> str:
    """CF's words for a statistic over an area, which is checked."""
    if statistic not in ("mean", "max"):
        raise InputError(f"statistic must be mean or max, not {statistic!r}")
    return "area: mean" if statistic == "mean" else "area: maximum"


def area_mask(members: xr.DataArray, area: object) -> np.ndarray:
    """The `(y, x)` pixels of a box or a mask, of which there must be some."""
    inside = _mask(members, area)
    if not inside.any():
        raise InputError(f"the area holds no pixel of the grid: {_extent(members)}")
    return inside


def _mask(members: xr.DataArray, area: object) -> np.ndarray:
    if isinstance(area, xr.DataArray) and set(area.dims) == {"y", "x"}:
        labels = {name: members[name] for name in ("y", "x") if name in area.coords}
        area = area.reindex(labels, fill_value=False).transpose("y", "x")
    values = np.asarray(area)
    if values.shape == members.shape[2:]:
        return np.nan_to_num(values).astype(bool)
    if values.shape != (4,):
        raise InputError(f"an area is (x_min, y_min, x_max, y_max) or a mask of shape {members.shape[2:]}")
    x, y = members["x"].values, members["y"].values
    return np.outer((y >= values[1]) & (y <= values[3]), (x >= values[0]) & (x <= values[2]))


def _project(members: xr.DataArray, longitude: float, latitude: float) -> tuple[float, float]:
    grid = grid_of(members)
    if grid.crs is None:
        raise InputError("the grid has no map projection, so give the point in its own x and y")
    x, y = np.divide(from_lonlat(grid.crs, longitude, latitude), grid.scale)
    if grid.units == "degrees":
        west = grid.x.mean() - 180
        x = (x - west) % 360 + west
    return x, y


def _extent(members: xr.DataArray) -> str:
    x, y = (f"from {members[name].values.min():.7g} to {members[name].values.max():.7g}" for name in "xy")
    return f"x runs {x}, and y {y} {members['y'].attrs.get('units', '')}".strip()
