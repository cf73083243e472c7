"""Cells with no rows and columns, such as ICON's triangles, seen as a grid of longitude and latitude."""

import math
from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree

from bayes_stcar.errors import InputError
from bayes_stcar.grids.grid import Grid, check_size
from bayes_stcar.grids.regridding import on_sphere

_SAMPLES = 2000
_REACH = 1.2
"""A pixel further from a cell's centre than this many times the cell's size is outside the mesh."""


class Scattered:
    """Gives each pixel of `grid`, which is about as fine as the cells, the value of the nearest cell."""

    def __init__(self, longitude: np.ndarray, latitude: np.ndarray) -> None:
        if not ((np.abs(longitude) <= 720) & (np.abs(latitude) <= 90.001)).all():
            raise InputError("some of the longitudes and latitudes of its cells are missing")
        self._tree = KDTree(on_sphere(longitude, latitude), balanced_tree=False)
        step = math.degrees(
            np.median(self._sizes(np.arange(0, len(latitude), len(latitude) // _SAMPLES + 1)))
        )
        east, north = self._tree.data.mean(axis=0)[:2]
        middle = math.degrees(math.atan2(north, east))
        longitude = middle + (longitude - middle + 180) % 360 - 180
        width = step / math.cos(math.radians(np.abs(latitude).min()))
        rows, columns = (
            math.ceil(np.ptp(axis) / size) + 1 for axis, size in ((latitude, step), (longitude, width))
        )
        check_size(rows, columns)
        x = np.linspace(longitude.min(), longitude.max(), columns)
        if np.ptp(longitude) > 360 - 2 * width:
            x = np.linspace(-180, 180, columns, endpoint=False)
        self.grid = Grid.from_centres(x, np.linspace(latitude.max(), latitude.min(), rows), "degrees", None)
        self._nearest = lru_cache(2)(self._find)

    def on_grid(self, values: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
        """These rows and columns, from values whose last axis is the cells. Pixels outside are masked."""
        nearest, outside = self._nearest(rows.start, rows.stop, columns.start, columns.stop)
        pixels = values[..., nearest]
        return np.ma.masked_array(pixels, np.broadcast_to(outside, pixels.shape))

    def _find(self, top: int, bottom: int, left: int, right: int) -> tuple[np.ndarray, np.ndarray]:
        pixels = on_sphere(*np.meshgrid(self.grid.x[left:right], self.grid.y[top:bottom]))
        distances, nearest = self._tree.query(pixels)
        return nearest, distances > _REACH * self._sizes(nearest)

    def _sizes(self, cells: np.ndarray) -> np.ndarray:
        """The distance in radians from each of these cells to its third neighbour."""
        return self._tree.query(self._tree.data[cells], k=[4])[0][..., 0]
