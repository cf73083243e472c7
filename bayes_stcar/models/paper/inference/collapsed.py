"""The fast path: NUTS with γ integrated out, on sufficient statistics. Importing this imports PyMC."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayes_stcar.car.autoregression import autoregress, damped, partial_autocorrelations, predictors
from bayes_stcar.car.spectrum import logit_from_rho
from bayes_stcar.models.base import Priors
from bayes_stcar.models.paper.data.basis import TERMS
from bayes_stcar.models.paper.data.ground import PRIOR_SD, monomials, weights_of
from bayes_stcar.models.paper.data.pixels import DETAIL, MOTION_ERROR, Pixels, log_likelihood
from bayes_stcar.models.paper.data.statistics import Statistics
from bayes_stcar.models.paper.inference import density
from bayes_stcar.models.paper.inference.density import Marginal, pack, pack_ground
from bayes_stcar.models.paper.inference.likelihood import misfit_less
from bayes_stcar.models.paper.labels import DIMS
from bayes_stcar.models.paper.priors import add_parameters
from bayes_stcar.models.paper.settings import Paper
from bayes_stcar.models.stored_priors import compile_key
from bayes_stcar.sampling.nuts import Sampler, sample_nuts

_FIELDS, _ORDER, _OF_PIXELS = Paper.scans - 1, Paper.order, (*DETAIL, MOTION_ERROR)


def build_collapsed_model(
    data: Mapping[str, np.ndarray], priors: Priors, order: int, of_pixels: Collection[str], maps: int = 0
) -> pm.Model:
    """The model of `hierarchy.py` with γ integrated out, which leaves NUTS some twenty parameters.

    It may have more fields, lags and parameters of pixels than the data. The spare ones meet no
    data, so the others keep their posterior, and one compiled graph serves short windows too.
    """
    fields = len(data["statistics"])
    coords = {"time": range(fields), "lag": range(order)} | ({"ground": range(maps)} if maps else {})
    with pm.Model(model=None, coords=coords) as model:
        packed = pm.Data("statistics", data["statistics"], shape=(fields, None))
        lower = packed[:, density.RHO_LOWER]
        named = add_parameters(priors, of_pixels, lower, [packed[:, column] for column in density.SKETCH])
        partial = partial_autocorrelations(named["r"], order, pt) if "r" in named else named["r_partial"]
        rho, sigma, allowed = named["rho"], named["sigma"], np.True_
        if priors.keys() & {"rho", "sigma", "r", "r_partial"}:
            # A user's prior may leave the likelihood's domain, where the density must be zero and not NaN.
            allowed = pt.all(abs(partial) < 1) & pt.all((rho > lower) & (rho < 1) & (sigma > 0))
            rho, sigma, partial = (pt.where(allowed, value, 0.5) for value in (rho, sigma, partial))
        if maps:
            terms = pm.Data("by_ground", data["by_ground"], shape=(len(data["by_ground"]), fields, None))
            factors = monomials(pt.concatenate([named[name] for name in PRIOR_SD]), len(PRIOR_SD) * maps, pt)
            packed = packed + (factors[:, None, None] * terms).sum(0)
        outputs: Any = Marginal(fields, order)(packed, rho, sigma, partial, named["gamma_scale"])
        pm.Potential("growth", pt.where(allowed, outputs[0], -np.inf))
        if of_pixels:
            pm.Potential("pixels", log_likelihood(pm.Data("moments", data["moments"]), named, pt))
    return model


def sample_posterior(
    stats: Statistics,
    pixels: Pixels,
    coords: Mapping[str, Any],
    estimate: xr.Dataset,
    priors: Priors,
    sampler: Sampler,
    seed: int,
) -> tuple[xr.Dataset, xr.Dataset]:
    """Run NUTS from the two-step estimate on the collapsed model, then draw γ exactly.

    With the default priors, every window up to the default settings' size shares one compiled graph.
    """
    own_fields, _, own_order = stats.sizes
    fields, order = (own_fields, own_order) if priors else (max(own_fields, _FIELDS), max(own_order, _ORDER))
    of_pixels = tuple(pixels.names) if priors else _OF_PIXELS
    log_sigma, r = np.log(estimate["sigma"].values), damped(estimate["r"].values)
    partial = np.pad(partial_autocorrelations(r, own_order), (0, order - own_order))
    # The whitened ρ and σ start about zero, which is their IRWGLS estimate.
    start: dict[str, Any] = {
        "rho_logit_mean": (logit_from_rho(estimate["rho"].values, stats.rho_lower).mean(), 0.5),
        "rho_logit_sd_log__": (np.log(0.25), 0.3),
        "rho_logit_whitened__": (0.0, 2.0),
        "sigma_median_log__": (log_sigma.mean(), 0.3),
        "sigma_log_sd_log__": (np.log(0.2), 0.3),
        "sigma_log_whitened__": (0.0, 2.0),
        "gamma_scale_log__": (log_sigma.mean(), 0.5),
        "r_partial_interval__": (2 * np.arctanh(partial), 0.3),
        # A user's own priors, which must at least start where the likelihood exists.
        "r": (r, 0.0),
        "rho": (estimate["rho"].values, 0.0),
        "sigma": (estimate["sigma"].values, 0.0),
    } | {name: (estimate[name].values, 0.0) for name in pixels.names}
    data, maps = {"moments": pixels.moments()}, len(coords.get("ground", ()))
    if maps:
        start |= {name: (estimate[name].values, estimate[f"{name}_se"].values) for name in PRIOR_SD}
        packed = pack_ground(stats, fields, weights_of(estimate))
        data |= {"statistics": packed[0], "by_ground": packed[1:]}
    else:
        data["statistics"] = pack(stats, fields)
    posterior, sample_stats = sample_nuts(
        lambda: build_collapsed_model(data, priors, order, of_pixels, maps),
        key=("paper", fields, order, maps, *((of_pixels, compile_key(priors)) if priors else ())),
        data=data,
        start=start,
        sampler=sampler,
        seed=seed,
    )
    spare = [name for name in posterior if str(name).endswith("__") or name in {*of_pixels} - {*pixels.names}]
    posterior = posterior.drop_vars(spare).isel(time=slice(own_fields), lag=slice(own_order))
    return _with_gamma(posterior, stats, seed).assign_coords(coords), sample_stats


def _with_gamma(posterior: xr.Dataset, stats: Statistics, seed: int) -> xr.Dataset:
    """Add r, and γ from its Gaussian posterior given each draw, as `hierarchy.py` defines them."""
    fields, _, order = stats.sizes
    if "r" in posterior:
        partial = partial_autocorrelations(posterior["r"].transpose("lag", ...).values, order)
    else:
        partial = posterior["r_partial"].transpose("lag", ...).values
    coefficients, inflation = predictors(partial, order, fields)
    current = misfit_less(
        stats, weights_of(posterior), posterior["rho"].values, coefficients.transpose(2, 3, 0, 1)
    )
    inflation = inflation.transpose(1, 2, 0)[..., None]
    variance = posterior["sigma"].values[..., None] ** 2 * inflation
    prior_variance = (posterior["gamma_scale"].values[..., None] * stats.mode_unit)[
        ..., None
    ] ** 2 * inflation
    precision = current.curvature / variance + 1 / prior_variance
    noise = np.random.default_rng(seed).standard_normal(precision.shape)
    delta = current.score / variance / precision + noise / np.sqrt(precision)
    innovations = np.einsum("tkm,cdtm->tkcd", stats.modes, delta, optimize=True)
    gamma = autoregress(innovations, coefficients, (fields, order)).reshape(
        fields, -1, len(TERMS), *delta.shape[:2]
    )
    derived = {
        "gamma_innovation": (("chain", "draw", "time", "mode"), delta),
        "r": (("lag", "chain", "draw"), coefficients[-1]),
        "gamma": ((*DIMS["gamma"], "chain", "draw"), gamma),
    }
    return posterior.assign(derived).transpose("chain", "draw", "time", ...)
