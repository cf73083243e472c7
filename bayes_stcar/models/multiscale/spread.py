"""Maps of how variable the rain is nearby, which share a region's spread among its pixels."""

import numpy as np

from bayes_stcar.models.multiscale.regions import Regions
from bayes_stcar.models.multiscale.smoothing import blur

_FINE_KM, _BROAD_KM = 3.0, 30.0
# Calm air keeps some spread, since rain may form there; a lone speck does not get a vast one.
_RELATIVE_VARIANCE = (0.01, 10.0)


def local_features(
    latent: np.ndarray,
    activity: np.ndarray,
    threshold_dbz: float,
    regions: Regions,
    pixel_km: tuple[float, float],
) -> np.ndarray:
    """Four maps, each near zero over the typical rain of its region.

    They are the log size of recent growth, the log contrast at a fine and a broad radius, and the
    share of wet pixels nearby.
    """
    wet = latent >= threshold_dbz
    features = np.empty((4, *latent.shape), np.float32)
    features[0] = activity
    for feature, km in zip(features[1:3], (_FINE_KM, _BROAD_KM), strict=True):
        feature[:] = blur((latent - blur(latent, km, pixel_km)) ** 2, km, pixel_km)
    lowest, highest = _RELATIVE_VARIANCE
    for variance in features[:3]:
        relative = variance / (_typical(variance, wet, regions) + np.float32(1e-6))
        variance[:] = np.log(np.clip(relative, 0, highest) + np.float32(lowest)) / 2
    features[3] = blur(wet, _FINE_KM, pixel_km)
    features[3] -= _typical(features[3], wet, regions)
    return features


def _typical(field: np.ndarray, wet: np.ndarray, regions: Regions) -> np.ndarray:
    """The mean of a field over each region's rain, blended between regions."""
    typical, overall = np.zeros_like(field), float(field[wet].mean())
    for region, box in enumerate(regions.boxes):
        values = field[box][wet[box]]
        regions.add(typical, region, (float(values.sum()) + 100 * overall) / (values.size + 100))
    return typical
