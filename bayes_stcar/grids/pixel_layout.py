"""Where the stored pixels of a field are: on a grid, or at longitudes and latitudes of their own."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from bayes_stcar.grids.grid import Grid

type LonLat = Callable[[], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Layout:
    """Two layouts with the same `key` are equal.

    Attributes:
        mesh: Reads the longitude and latitude of each stored pixel, where the grid has no projection.
    """

    key: Hashable
    grid: Grid = field(compare=False)
    mesh: LonLat | None = field(default=None, compare=False)

    @classmethod
    def of(cls, grid: Grid) -> Self:
        ends = (*grid.x[[0, -1]].tolist(), *grid.y[[0, -1]].tolist())
        return cls((grid.shape, ends, grid.units, repr(grid.crs), grid.flip_x, grid.flip_y), grid)


UNPLACED = Layout(None, Grid.from_pixel_km((2, 2), (1.0, 1.0)))
"""Stands for the layout of cells with no rows and columns, until their centres are known."""
