"""Coordinates for output, labelled so that GDAL and other readers of CF put each pixel where it is."""

from typing import Final

import numpy as np
import xarray as xr

from bayes_stcar import __version__
from bayes_stcar.errors import InputError
from bayes_stcar.grids import cf_mapping_writer, projection
from bayes_stcar.grids.grid import Grid, axis_units, grid_of

CF_ATTRS: Final = {"Conventions": "CF-1.11", "history": f"Written by bayes_stcar {__version__}"}
"""Version 1.11 is the first to allow packing into unsigned bytes."""

_ROUNDING = 1e-6
"""Steps that differ by less than this share of a pixel are even."""
_ZARR_ROUNDING = 1e-3
"""GDAL gives a Zarr array no place if a step is further than this from the mean."""


def georeferenced(frame: xr.Dataset) -> xr.Dataset:
    """The dataset with `y`, `x` and `crs` described for a file. The values of the axes do not change."""
    try:
        grid = grid_of(frame)
    except (InputError, KeyError):  # Another program's nowcast, or a single row, is passed on as it is.
        return frame
    labels, factor = grid.coordinates(), axis_units(str(frame["x"].attrs["units"]))
    if factor != (grid.units, 1.0):
        return frame
    if grid.crs is not None and grid.units == "km":
        # GDAL takes any X axis that is not in metres for longitude, and subtracts 360 from one over 180.
        del labels["x"].attrs["axis"]
    coords = {axis: xr.Variable(axis, frame[axis].values, labels[axis].attrs) for axis in "yx"}
    if grid.crs is None:
        return frame.assign_coords(coords)
    mapping = cf_mapping_writer.completed(grid.crs)
    mapping = dict(projection.for_km_axes(mapping)) if grid.units == "km" else mapping
    mapping.pop("GeoTransform", None)
    if max(map(_unevenness, (grid.x, grid.y))) > _ROUNDING:
        # GDAL does not place a NetCDF grid by coordinates that were rounded.
        mapping["GeoTransform"] = _transform(grid)
    coords["crs"] = xr.Variable((), np.int32(0), mapping | {"long_name": "map projection"})
    if projection.is_rotated(grid.crs):
        coords |= _true_degrees(grid, grid.crs)
    return frame.assign_coords(coords)


def with_even_axes(frame: xr.Dataset) -> xr.Dataset:
    """The dataset for Zarr, where GDAL can place only even axes: rounded coordinates are put back in line."""
    for axis in ("y", "x") if "crs" in frame.coords else ():
        values = frame[axis].values
        if len(values) > 2 and _ZARR_ROUNDING <= _unevenness(values) < 1:
            even = np.linspace(values[0], values[-1], len(values))
            frame = frame.assign_coords({axis: (axis, even, frame[axis].attrs)})
    return frame


def linked_coordinates(frame: xr.Dataset) -> dict[str, str]:
    """The attribute of a field that names the coordinates which are not its dimensions."""
    names = " ".join(str(name) for name in frame.coords if name not in frame.dims)
    return {"coordinates": names} if names else {}


def _unevenness(axis: np.ndarray) -> float:
    steps = np.diff(axis)
    return float(np.abs(steps / steps.mean() - 1).max())


def _transform(grid: Grid) -> str:
    dx, dy = ((axis[-1] - axis[0]) / (len(axis) - 1) for axis in (grid.x, grid.y))
    return " ".join(f"{term:.15g}" for term in (grid.x[0] - dx / 2, dx, 0, grid.y[0] - dy / 2, 0, dy))


def _true_degrees(grid: Grid, crs: projection.GridMapping) -> dict[str, xr.Variable]:
    """Degrees from a displaced pole look like longitude and latitude, so the true ones are given too."""
    longitude, latitude = np.array(projection.to_lonlat(crs, *np.meshgrid(grid.x, grid.y)), np.float32)
    return {
        name: xr.Variable(("y", "x"), values, {"standard_name": name, "units": units})
        for name, values, units in (
            ("latitude", latitude, "degrees_north"),
            ("longitude", longitude, "degrees_east"),
        )
    }
