"""The mean products of whole fields in each band, weighted toward the places where it rains."""

from collections.abc import Iterator

import cv2
import numpy as np
from scipy import fft

from bayes_stcar.models.multiscale.scales import Scales, to_modes, to_pixels
from bayes_stcar.runtime.numba_cache import compiled_loop

_FEWEST_MODES = 3.0
_LEAST_VARIANCE = 1e-6


def band_products(
    scales: Scales, tile: np.ndarray, seen: np.ndarray, wet: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean products `(band, field, field)`, and the number of modes behind each band.

    The mean is over the places that are `seen`, and are `wet` nearby at the band's own scale. A band
    counts for its number of modes times the share of the tile that is used, or for zero if that is too few.
    """
    # Without a trace of noise, a field that never changes would have an unbounded likelihood.
    products = np.multiply.outer(_LEAST_VARIANCE * scales.counts / seen.size, np.eye(len(tile)))
    counts, weights = np.zeros(len(products)), _Weights(seen, wet)
    bands = _whitened_bands(scales, to_modes(np.asarray(tile, np.float32))) if wet.any() else ()
    for index, modes in enumerate(bands):
        weight = weights.at(modes.shape[1:], scales.km[index] / scales.pixel_km / 4)
        if total := cv2.sumElems(weight)[0]:
            counts[index] = scales.counts[index] * total**2 / cv2.norm(weight, cv2.NORM_L2SQR) / weight.size
            products[index] += _products(to_pixels(modes), weight) / total
    return products, np.where(counts >= _FEWEST_MODES, counts, 0.0)


def _whitened_bands(scales: Scales, modes: np.ndarray) -> Iterator[np.ndarray]:
    """Each band of `modes (..., row, column)`, with the CAR correlation within it removed.

    A coarse band comes as the modes of a coarser grid over the same area, which loses nothing.
    """
    modes = modes / np.maximum(scales.relative_sd, np.float32(1e-6))
    for index in range(len(scales.km)):
        inside = scales.band == index
        rows, columns = (
            min(fft.next_fast_len(max(2 * int(np.flatnonzero(inside.any(axis))[-1] + 1), 32)), side)
            for axis, side in zip((1, 0), scales.shape, strict=True)
        )
        weight = inside[:rows, :columns] * np.float32(np.sqrt(rows * columns / inside.size))
        yield modes[..., :rows, :columns] * weight


def wetness(fields: np.ndarray, threshold: float) -> np.ndarray:
    """At each pixel, the share of the fields that have rain. It is the pixel's weight in the fit."""
    return (fields >= threshold).mean(0, np.float32)


class _Weights:
    """The weight of each pixel, on the ever coarser grids of the bands."""

    def __init__(self, seen: np.ndarray, wet: np.ndarray) -> None:
        self._shape = seen.shape
        self._masks: list[np.ndarray] = [mask.astype(np.float32) for mask in (seen, wet)]

    def at(self, shape: tuple[int, ...], radii: np.ndarray) -> np.ndarray:
        if shape != self._masks[0].shape:
            self._masks = [
                cv2.resize(mask, shape[::-1], interpolation=cv2.INTER_AREA) for mask in self._masks
            ]
        (seen, wet), (down, across) = self._masks, np.maximum(radii * shape / self._shape, 0.3)
        weight = cv2.GaussianBlur(wet, (0, 0), sigmaX=across, sigmaY=down) * seen * seen
        return cv2.threshold(weight, 0.02 * float(weight.max()), 0, cv2.THRESH_TOZERO)[1]


def _products(fields: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The weighted sums of the products of `fields (field, row, column)`."""
    sums = np.zeros((len(fields), len(fields)))
    _add_products(np.ascontiguousarray(fields), weight, sums)
    return sums + np.tril(sums, -1).T


@compiled_loop(nogil=True, fastmath=True, error_model="numpy")
def _add_products(fields: np.ndarray, weight: np.ndarray, sums: np.ndarray) -> None:
    """In float64, since successive scans can be so alike that the sums are nearly singular."""
    for row in range(np.uint64(len(weight))):
        for left in range(np.uint64(len(fields))):
            for right in range(left + np.uint64(1)):
                total = 0.0
                for x in range(np.uint64(weight.shape[1])):
                    total += np.float64(weight[row, x]) * fields[left, row, x] * fields[right, row, x]
                sums[left, right] += total
