"""Gaussian averages whose radius is in km."""

import cv2
import numpy as np


def blur(field: np.ndarray, radius_km: float, pixel_km: tuple[float, float]) -> np.ndarray:
    """The Gaussian average of a field. A wide one is taken on a coarser grid, so all cost the same."""
    return cv2.resize(coarse_blur(field, radius_km, pixel_km), field.shape[::-1])


def coarse_blur(field: np.ndarray, radius_km: float, pixel_km: tuple[float, float]) -> np.ndarray:
    """The same, left on its coarser grid."""
    field = np.asarray(field, np.float32)
    radii = [radius_km / km for km in pixel_km]
    small = [
        max(side // max(int(radius / 2.5), 1), 1) for side, radius in zip(field.shape, radii, strict=True)
    ]
    down, across = (radius * n / side for radius, n, side in zip(radii, small, field.shape, strict=True))
    coarse = cv2.resize(field, small[::-1], interpolation=cv2.INTER_AREA)
    return cv2.GaussianBlur(coarse, (0, 0), sigmaX=across, sigmaY=down, borderType=cv2.BORDER_REFLECT)
