"""The pixels that polygons and lines pass through, from exactextract."""

from collections.abc import Iterator

import numpy as np
import shapely
from exactextract import Feature, FeatureSource, exact_extract
from exactextract.raster import NumPyRasterSource

from bayes_stcar.grids.grid import Grid
from bayes_stcar.products.places.geometry import largest_kind

_MARGIN = 3
"""exactextract 0.3 can crash or miscount where a part touches its raster from outside, so ours is wider."""
_NUDGE = (3.1e-8, 1.7e-8)
"""Moves an outline that was traced from the pixels off their edges, where rounding would decide its side."""
_SLIVER = 1e-6
"""Coverage below this share of a place's largest comes from an outline that runs along a pixel's edge."""


def coverage(geometries: np.ndarray, grid: Grid) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The pixels of each geometry, with the fraction that a polygon covers or a line's length in km.

    The geometries are in columns and rows, and the pixels are counted row by row.
    """
    (rows, columns), (height, width) = grid.shape, grid.pixel_km
    geometries = _near_grid(geometries, rows, columns)
    present = ~shapely.is_empty(geometries)
    shape = rows + 2 * _MARGIN, columns + 2 * _MARGIN
    # Rows are counted from the top. Only the shape of the raster matters, so it takes no memory.
    blank = NumPyRasterSource(np.broadcast_to(np.uint8(0), shape), 0, -shape[0] * height, shape[1] * width, 0)
    in_km = shapely.transform(
        geometries[present], lambda points: (points + _MARGIN - _NUDGE) * (width, -height)
    )
    features = iter(exact_extract(blank, _Shapes(in_km), ["cell_id", "coverage"]) if present.any() else ())
    for is_present in present:
        found = next(features)["properties"] if is_present else {"cell_id": (), "coverage": ()}
        row, column = np.subtract(np.divmod(np.asarray(found["cell_id"], int), shape[1]), _MARGIN)
        covered = np.asarray(found["coverage"], float)
        kept = (row >= 0) & (row < rows) & (column >= 0) & (column < columns)
        kept &= covered > _SLIVER * covered.max(initial=0)
        yield row[kept] * columns + column[kept], covered[kept]


def _near_grid(geometries: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """What lies on the grid, or within half the margin."""
    low, high = -_MARGIN / 2, np.add((columns, rows), _MARGIN / 2)
    bounds, geometries = shapely.bounds(geometries), geometries.copy()
    for index in np.flatnonzero(((bounds[:, :2] < low) | (bounds[:, 2:] > high)).any(axis=1)):
        valid = shapely.make_valid(geometries[index], method="structure", keep_collapsed=False)
        near = largest_kind(valid & shapely.box(low, low, *high))
        same_kind = shapely.get_dimensions(near) == shapely.get_dimensions(geometries[index])
        geometries[index] = near if same_kind else shapely.Polygon()
    return geometries


class _Shape(Feature):
    def __init__(self, wkb: bytes) -> None:
        super().__init__()
        self.wkb = wkb

    def geometry(self) -> bytes:
        return self.wkb

    def fields(self) -> list[str]:
        return []


class _Shapes(FeatureSource):
    """exactextract's own source would print every vertex as JSON, and parse it again."""

    def __init__(self, shapes: np.ndarray) -> None:
        super().__init__()
        self.features = [_Shape(wkb) for wkb in shapely.to_wkb(shapes)]

    def __iter__(self) -> Iterator[_Shape]:
        return iter(self.features)

    def count(self) -> int:
        return len(self.features)

    def srs_wkt(self) -> None:
        return None
