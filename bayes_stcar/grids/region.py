"""The part of a grid that `bbox` asks for."""

from collections.abc import Sequence

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.grids import projection
from bayes_stcar.grids.grid import Grid

BBOX_UNITS = ("degrees", "km", "m")

_PLAUSIBLE_PIXELS = 8
"""A box that is also valid in degrees is taken for grid coordinates only if it is this many pixels wide."""

type Box = tuple[float, float, float, float]
type Span = tuple[slice, slice]


def check_box(bbox: Sequence[float]) -> Box:
    """West, south, east and north as numbers."""
    try:
        west, south, east, north = (float(edge) for edge in bbox)
    except (TypeError, ValueError) as error:
        raise InputError(f"`bbox` needs four numbers, WEST SOUTH EAST NORTH, not {bbox!r}") from error
    crosses = -180 <= east < west <= 360 and west - east > 180  # The date line, or 0° in degrees east.
    if not ((crosses or -np.inf < west < east < np.inf) and -np.inf < south < north < np.inf):
        raise InputError(
            f"`bbox` {west:g} {south:g} {east:g} {north:g} is empty: the order is WEST SOUTH EAST NORTH"
        )
    return west, south, east, north


def select(grid: Grid, box: Box | None, units: str | None, factor: int) -> Span:
    """The rows and columns of a box, trimmed in the south and east to whole blocks of `factor`.

    Across the seam of a grid around the Earth, the columns run past the last, as `Grid.cut` takes them.
    """
    whole = slice(0, len(grid.y)), slice(0, len(grid.x))
    rows, columns = whole if box is None else _locate(grid, box, units)
    height, width = _lengths((rows, columns))
    if min(height, width) // factor < 2:
        raise InputError(f"`coarsen={factor}` leaves under 2 pixels each way of {height} x {width}")
    return slice(rows.start, rows.stop - height % factor), slice(columns.start, columns.stop - width % factor)


def _locate(grid: Grid, box: Box, units: str | None) -> Span:
    option = "`bbox` " + " ".join(f"{edge:.8g}" for edge in box)
    if units in ("km", "m") and grid.units == "degrees":
        raise InputError(f"the grid is in degrees, so {option} cannot be in {units}")
    on_earth = on_grid = None
    if units in (None, "degrees") and grid.crs is not None:
        on_earth = _span_of_degrees(grid, box)
    if units != "degrees" and grid.units != "degrees":
        scale = {None: 1.0, "km": 1000 / grid.scale, "m": 1 / grid.scale}[units]
        on_grid = _span(grid, *(edge * scale for edge in box))
    if on_earth and on_grid and min(_lengths(on_grid)) >= _PLAUSIBLE_PIXELS:
        raise InputError(
            f"{option} meets the grid both as degrees and as {grid.units}: "
            f"add `bbox_units='degrees'` or `bbox_units={grid.units!r}`"
        )
    if span := on_earth or on_grid:
        return span
    place = "it has no projection, so degrees cannot be used"
    if grid.crs is not None:
        place = describe_extent(grid)
    raise InputError(f"{option} is outside the grid or under 2 pixels wide: {grid.describe()}; {place}")


def _lengths(span: Span) -> tuple[int, int]:
    return span[0].stop - span[0].start, span[1].stop - span[1].start


def _span(grid: Grid, west: float, south: float, east: float, north: float) -> Span | None:
    """The pixels whose centres are in the box. A centre on the edge is in, whatever its rounding."""
    found = []
    for axis, low, high in ((grid.y, south, north), (grid.x, west, east)):
        slack = 0.01 * abs(axis[1] - axis[0])
        inside = np.flatnonzero((axis >= low - slack) & (axis <= high + slack))
        if len(inside) < 2:
            return None
        found.append(slice(int(inside[0]), int(inside[-1]) + 1))
    return found[0], found[1]


def _span_of_degrees(grid: Grid, box: Box) -> Span | None:
    """The smallest rectangle of pixels that holds the part of a longitude-latitude box on the grid."""
    assert grid.crs is not None
    west, south, east, north = box
    east += 360 * (east < west)
    if south < -90 or north > 90 or west < -360 or east > 540:
        return None
    if grid.units == "degrees" and not projection.is_rotated(grid.crs):
        rows, columns = _span(grid, -np.inf, south, np.inf, north), _meridians(grid, west, east)
        return (rows[0], columns) if rows and columns else None
    # The overlap is bounded by the box's outline on the grid and by the grid's outline in the box.
    outline = _outline(np.linspace(west, east, 2001), np.linspace(south, north, 2001))
    x, y = (values / grid.scale for values in projection.from_lonlat(grid.crs, *outline))
    on_grid = (x >= grid.x[0]) & (x <= grid.x[-1]) & (y >= grid.y[-1]) & (y <= grid.y[0])
    edge_x, edge_y = _outline(grid.x, grid.y)
    longitude, latitude = projection.to_lonlat(grid.crs, edge_x * grid.scale, edge_y * grid.scale)
    with np.errstate(invalid="ignore"):
        in_box = ((longitude - west) % 360 <= east - west) & (latitude >= south) & (latitude <= north)
    x, y = np.append(x[on_grid], edge_x[in_box]), np.append(y[on_grid], edge_y[in_box])
    return _span(grid, x.min(), y.min(), x.max(), y.max()) if len(x) else None


def _meridians(grid: Grid, west: float, east: float) -> slice | None:
    """The columns between two longitudes, in whichever turn of the Earth the grid counts them."""
    slack, around = 0.01 * grid.steps[0], grid.columns_around
    inside = np.flatnonzero((grid.x[: around or None] - west + slack) % 360 <= east - west + 2 * slack)
    if len(inside) < 2:
        return None
    if around and (gaps := np.flatnonzero(np.diff(inside) > 1)).size:
        return slice(int(inside[gaps[0] + 1]), around + int(inside[gaps[0]]) + 1)
    return slice(int(inside[0]), int(inside[-1]) + 1)


def _outline(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return (
        np.concatenate([x, x, np.full_like(y, x[0]), np.full_like(y, x[-1])]),
        np.concatenate([np.full_like(x, y[0]), np.full_like(x, y[-1]), y, y]),
    )


def describe_extent(grid: Grid) -> str:
    """The range of longitude and latitude of a grid that has a projection."""
    assert grid.crs is not None
    x, y = _outline(grid.x * grid.scale, grid.y * grid.scale)
    longitude, latitude = np.ma.masked_invalid(projection.to_lonlat(grid.crs, x, y))
    return ", ".join(
        f"{name} {values.min():.2f} to {values.max():.2f}"
        for name, values in (("longitude", longitude), ("latitude", latitude))
    )
