"""Motion as users give and get it: `u` and `v` in m/s along the grid's +x and +y."""

import numpy as np
import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.grids.grid import pixel_km
from bayes_stcar.motion.trajectories import fill_from_edge

_METRES_PER_SECOND = {"m s-1": 1.0, "m/s": 1.0, "m s**-1": 1.0, "km h-1": 1 / 3.6, "km/h": 1 / 3.6}


def to_velocity(motion: np.ndarray, scans: xr.DataArray, step_minutes: float) -> xr.Dataset:
    """Label a motion field with the grid of `scans`."""
    v, u = motion * speed_of_one_pixel(pixel_km(scans), step_minutes)
    variables = {
        name: (("y", "x"), values, {"units": "m s-1", "long_name": f"echo motion along {axis}"})
        for name, values, axis in (("u", u, "x"), ("v", v, "y"))
    }
    return xr.Dataset(variables, coords={"y": scans.y.variable, "x": scans.x.variable})


def from_velocity(velocity: xr.Dataset, scans: xr.DataArray, step_minutes: float) -> np.ndarray:
    """A user's motion on the grid of `scans`.

    `u` and `v` are scalars or fields on `y` and `x`, in the scans' coordinates at any resolution.
    Gaps and the area beyond them take the nearest value.
    """
    if not isinstance(velocity, xr.Dataset) or not {"u", "v"} <= set(velocity.data_vars):
        raise InputError("motion must be an xarray Dataset with the variables u and v, in m/s")
    speeds = np.stack([_on_grid(velocity[name], scans) for name in ("v", "u")])
    return (speeds / speed_of_one_pixel(pixel_km(scans), step_minutes)).astype(np.float32)


def pixels_per_minute(velocity: xr.Dataset, field: xr.DataArray) -> np.ndarray:
    """`u` and `v` as `(2, row, column)` in rows and columns a minute, on any cut of the grid.

    A nowcast's attribute `km_per_axis_unit` is used where there is one. Nothing moves along an axis that has
    one pixel, or pixels that are not neighbours.
    """
    lengths = velocity.attrs.get("km_per_axis_unit")
    lengths = km_per_axis_unit(field, pixel_km(field)) if lengths is None else lengths
    pixels = np.zeros((2, field.sizes["y"], field.sizes["x"]), np.float32)
    for part, name, axis, km in zip(pixels, "vu", "yx", lengths, strict=True):
        steps = np.diff(field[axis].values.astype(float))
        if steps.size and np.ptp(steps) < abs(steps.mean()) / 2:
            speed = velocity[name]
            ours = speed.dims == ("y", "x") and all(
                speed[dim].variable.equals(field[dim].variable) for dim in "yx"
            )
            usable = ours and speed.attrs.get("units") == "m s-1" and np.isfinite(speed.values).all()
            part[:] = (speed.values if usable else _on_grid(speed, field)) * (0.06 / (km * steps.mean()))
    return pixels


def km_per_axis_unit(grid: xr.Dataset | xr.DataArray, size_km: tuple[float, float]) -> list[float]:
    """The length of one unit of y and of x, for pixels of this height and width.

    Pixels are sized at the centre of the grid that was tracked. With this, any cut of that grid turns
    m/s back into the same pixels a step.
    """
    steps = (np.ptp(grid[axis].values) / max(grid.sizes[axis] - 1, 1) or 1.0 for axis in "yx")
    return [float(km / step) for km, step in zip(size_km, steps, strict=True)]


def speed_of_one_pixel(size_km: tuple[float, float], step_minutes: float) -> np.ndarray:
    """The m/s along y and x of one row and one column a step, shaped to multiply a motion field."""
    height, width = size_km
    # Rows run against y.
    return np.array([-height, width], np.float32)[:, None, None] * np.float32(1000 / (60 * step_minutes))


def _on_grid(component: xr.DataArray, scans: xr.DataArray) -> np.ndarray:
    name, units = component.name, component.attrs.get("units", "m s-1")
    if units not in _METRES_PER_SECOND:
        raise InputError(f"motion's {name} is in {units!r}; give it in m/s or km/h")
    component = component.squeeze(drop=True).astype(float)
    if extra := sorted(map(str, set(component.dims) - {"y", "x"})):
        raise InputError(f"motion's {name} may vary along y and x only, not {extra[0]}")
    for axis in ("y", "x"):
        target = scans[axis].values
        if axis not in component.dims:
            component = component.expand_dims({axis: target})
        elif axis in component.coords:
            given = component[axis].values
            if given.min() > target.max() or given.max() < target.min():
                raise InputError(f"motion's {axis} does not overlap the scans'; use their coordinates")
            component = component.interp({axis: np.clip(target, given.min(), given.max())})
        elif component.sizes[axis] != target.size:
            raise InputError(
                f"motion has {component.sizes[axis]} points along {axis}, the scans {target.size}"
            )
    values = component.transpose("y", "x").values * _METRES_PER_SECOND[units]
    missing = np.ascontiguousarray(~np.isfinite(values))
    if missing.all():
        raise InputError(f"motion's {name} holds no finite value on the scans' grid")
    return fill_from_edge(values, missing)
