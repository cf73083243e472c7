"""Pixel arrays: where they lie, where they came from, and their mean reflectivity."""

import math
from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np

from bayes_stcar.car.graph import Graph, distance_weights, pairs_within
from bayes_stcar.models.base import NothingToFitError
from bayes_stcar.models.paper.settings import Paper
from bayes_stcar.motion import sample, translate

_SPACING_PIXELS = 5
_WIDEST_SPACING_KM = 5.0
_FEWEST_ACROSS = 16
_COVERED_SHARE = 0.75
_LEAST_WEIGHT_EXPONENT = 20.0


@dataclass(frozen=True)
class Lattice:
    """The arrays at the issue time. Every pair is (rows, columns), and arrays count row by row.

    Attributes:
        grid: The size of a scan in pixels.
        pixel_km: The size of a pixel.
        spacing: Pixels between the centres of arrays.
        side: Pixels across an array.
    """

    grid: tuple[int, ...]
    pixel_km: tuple[float, ...]
    spacing: tuple[int, ...]
    side: tuple[int, ...]

    @classmethod
    def lay_out(cls, grid: tuple[int, ...], pixel_km: tuple[float, ...], settings: Paper) -> Self:
        """The lattice that the settings ask for on this grid."""
        if settings.spacing_pixels:
            spacing = [settings.spacing_pixels] * 2
        else:
            spacing_km = min(
                _SPACING_PIXELS * max(pixel_km),
                _WIDEST_SPACING_KM,
                *(pixels * km / _FEWEST_ACROSS for pixels, km in zip(grid, pixel_km, strict=True)),
            )
            spacing = [max(1, round(spacing_km / km)) for km in pixel_km]
            crowding = math.sqrt(math.prod(grid) / math.prod(spacing) / settings.max_arrays)
            spacing = [math.ceil(step * max(1, crowding)) for step in spacing]
        side = [settings.array_pixels or 4 * step - 1 for step in spacing]
        if any(across > pixels for across, pixels in zip(side, grid, strict=True)):
            raise NothingToFitError(f"no array of {side[0]} x {side[1]} pixels fits on the grid")
        return cls(tuple(grid), tuple(pixel_km), tuple(spacing), tuple(side))

    @property
    def axes(self) -> list[np.ndarray]:
        """The pixel row of each row of arrays, and the pixel column of each column."""
        return [
            np.arange(side // 2, pixels - side // 2, step)
            for pixels, step, side in zip(self.grid, self.spacing, self.side, strict=True)
        ]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of arrays along each axis."""
        return tuple(len(axis) for axis in self.axes)

    @property
    def spacing_km(self) -> float:
        """The larger distance between adjacent arrays."""
        return max(step * km for step, km in zip(self.spacing, self.pixel_km, strict=True))

    @property
    def centres(self) -> np.ndarray:
        """The pixel position `(2, array)` of every array at the issue time."""
        return np.stack(np.meshgrid(*self.axes, indexing="ij")).reshape(2, -1).astype(np.float32)

    def track(self, motion: np.ndarray, *, before: int, after: int = 0) -> np.ndarray:
        """Positions `(time, 2, array)` from `before` steps before the issue time to `after` steps after."""
        path = [self.centres]
        for _ in range(before):
            path.insert(0, translate(path[0], motion, -1))
        for _ in range(after):
            path.append(translate(path[-1], motion, 1))
        return np.stack(path)

    def means(self, scan: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Z: the mean of the arrays centred at `positions`, NaN where too few pixels are seen."""
        seen = np.isfinite(scan)
        total, share = (
            cv2.blur(field.astype(np.float32), self.side[::-1], borderType=cv2.BORDER_CONSTANT)
            for field in (np.where(seen, scan, 0), seen)
        )
        means = np.divide(total, share, out=np.full_like(total, np.nan), where=share >= _COVERED_SHARE)
        return sample(means, positions).astype(float)

    def in_km(self, positions: np.ndarray) -> np.ndarray:
        """Turn pixel positions `(2, array)` into `(array, 2)` km south and east of the first pixel."""
        return positions.T.astype(float) * self.pixel_km

    def graphs(self, positions: np.ndarray, chosen: np.ndarray, settings: Paper) -> list[Graph]:
        """W_t among the `chosen` arrays, for each time of `positions`. Frozen weights are one object."""
        pairs = pairs_within(np.argwhere(chosen.reshape(self.shape)), settings.neighbour_radius)
        # A decay far under the spacing would round every weight to zero.
        decay_km = max(settings.weight_km, self.spacing_km / _LEAST_WEIGHT_EXPONENT)

        def graph(at: np.ndarray) -> Graph:
            return Graph(distance_weights(self.in_km(at[:, chosen]), pairs, decay_km))

        if settings.weights == "frozen":
            return [graph(self.centres)] * len(positions)
        return [graph(at) for at in positions]

    def to_pixels(self, values: np.ndarray) -> np.ndarray:
        """Interpolate one value an array to the pixels of the issue time."""
        (rows, columns), (row_step, column_step) = self.axes, self.spacing
        to_lattice = np.array(
            [[1 / column_step, 0, -columns[0] / column_step], [0, 1 / row_step, -rows[0] / row_step]]
        )
        return cv2.warpAffine(
            values.reshape(self.shape).astype(np.float32),
            to_lattice,
            self.grid[::-1],
            flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP,
            borderMode=cv2.BORDER_REPLICATE,
        )
