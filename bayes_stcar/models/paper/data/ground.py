"""Maps fixed to the ground as regressors H of the growth, with weights β.

G − Hβ follows the model without them, so each sufficient statistic is a quadratic in β.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayes_stcar.models.paper.data.lattice import Lattice
from bayes_stcar.predictors.fields import ground_regressors
from bayes_stcar.radar.window import Window

PRIOR_SD = {"ground_weight": 0.1, "ground_slope_weight": 0.25}
"""The weights in the order of β, and the standard deviation of each default prior, in dB in 5 minutes."""

_UNIT_MINUTES = 5.0


def ground_state(
    ground: Mapping[str, np.ndarray], window: Window, motion: np.ndarray, arrays: Lattice
) -> xr.Dataset:
    """Each regressor's mean over the array that is centred on each pixel."""
    maps = ground_regressors(ground, motion, window.pixel_km, window.step_minutes)
    means = np.array([[arrays.map_mean(one) for one in kind] for kind in maps])
    per_step = means * np.float32(window.step_minutes / _UNIT_MINUTES)
    dims = ("ground_kind", "ground", "row", "column")
    return xr.Dataset({"ground_maps": (dims, per_step)}, {"ground": list(ground)})


def weights_of(draws: xr.Dataset) -> np.ndarray:
    """β along the last axis, after any chain and draw. It is empty if the fit has no map."""
    leading = [dim for dim in ("chain", "draw") if dim in draws.dims]
    parts = [draws[name].transpose(*leading, "ground").values for name in PRIOR_SD if name in draws]
    return np.concatenate(parts, -1) if parts else np.zeros([*(draws.sizes[dim] for dim in leading), 0])


def monomials(weights: Any, count: int, xp: Any = np) -> Any:
    """The `count` weights along the last axis, and then the product of each pair of them."""
    first, second = np.triu_indices(count)
    return xp.concatenate([weights, weights[..., first] * weights[..., second]], axis=-1)


def probes(count: int) -> np.ndarray:
    """Weights `(probe, count)` at which, with zero, a quadratic's values determine it."""
    first, second = np.triu_indices(count)
    unit = np.eye(count)
    return np.vstack([-unit, unit[first] + unit[second] * (first != second)[:, None]])


def coefficients(changes: np.ndarray, count: int) -> np.ndarray:
    """What multiplies each of the `monomials`, given a quadratic's changes from zero to each probe."""
    return np.tensordot(np.linalg.inv(monomials(probes(count), count)), changes, 1)


def penalised_minimum(deviance: Callable[[np.ndarray], float], count: int) -> tuple[np.ndarray, np.ndarray]:
    """The β that minimises a quadratic deviance plus that of the default priors, and its standard errors."""
    at_zero = deviance(np.zeros(count))
    terms = coefficients(np.array([deviance(probe) - at_zero for probe in probes(count)]), count)
    upper = np.zeros((count, count))
    upper[np.triu_indices(count)] = terms[count:]
    prior_sd = np.repeat(list(PRIOR_SD.values()), count // len(PRIOR_SD))
    covariance = np.linalg.inv((upper + upper.T) / 2 + np.diag(prior_sd**-2))
    return -covariance @ terms[:count] / 2, np.sqrt(np.diag(covariance))
