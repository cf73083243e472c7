"""The ground under the pixels of a grid, which differs from their size on the map."""

import numpy as np

from bayes_stcar.grids.grid import KM_PER_DEGREE, Grid
from bayes_stcar.grids.projection import to_lonlat

_MESH_KM = 20
"""The scale of a map changes so slowly that it is measured this far apart, and interpolated."""


class PixelAreas:
    """Areas in km², on a sphere. A pixel that is off the Earth has none."""

    def __init__(self, grid: Grid) -> None:
        rows, columns = (
            np.r_[0 : count - 1 : max(1, int(_MESH_KM / km)), count - 1]
            for count, km in zip(grid.shape, grid.pixel_km, strict=True)
        )
        mesh = _measured(grid, *np.meshgrid(grid.x[columns], grid.y[rows]))
        down = np.column_stack([np.interp(np.arange(len(grid.y)), rows, column) for column in mesh.T])
        self._areas, self._pixels = (
            down.ravel(),
            np.add.outer(np.arange(len(grid.y)) * len(grid.x), columns).ravel(),
        )

    def of(self, pixels: np.ndarray) -> np.ndarray:
        """The areas of pixels that are counted row by row."""
        return np.interp(pixels, self._pixels, self._areas)


def _measured(grid: Grid, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    width, height = grid.steps
    if grid.units == "degrees":
        return width * height * KM_PER_DEGREE**2 * np.cos(np.radians(y)).clip(1e-9)
    corners = []
    for east, north in ((-0.25, -0.25), (0.25, -0.25), (-0.25, 0.25)):
        moved = (x + east * width) * grid.scale, (y + north * height) * grid.scale
        lon, lat = np.radians(to_lonlat(grid.crs or {}, *moved))
        with np.errstate(invalid="ignore"):
            corners.append(np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]))
    quarter = np.linalg.norm(np.cross(corners[1] - corners[0], corners[2] - corners[0], axis=0), axis=0)
    return np.nan_to_num(4 * quarter * np.degrees(KM_PER_DEGREE) ** 2)
