"""NUTS on a log density written as a Numba C callback, in coordinates where it is nearly a standard normal.

The Laplace approximation only sets the coordinates. The draws are from the density itself, and a
draw takes a few gradients however correlated the parameters are.
"""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr
from numba import types

from bayes_stcar.runtime.numba_cache import compiled_callback
from bayes_stcar.runtime.nutpie_models import evaluate, sample_callback
from bayes_stcar.sampling.nuts import Sampler

_VECTOR = types.CPointer(types.float64)
SIGNATURE = types.int64(types.uint64, _VECTOR, _VECTOR, _VECTOR, types.voidptr)
"""That of a density: `(size, position, gradient, log_density, data)`. It returns 0, or 1 if not finite."""

MOST_PARAMETERS = 192
FRAME = [
    ("centre", float, MOST_PARAMETERS),
    ("axes", float, (MOST_PARAMETERS, MOST_PARAMETERS)),
]
"""Fields of a density's `data`. Its parameters are `centre + position @ axes`, and `axes` is triangular."""

_NEWTON_STEPS, _NUDGE, _LONGEST_STEP = 50, 1e-5, 2.0


def sample_whitened(
    density: Any, data: np.ndarray, start: np.ndarray, sampler: Sampler, seed: int
) -> tuple[np.ndarray, xr.Dataset]:
    """Draws `(chain, draw, parameter)`, and the sample_stats. The search for the mode begins at `start`."""
    size, data = len(start), data.copy()
    set_frame(data, np.zeros(size), np.eye(size))
    centre, covariance = _laplace(density, data, start)
    set_frame(data, centre, axes := np.linalg.cholesky(covariance).T)

    def starting_point(chain_seed: int) -> np.ndarray:
        # The chains start further apart than the posterior is wide, so that R-hat can tell if they meet.
        return np.random.default_rng(chain_seed).uniform(-2, 2, size)

    options = dataclasses.asdict(sampler)
    posterior, sample_stats = sample_callback(
        density, _copy, data, size, starting_point, **options, seed=seed
    )
    return centre + posterior["position"].values @ axes, sample_stats


def set_frame(data: np.ndarray, centre: np.ndarray, axes: np.ndarray) -> None:
    data["centre"][: len(centre)], data["axes"][: len(centre), : len(centre)] = centre, axes


def _laplace(density: Any, data: np.ndarray, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mode and the inverse of the curvature there, by Newton's method with halved steps."""
    value, gradient = evaluate(density, data, point)
    for _ in range(_NEWTON_STEPS):
        nudged = [evaluate(density, data, near)[1] for near in point + _NUDGE * np.eye(len(point))]
        curvature = np.nan_to_num((gradient - nudged) / _NUDGE, posinf=0, neginf=0)
        sizes, directions = np.linalg.eigh((curvature + curvature.T) / 2)
        # Far from the mode the curvature may have either sign, and the step must still go uphill.
        covariance = directions / np.maximum(np.abs(sizes), 0.1) @ directions.T
        step = covariance @ gradient
        if not step @ gradient > 0.1:
            break
        step *= min(1, _LONGEST_STEP / np.abs(step).max())
        while (found := evaluate(density, data, point + step))[0] < value and np.abs(step).max() > 1e-9:
            step /= 2
        point, (value, gradient) = point + step, found
    return point, covariance


@compiled_callback(types.int64(types.uint64, types.uint64, _VECTOR, _VECTOR, types.voidptr))
def _copy(size: int, _: int, position: Any, kept: Any, __: Any) -> int:
    """nutpie's way to ask what is kept of a draw."""
    for index in range(size):
        kept[index] = position[index]
    return 0
