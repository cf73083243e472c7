"""Weighted motion vectors on a lattice: rejecting outliers, and filling where nothing was tracked."""

from dataclasses import dataclass, replace
from typing import Self

import cv2
import numpy as np


@dataclass(frozen=True)
class Vectors:
    """Displacements `(2, row, column)` in pixels at the centres of pixel arrays.

    The array in row i and column j is centred on pixel `first + spacing * (i, j)`. A weight of zero
    means that the array was not tracked.
    """

    shifts: np.ndarray
    weights: np.ndarray
    first: float
    spacing: float

    def without_outliers(self, radius: float, tolerance: float) -> Self:
        """Drop vectors that stray from the consensus of their surroundings.

        The consensus is a local geometric median, reached by reweighting. `radius` and `tolerance`
        are in pixels, and the tolerance widens with the speed.
        """
        vectors = self
        for _ in range(6):
            consensus = vectors.smoothed(radius).shifts
            stray = np.hypot(*(self.shifts - consensus)) / (tolerance + 0.15 * np.hypot(*consensus))
            vectors = replace(self, weights=self.weights / (1 + (2 * stray) ** 2))
        return replace(self, weights=self.weights * np.clip(1 - (stray / 2) ** 2, 0, 1) ** 2)

    def smoothed(self, radius: float) -> Self:
        """Average under a Gaussian of `radius` pixels, leaning on wider ones where vectors are few."""
        if not self.weights.any():
            return replace(self, shifts=np.zeros_like(self.shifts))
        stack = np.dstack([*(self.shifts * self.weights), self.weights]).astype(np.float32)
        trust = 0.05 * float(np.average(self.weights, weights=self.weights))
        shifts = _pyramid_mean(stack, radius / self.spacing, trust)
        return replace(self, shifts=np.ascontiguousarray(np.moveaxis(shifts, -1, 0)))

    def at_pixels(self, shape: tuple[int, ...]) -> np.ndarray:
        """Interpolate the displacements to every pixel."""
        # The interpolation is separable, which spares a large grid the positions of all its pixels.
        shifts = np.asarray(self.shifts, np.float32)
        for axis in (2, 1):
            last = shifts.shape[axis] - 1
            places = ((np.arange(shape[axis - 1]) - self.first) / self.spacing).clip(0, last)
            before = places.astype(int)
            low, shifts = shifts.take(before, axis), shifts.take(np.minimum(before + 1, last), axis)
            shifts -= low
            shifts *= (places - before).astype(np.float32).reshape(-1, *[1] * (2 - axis))
            shifts += low
        return shifts


def _pyramid_mean(stack: np.ndarray, radius: float, trust: float) -> np.ndarray:
    """Normalised convolution, shrunk toward the same at twice the radius with weight `trust`."""
    rows, columns = stack.shape[:2]
    if max(rows, columns) <= max(2, radius):
        total = stack.sum((0, 1))
        return np.broadcast_to(total[:2] / max(total[2], 1e-30), (rows, columns, 2)).copy()
    halved = cv2.resize(stack, ((columns + 1) // 2, (rows + 1) // 2), interpolation=cv2.INTER_AREA)
    wider = cv2.resize(_pyramid_mean(halved, radius, trust / 2), (columns, rows))
    near = cv2.GaussianBlur(stack, (0, 0), radius, borderType=cv2.BORDER_REFLECT)
    return (near[..., :2] + trust * wider) / (near[..., 2:] + trust)
