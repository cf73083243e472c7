"""What the scans say of the ground maps: a regression of the mean growth at each place."""

from collections.abc import Mapping

import cv2
import numpy as np
import xarray as xr

from bayes_stcar.grids.smoothing import blur
from bayes_stcar.models.multiscale.constants import Constants
from bayes_stcar.models.multiscale.data.history import History
from bayes_stcar.models.multiscale.regions import Regions
from bayes_stcar.models.multiscale.scales import Scales
from bayes_stcar.models.multiscale.weighting.band_products import band_products, wetness
from bayes_stcar.motion.trajectories import fill_from_edge, remap
from bayes_stcar.radar.window import Window

_MOST_MODES = 100.0
"""What one band is worth at most. One weight serves all scales, so the finest must not settle it alone."""
_FEWEST_MODES = 3.0
_GAP_KM, _GAP_BLUR_KM = 50.0, 5.0
"""Over what distance a map fades into a gap, and how far it is smoothed there."""


def ground_state(
    maps: Mapping[str, np.ndarray],
    window: Window,
    history: History,
    regions: Regions,
    scales: Scales,
    fitted: np.ndarray,
    constants: Constants,
) -> xr.Dataset:
    """The maps, and the evidence for their weights.

    `ground_response` is normal about `ground_root @ weights`, with independent errors of size one. The
    weights are those of the maps, and then those of their slopes. Growth recurs at a place for other
    reasons too, so the scans are averaged first and do not count as independent.
    """
    filled = np.stack([_without_gaps(one, window.pixel_km) for one in maps.values()])
    growth, seen, wet = np.zeros((3, *filled.shape[1:]), np.float32)
    forgotten_km = constants.forgotten_km_per_minute * window.step_minutes
    for change in history.changes():
        growth += (change.after - blur(change.before, forgotten_km, window.pixel_km)) * change.seen
        seen += change.seen
        wet += wetness(np.stack([change.before, change.after]), history.censoring.threshold) * change.seen
    count = max(float(seen.max()), 1)
    regressors = unit_growth(filled, history.source, window, constants) * (seen / count)
    fields, wet = np.concatenate([growth[None] / count, regressors]), wet / count

    total, modes = np.zeros((len(scales.km), len(fields), len(fields))), np.zeros(len(scales.km))
    for region in fitted:
        masks = (regions.cut(mask, region, reflect=False) for mask in (seen >= count / 2, wet))
        products, own = band_products(scales, regions.cut(fields, region), *masks)
        total, modes = total + products * own[:, None, None], modes + own
    response, root = pooled_evidence(total / np.maximum(modes, 1e-9)[:, None, None], modes)
    return xr.Dataset(
        {
            "ground_map": (("ground", "row", "column"), filled),
            "ground_wet": (("row", "column"), wet),
            "ground_response": ("ground_term", response),
            "ground_root": (("ground_term", "other_ground_term"), root),
        },
        {"ground": list(maps)},
    )


def unit_growth(maps: np.ndarray, source: np.ndarray, window: Window, constants: Constants) -> np.ndarray:
    """`(weight, row, column)`: the growth in one step for a weight of one, on each map and then each slope.

    The slope is how far the air has climbed since `source`. It is measured as `History.ground_growth` is.
    """
    forgotten_km = constants.forgotten_km_per_minute * window.step_minutes
    climbs = [one - blur(remap(one, source, cv2.INTER_CUBIC), forgotten_km, window.pixel_km) for one in maps]
    return np.concatenate([maps * np.float32(window.step_minutes / 60), climbs])


def pooled_evidence(products: np.ndarray, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The response and root of one regression over all bands, each with an error of its own size.

    Args:
        products: The mean products `(band, field, field)` of the growth and then the regressors.
        modes: How many modes lie behind each band.
    """
    size = products.shape[-1] - 1
    products, modes = products[modes > size + _FEWEST_MODES], modes[modes > size + _FEWEST_MODES]
    if not len(modes):
        return np.zeros(size), np.zeros((size, size))
    worth, misfit = 1 / (1 / (modes - size - 2) + 1 / _MOST_MODES), np.r_[1.0, np.zeros(size)]
    for _ in range(10):  # The errors and the weights depend on each other.
        pooled = np.tensordot(worth / (misfit @ products @ misfit), products, 1)
        root = np.linalg.cholesky(pooled[1:, 1:] + 1e-9 * np.trace(pooled[1:, 1:]) * np.eye(size)).T
        response = np.linalg.solve(root.T, pooled[1:, 0])
        misfit[1:] = -np.linalg.solve(root, response)
    return response, root


def _without_gaps(values: np.ndarray, pixel_km: tuple[float, float]) -> np.ndarray:
    """Where a map is unknown it fades from its edge to its mean, so that the air meets no cliff."""
    if not (missing := np.isnan(values)).any():
        return values
    km = cv2.distanceTransform(missing.view(np.uint8), cv2.DIST_L2, 5) * float(np.mean(pixel_km))
    nearest, share = fill_from_edge(values, missing), np.minimum(km / _GAP_BLUR_KM, 1)
    return (nearest + share * (blur(nearest, _GAP_BLUR_KM, pixel_km) - nearest)) * np.exp(-km / _GAP_KM)
