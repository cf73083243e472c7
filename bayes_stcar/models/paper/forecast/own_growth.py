"""Future growth that a user's own model drew, kept as plain numbers in the state of a fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.models.base import FUTURE_GROWTH
from bayes_stcar.models.paper.arrays import FUTURE_DIMS

PATH_R = "future_r"
_MOST_PATHS = 1000
_LARGEST_DB = 1e6
_SAMPLE = ("chain", "draw")


def paths(future: xr.DataArray, posterior: xr.Dataset, coords: Mapping[str, Any]) -> dict[str, Any]:
    """The state's variables: evenly spaced draws of the growth, and the r of each, or 0 if there is none."""
    for dim in FUTURE_DIMS:
        if not future.get_index(dim).equals(pd.Index(coords[dim])):
            raise InputError(f"{FUTURE_GROWTH} is of other scans or settings: its {dim} differs")
    if not all(future.get_index(dim).isin(posterior.get_index(dim)).all() for dim in _SAMPLE):
        raise InputError(f"{FUTURE_GROWTH} has chains or draws that the posterior lacks")
    growth = future.transpose(*_SAMPLE, *FUTURE_DIMS).values
    growth = growth.reshape(-1, *growth.shape[2:])
    if not (np.abs(growth) < _LARGEST_DB).all():
        raise InputError(f"some draws of {FUTURE_GROWTH} explode or are not finite; keep r stationary")
    r = np.zeros((len(growth), 1))
    if "r" in posterior and set(posterior["r"].dims) <= {*_SAMPLE, "lag"}:
        own = posterior["r"].sel({dim: future[dim] for dim in _SAMPLE}).transpose(*_SAMPLE, ...)
        r = own.values.reshape(len(growth), -1)[:, : len(coords["time"])]
    kept = np.linspace(0, len(growth) - 1, min(len(growth), _MOST_PATHS)).round().astype(int)
    return {
        FUTURE_GROWTH: (("path", *FUTURE_DIMS), growth[kept].astype(np.float32)),
        PATH_R: (("path", "path_lag"), r[kept]),
    }


def with_borrowed(
    posterior: xr.Dataset, lender: xr.Dataset, ranges: Mapping[str, tuple[float, float]]
) -> xr.Dataset:
    """The posterior with a scalar for each name of `ranges`. One that it lacks takes the lender's draws."""
    shape = [posterior.sizes[dim] for dim in _SAMPLE]
    for name, (low, high) in ranges.items():
        if name not in posterior:
            posterior = posterior.assign({name: (_SAMPLE, np.resize(lender[name].values, shape))})
        values = posterior[name]
        if set(values.dims) != set(_SAMPLE) or not ((low <= values) & (values <= high)).all():
            raise InputError(f"each draw of {name} must be one number between {low:g} and {high:g}")
    return posterior
