"""The names and dims of the model's parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayes_stcar.models.paper.data.basis import TERMS
from bayes_stcar.models.paper.data.ground import PRIOR_SD, weights_of
from bayes_stcar.models.paper.data.statistics import Statistics
from bayes_stcar.models.paper.forecast.process import Parameters

DIMS = {"rho": ("time",), "sigma": ("time",), "r": ("lag",), "gamma": ("time", "kernel", "term")}


def coordinates(stats: Statistics, times: np.ndarray) -> dict[str, Any]:
    """The labels of every dim, for growth fields valid at `times`."""
    _, modes, order = stats.sizes
    return {
        "time": times,
        "lag": np.arange(1, order + 1),
        "kernel": np.arange(modes // len(TERMS)),
        "term": list(TERMS),
        "mode": np.arange(modes),
    }


def labelled(values: Mapping[str, np.ndarray], coords: Mapping[str, Any]) -> xr.Dataset:
    """Parameters and their `_se` with their dims. Any other value is one for each time."""
    variables = {}
    for name, value in values.items():
        plain = name.removesuffix("_se")
        dims = DIMS.get(plain, ("ground",) if plain in PRIOR_SD else ("time",))
        shaped = value.reshape([len(coords[dim]) for dim in dims])
        variables[name] = xr.DataArray(shaped, {dim: coords[dim] for dim in dims}, dims)
    return xr.Dataset(variables)


def parameters_of(draws: xr.Dataset) -> Parameters:
    """Plain arrays whose leading axes are chain and draw."""
    values = {name: draws[name].transpose("chain", "draw", *dims).values for name, dims in DIMS.items()}
    return Parameters.of(**values, weights=weights_of(draws))
