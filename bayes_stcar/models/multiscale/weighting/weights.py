"""The weights as parameters: their priors, their point estimate and their posterior."""

import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy.special import expit

from bayes_stcar.models.base import Priors
from bayes_stcar.models.multiscale.hierarchy import REFERENCE_KM
from bayes_stcar.models.multiscale.weighting.evidence import Evidence
from bayes_stcar.models.priors import register_priors
from bayes_stcar.models.stored_priors import compile_key
from bayes_stcar.sampling.nuts import Sampler, sample_nuts

if TYPE_CHECKING:
    import pymc as pm

OF_COVARIATES = ("covariate_weight", "covariate_change_weight")
WEIGHTS = (*OF_COVARIATES, "guidance_weight")
_OF_GUIDANCE = ("guidance_weight_32km", "guidance_exponent")
PRIOR_NAMES = (*OF_COVARIATES, *_OF_GUIDANCE)

_COVARIATE_SD = 0.25
_GUIDANCE_LOGIT, _EXPONENT, _SCATTER = (-1.0, 2.0), (0.6, 0.4), 0.6
_BANDS = 10


def split_priors(priors: Priors, evidence: Evidence | None) -> tuple[Priors, Priors]:
    """Those of the rest of the model, and those of the weights that this fit has."""
    names = (OF_COVARIATES * bool(evidence.covariates) + _OF_GUIDANCE * evidence.guided) if evidence else ()
    rest = {name: priors[name] for name in priors if name not in names}
    return rest, {name: priors[name] for name in priors if name in names}


def stacked(draws: xr.Dataset) -> xr.DataArray:
    """The weights along the dims `scale_km` and `predictor`, in the order of `Evidence`."""
    parts = [
        draws[name].drop_vars("covariate").rename(covariate="predictor")
        for name in OF_COVARIATES
        if name in draws
    ]
    parts += [draws["guidance_weight"].expand_dims("predictor")] if "guidance_weight" in draws else []
    return xr.concat(parts, "predictor").transpose(..., "scale_km", "predictor")


def log_likelihood(evidence: Evidence, draws: xr.Dataset) -> xr.DataArray:
    """That of the evidence for each draw, up to a constant."""
    weights = stacked(draws)
    misfit = evidence.response - np.einsum("bij,...bj->...bi", evidence.root, weights.values)
    return weights.copy(data=-(misfit**2) / 2).sum(["scale_km", "predictor"])


def estimate(evidence: Evidence) -> xr.Dataset:
    """Least squares, penalised by the default priors. Without them, large scales would be noise."""
    from scipy.optimize import least_squares

    bands, size = evidence.response.shape
    log_scale = np.log(evidence.scale_km / REFERENCE_KM)

    def weights(point: np.ndarray) -> np.ndarray:
        free = point[2:].reshape(bands, size)
        return (
            np.c_[free[:, :-1], expit(_logits(point[0], point[1], free[:, -1], log_scale))]
            if evidence.guided
            else free * 1
        )

    def errors(point: np.ndarray) -> np.ndarray:
        misfit = evidence.response - np.einsum("bij,bj->bi", evidence.root, weights(point))
        return np.r_[misfit.ravel(), (point - centre) / width]

    own = [_COVARIATE_SD] * (size - evidence.guided) + [1.0] * evidence.guided
    centre = np.r_[_GUIDANCE_LOGIT[0], _EXPONENT[0], np.zeros(bands * size)]
    width = np.r_[_GUIDANCE_LOGIT[1], _EXPONENT[1], own * bands]
    found = least_squares(errors, centre)
    spread = np.linalg.cholesky(np.linalg.inv(found.jac.T @ found.jac))
    best = weights(found.x)
    slopes = [(weights(found.x + 1e-4 * direction) - best) / 1e-4 for direction in spread.T]
    return xr.merge(
        [_labelled(evidence, best, ""), _labelled(evidence, np.linalg.norm(slopes, axis=0), "_se")]
    )


def _logits(at_32km: Any, exponent: Any, standard: Any, log_scale: Any) -> Any:
    return at_32km + exponent * log_scale + _SCATTER * standard


def _labelled(evidence: Evidence, weights: np.ndarray, suffix: str) -> xr.Dataset:
    labelled, count = xr.Dataset(coords=_coords(evidence)), len(evidence.covariates)
    for index, name in enumerate(OF_COVARIATES if count else ()):
        labelled[name + suffix] = (("covariate", "scale_km"), weights.T[index * count : (index + 1) * count])
    if evidence.guided:
        labelled[f"guidance_weight{suffix}"] = ("scale_km", weights[:, -1])
    return labelled


def _coords(evidence: Evidence) -> dict[str, Any]:
    return {"scale_km": evidence.scale_km} | (
        {"covariate": list(evidence.covariates)} if evidence.covariates else {}
    )


def add_weights(evidence: Evidence, priors: Priors, data: dict[str, Any] | None = None) -> None:
    """Add the weights, and the variable `predicted` that observes them, to the model in context.

    `data` stands in for the arrays that `_model_data` gives.
    """
    import pymc as pm
    import pytensor.tensor as pt

    data = data or _model_data(evidence)
    model, defaults = pm.modelcontext(None), dict[str, tuple[Any, tuple[str, ...]]]()
    model.add_coord("predictor", range(evidence.response.shape[1]))
    if evidence.covariates:
        model.add_coord("covariate", evidence.covariates)
        defaults |= dict.fromkeys(
            OF_COVARIATES, (pm.Normal.dist(0, _COVARIATE_SD), ("covariate", "scale_km"))
        )
    if evidence.guided:
        defaults["guidance_weight_32km"] = (pm.LogitNormal.dist(*_GUIDANCE_LOGIT), ())
        defaults["guidance_exponent"] = (pm.Normal.dist(*_EXPONENT), ())
    values = register_priors(defaults, priors)
    rows = [values[name] for name in OF_COVARIATES if name in values]
    if evidence.guided:
        standard = pm.Normal("guidance_weight_standard", dims="scale_km")
        at_32km = pm.math.logit(values["guidance_weight_32km"])
        logits = _logits(at_32km, values["guidance_exponent"], standard, data["log_scale"])
        rows.append(pm.Deterministic("guidance_weight", pt.sigmoid(logits), dims="scale_km")[None])
    expected = (data["root"] * pt.concatenate(rows).T[:, None]).sum(-1)
    pm.Normal("predicted", expected, 1, observed=data["response"], dims=("scale_km", "predictor"))


def _model_data(evidence: Evidence) -> dict[str, np.ndarray]:
    return {
        "response": evidence.response,
        "root": evidence.root,
        "log_scale": np.log(evidence.scale_km / REFERENCE_KM),
    }


def _build(evidence: Evidence, priors: Priors) -> "pm.Model":
    import pymc as pm

    with pm.Model(model=None, coords={"scale_km": range(len(evidence.scale_km))}) as model:
        data = {
            name: pm.Data(name, values, shape=values.shape) for name, values in _model_data(evidence).items()
        }
        add_weights(evidence, priors, data)
    return model


def sample(evidence: Evidence, priors: Priors, sampler: Sampler, seed: int) -> tuple[xr.Dataset, xr.Dataset]:
    """The posterior of the weights, which share no parameter with the rest, and the sampler's statistics.

    Bands with no evidence pad the data, so that one compiled graph serves most grids.
    """
    bands = len(evidence.scale_km)
    # A user's prior may have a value for each band, so it gets no padding.
    extra = (0, 0 if priors else _BANDS * math.ceil(bands / _BANDS) - bands)
    padded = replace(
        evidence,
        response=np.pad(evidence.response, (extra, (0, 0))),
        root=np.pad(evidence.root, (extra, (0, 0), (0, 0))),
        scale_km=np.pad(evidence.scale_km, extra, "edge"),
    )
    posterior, sample_stats = sample_nuts(
        partial(_build, padded, priors),
        key=("multiscale weights", padded.response.shape, compile_key(priors)),
        data=_model_data(padded),
        start=dict.fromkeys(OF_COVARIATES, (np.zeros(()), 0.05)),
        sampler=replace(sampler, target_accept=max(sampler.target_accept, 0.95)),
        seed=seed,
    )
    return posterior.isel(scale_km=slice(bands)).assign_coords(_coords(evidence)), sample_stats
