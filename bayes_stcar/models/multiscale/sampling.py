"""NUTS for one region at a time, on a graph of one shape whatever the grid and the window."""

import math
from collections.abc import Hashable
from dataclasses import astuple
from functools import partial

import numpy as np
import xarray as xr

from bayes_stcar.models.base import Priors
from bayes_stcar.models.multiscale.collapsed import PADDED_ROWS, build_collapsed_model
from bayes_stcar.models.multiscale.constants import Constants
from bayes_stcar.models.multiscale.likelihood import DRIFTS, STRETCH
from bayes_stcar.models.multiscale.statistics import TRANSITIONS
from bayes_stcar.models.nuts import Sampler, sample_nuts

_BANDS = 10


def sample_region(
    data: dict[str, np.ndarray],
    estimate: xr.Dataset,
    priors: Priors,
    priors_key: Hashable,
    constants: Constants,
    sampler: Sampler,
    seed: int,
) -> tuple[xr.Dataset, xr.Dataset]:
    """The posterior and the sampler's statistics for one region's `model_data`.

    The data are padded with scans and bands that have no modes and take no part in the pooling, so
    they change nothing. Calls with the same `priors_key` share a compiled graph.
    """
    _, scans, bands = data["statistics"].shape
    size = _BANDS * math.ceil(bands / _BANDS)
    padded = np.pad(data["statistics"], ((0, 0), (0, TRANSITIONS - scans), (0, size - bands)), "edge")
    padded[0, scans:] = padded[PADDED_ROWS, :, bands:] = 0
    data = data | {"statistics": padded}

    def near(values: np.ndarray, spread: float) -> tuple[np.ndarray, float]:
        return np.pad(values, (0, size - bands)), spread

    point = {str(name): values.values for name, values in estimate.items()}
    start = {f"{name}_log__": near(np.log(point[name]), 0.2) for name in ("memory_minutes", "innovation_db")}
    start |= {f"{name}_artanh": near(np.arctanh(point[name]), 0.1) for name in ("momentum", "third_lag")}
    start |= {name: near(point[name], 0.1) for name in ("ground_share", *STRETCH)}
    for name in (*DRIFTS, "unevenness", "amount_scatter", "motion_error_kmh"):
        start[f"{name}_log__"] = (np.log(np.maximum(point[name], 0.03)), 0.3)
    start["memory_32km_minutes_log__"] = (np.log(np.median(point["memory_minutes"])), 0.5)
    tree = sample_nuts(
        partial(build_collapsed_model, data, priors, constants),
        key=("multiscale", size, priors_key, astuple(constants.priors), constants.trend_size),
        data=data,
        start=start,
        sampler=sampler,
        seed=seed,
    )
    posterior = tree["posterior"].to_dataset().isel(scale_km=slice(bands))
    return posterior.assign_coords(scale_km=estimate["scale_km"].values), tree["sample_stats"].to_dataset()


def as_one_sampler(regions: list[xr.Dataset]) -> xr.Dataset:
    """The statistics of independent samplers as if one had run: energies add, and any divergence counts."""
    if len(regions) == 1:
        return regions[0]
    stacked = xr.concat(regions, "region", data_vars="all")
    parts = (
        stacked[["logp", "energy", "n_steps"]].sum("region"),
        stacked[["diverging", "maxdepth_reached"]].any("region"),
        stacked[["depth"]].max("region"),
    )
    return xr.merge(parts, combine_attrs="drop").assign_attrs(regions[0].attrs)
