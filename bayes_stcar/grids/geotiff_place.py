"""A grid as GeoTIFF describes it: a projection in metres or degrees, and an affine transform."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from bayes_stcar.errors import InputError, import_extra
from bayes_stcar.grids import cf_mapping_writer, projection
from bayes_stcar.grids.grid import Grid, grid_of

_WORST_PIXELS = 0.25
"""How far from its place a pixel may be put. Axes that were rounded stay well within this."""


def geotiff_place(frame: xr.Dataset | xr.DataArray) -> dict[str, Any]:
    """The `crs`, `transform`, `height` and `width` for rasterio.

    Raises:
        InputError: A GeoTIFF would not say where the grid is. The message gives only the cause.
    """
    rasterio = import_extra("rasterio", "geotiff")
    if min(frame.sizes["y"], frame.sizes["x"]) < 2:
        raise InputError("a single row or column has no pixel size")
    grid = grid_of(frame)
    if grid.crs is None and grid.units != "degrees":
        raise InputError("the grid has no map projection, which `projection` and `extent` give to scans")
    if grid.crs is not None and projection.is_rotated(grid.crs):
        raise InputError("the format has no way to describe a rotated pole")
    (west, width), (north, height) = (_edge_and_step(axis * grid.scale) for axis in (grid.x, grid.y))
    if grid.units == "degrees" and west >= 180:
        west -= 360  # A GIS draws longitudes past 180 off its map.
    wkt = "EPSG:4326" if grid.crs is None else cf_mapping_writer.completed(grid.crs).get("crs_wkt")
    if wkt is None:
        raise InputError("the grid's map projection is not understood")
    place = {
        "crs": rasterio.crs.CRS.from_user_input(wkt),
        "transform": rasterio.Affine(width, 0, west, 0, height, north),
    }
    if grid.crs is not None and not _survives(place, grid):
        raise InputError("the format has no way to describe this map projection")
    return place | {"height": len(grid.y), "width": len(grid.x)}


def _edge_and_step(axis: np.ndarray) -> tuple[float, float]:
    even, step = np.linspace(axis[0], axis[-1], len(axis), retstep=True)
    if not np.abs(axis - even).max() < _WORST_PIXELS * abs(step):
        raise InputError("the pixels are not evenly spaced")
    return float(axis[0] - step / 2), float(step)


def _survives(place: dict[str, Any], grid: Grid) -> bool:
    """Whether the projection reads back. GDAL would put one that the tags cannot hold in a second file."""
    rasterio = import_extra("rasterio", "geotiff")
    with rasterio.Env(GDAL_PAM_ENABLED="NO"), rasterio.MemoryFile() as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        file.open(driver="GTiff", height=1, width=1, count=1, dtype="uint8", **place).close()
        with file.open() as image:
            if not image.crs:
                return False
            stored, _ = projection.from_text(image.crs.to_wkt(version="WKT2_2019"))
    assert grid.crs is not None
    x, y = np.meshgrid(*(axis[[0, len(axis) // 2, -1]] * grid.scale for axis in (grid.x, grid.y)))
    meant, found = (np.array(projection.to_lonlat(crs, x, y)) for crs in (grid.crs, stored))
    on_earth = np.isfinite(meant)
    return bool((np.abs((found[on_earth] - meant[on_earth] + 180) % 360 - 180) < 1e-4).all())
