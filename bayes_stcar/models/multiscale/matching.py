"""Making members look like the latest scan: as rough, and with much the same spread of intensities.

A Gaussian field has too much weak rain, too strong cores, and steps everywhere that real rain keeps
for its edges. Both corrections are post-processing, and are worked out region by region.
"""

import numpy as np
from scipy.special import ndtri

from bayes_stcar.models.multiscale.scales import Scales

TABLE_DBZ = np.arange(0, 100, 0.125)
"""The latent values at which an intensity correction is tabulated."""

_RAIN_DBZ = 15.0
_NORMAL_QUANTILES = ndtri((np.arange(24) + 0.5) / 24).astype(np.float32)
_FEWEST_PIXELS = 4
_HEADROOM_DB = 5.0
_SMOOTHINGS = np.r_[0, np.geomspace(0.02, 30, 100)]  # in squared pixels


def intensity_correction(
    mean: np.ndarray,
    spread: np.ndarray,
    latest: np.ndarray,
    threshold_dbz: float,
    peak_dbz: float,
    pull: float,
) -> np.ndarray:
    """What to add to each of `TABLE_DBZ` to move the members' quantiles toward those of the latest scan.

    The arrays are a sample of the same parcels of air. All members share the one increasing map, so
    each keeps its own amount of rain. None rises more than a few dB above `peak_dbz`.
    """
    mapped = TABLE_DBZ
    if len(latest) > 10 * _FEWEST_PIXELS:
        pooled = np.sort(mean + spread * _NORMAL_QUANTILES[:, None], axis=None)
        from_top = np.unique(np.geomspace(_FEWEST_PIXELS, len(latest), 100).astype(int))[::-1]
        ours = pooled[len(_NORMAL_QUANTILES) // 2 - len(_NORMAL_QUANTILES) * from_top]
        # Under the threshold the scan says only "dry", so values there are not pulled up.
        theirs = np.sort(latest)[-from_top]
        theirs = np.where(theirs >= threshold_dbz, theirs, np.minimum(ours, threshold_dbz - 1))
        mapped = TABLE_DBZ + pull * np.interp(TABLE_DBZ, ours, theirs - ours)
    return (np.minimum(mapped, peak_dbz + _HEADROOM_DB) - TABLE_DBZ).astype(np.float32)


def roughness(tile: np.ndarray, threshold_dbz: float) -> float:
    """The mean absolute difference between neighbours, per pixel of rain."""
    floor = max(threshold_dbz, _RAIN_DBZ) if tile.max() > _RAIN_DBZ + 5 else threshold_dbz
    raised = np.maximum(tile, np.float32(floor))
    total = sum(float(np.abs(np.diff(raised, axis=axis)).sum()) for axis in (0, 1))
    return total / (2 * max(int(np.count_nonzero(tile > floor)), 1))


def texture(variance: np.ndarray, scales: Scales, wanted_roughness: float) -> np.ndarray:
    """Weights by level that keep the sum of `variance`, and smooth it no more than the roughness needs."""
    weights = 1 / (1 + _SMOOTHINGS[:, None] * scales.level_difference)
    weights *= np.sqrt(variance.sum() / (weights**2 @ variance))[:, None]
    smooth_enough = weights**2 @ (variance * scales.level_difference) <= np.pi / 2 * wanted_roughness**2
    return weights[smooth_enough.argmax() if smooth_enough.any() else -1]
