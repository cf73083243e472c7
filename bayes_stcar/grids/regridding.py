"""Fields from another grid and projection, on cells that divide the radar's grid from edge to edge."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np
from scipy.spatial import KDTree

from bayes_stcar.errors import InputError
from bayes_stcar.grids import projection
from bayes_stcar.grids.grid import Grid
from bayes_stcar.grids.pixel_layout import Layout
from bayes_stcar.grids.region import Span

type Locator = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From the radar's x and y, in metres or degrees, to fractional rows and columns as they are stored."""

_PROBES = 17
_LONGEST_SIDE = 32_000
"""OpenCV remaps no larger image."""


class Placement:
    """A layout as it lies under the radar's grid.

    Attributes:
        caution: A warning, if it is placed on an assumption.
        fineness: How many of its cells span the radar's grid, down and across.
        regridder: Gives the `Regridder` for a shape of cells, and remembers it.

    Raises:
        InputError: Only one of the two has a place on Earth.
    """

    def __init__(self, layout: Layout, radar: Layout) -> None:
        self._source, self._radar = layout.grid, radar.grid
        self._locate, self.caution = _locator(layout, radar.grid)
        # Neighbouring points a short way apart give the scale, wherever the projection reaches.
        shares, nudge = np.linspace(0, 1, _PROBES), 1e-3
        here = np.array(self._indices(shares, shares))
        apart = (
            np.hypot(*(np.array(self._indices(shares + down, shares + across)) - here)) / nudge
            for down, across in ((nudge, 0), (0, nudge))
        )
        down, across = (np.median(one[np.isfinite(one)]) if np.isfinite(one).any() else 1.0 for one in apart)
        self.fineness = float(down), float(across)
        self.regridder = lru_cache(4)(self._regridder)

    def _regridder(self, shape: tuple[int, int]) -> "Regridder | None":
        """What puts its fields on this many cells, or None if it reaches none of them."""
        down, across = (
            max(1, min(math.ceil(fine / cells - 0.05), _LONGEST_SIDE // cells))
            for fine, cells in zip(self.fineness, shape, strict=True)
        )
        shares = ((np.arange(count) + 0.5) / count for count in (shape[0] * down, shape[1] * across))
        rows, columns = self._indices(*shares)
        (height, width), around = self._source.shape, self._source.columns_around
        inside = np.abs(rows - (height - 1) / 2) <= height / 2
        inside &= np.isfinite(columns) if around else np.abs(columns - (width - 1) / 2) <= width / 2
        if not inside.any():
            return None
        top, bottom = _reach(rows[inside], 0, height)
        left, right = _reach(columns[inside], *((-2 * around, 3 * around) if around else (0, width)))
        over_seam = left < 0 or right > width
        # Rounding lets a grid that is the radar's own pass through unchanged.
        y, x = (
            (np.round(256 * np.where(inside, index - first, 0)) / 256).astype(np.float32)
            for index, first in ((rows, top), (columns, left))
        )
        span = slice(top, bottom), slice(0, width) if over_seam else slice(left, right)
        return Regridder(span, np.arange(left, right) % around if over_seam else None, y, x, inside, shape)

    def _indices(self, down: np.ndarray, across: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The stored rows and columns under points at these shares of the way across the radar's grid."""
        radar = self._radar
        (dx, dy), (height, width) = radar.steps, radar.shape
        x, y = radar.x[0] + dx * (across * width - 0.5), radar.y[0] - dy * (down * height - 0.5)
        with np.errstate(invalid="ignore"):
            indices = np.array(self._locate(*np.meshgrid(x * radar.scale, y * radar.scale)))
        rows, columns = np.where(np.isfinite(indices), indices, np.nan)
        return rows, columns


@dataclass(frozen=True, eq=False)
class Regridder:
    """Interpolates linearly at points about a source pixel apart, and averages those of each cell.

    Attributes:
        span: The stored rows and columns that it must be given.
    """

    span: Span
    _columns: np.ndarray | None
    _y: np.ndarray
    _x: np.ndarray
    _inside: np.ndarray
    _shape: tuple[int, int]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """float32 cells. One with under half of its area known is NaN."""
        return known_mean(*self.sums(values))

    def sums(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's mean with 0 for what is unknown, and the share that is known. Those of tiles add up."""
        values = values if self._columns is None else values[:, self._columns]
        known = np.isfinite(values)
        return self._mean(np.where(known, values, 0)), self._mean(known)

    def _mean(self, values: np.ndarray) -> np.ndarray:
        pixels = np.ascontiguousarray(values, np.float32)
        points = cv2.remap(pixels, self._x, self._y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        rows, columns = self._shape
        return (points * self._inside).reshape(rows, len(points) // rows, columns, -1).mean(axis=(1, 3))


def known_mean(total: np.ndarray, share: np.ndarray) -> np.ndarray:
    """float32 cells from `Regridder.sums`. One with under half of its area known is NaN."""
    return np.where(share >= 0.499, total / np.maximum(share, 0.499), np.nan).astype(np.float32)


def _reach(indices: np.ndarray, lowest: int, stop: int) -> tuple[int, int]:
    return max(math.floor(indices.min()), lowest), min(math.ceil(indices.max()) + 1, stop)


def _locator(layout: Layout, radar: Grid) -> tuple[Locator, str | None]:
    source, mine, theirs = layout.grid, radar.crs, layout.grid.crs
    if mine is not None and layout.mesh is not None:
        on_mesh = _on_mesh(*layout.mesh())
        return lambda x, y: on_mesh(*projection.to_lonlat(mine, x, y)), None
    if mine is not None and theirs is not None and repr(mine) != repr(theirs):
        return lambda x, y: _on_grid(source, *projection.reprojected(mine, theirs, x, y)), None
    caution = None
    if (mine is None) != (theirs is None) and not source.same_pixels(radar):
        if mine is None:
            raise InputError("the radar has no projection to place it by: give one with `projection`")
        if radar.units == "degrees":
            raise InputError("it has no projection, nor longitudes and latitudes, to place it by")
        caution = "it has no projection, so its x and y are taken to be the radar's"
    return lambda x, y: _on_grid(source, x, y), caution


def _on_grid(grid: Grid, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if grid.units == "degrees" and np.isfinite(x).any():
        # Count longitudes in the grid's turn of the Earth, with no break within the radar's region.
        known, middle = x[np.isfinite(x)], (grid.x[0] + grid.x[-1]) / 2
        if grid.columns_around:
            middle += (known[len(known) // 2] - middle + 180) % 360 - 180
        x = middle + (x - middle + 180) % 360 - 180
    rows, columns = _along(-grid.y * grid.scale, -y), _along(grid.x * grid.scale, x)
    height, width = grid.shape
    return height - 1 - rows if grid.flip_y else rows, width - 1 - columns if grid.flip_x else columns


def _along(axis: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Fractional indices on an ascending axis, which may be slightly uneven, and beyond its ends."""
    beyond = positions - np.clip(positions, axis[0], axis[-1])
    return np.interp(positions, axis, np.arange(len(axis))) + beyond * (len(axis) - 1) / np.ptp(axis)


def _on_mesh(longitude: np.ndarray, latitude: np.ndarray) -> Locator:
    """Finds points among two-dimensional longitudes and latitudes: the nearest pixel, then a linear step."""
    nodes = on_sphere(longitude, latitude)
    down, across = (np.gradient(nodes, axis=axis).reshape(-1, 3) for axis in (0, 1))
    known = np.flatnonzero(np.isfinite(down + across + nodes.reshape(-1, 3)).all(axis=1))
    tree = KDTree(nodes.reshape(-1, 3)[known], balanced_tree=False)

    def locate(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = on_sphere(x, y)
        found = tree.query(np.nan_to_num(points))[1]
        nearest, offset = known[found], points - tree.data[found]
        a, b = down[nearest], across[nearest]
        aa, ab, bb, ao, bo = (np.vecdot(*pair) for pair in ((a, a), (a, b), (b, b), (a, offset), (b, offset)))
        rows, columns = np.divmod(nearest, longitude.shape[1])
        # The step is in the plane of the pixel, in which the far side of the Earth would seem near.
        area = np.where(np.vecdot(offset, offset) < 0.25, aa * bb - ab**2, np.nan)
        return rows + (ao * bb - bo * ab) / area, columns + (bo * aa - ao * ab) / area

    return locate


def on_sphere(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Points as unit vectors, along a last axis of length 3."""
    east, north = np.radians(longitude), np.radians(latitude)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=-1)
