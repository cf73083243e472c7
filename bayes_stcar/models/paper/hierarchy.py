"""The model in PyMC, written as the paper writes it. Importing this module imports PyMC.

`collapsed.py` has the same posterior in a form that samples faster.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_stcar.car.autoregression import autoregress, damped, partial_autocorrelations, predictors
from bayes_stcar.car.distribution import SparseCAR
from bayes_stcar.car.spectrum import tabulate_solutions
from bayes_stcar.models.base import Priors
from bayes_stcar.models.paper.data.basis import TERMS
from bayes_stcar.models.paper.data.pixels import DETAIL, MOTION_ERROR, Pixels
from bayes_stcar.models.paper.data.statistics import Design, Statistics
from bayes_stcar.models.paper.inference.estimators import irwgls, sketch, weighted_least_squares
from bayes_stcar.models.paper.inference.likelihood import misfit
from bayes_stcar.models.paper.labels import DIMS
from bayes_stcar.models.paper.priors import add_parameters, whitened_normal

_NEAREST_UNIT_ROOT = 1 - 1e-9


def build_model(
    design: Design, stats: Statistics, pixels: Pixels, coords: Mapping[str, Any], priors: Priors
) -> pm.Model:
    """Each field of `growth` is a CAR field about its kernel mean and what the fields before it carry on.

    Those earlier fields are the observed ones, as in any regression form of an autoregression. So a
    predictive draw of a field looks one step ahead.
    """
    fields, _, order = stats.sizes
    with pm.Model(model=None, coords=coords) as model:
        named = add_parameters(priors, pixels.names, stats.rho_lower, sketch(stats))
        rho, sigma = named["rho"], named["sigma"]
        # The first q fields lack predecessors, so they have their own coefficients and a larger variance.
        coefficients, inflation = predictors(_add_autoregression(named, priors, order), order, fields, pt)
        gamma = _add_gamma(design, stats, named["gamma_scale"], coefficients, inflation)
        basis = pm.Data(
            "kernel_basis",
            design.basis.reshape(len(design.basis), -1, len(TERMS)),
            dims=("array", "kernel", "term"),
        )
        kernel_mean = gamma.reshape((fields, -1)) @ basis.reshape((len(design.basis), -1)).T

        # Σ_j r_j (B_t⁻¹ B_{t−j} G_{t−j} − F γ_{t−j}), where a lag with no field has the coefficient 0.
        earlier = np.maximum(np.arange(fields)[:, None] - np.arange(1, order + 1), 0)
        memory = (coefficients[..., None] * (_carried(design, rho, earlier) - kernel_mean[earlier])).sum(1)
        SparseCAR(
            "growth",
            list(design.graphs),
            mu=kernel_mean + memory,
            rho=rho,
            sigma=sigma * pt.sqrt(inflation),
            observed=design.growth,
            dims=("time", "array"),
        )
        _add_pixels(model, pixels)
    return model


def _add_autoregression(named: Mapping[str, Any], priors: Priors, order: int) -> Any:
    """Add r if it is not there, and return its partial autocorrelations."""
    r = named.get("r")
    if r is None:
        r = pm.Deterministic("r", predictors(named["r_partial"], order, order + 1, pt)[0][-1], dims="lag")
    partial = partial_autocorrelations(r, order, pt)
    if priors.keys() & {"r", "r_partial"}:
        pm.Potential("stationary", pt.where(pt.all(abs(partial) < 1), 0.0, -np.inf))
        return pt.clip(partial, -_NEAREST_UNIT_ROOT, _NEAREST_UNIT_ROOT)
    return partial


def _add_gamma(design: Design, stats: Statistics, scale: Any, coefficients: Any, inflation: Any) -> Any:
    """Add γ, an autoregression whose innovations are independent in the modes of `kernel_modes`."""
    fields, _, order = stats.sizes
    spread = scale * (stats.mode_unit * pt.sqrt(inflation))[:, None]
    delta = whitened_normal("gamma_innovation", 0.0, spread, _mode_sketch(design, stats), ("time", "mode"))
    innovations = (pm.Data("kernel_modes", stats.modes) * delta[:, None, :]).sum(-1)
    gamma = autoregress(innovations, coefficients, (fields, order), pt)
    return pm.Deterministic("gamma", gamma.reshape((fields, -1, len(TERMS))), dims=DIMS["gamma"])


def _mode_sketch(design: Design, stats: Statistics) -> list[np.ndarray]:
    """The score and information of γ's innovations, at the two-step estimate of the rest."""
    fields, _, order = stats.sizes
    spatial = irwgls(stats)
    r = damped(weighted_least_squares(design, spatial)[0])
    rho = np.full(fields, max(np.median(spatial.rho), 0))
    current = misfit(stats, rho, predictors(partial_autocorrelations(r, order), order, fields)[0])
    variance = (current.total / current.arrays)[:, None]
    return [current.score / variance, current.curvature / variance]


def _carried(design: Design, rho: Any, earlier: np.ndarray) -> Any:
    """B_t⁻¹ B_{t−j} G_{t−j}, `(field, lag, array)`, in the form of `Design.shifts`.

    The solutions with Q_t are tabulated in ρ, so that NUTS needs no factorisation.
    """
    times = range(len(design.growth))
    tables = [tabulate_solutions(design.graphs[time], design.shifts(time)) for time in times]
    eigenvalues, residues = (np.stack(part) for part in zip(*tables, strict=True))
    table = np.ascontiguousarray(residues.transpose(0, 3, 2, 1))
    now = rho[:, None]
    solved = (
        pm.Data("statistics", table, shape=table.shape) * (1 / (1 - now * eigenvalues))[:, None, None]
    ).sum(-1)
    by_rho, by_weights = solved[:, : design.order], solved[:, design.order :]
    lagged = np.stack([design.delayed(time)[:, 1:].T for time in times])
    return lagged + (now - rho[earlier])[..., None] * by_rho + now[..., None] * by_weights


def _add_pixels(model: pm.Model, pixels: Pixels) -> None:
    if detail := pixels.detail:
        model.add_coord("pixel", np.arange(len(detail.size)))
        memory, sigma = (model[name] for name in DETAIL)
        pm.Normal("detail", memory * detail.before, sigma * detail.size, observed=detail.after, dims="pixel")
    freedom, variance = pixels.motion or (0, 0)
    if freedom:
        pm.Gamma("motion_variance", freedom / 2, freedom / 2 / model[MOTION_ERROR] ** 2, observed=variance)
