"""What the latest scan says of each region's rain: how intense it gets, and how rough it looks."""

import numpy as np

from bayes_stcar.models.multiscale.regions import Regions

_RAIN_DBZ = 15.0
_FEWEST_PIXELS = 200
_LEAST_SPAN_DB = 7.0


def intensity_range(latest: np.ndarray, regions: Regions) -> tuple[np.ndarray, np.ndarray]:
    """Maps of the upper quartile of the rain, and of the span from there to its 99.5th percentile."""
    rain = latest >= min(_RAIN_DBZ, latest.max())
    levels = (0.75, 0.995)
    overall = np.quantile(latest[rain], levels)
    quartile, span = np.zeros_like(latest), np.zeros_like(latest)
    for region, box in enumerate(regions.boxes):
        values = latest[box][rain[box]]
        low, high = np.quantile(values, levels) if values.size >= _FEWEST_PIXELS else overall
        regions.add(quartile, region, float(low))
        regions.add(span, region, max(float(high - low), _LEAST_SPAN_DB))
    return quartile, span


def roughness(tile: np.ndarray, threshold_dbz: float) -> float:
    """The mean absolute difference between neighbours, per pixel of rain."""
    floor = max(threshold_dbz, _RAIN_DBZ)
    raised = np.maximum(tile, np.float32(floor))
    total = sum(float(np.abs(np.diff(raised, axis=axis)).sum()) for axis in (0, 1))
    return total / (2 * max(int(np.count_nonzero(tile > floor)), 1))
