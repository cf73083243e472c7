"""The hierarchical model in PyMC. Importing this module imports PyMC."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.logprob.transforms import Transform

from bayes_stcar.car.spectrum import logit_from_rho, rho_from_logit
from bayes_stcar.errors import InputError
from bayes_stcar.models.base import Priors
from bayes_stcar.models.nuts import Sampler, sample_nuts
from bayes_stcar.models.paper import density
from bayes_stcar.models.paper.autoregression import autoregress, damped, partial_autocorrelations, predictors
from bayes_stcar.models.paper.density import Marginal, Terms, pack
from bayes_stcar.models.paper.kernels import TERMS
from bayes_stcar.models.paper.labels import DIMS
from bayes_stcar.models.paper.likelihood import misfit
from bayes_stcar.models.paper.settings import Paper
from bayes_stcar.models.paper.statistics import Statistics
from bayes_stcar.models.priors import register_priors

_FIELDS, _ORDER = Paper.scans - 1, Paper.order
_SUPERSEDES = {
    "rho": ("time", ("rho_logit_mean", "rho_logit_sd")),
    "sigma": ("time", ("sigma_median", "sigma_log_sd")),
    "r": ("lag", ("r_partial",)),
}


def default_priors() -> dict[str, tuple[Any, tuple[str, ...]]]:
    """Each prior that can be replaced, with its dims."""
    return {
        "rho_logit_mean": (pm.Normal.dist(4, 4), ()),
        "rho_logit_sd": (pm.LogNormal.dist(np.log(0.25), 0.4), ()),
        "sigma_median": (pm.LogNormal.dist(0, 1.5), ()),
        "sigma_log_sd": (pm.LogNormal.dist(np.log(0.1), 0.5), ()),
        "gamma_scale": (pm.LogNormal.dist(np.log(0.3), 1), ()),
        "r_partial": (pm.Uniform.dist(-1, 1), ("lag",)),
    }


def build_model(stats: Statistics, coords: Mapping[str, Any], priors: Priors) -> pm.Model:
    """The model of these statistics, which it holds as `pm.Data`."""
    fields, modes, order = stats.sizes
    with pm.Model(coords=coords) as model:
        inputs, allowed = _pooling(stats, priors, fields, order)
        terms: Any = Terms(*stats.sizes)(*inputs)
        score, information = terms[:, 2 : 2 + modes], terms[:, 2 + modes :]
        spread = model["gamma_scale"] * terms[:, 1:2]
        delta = _whitened_normal("gamma_innovation", 0.0, spread, score, information, dims=("time", "mode"))
        logp = terms[:, 0] + (delta * (score - information * delta / 2)).sum(-1)
        pm.Potential("growth", pt.where(allowed, logp, -np.inf), dims="time")

        coefficients, _ = predictors(inputs[-1], order, fields, pt)
        if "r" not in priors:
            pm.Deterministic("r", coefficients[-1], dims="lag")
        innovations = (pm.Data("kernel_modes", stats.modes) * delta[:, None, :]).sum(-1)
        gamma = autoregress(innovations, coefficients, (fields, order), pt)
        pm.Deterministic("gamma", gamma.reshape((fields, -1, len(TERMS))), dims=DIMS["gamma"])
    return model


def build_marginal_model(stats: Statistics, priors: Priors, fields: int, order: int) -> pm.Model:
    """The same model with γ integrated out, which leaves NUTS some twenty parameters.

    `fields` and `order` may exceed the statistics' own. The spare parameters meet no data, so the
    others keep their posterior, and one compiled graph serves short windows too.
    """
    with pm.Model(coords={"time": range(fields), "lag": range(order)}) as model:
        inputs, allowed = _pooling(stats, priors, fields, order)
        outputs: Any = Marginal(fields, order)(*inputs, model["gamma_scale"])
        pm.Potential("growth", pt.where(allowed, outputs[0], -np.inf))
    return model


def _pooling(stats: Statistics, priors: Priors, fields: int, order: int) -> tuple[list[Any], Any]:
    """Add ρ, σ and r. Returns the first inputs of the likelihood, and whether it exists there."""
    packed, named = pm.Data("statistics", pack(stats, fields), shape=(fields, None)), _register(priors)
    lower = packed[:, density.RHO_LOWER]
    if (rho := named.get("rho")) is None:
        sketch = packed[:, density.LOGIT_SCORE], packed[:, density.LOGIT_INFORMATION]
        logit = _whitened_normal("rho_logit", named["rho_logit_mean"], named["rho_logit_sd"], *sketch, "time")
        rho = pm.Deterministic("rho", rho_from_logit(logit, lower, pt), dims="time")
    if (sigma := named.get("sigma")) is None:
        sketch = packed[:, density.LOG_SIGMA_SCORE], packed[:, density.LOG_SIGMA_INFORMATION]
        log = _whitened_normal(
            "sigma_log", pt.log(named["sigma_median"]), named["sigma_log_sd"], *sketch, "time"
        )
        sigma = pm.Deterministic("sigma", pt.exp(log), dims="time")
    partial = partial_autocorrelations(named["r"], order, pt) if "r" in named else named["r_partial"]
    if not priors.keys() & {*_SUPERSEDES, "r_partial"}:
        return [packed, rho, sigma, partial], np.True_
    # A user's prior may leave the likelihood's domain, where the density must be zero and not NaN.
    allowed = pt.all(abs(partial) < 1) & pt.all((rho > lower) & (rho < 1) & (sigma > 0))
    return [packed, *(pt.where(allowed, value, 0.5) for value in (rho, sigma, partial))], allowed


def sample_posterior(
    stats: Statistics,
    coords: Mapping[str, Any],
    estimate: xr.Dataset,
    priors: Priors,
    sampler: Sampler,
    seed: int,
) -> xr.DataTree:
    """Run NUTS from the two-step estimate on the marginal model, then draw γ exactly.

    With the default priors, every window up to the default settings' size shares one compiled graph.
    """
    own_fields, _, own_order = stats.sizes
    fields, order = (own_fields, own_order) if priors else (max(own_fields, _FIELDS), max(own_order, _ORDER))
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
    }
    tree = sample_nuts(
        lambda: build_marginal_model(stats, priors, fields, order),
        key=None if priors else ("paper", fields, order),
        data={"statistics": pack(stats, fields)},
        start=start,
        sampler=sampler,
        seed=seed,
    )
    posterior = tree["posterior"].to_dataset()
    unconstrained = [name for name in posterior.data_vars if str(name).endswith("__")]
    posterior = posterior.drop_vars(unconstrained).isel(time=slice(own_fields), lag=slice(own_order))
    tree["posterior"] = xr.DataTree(_with_gamma(posterior, stats, seed).assign_coords(coords))
    return tree


def _with_gamma(posterior: xr.Dataset, stats: Statistics, seed: int) -> xr.Dataset:
    """Add r, and γ from its Gaussian posterior given each draw, as `build_model` defines them."""
    fields, _, order = stats.sizes
    if "r" in posterior:
        partial = partial_autocorrelations(posterior["r"].transpose("lag", ...).values, order)
    else:
        partial = posterior["r_partial"].transpose("lag", ...).values
    coefficients, inflation = predictors(partial, order, fields)
    current = misfit(stats, posterior["rho"].values, coefficients.transpose(2, 3, 0, 1))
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


def _register(priors: Priors) -> dict[str, Any]:
    defaults = default_priors()
    if unknown := sorted(priors.keys() - {*defaults, *_SUPERSEDES}):
        raise InputError(
            f"no prior is named {unknown[0]!r}; choose from {', '.join([*defaults, *_SUPERSEDES])}"
        )
    for name, (dim, superseded) in _SUPERSEDES.items():
        if name in priors:
            if clash := sorted(priors.keys() & set(superseded)):
                raise InputError(f"a prior for {name} leaves no {clash[0]}; give one of the two")
            defaults = {key: value for key, value in defaults.items() if key not in superseded}
            defaults[name] = (priors[name], (dim,))
    return register_priors(defaults, priors)


class _Whitening(Transform):
    """Centres and scales a variable by its last two parameters."""

    name = "whitened"

    def forward(self, value: Any, *inputs: Any) -> Any:
        return (value - inputs[-2]) / inputs[-1]

    def backward(self, value: Any, *inputs: Any) -> Any:
        return inputs[-2] + inputs[-1] * value

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(inputs[-1]) + pt.zeros_like(value)


def _whitened_normal(name: str, mean: Any, sd: Any, score: Any, information: Any, dims: Any) -> Any:
    """A N(mean, sd²) variable that NUTS moves in the coordinates of its conditional posterior.

    That posterior takes the log-likelihood as score x − information x² / 2. The two change only
    the sampler's coordinates, never the model. Unlike a centred or a non-centred form, this has no
    funnel whether the data say much or little.
    """
    precision = information + 1 / sd**2
    return pm.CustomDist(
        name,
        mean,
        sd,
        (score + mean / sd**2) / precision,
        1 / pt.sqrt(precision),
        logp=lambda value, mean, sd, *_: -(((value - mean) / sd) ** 2 + np.log(2 * np.pi)) / 2 - pt.log(sd),
        random=lambda mean, sd, *_, rng, size: rng.normal(mean, sd, size),
        support_point=lambda rv, size, mean, sd, centre, scale: pt.zeros_like(rv) + centre,
        default_transform=_Whitening(),
        class_name="Normal",
        dims=dims,
    )
