"""The model in PyMC, written as the paper writes it. Importing this module imports PyMC.

`collapsed.py` has the same posterior in a form that samples faster.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_stcar.car import STCAR, stationary_coefficients
from bayes_stcar.car.autoregression import autoregress, partial_autocorrelations, predictors
from bayes_stcar.models.base import Priors
from bayes_stcar.models.paper.data.basis import TERMS
from bayes_stcar.models.paper.data.ground import PRIOR_SD
from bayes_stcar.models.paper.data.pixels import DETAIL, MOTION_ERROR, Pixels
from bayes_stcar.models.paper.data.statistics import Design, Statistics
from bayes_stcar.models.paper.inference.estimators import ground_weights, rough_dynamics, sketch
from bayes_stcar.models.paper.inference.likelihood import misfit
from bayes_stcar.models.paper.labels import DIMS
from bayes_stcar.models.paper.priors import add_parameters, whitened_normal

_NEAREST_UNIT_ROOT = 1 - 1e-9


def build_model(
    design: Design, stats: Statistics, pixels: Pixels, coords: Mapping[str, Any], priors: Priors
) -> pm.Model:
    """The growth is an STCAR about the ground's mean Hβ, forced by the kernels' innovations Fη."""
    # These only set the coordinates in which NUTS moves.
    weights = ground_weights(design, stats)[0]
    rough = design.less(weights), stats.less(weights)
    with pm.Model(model=None, coords=coords) as model:
        named = add_parameters(priors, pixels.names, stats.rho_lower, sketch(rough[1]))
        r = _add_autoregression(named, priors, design.order)
        eta = _add_gamma(*rough, named["gamma_scale"], r)
        basis = design.basis.reshape(len(design.basis), -1, len(TERMS))
        kernels = pm.Data("kernel_basis", basis, dims=("array", "kernel", "term")).reshape(design.basis.shape)
        beta = [named[name] for name in PRIOR_SD if name in named]
        STCAR(
            "growth",
            list(design.graphs),
            rho=named["rho"],
            r=r,
            sigma=named["sigma"],
            mu=(design.regressors * pt.concatenate(beta)).sum(-1) if beta else 0.0,
            forcing=eta @ kernels.T,
            observed=design.growth,
            dims=("time", "array"),
        )
        _add_pixels(model, pixels)
    return model


def _add_autoregression(named: Mapping[str, Any], priors: Priors, order: int) -> Any:
    """Add r if it is not there, and return it. A user's prior is cut to stationary values."""
    r = named.get("r")
    if r is None:
        r = pm.Deterministic("r", stationary_coefficients(named["r_partial"]), dims="lag")
    if not priors.keys() & {"r", "r_partial"}:
        return r
    partial = partial_autocorrelations(r, order, pt)
    pm.Potential("stationary", pt.where(pt.all(abs(partial) < 1), 0.0, -np.inf))
    return stationary_coefficients(pt.clip(partial, -_NEAREST_UNIT_ROOT, _NEAREST_UNIT_ROOT))


def _add_gamma(design: Design, stats: Statistics, scale: Any, r: Any) -> Any:
    """Add γ, an autoregression whose innovations η are independent in the kernels' modes, and return η."""
    fields, _, order = stats.sizes
    # The first q fields lack predecessors, so they have their own coefficients and a larger variance.
    coefficients, inflation = predictors(partial_autocorrelations(r, order, pt), order, fields, pt)
    current = misfit(stats, *rough_dynamics(design, stats))
    variance = (current.total / current.arrays)[:, None]
    spread = scale * (stats.mode_unit * pt.sqrt(inflation))[:, None]
    sketched = [current.score / variance, current.curvature / variance]
    delta = whitened_normal("gamma_innovation", 0.0, spread, sketched, ("time", "mode"))
    series = autoregress(
        (pm.Data("kernel_modes", stats.modes) * delta[:, None]).sum(-1), coefficients, (fields, order), pt
    )
    gamma = pm.Deterministic("gamma", series.reshape((fields, -1, len(TERMS))), dims=DIMS["gamma"])
    # η is taken back from γ, so that fixing γ with `pm.do` changes the growth.
    gamma, earlier = gamma.reshape((fields, -1)), np.arange(fields)[:, None] - np.arange(1, order + 1)
    return gamma - (coefficients[..., None] * gamma[np.maximum(earlier, 0)]).sum(1)


def _add_pixels(model: pm.Model, pixels: Pixels) -> None:
    if detail := pixels.detail:
        model.add_coord("pixel", np.arange(len(detail.size)))
        memory, sigma = (model[name] for name in DETAIL)
        pm.Normal("detail", memory * detail.before, sigma * detail.size, observed=detail.after, dims="pixel")
    freedom, variance = pixels.motion or (0, 0)
    if freedom:
        pm.Gamma("motion_variance", freedom / 2, freedom / 2 / model[MOTION_ERROR] ** 2, observed=variance)
