"""Pixel arrays: where they lie, where they came from, and their mean reflectivity."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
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
        side = [settings.array_pixels or _default_side(step) for step in spacing]
        if any(across > pixels for across, pixels in zip(side, grid, strict=True)):
            raise NothingToFitError(f"no array of {side[0]} x {side[1]} pixels fits on the grid")
        return cls(tuple(grid), tuple(pixel_km), tuple(spacing), tuple(side))

    @property
    def disjoint_stride(self) -> tuple[int, ...]:
        """How many arrays apart two must be, along each axis, to share no pixel."""
        return tuple(math.ceil(side / step) for side, step in zip(self.side, self.spacing, strict=True))

    def thinned(self, stride: tuple[int, ...]) -> Self:
        """Every `stride`-th array along each axis."""
        return replace(self, spacing=tuple(a * b for a, b in zip(self.spacing, stride, strict=True)))

    def thin(self, values: np.ndarray, stride: tuple[int, ...]) -> np.ndarray:
        """Of `values (..., array)`, those of the arrays that `thinned` keeps."""
        lead = values.shape[:-1]
        return values.reshape(*lead, *self.shape)[..., :: stride[0], :: stride[1]].reshape(*lead, -1)

    def smaller(self) -> Self:
        """The default layout with arrays about a fifth narrower, or the same one if it is the smallest."""
        least = min(self.spacing)
        shrink = max(min(least - 1, round(0.8 * least)), 1) / least
        spacing = tuple(round(step * shrink) for step in self.spacing)
        return replace(self, spacing=spacing, side=tuple(_default_side(step) for step in spacing))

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

    def box_mean(self, scan: np.ndarray) -> np.ndarray:
        """The mean of the array centred on each pixel, NaN where too few pixels are seen."""
        seen = np.isfinite(scan)
        total, share = (
            cv2.blur(field.astype(np.float32), self.side[::-1], borderType=cv2.BORDER_CONSTANT)
            for field in (np.where(seen, scan, 0), seen)
        )
        return np.divide(total, share, out=np.full_like(total, np.nan), where=share >= _COVERED_SHARE)

    def map_mean(self, values: np.ndarray) -> np.ndarray:
        """The mean of a map with no gaps, over the array centred on each pixel."""
        return cv2.blur(values, self.side[::-1], borderType=cv2.BORDER_REPLICATE)

    def means(self, scan: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Z: the mean of the arrays centred at `positions`, NaN where too few pixels are seen."""
        return sample(self.box_mean(scan), positions).astype(float)

    def in_km(self, positions: np.ndarray) -> np.ndarray:
        """Turn pixel positions `(2, array)` into `(array, 2)` km south and east of the first pixel."""
        return positions.T.astype(float) * self.pixel_km

    def graphs(
        self,
        positions: np.ndarray,
        chosen: np.ndarray,
        settings: Paper,
        weight: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> list[Graph]:
        """W_t among the `chosen` arrays, for each time of `positions`. Frozen weights are one object.

        `weight` is a function of the distance in km, to use in place of the paper's.
        """
        pairs = pairs_within(np.argwhere(chosen.reshape(self.shape)), settings.neighbour_radius)
        # A decay far under the spacing would round every weight to zero.
        decay_km = max(settings.weight_km, self.spacing_km / _LEAST_WEIGHT_EXPONENT)
        of_distance = weight or (lambda km: np.exp(-km / decay_km))

        def graph(at: np.ndarray) -> Graph:
            return Graph(distance_weights(self.in_km(at[:, chosen]), pairs, of_distance))

        if settings.weights == "frozen":
            return [graph(self.centres)] * len(positions)
        return [graph(at) for at in positions]

    def to_pixels(self, values: np.ndarray) -> np.ndarray:
        """Interpolate one value an array to the pixels of the issue time."""
        corner = [axis[0] for axis in self.axes]
        return _interpolate(values.reshape(self.shape), corner, self.spacing, self.grid, cv2.INTER_LINEAR)

    def from_thinned(self, values: np.ndarray, stride: tuple[int, ...]) -> np.ndarray:
        """Interpolate one value a thinned array to all arrays. A sinc keeps the variance between them."""
        thinned = values.reshape(self.thinned(stride).shape)
        return _interpolate(thinned, [0, 0], stride, self.shape, cv2.INTER_LANCZOS4).ravel()


def _interpolate(
    values: np.ndarray, corner: Sequence[int], step: Sequence[int], shape: tuple[int, ...], method: int
) -> np.ndarray:
    """To a grid of `shape`, on which the values lie `step` apart from `corner` on."""
    to_values = np.array([[1 / step[1], 0, -corner[1] / step[1]], [0, 1 / step[0], -corner[0] / step[0]]])
    flags = method | cv2.WARP_INVERSE_MAP
    return cv2.warpAffine(
        values.astype(np.float32), to_values, shape[::-1], flags=flags, borderMode=cv2.BORDER_REPLICATE
    )


def _default_side(spacing: int) -> int:
    return 4 * spacing - 1
