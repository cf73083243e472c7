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
from bayes_stcar.models.paper.autoregression import autoregress, damped, partial_autocorrelations, predictors
from bayes_stcar.models.paper.density import LOGIT_GUESS, LOGIT_INFORMATION, RHO_LOWER, Marginal, Terms, pack
from bayes_stcar.models.paper.estimators import irwgls
from bayes_stcar.models.paper.kernels import TERMS
from bayes_stcar.models.paper.likelihood import misfit
from bayes_stcar.models.paper.statistics import Statistics
from bayes_stcar.models.priors import register_priors

_GAMMA_DIMS = ("time", "kernel", "term")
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
        inputs, allowed = _pooling(stats, priors)
        terms: Any = Terms(*stats.sizes)(*inputs)
        score, information = terms[:, 2 : 2 + modes], terms[:, 2 + modes :]
        spread = model["gamma_scale"] * terms[:, 1:2]
        delta = _whitened_normal("gamma_innovation", 0.0, spread, score, information, dims=("time", "mode"))
        density = terms[:, 0] + (delta * (score - information * delta / 2)).sum(-1)
        pm.Potential("growth", pt.where(allowed, density, -np.inf), dims="time")

        coefficients, _ = predictors(inputs[-1], order, fields, pt)
        if "r" not in priors:
            pm.Deterministic("r", coefficients[-1], dims="lag")
        innovations = (pm.Data("kernel_modes", stats.modes) * delta[:, None, :]).sum(-1)
        gamma = autoregress(innovations, coefficients, (fields, order), pt)
        pm.Deterministic("gamma", gamma.reshape((fields, -1, len(TERMS))), dims=_GAMMA_DIMS)
    return model


def build_marginal_model(stats: Statistics, coords: Mapping[str, Any], priors: Priors) -> pm.Model:
    """The same model with γ integrated out, which leaves NUTS some twenty parameters."""
    with pm.Model(coords=coords) as model:
        inputs, allowed = _pooling(stats, priors)
        density, *_ = Marginal(*stats.sizes)(*inputs, model["gamma_scale"], return_list=True)  # type: ignore[misc]
        pm.Potential("growth", pt.where(allowed, density, -np.inf))
    return model


def _pooling(stats: Statistics, priors: Priors) -> tuple[list[Any], Any]:
    """Add ρ, σ and r. Returns the first inputs of the likelihood, and whether it exists there."""
    value = _packed(stats)
    packed, named = pm.Data("statistics", value, shape=value.shape), _register(priors)
    lower, guess, information = (packed[:, at] for at in (RHO_LOWER, LOGIT_GUESS, LOGIT_INFORMATION))
    if (rho := named.get("rho")) is None:
        pooled = named["rho_logit_mean"], named["rho_logit_sd"]
        logit = _whitened_normal("rho_logit", *pooled, information * guess, information, dims="time")
        rho = pm.Deterministic("rho", rho_from_logit(logit, lower, pt), dims="time")
    if (sigma := named.get("sigma")) is None:
        sigma = pm.LogNormal("sigma", pt.log(named["sigma_median"]), named["sigma_log_sd"], dims="time")
    partial = partial_autocorrelations(named["r"], stats.sizes[2], pt) if "r" in named else named["r_partial"]
    # The default priors never leave the likelihood's domain; a user's may.
    allowed = (
        pt.all(abs(partial) < 1) & pt.all((rho > lower) & (rho < 1) & (sigma > 0)) if priors else np.True_
    )
    return [packed, rho, sigma, partial], allowed


def sample_posterior(
    stats: Statistics,
    coords: Mapping[str, Any],
    estimate: xr.Dataset,
    priors: Priors,
    sampler: Sampler,
    seed: int,
) -> xr.DataTree:
    """Run NUTS from the two-step estimate on the marginal model, then draw γ exactly.

    With the default priors, the graph compiles once for each set of sizes.
    """
    log_sigma = np.log(estimate["sigma"].values)
    partial = partial_autocorrelations(damped(estimate["r"].values), stats.sizes[2])
    start: dict[str, Any] = {
        "rho_logit_mean": (logit_from_rho(estimate["rho"].values, stats.rho_lower).mean(), 0.5),
        "rho_logit_sd_log__": (np.log(0.25), 0.3),
        "sigma_median_log__": (log_sigma.mean(), 0.3),
        "sigma_log_sd_log__": (np.log(0.2), 0.3),
        "sigma_log__": (log_sigma, 0.1),
        "gamma_scale_log__": (log_sigma.mean(), 0.5),
        "r_partial_interval__": (2 * np.arctanh(partial), 0.3),
        "r": (damped(estimate["r"].values), 0.01),
        "rho": (estimate["rho"].values, 0.0),
    }
    tree = sample_nuts(
        lambda: build_marginal_model(stats, coords, priors),
        key=None if priors else ("paper", stats.sizes),
        data={"statistics": _packed(stats)},
        start=start,
        sampler=sampler,
        seed=seed,
    )
    posterior = tree["posterior"].to_dataset()
    unconstrained = [name for name in posterior.data_vars if str(name).endswith("__")]
    posterior = posterior.drop_vars(unconstrained)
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
        "gamma": ((*_GAMMA_DIMS, "chain", "draw"), gamma),
    }
    return posterior.assign(derived).transpose("chain", "draw", "time", ...)


def _packed(stats: Statistics) -> np.ndarray:
    spatial = irwgls(stats)
    return pack(stats, spatial.logit, spatial.logit_information)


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
