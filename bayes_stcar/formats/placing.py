"""A file's grid, held against what is possible and against what the user says."""

from dataclasses import replace

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.formats.hints import Hints
from bayes_stcar.grids import projection
from bayes_stcar.grids.grid import Grid

_PIXEL_KM = (0.01, 100.0)
"""Outside this range, a size is in another unit than the file says. Radars resolve some 25 m at best."""
_PIXEL_DEGREES = (0.00005, 10.5)


def settled(grid: Grid, hints: Hints) -> Grid:
    """The grid to use."""
    if hints.extent is not None:
        grid = _from_extent(grid, hints.extent, hints.projection)
    elif hints.projection is not None:
        grid = _in_projection(grid, hints.projection)
    if hints.extent is None and hints.pixel_km is not None:
        if not is_possible(grid) or grid.cautions:
            grid = _resized(grid, hints.pixel_km)
    elif not is_possible(grid):
        size = " x ".join(f"{step:.3g}" for step in grid.steps[::-1])
        option = "`extent` is in the unit of the projection"
        if hints.extent is None:
            option = "give the size with `pixel_km`, or the right `projection`"
        raise InputError(f"its pixels of {size} {grid.units} cannot be, so the unit is wrong: {option}")
    if grid.crs is not None and grid.units != "degrees" and not _touches_earth(grid):
        if hints.projection or hints.extent:
            raise InputError("`projection` and `extent` put none of its pixels on the Earth")
        return replace(grid, crs=None).doubted(f"none of its pixels is on the Earth, so {projection.DROPPED}")
    return grid


def from_corner(
    shape: tuple[int, int],
    corner: tuple[float, float],
    step: tuple[float, float],
    text: str | None,
    hints: Hints,
) -> Grid:
    """A raster's grid from its first corner and signed (x, y) steps, in the unit of the projection `text`."""
    if not text:
        sized = hints.grid(shape, "it has no `projection` to give the unit of its pixel size")
        return sized.stored_as(flip_x=step[0] < 0, flip_y=step[1] > 0)
    crs, metres = projection.from_text(text)
    x, y, dx, dy = (length * (metres or 1.0) for length in (*corner, *step))
    grid = Grid.from_corner(shape, (x, y), (dx, dy), "m" if metres else "degrees", crs)
    return grid.doubted(projection.doubt(text))


def is_possible(grid: Grid) -> bool:
    """Whether a radar product can have pixels of this size."""
    if grid.units == "degrees":
        return all(_PIXEL_DEGREES[0] < step < _PIXEL_DEGREES[1] for step in grid.steps)
    return all(is_possible_m(step * grid.scale) for step in grid.steps)


def is_possible_m(size: float) -> bool:
    return 0.999 * _PIXEL_KM[0] <= size / 1000 < 0.999 * _PIXEL_KM[1]


def _touches_earth(grid: Grid) -> bool:
    assert grid.crs is not None
    x, y = (np.linspace(axis[0], axis[-1], 5) * grid.scale for axis in (grid.x, grid.y))
    try:
        return bool(np.isfinite(projection.to_lonlat(grid.crs, *np.meshgrid(x, y))).all(axis=0).any())
    except InputError:
        return True  # The reader has warned of a grid mapping that is not understood.


def _from_extent(grid: Grid, extent: tuple[float, float, float, float], text: str | None) -> Grid:
    if text is not None:
        crs, metres = projection.from_text(text)
    elif grid.crs is not None:
        crs, metres = grid.crs, None if grid.units == "degrees" else grid.scale
    else:
        raise InputError("it has no projection for `extent` to be in: give `projection` too")
    west, south, east, north = (edge * (metres or 1) for edge in extent)
    steps = (east - west) / len(grid.x), (south - north) / len(grid.y)
    placed = Grid.from_corner(grid.shape, (west, north), steps, "m" if metres else "degrees", crs)
    return placed.stored_as(flip_x=grid.flip_x, flip_y=grid.flip_y)


def _in_projection(grid: Grid, text: str) -> Grid:
    crs, metres = projection.from_text(text)
    if not grid.placed and metres is None:
        raise InputError("it has no coordinates: give its edges in degrees with `extent`")
    if (grid.units == "degrees") != (metres is None):
        raise InputError(f"its coordinates are in {grid.units}, unlike `projection`: nothing is reprojected")
    if grid.placed:
        return replace(grid, crs=crs)
    x, y = (
        axis - axis.mean() + float(crs.get(origin, 0)) / grid.scale
        for axis, origin in ((grid.x, "false_easting"), (grid.y, "false_northing"))
    )
    caution = "it has no coordinates, so it is centred on the origin of `projection`; `extent` places it"
    return replace(grid, x=x, y=y, crs=crs, placed=True, cautions=(caution,))


def _resized(grid: Grid, size: tuple[float, float]) -> Grid:
    """The user's pixel size, where the file's cannot be or is in doubt."""
    if is_possible(grid) and np.allclose(size, grid.pixel_km, rtol=0.02):
        return grid
    if grid.units != "degrees":
        ratios = np.array(size[::-1]) * 1000 / (np.array(grid.steps) * grid.scale)
        for factor in (1000, 0.001):
            if np.allclose(ratios, factor, rtol=0.02):  # The axes were only given the wrong unit.
                return replace(grid, x=grid.x * factor, y=grid.y * factor)
        if is_possible(grid):
            x, y = (
                axis.mean() + (axis - axis.mean()) * ratio
                for axis, ratio in zip((grid.x, grid.y), ratios, strict=True)
            )
            return replace(grid, x=x, y=y, cautions=("`pixel_km` is used about the middle of its grid",))
    sized = Grid.from_pixel_km(grid.shape, size).stored_as(flip_x=grid.flip_x, flip_y=grid.flip_y)
    if grid.crs is None:
        return sized
    return sized.doubted(f"its coordinates do not suit `pixel_km`, so {projection.DROPPED}")
