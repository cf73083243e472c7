"""Fits of earlier format versions, whose models are today's with its newer parts switched off."""

import numpy as np
import xarray as xr

from bayes_stcar.models.multiscale.constants import DefaultPriors
from bayes_stcar.models.multiscale.data.link import Link
from bayes_stcar.models.multiscale.data.statistics import REGRESSORS
from bayes_stcar.models.multiscale.data.tendencies import Tendencies
from bayes_stcar.models.multiscale.inference.likelihood import STRETCH
from bayes_stcar.radar.window import Window

_PRIORS = DefaultPriors(
    memory_32km_minutes=(np.log(100), 0.8),
    memory_exponent=(1.45, 0.15),
    momentum_32km=(0.55, np.sqrt(0.55 * 0.45 / 21)),
    innovation_32km_db=(np.log(0.7), 1.0),
    innovation_exponent=(-0.5, 0.3),
    coefficient_drift=(np.log(0.025), 0.7),
    innovation_drift=(np.log(0.025), 0.7),
)


def upgraded_state(state: xr.Dataset, version: int, window: Window, ground_growth: bool) -> xr.Dataset:
    """Today's layout, with the likelihood that the fit was drawn from."""
    if version == 1:
        state = _from_version_1(state, window, ground_growth)
    return _from_version_3(state) if version <= 3 else state


def _from_version_3(state: xr.Dataset) -> xr.Dataset:
    """Its band statistics were taken as exact, and it had no cores. Version 2 has the same state."""
    old = state["tendencies"]
    tendencies = np.pad(old.values, ((0, 0), (0, len(Tendencies().rows()) - old.shape[1])))
    newer = {name: prior for name, prior in DefaultPriors().variables().items() if name not in state}
    return (
        state.drop_vars("tendencies")
        .assign(newer)
        .assign(stretch_modes=state["modes"].isel(time=-1, drop=True))
        .assign(tendencies=(old.dims, tendencies), size_error=("region", np.zeros(len(tendencies))))
    )


def _from_version_1(state: xr.Dataset, window: Window, ground_growth: bool) -> xr.Dataset:
    """It had two lags, and a latent field that equals the scans."""
    old, regions = state["products"], state.sizes["region"]
    products = np.tile(1e-12 * np.eye(REGRESSORS + 1), (*old.shape[:-2], 1, 1))
    products[..., :3, :3] = old.values
    latest, before = state["latent"].values
    link = Link.of(window.dbz[-3:], float(state["threshold_dbz"])).straightened()
    kept = state.drop_vars(["products", "latent", "threshold_dbz"]).assign(
        link.variables() | _PRIORS.variables()
    )
    return kept.assign(
        products=(old.dims, products),
        known=("regressor", np.array([1, 1, 0, 0], np.int8)),
        stretch=(("region", "scale_km", "axis"), np.full((regions, state.sizes["scale_km"], 2), np.nan)),
        tendencies=(("region", "tendency"), np.tile(Tendencies().rows(), (regions, 1))),
        latent=(("lag", "row", "column"), np.stack([latest, before, before])),
        ground_growth=state["ground_growth"] * np.float32(ground_growth),
        tracked=0,
    )


def completed(draws: xr.Dataset, priors: DefaultPriors) -> xr.Dataset:
    """The draws, with a fixed value for each parameter that they lack."""
    by_scale = dict.fromkeys(("third_lag", *STRETCH), 0.0) | {"ground_share": priors.ground_share_mean[0]}
    regional = priors.regional_centres()
    return draws.assign(
        {
            name: xr.full_like(draws[like], value)
            for like, values in (("momentum", by_scale), ("innovation_drift", regional))
            for name, value in values.items()
            if name not in draws
        }
    )
