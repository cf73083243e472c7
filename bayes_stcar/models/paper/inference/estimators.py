"""Point estimates: the paper's two steps, and the maximum of the joint likelihood."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import optimize

from bayes_stcar.car.autoregression import damped, partial_autocorrelations, predictors
from bayes_stcar.car.graph import factorise
from bayes_stcar.car.spectrum import LOGIT_RANGE, logit_from_rho, rho_from_logit
from bayes_stcar.models.paper.data.ground import PRIOR_SD, penalised_minimum
from bayes_stcar.models.paper.data.statistics import Design, Statistics
from bayes_stcar.models.paper.inference.likelihood import Misfit, misfit
from bayes_stcar.models.paper.labels import DIMS, labelled

_MAX_ITERATIONS = 200
_TOLERANCE = 1e-6
_STEP = 1e-2
_GROUND_PASSES = 2


@dataclass(frozen=True)
class Spatial:
    """The IRWGLS estimate of each field alone; the first axis is the field.

    Attributes:
        logit: ρ on the scale of `logit_from_rho`, and `logit_information` its inverse variance.
        gamma: `(field, 3J)`, the shortest solution where F is rank deficient.
        converged: The changes fell under the tolerance with ρ inside its interval.
    """

    logit: np.ndarray
    logit_information: np.ndarray
    rho: np.ndarray
    rho_se: np.ndarray
    sigma: np.ndarray
    sigma_se: np.ndarray
    gamma: np.ndarray
    gamma_se: np.ndarray
    log_likelihood: np.ndarray
    iterations: np.ndarray
    converged: np.ndarray


def two_step(design: Design, stats: Statistics, coords: Mapping[str, Any]) -> xr.Dataset:
    """IRWGLS for each field, then weighted least squares for r, with standard errors.

    `log_likelihood`, `iterations` and `converged` report on each field's IRWGLS. Any ground maps are
    regressed out first.
    """
    of_ground: dict[str, np.ndarray] = {}
    if design.regressors is not None:
        weights, errors = ground_weights(design, stats)
        design, stats = design.less(weights), stats.less(weights)
        for suffix, both in (("", weights), ("_se", errors)):
            of_ground |= {name + suffix: own for name, own in zip(PRIOR_SD, np.split(both, 2), strict=True)}
    spatial = irwgls(stats)
    r, r_se = weighted_least_squares(design, spatial)
    values = vars(spatial) | {"r": r, "r_se": r_se}
    names = [*DIMS, *(f"{name}_se" for name in DIMS), "log_likelihood", "iterations", "converged"]
    return labelled({name: values[name] for name in names} | of_ground, coords)


def ground_weights(design: Design, stats: Statistics) -> tuple[np.ndarray, np.ndarray]:
    """β and its standard errors, by generalised least squares in turn with the two steps.

    The default priors penalise it. Without them, a map that the kernels can mimic would get any weight.
    """
    weights = errors = np.zeros(0 if design.regressors is None else design.regressors.shape[-1])
    for _ in range(_GROUND_PASSES if len(weights) else 0):
        at = rough_dynamics(design.less(weights), stats.less(weights))
        current = misfit(stats.less(weights), *at)
        variance = _variance(current, current.best_delta())

        def deviance(trial: np.ndarray, at: Any = at, variance: np.ndarray = variance) -> float:
            tried = misfit(stats.less(trial), *at)
            return (tried.quadratic(tried.best_delta()) / variance).sum()

        weights, errors = penalised_minimum(deviance, len(weights))
    return weights, errors


def rough_dynamics(design: Design, stats: Statistics) -> tuple[np.ndarray, np.ndarray]:
    """The arguments of `misfit` from the two steps: one ρ for all fields, and a stationary r."""
    fields, _, order = stats.sizes
    spatial = irwgls(stats)
    partial = partial_autocorrelations(damped(weighted_least_squares(design, spatial)[0]), order)
    return np.full(fields, max(np.median(spatial.rho), 0)), predictors(partial, order, fields)[0]


def irwgls(stats: Statistics) -> Spatial:
    """Alternate generalised least squares for γ_t with maximum likelihood for ρ_t and σ_t."""
    fields, _, order = stats.sizes

    def alone(logit: np.ndarray) -> Misfit:
        rho = rho_from_logit(logit, stats.rho_lower)
        return misfit(stats, rho, np.zeros((*rho.shape, order)))

    # ρ = 0 makes the first pass least squares with no spatial correlation.
    logit, variance = np.log(-stats.rho_lower), np.ones(fields)
    delta = alone(logit).best_delta()
    iterations, settled = np.zeros(fields, int), np.zeros(fields, bool)
    while not settled.all() and iterations.max() < _MAX_ITERATIONS:
        iterations += ~settled
        before = logit, variance, delta
        logit = _maximise_each(lambda at, delta=delta: _profile(alone(at), delta), fields)  # type: ignore[misc]
        current = alone(logit)
        delta = current.best_delta()
        variance = _variance(current, delta)
        settled = (
            (np.abs(logit - before[0]) < 100 * _TOLERANCE)
            & (np.abs(variance / before[1] - 1) < _TOLERANCE)
            & ((current.curvature * (delta - before[2]) ** 2).sum(-1) < _TOLERANCE * variance)
        )

    below, at, above = (alone(logit + step) for step in (-_STEP, 0, _STEP))
    heights = [_profile(each, each.best_delta()) for each in (below, at, above)]
    information = np.maximum((2 * heights[1] - heights[0] - heights[2]) / _STEP**2, 1e-6)
    log_sigmas = [np.log(_variance(each, each.best_delta())) / 2 for each in (below, above)]
    # σ's estimate moves with ρ's, which adds to its variance at a known ρ.
    log_sigma_variance = 1 / (2 * stats.arrays) + (np.subtract(*log_sigmas) / (2 * _STEP)) ** 2 / information
    rho, sigma = rho_from_logit(logit, stats.rho_lower), np.sqrt(variance)
    mode_variance = variance[:, None] / np.where(at.curvature > 0, at.curvature, np.inf)
    return Spatial(
        logit=logit,
        logit_information=information,
        rho=rho,
        rho_se=(1 - rho) * (rho - stats.rho_lower) / (1 - stats.rho_lower) / np.sqrt(information),
        sigma=sigma,
        sigma_se=sigma * np.sqrt(log_sigma_variance),
        gamma=np.einsum("tcm,tm->tc", stats.modes, delta),
        gamma_se=np.sqrt(np.einsum("tcm,tm->tc", stats.modes**2, mode_variance)),
        log_likelihood=heights[1],
        iterations=iterations,
        converged=settled & (logit > LOGIT_RANGE[0] + _STEP) & (logit < LOGIT_RANGE[1] - _STEP),
    )


def sketch(stats: Statistics) -> list[np.ndarray]:
    """A Gaussian sketch of each field's likelihood: the score and information of ρ's logit, then of log σ."""
    spatial, sigma_information = irwgls(stats), 2 * stats.arrays
    return [
        *(spatial.logit * spatial.logit_information, spatial.logit_information),
        *(np.log(spatial.sigma) * sigma_information, sigma_information),
    ]


def weighted_least_squares(design: Design, spatial: Spatial) -> tuple[np.ndarray, np.ndarray]:
    """r from regressing G_t on its q predecessors with weights D_t / σ_t², and its standard error.

    The regression treats arrays as independent. The standard error does not: it is the sandwich
    estimate with a CAR covariance for the residuals.
    """
    times = range(design.order, len(design.growth))
    delayed = {time: design.delayed(time) for time in times}
    weighted = {
        time: design.graphs[time].degree[:, None] * delayed[time][:, 1:] / spatial.sigma[time] ** 2
        for time in times
    }
    moments = np.sum([weighted[time].T @ delayed[time] for time in times], axis=0)
    bread = np.linalg.pinv(moments[:, 1:], rcond=1e-10)
    r, meat = bread @ moments[:, 0], np.zeros_like(bread)
    for time in times:
        graph, rho, residual = design.graphs[time], spatial.rho[time], delayed[time] @ np.r_[1, -r]
        variance = residual @ (graph.precision(rho) @ residual) / graph.size
        meat += variance * weighted[time].T @ factorise(graph, rho).solve(weighted[time])
    return r, np.sqrt(np.diag(bread @ meat @ bread))


def maximise_jointly(stats: Statistics, estimate: xr.Dataset) -> dict[str, np.ndarray]:
    """ρ_t, σ_t and r where the joint likelihood is highest, with every γ_t free."""
    fields, _, order = stats.sizes
    logit, r = logit_from_rho(estimate["rho"].values, stats.rho_lower), estimate["r"].values

    def at(point: np.ndarray) -> tuple[dict[str, np.ndarray], float]:
        rho = rho_from_logit(point[:fields], stats.rho_lower)
        coefficients, inflation = predictors(np.tanh(point[fields:]), order, fields)
        current = misfit(stats, rho, coefficients)
        delta = current.best_delta()
        sigma = np.sqrt(_variance(current, delta) / inflation)
        return {"rho": rho, "sigma": sigma, "r": coefficients[-1]}, _profile(current, delta).sum()

    start = np.r_[np.full(fields, logit.mean()), np.arctanh(partial_autocorrelations(damped(r), order))]
    best = optimize.minimize(
        lambda point: -at(point)[1],
        start,
        method="L-BFGS-B",
        jac="3-point",
        bounds=[LOGIT_RANGE] * fields + [(-5, 5)] * order,
        options={"ftol": 1e-13, "maxiter": 1000, "finite_diff_rel_step": 1e-4},
    )
    return at(best.x)[0]


def _variance(current: Misfit, delta: np.ndarray) -> np.ndarray:
    return np.maximum(current.quadratic(delta) / current.arrays, 1e-14)


def _profile(current: Misfit, delta: np.ndarray) -> np.ndarray:
    return current.log_likelihood(delta, _variance(current, delta))


def _maximise_each(height: Callable[[np.ndarray], np.ndarray], fields: int) -> np.ndarray:
    # The whole interval is scanned first, so that a local maximum cannot hold the search.
    best, offsets = np.full(fields, np.mean(LOGIT_RANGE)), np.arange(-16, 17)[:, None]
    for step in (1, 1 / 16, 1 / 256):
        grid = np.clip(best + step * offsets, *LOGIT_RANGE)
        best = grid[height(grid).argmax(axis=0), np.arange(fields)]
    below, at, above = height(best + step * offsets[15:18])
    vertex = (above - below) / np.maximum(2 * (2 * at - below - above), 1e-12)
    return best + step * np.clip(vertex, -1, 1)
