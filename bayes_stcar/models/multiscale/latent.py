"""The latent field behind the scans: equal to them where it rains, and under the threshold where not."""

import math

import cv2
import numpy as np

from bayes_stcar.models.multiscale.smoothing import local_mean

_HIGHEST_DETECTION_DBZ = 15.0
_EDGE_DB = 1.0
_DEPTH_DB = 10.0
_DEPTH_KM = 10.0


def censoring_threshold(dbz: np.ndarray, threshold_dbz: float) -> float:
    """The given threshold, or the product's detection limit if that is a little higher."""
    weakest = min(float(np.min(scan, where=scan >= threshold_dbz, initial=np.inf)) for scan in dbz[-3:])
    return max(threshold_dbz, min(weakest - 0.25, _HIGHEST_DETECTION_DBZ))


def uncensor(scan: np.ndarray, threshold_dbz: float, pixel_km: tuple[float, float]) -> np.ndarray:
    """Replace each dry pixel by the value expected of it, which falls with the distance from rain.

    Only the fact that a pixel is under the threshold is used, never its value. NaN stays NaN.
    """
    away = cv2.distanceTransform((~(scan >= threshold_dbz)).view(np.uint8), cv2.DIST_L2, 5)
    away = np.minimum(away, 1e4) * np.float32(math.sqrt(pixel_km[0] * pixel_km[1]) / _DEPTH_KM)
    expected = np.float32(threshold_dbz - _EDGE_DB - _DEPTH_DB) + np.float32(_DEPTH_DB) * cv2.exp(
        -np.minimum(away, 20)
    )
    return np.where(scan < threshold_dbz, expected, scan)


def fill_missing(field: np.ndarray, pixel_km: tuple[float, float]) -> np.ndarray:
    """Continue a field smoothly over its NaN pixels, so that transforms see no false edge."""
    known = ~np.isnan(field)
    if known.all():
        return field
    guess: np.ndarray | float = float(field[known].mean()) if known.any() else 0.0
    for radius_km in (40.0, 12.0, 4.0, 1.5):
        guess = local_mean(field, known, radius_km, pixel_km, guess)
    return np.where(known, field, guess)
