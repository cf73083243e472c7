"""TREC: tracking radar echoes by correlation between two scans."""

import math

import cv2
import numpy as np

from bayes_stcar.motion.correlation import best_shifts
from bayes_stcar.motion.settings import Tracking
from bayes_stcar.motion.trajectories import sample, to_positions
from bayes_stcar.motion.vectors import Vectors

_FLOOR_DBZ = 10.0  # weaker echoes are often clutter, which stands still
_MIN_ARRAY = 9
_MIN_CORRELATION = 0.3
_REFINING_REACH = (3, 3)


def trec(
    earlier: np.ndarray, later: np.ndarray, pixel_km: tuple[float, float], minutes: float, settings: Tracking
) -> Vectors:
    """The displacement of each pixel array between two scans `minutes` apart, outliers rejected.

    Large arrays search the whole speed limit on a coarse copy. Both scans are then moved halfway
    along that first guess, and arrays of `array_km` find what remains.
    """
    km = math.sqrt(pixel_km[0] * pixel_km[1])
    size = min(max(round(settings.array_km / km), _MIN_ARRAY), *later.shape)
    spacing = max(round(size / 4), 1)
    earlier, later = (np.maximum(scan, _FLOOR_DBZ) - np.float32(_FLOOR_DBZ) for scan in (earlier, later))

    reach = [settings.max_speed_kmh * minutes / 60 / side for side in pixel_km]
    guess = _first_guess(earlier, later, size, reach).at_pixels(later.shape)
    earlier, later = _moved(earlier, guess, -0.5), _moved(later, guess, 0.5)

    shifts, correlation = best_shifts(earlier, later, size, spacing, _REFINING_REACH)
    shifts += np.stack([_array_means(component, size, spacing) for component in guess])
    weights = _confidence(correlation) * _array_means((later > 1).astype(np.float32), size, spacing)
    return Vectors(shifts, weights, (size - 1) / 2, spacing).without_outliers(1.5 * size, size / 19)


def _moved(scan: np.ndarray, guess: np.ndarray, share: float) -> np.ndarray:
    return sample(scan, to_positions(guess * np.float32(share)), True)


def _first_guess(earlier: np.ndarray, later: np.ndarray, size: int, reach: list[float]) -> Vectors:
    factor = max(round(size / 9), 1)
    earlier, later = _shrink(earlier, factor), _shrink(later, factor)
    size = min(max(2 * size // factor, 3), *later.shape)
    spacing = max(size // 2, 1)
    rows, columns = (
        min(math.ceil(far / factor) + 1, side) for far, side in zip(reach, later.shape, strict=True)
    )
    shifts, correlation = best_shifts(earlier, later, size, spacing, (rows, columns))
    weights = _confidence(correlation) * _array_means((later > 1).astype(np.float32), size, spacing)
    vectors = Vectors(factor * shifts, weights, (factor * size - 1) / 2, factor * spacing)
    return vectors.without_outliers(factor * size, factor).smoothed(factor * size / 2)


def _confidence(correlation: np.ndarray) -> np.ndarray:
    return np.maximum(correlation - _MIN_CORRELATION, 0) ** 2


def _array_means(field: np.ndarray, size: int, spacing: int) -> np.ndarray:
    means = cv2.blur(field, (size, size), anchor=(0, 0))
    return means[: field.shape[0] - size + 1 : spacing, : field.shape[1] - size + 1 : spacing]


def _shrink(field: np.ndarray, factor: int) -> np.ndarray:
    rows, columns = (side // factor for side in field.shape)
    return cv2.resize(
        field[: rows * factor, : columns * factor], (columns, rows), interpolation=cv2.INTER_AREA
    )
