"""Two-dimensional longitudes and latitudes: a check on a CF field's axes, or a stand-in for them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.formats.cf.axes import geographic_axis
from bayes_stcar.formats.cf.variables import Group, Variable
from bayes_stcar.grids import projection
from bayes_stcar.grids.grid import KM_PER_DEGREE, Grid

_SAMPLES = 8
_SLACK_PIXELS = 0.8
"""The longitudes and latitudes may be those of a pixel's corner."""
_SLACK_M = 250.0
"""They may also be on another datum than the projection."""


@dataclass(frozen=True, eq=False)
class Mesh:
    """A sample of the longitudes and latitudes, as `(row, column)` in stored order and NaN where absent."""

    variables: tuple[Variable, Variable]
    dims: tuple[str, str]
    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray
    longitude: np.ndarray
    latitude: np.ndarray

    @classmethod
    def find(cls, group: Group, y_dim: str, x_dim: str) -> Self | None:
        """The mesh over these dimensions, unless there is none or it was never filled in."""
        dims = (y_dim, x_dim)
        found = {
            geographic_axis(one): one
            for one in group.variables.values()
            if sorted(one.dims) == sorted(dims) and one.dtype.kind in "iuf"
        }
        if not {"x", "y"} <= found.keys():
            return None
        height, width = (found["x"].shape[found["x"].dims.index(dim)] for dim in dims)
        cuts = [slice(0, size, max((size - 1) // _SAMPLES, 1)) for size in (height, width)]
        longitude, latitude = (_read(found[axis], dims, *cuts) for axis in "xy")
        absent = ~((np.abs(longitude) <= 720) & (np.abs(latitude) <= 90))
        longitude[absent] = latitude[absent] = np.nan
        rows, columns = np.mgrid[tuple(cuts)]
        mesh = cls((found["x"], found["y"]), dims, (height, width), rows, columns, longitude, latitude)
        return mesh if all(abs(step) > 0 for step in mesh._steps_km()) else None

    def whole(self) -> tuple[np.ndarray, np.ndarray]:
        """The longitude and latitude of every pixel, while its file is open."""
        longitude, latitude = (_read(one, self.dims, slice(None), slice(None)) for one in self.variables)
        return longitude, latitude

    def transposed(self) -> Self:
        arrays = (self.columns.T, self.rows.T, self.longitude.T, self.latitude.T)
        return type(self)(self.variables, self.dims[::-1], self.shape[::-1], *arrays)

    def bears_out(self, grid: Grid) -> bool:
        """Whether a grid puts its pixels here. One with no projection is held to their size and order."""
        x = (grid.x[::-1] if grid.flip_x else grid.x) * grid.scale
        y = (grid.y[::-1] if grid.flip_y else grid.y) * grid.scale
        if grid.crs is None:
            along_x, along_y = self._steps_km()
            east, north = along_x * 1000 / (x[1] - x[0]), along_y * 1000 / (y[1] - y[0])
            # A map may be turned and stretched, but it is no mirror image and not upside down.
            upright = (north / east).imag > 0 and east.real > -0.7 * abs(east)
            return upright and all(1 / 3 < abs(ratio) < 1.5 for ratio in (east, north))
        try:
            mine_x, mine_y = self._projected(grid.crs)
        except InputError:
            return True
        off_x, off_y = mine_x - x[self.columns], mine_y - y[self.rows]
        slack = _SLACK_M
        if grid.units == "degrees":
            off_x, slack = (off_x + 180) % 360 - 180, _SLACK_M / 1000 / KM_PER_DEGREE
        return all(
            _largest(off) <= _SLACK_PIXELS * abs(step) * grid.scale + slack
            for off, step in zip((off_x, off_y), grid.steps, strict=True)
        )

    def grid_in(self, crs: projection.GridMapping) -> Grid | None:
        """The grid of these points in a projection, if they make a regular one there."""
        axes = []
        try:
            projected = self._projected(crs)
        except InputError:
            return None
        for values, indices, size in zip(projected, (self.columns, self.rows), self.shape[::-1], strict=True):
            known = np.isfinite(values)
            if len(np.unique(indices[known])) < 2:
                return None
            step, first = np.polyfit(indices[known], values[known], 1)
            if not _largest(values - first - step * indices) < 0.5 * abs(step):
                return None
            axes.append(first + step * np.arange(size))
        return Grid.from_centres(axes[0], axes[1], "degrees" if projection.in_degrees(crs) else "m", crs)

    def runs_east(self) -> bool:
        """Whether its rows run more from west to east than its columns do."""
        along_x, along_y = self._steps_km()
        return abs(along_x.real / abs(along_x)) >= abs(along_y.real / abs(along_y))

    def own_grid(self) -> Grid:
        """The grid with no projection to go by: in degrees if it is regular in them, or else unplaced."""
        if max(_largest(np.diff(self.longitude, axis=0)), _largest(np.diff(self.latitude, axis=1))) < 1e-4:
            x = _read(self.variables[0], self.dims, slice(1), slice(None))[0]
            y = _read(self.variables[1], self.dims, slice(None), slice(1))[:, 0]
            return Grid.from_centres(x, y, "degrees", None)
        along_x, along_y = self._steps_km()
        sized = Grid.from_pixel_km(self.shape, (float(f"{abs(along_y):.3g}"), float(f"{abs(along_x):.3g}")))
        return sized.stored_as(flip_x=along_x.real < 0, flip_y=along_y.imag > 0).doubted(
            "it has longitudes and latitudes but no projection that fits them, "
            "so x and y are km from the corner; `projection` gives one"
        )

    def _projected(self, crs: projection.GridMapping) -> tuple[np.ndarray, np.ndarray]:
        x, y = projection.from_lonlat(crs, self.longitude, self.latitude)
        known = np.isfinite(x) & np.isfinite(y)
        return np.where(known, x, np.nan), np.where(known, y, np.nan)

    def _steps_km(self) -> tuple[complex, complex]:
        """The step on the ground from one column to the next, and from one row, as east + north * 1j."""
        steps = []
        for axis, indices in ((1, self.columns), (0, self.rows)):
            north = np.diff(self.latitude, axis=axis)
            middle = np.delete(self.latitude, -1, axis) + north / 2
            east = ((np.diff(self.longitude, axis=axis) + 180) % 360 - 180) * np.cos(np.radians(middle))
            each = KM_PER_DEGREE * (east + 1j * north) / np.diff(indices, axis=axis)
            each = each[np.isfinite(each)]
            steps.append(
                complex(np.median(np.abs(each)) * np.exp(1j * np.angle(each.mean()))) if each.size else 0j
            )
        return steps[0], steps[1]


def with_flat_mesh(group: Group, y_dim: str, x_dim: str) -> Group:
    """Files that were joined along time, and WRF's, repeat their longitudes and latitudes for each time."""

    def flat(one: Variable) -> Variable:
        if len(one.dims) <= 2 or {*one.dims[-2:]} != {y_dim, x_dim} or not geographic_axis(one):
            return one
        first = (0,) * (len(one.dims) - 2)
        return replace(one, dims=one.dims[-2:], shape=one.shape[-2:], get=lambda key: one.get((*first, *key)))

    return Group({name: flat(one) for name, one in group.variables.items()}, group.attrs)


def _read(variable: Variable, dims: tuple[str, str], rows: slice, columns: slice) -> np.ndarray:
    in_order = variable.dims == dims
    values = np.array(variable.values((rows, columns) if in_order else (columns, rows)), np.float64)
    packing = variable.packing()
    values[np.isin(values, np.multiply(packing.missing, packing.gain) + packing.offset)] = np.nan
    return values if in_order else values.T


def _largest(values: np.ndarray) -> float:
    """The largest size among those that are known, or NaN."""
    return float(np.fmax.reduce(np.abs(values), axis=None))
