"""NUTS for one region at a time, on a graph of one shape whatever the grid and the window."""

import math
from collections.abc import Hashable
from functools import partial

import numpy as np
import xarray as xr

from bayes_stcar.models.base import Priors
from bayes_stcar.models.multiscale.hierarchy import build_model
from bayes_stcar.models.multiscale.likelihood import DRIFTS
from bayes_stcar.models.multiscale.statistics import TRANSITIONS
from bayes_stcar.models.nuts import Sampler, sample_nuts

_BANDS = 10


def sample_region(
    data: np.ndarray, estimate: xr.Dataset, priors: Priors, priors_key: Hashable, sampler: Sampler, seed: int
) -> tuple[xr.Dataset, xr.Dataset]:
    """The posterior and the sampler's statistics for one region's `model_data`.

    The data are padded with scans and bands that have no modes and take no part in the pooling, so
    they change nothing. Calls with the same `priors_key` share a compiled graph.
    """
    _, scans, bands = data.shape
    size = _BANDS * math.ceil(bands / _BANDS)
    padded = np.pad(data, ((0, 0), (0, TRANSITIONS - scans), (0, size - bands)), "edge")
    padded[0, scans:] = padded[0, :, bands:] = padded[-1, :, bands:] = 0

    def near(values: np.ndarray, spread: float) -> tuple[np.ndarray, float]:
        return np.pad(values, (0, size - bands)), spread

    start = {
        f"{name}_log__": near(np.log(estimate[name].values), 0.2)
        for name in ("memory_minutes", "innovation_db")
    }
    start |= {f"{name}_log__": (np.log(np.maximum(estimate[name].values, 0.03)), 0.3) for name in DRIFTS}
    start["momentum_artanh"] = near(np.arctanh(estimate["momentum"].values), 0.1)
    start["memory_32km_minutes_log__"] = (np.log(np.median(estimate["memory_minutes"].values)), 0.5)
    tree = sample_nuts(
        partial(build_model, padded, {"scale_km": range(size)}, priors),
        key=("multiscale", size, priors_key),
        data={"statistics": padded},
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
