"""Overlapping regions of one shape, each with its own parameters, and their seamless blend."""

import itertools
import math

import numpy as np
from scipy import fft

_OVERLAP = 1 / 8
_SMALLEST_SIDE = 96


class Regions:
    """Tiles that cover a grid, numbered row by row. A grid under 1.5 `region_km` a side is one tile.

    Attributes:
        shape: The shape of every tile. It suits the FFT, so it may reach past a small grid.
        boxes: The rows and columns of the grid under each tile.
        shares: The factors, along its rows and its columns, of each tile's weight in the blend.
    """

    def __init__(self, grid: tuple[int, ...], pixel_km: tuple[float, float], region_km: float) -> None:
        axes = [
            _split(size, max(region_km / km, _SMALLEST_SIDE)) for size, km in zip(grid, pixel_km, strict=True)
        ]
        (height, rows, row_weights), (width, columns, column_weights) = axes
        self.grid, self.shape = grid, (height, width)
        self.boxes = list(itertools.product(rows, columns))
        self.shares = list(itertools.product(row_weights, column_weights))

    def cut(self, field: np.ndarray, region: int, *, reflect: bool = True) -> np.ndarray:
        """A tile of `field (..., row, column)`, continued past the grid by reflection or with zeros.

        It may be a view of `field`.
        """
        part = field[..., *self.boxes[region]]
        short = [(0, want - have) for want, have in zip(self.shape, part.shape[-2:], strict=True)]
        if not any(after for _, after in short):
            return part
        return np.pad(part, [(0, 0)] * (part.ndim - 2) + short, "symmetric" if reflect else "constant")

    def add(self, target: np.ndarray, region: int, tile: np.ndarray | float) -> None:
        """Add a tile's share to `target`. The shares sum to one at every pixel."""
        rows, columns = self.shares[region]
        if isinstance(tile, np.ndarray):
            tile = tile[: len(rows), : len(columns)]
        target[self.boxes[region]] += tile * np.outer(rows, columns) if len(self.boxes) > 1 else tile

    def reach(self, region: int, extents: list[np.ndarray]) -> tuple[slice, slice]:
        """The box that holds all the tile's air, from `air.Step.extents`."""
        reached = [
            np.flatnonzero((last >= span.start) & (first < span.stop))
            for (first, last), span in zip(extents, self.boxes[region], strict=True)
        ]
        rows, columns = (slice(int(at[0]), int(at[-1]) + 1) if at.size else slice(0, 0) for at in reached)
        return rows, columns

    def share_along(self, region: int, axis: int, pixels: np.ndarray) -> np.ndarray:
        """One factor of the tile's share at these rows or columns. Off the grid it is that of the edge."""
        factor = np.zeros(self.grid[axis], np.float32)
        factor[self.boxes[region][axis]] = self.shares[region][axis]
        return factor.take(pixels, mode="clip")


def _split(size: int, wanted: float) -> tuple[int, list[slice], list[np.ndarray]]:
    count = max(round(size / wanted), 1)
    side = fft.next_fast_len(math.ceil(size / (count - (count - 1) * _OVERLAP)), real=True)
    if count == 1:
        return side, [slice(0, size)], [np.ones(size, np.float32)]
    spans = [slice(start, start + side) for start in np.linspace(0, size - side, count).round().astype(int)]
    weights = [np.ones(side, np.float32) for _ in spans]
    for left in range(count - 1):
        shared = spans[left].stop - spans[left + 1].start
        rising = np.sin(np.pi / 2 * (np.arange(shared) + 0.5) / shared) ** 2
        weights[left][-shared:] *= 1 - rising
        weights[left + 1][:shared] *= rising
    return side, spans, weights
