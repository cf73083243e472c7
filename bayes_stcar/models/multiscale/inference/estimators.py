"""Point estimates for one region: least squares band by band, and the maximum of the full likelihood."""

from typing import Any

import numpy as np
import xarray as xr

from bayes_stcar.models.multiscale.constants import Constants
from bayes_stcar.models.multiscale.data.link import Link
from bayes_stcar.models.multiscale.data.statistics import REGRESSORS, Regressions
from bayes_stcar.models.multiscale.data.tendencies import Tendencies
from bayes_stcar.models.multiscale.hierarchy import prior_centres
from bayes_stcar.models.multiscale.inference.likelihood import (
    DRIFTS,
    DYNAMICS,
    PARAMETERS,
    STRETCH,
    coefficients,
    log_likelihood,
    renewed_share,
    stretch_precision,
)

type Values = dict[str, np.ndarray]

_CORRELATION = (0.01, 0.9995)
_BOUNDS = {"momentum": (-0.9, 0.95), "third_lag": (-0.5, 0.5), "ground_share": (0.0, 1.0)}
_FEWEST_MODES, _VARIANCE_FACTORS = 20.0, (0.05, 100.0)
_TYPICAL_SIZE = {"ground_share": 0.5, "third_lag": 0.15}
_SCALED: dict[str, Any] = dict.fromkeys(("memory_minutes", "innovation_db"), (np.log, np.exp))
_SCALED |= dict.fromkeys(("momentum", "third_lag"), (np.arctanh, np.tanh))
_DRIFT = (0.005, 0.5)


def least_squares(state: xr.Dataset, step_minutes: float, constants: Constants) -> Values:
    """The maximum likelihood of each band alone with no drift, and standard errors as `<name>_se`.

    The drifts are then moment estimates from the scatter between scans. A band with too few modes
    follows the default priors' trend from its nearest neighbours, and has NaN for its errors. With no
    such neighbours, the values are the centres of the default priors.
    """
    counts, log_scale = state["modes"].values, np.log(state["scale_km"].values)
    total = counts.sum(0)
    used, centres = total >= _FEWEST_MODES, prior_centres(state["scale_km"].values, constants)
    if not used.any():
        return centres | _regional(Tendencies.stored(state), step_minutes, constants)
    pooled = np.einsum("tb,tbij->bij", counts[:, used] / total[used], state["products"].values[:, used])
    estimate = {}
    for name, values in _bands(pooled, total[used], state["known"].values, step_minutes).items():
        estimate[name] = np.full(len(used), np.nan)
        estimate[name][used] = values
        if not name.endswith("_se"):
            forward, back = _SCALED.get(name, (np.asarray, np.asarray))
            trend = forward(centres[name])
            nearby = back(trend + np.interp(log_scale, log_scale[used], forward(values) - trend[used]))
            estimate[name][~used] = nearby[~used]
    if (coarser := np.arange(len(used)) > np.flatnonzero(used)[-1]).any():
        # The bands that are too coarse to measure hold the variance that the others leave.
        # Their innovations and their memory each make up half of the difference.
        variance = estimate["innovation_db"] ** 2 / renewed_share(estimate, step_minutes)
        left = Link.stored(state).sd ** 2 - variance[~coarser].sum()
        factor = np.clip(left / variance[coarser].sum(), *_VARIANCE_FACTORS)
        estimate["innovation_db"][coarser] *= factor**0.25
        estimate["memory_minutes"][coarser] *= factor**0.5
    precision = stretch_precision(state, constants.stretch_drift)
    for name, values in zip(STRETCH, state["stretch"].values.T, strict=True):
        estimate[name] = np.where(precision > 0, values, 0)
        estimate[f"{name}_se"] = np.where(precision > 0, precision, np.nan) ** -0.5
    estimate |= _drifts(Regressions.stored(state), estimate, step_minutes)
    return estimate | _regional(Tendencies.stored(state), step_minutes, constants)


def _bands(products: np.ndarray, count: np.ndarray, known: np.ndarray, step_minutes: float) -> Values:
    """Each parameter in turn, last first, is solved for and held to its bounds."""
    fit = Regressions.of(products, count, known)

    def solved(held: list[np.ndarray]) -> np.ndarray:
        """The best coefficient of the last regressor that is not yet `held`."""
        index = REGRESSORS - 1 - len(held)
        own, *later = fit.root[index]
        rest = fit.response[index] - sum(entry * value for entry, value in zip(later, held, strict=True))
        return rest / own if known[index] else np.zeros_like(rest)

    def shrunk(name: str, held: list[np.ndarray]) -> np.ndarray:
        """The same, pulled toward zero where its error is as large as such coefficients are."""
        signal = count * (_TYPICAL_SIZE[name] * fit.root[REGRESSORS - 1 - len(held)][0]) ** 2
        return np.clip(solved(held) * signal / (signal + fit.residual), *_BOUNDS[name])

    share = shrunk("ground_share", [])
    third = shrunk("third_lag", [share])
    second = solved([third, share])
    momentum = np.clip(
        -(second + third * solved([second, third, share])) / (1 - third**2), *_BOUNDS["momentum"]
    )
    values = {"momentum": momentum, "third_lag": third, "ground_share": share}

    # The coefficients are linear in the correlation over one step, which is solved for last.
    at_zero, at_one = (
        np.array(fit.predicted(coefficients(values | {"memory_minutes": memory}, step_minutes)))
        for memory in (1e-9, np.inf)
    )
    slope = at_one - at_zero
    correlation = np.clip(((fit.response - at_zero) * slope).sum(0) / (slope**2).sum(0), *_CORRELATION)
    values["memory_minutes"] = -step_minutes / np.log(correlation)
    variance = fit.residual + fit.misfit(coefficients(values, step_minutes))

    nudge, at_best = 1e-5, np.array(fit.predicted(coefficients(values, step_minutes)))
    slopes = [slope * step_minutes * correlation / values["memory_minutes"] ** 2]
    for name in DYNAMICS[1:]:
        nudged = coefficients(values | {name: values[name] + nudge}, step_minutes)
        slopes.append((fit.predicted(nudged) - at_best) / nudge)
    jacobian = np.array(slopes)[known > 0].T
    errors = np.full((REGRESSORS, len(count)), np.nan)
    errors[known > 0] = np.linalg.norm(np.linalg.pinv(jacobian, 0), axis=-1).T * np.sqrt(variance / count)
    values |= {f"{name}_se": error for name, error in zip(DYNAMICS, errors, strict=True)}
    return values | {"innovation_db": np.sqrt(variance), "innovation_db_se": np.sqrt(variance / (2 * count))}


def _drifts(data: Regressions, estimate: Values, step_minutes: float) -> Values:
    used = data.count > 0
    count, scans = data.count[used], np.broadcast_to(used.sum(0), used.shape)[used]
    misfit = data.misfit(coefficients(estimate, step_minutes))
    shift = np.log(data.residual / estimate["innovation_db"] ** 2) / 2
    unbiased = scans / np.maximum(scans - 1, 1)
    excesses = (
        unbiased * (misfit / data.residual / data.rank)[used] - 1 / count,
        unbiased * shift[used] ** 2 - 0.5 / count - data.size_error[used] ** 2,
    )
    # Past a few hundred modes, a band's sampling error is small beside any drift.
    weights = np.minimum(count, 300) ** 2
    return {
        name: np.sqrt(np.clip(np.average(excess, weights=weights), *np.square(_DRIFT)))
        for name, excess in zip(DRIFTS, excesses, strict=True)
    }


def _regional(data: Tendencies, step_minutes: float, constants: Constants) -> Values:
    """Maximum likelihood. What the window does not show is set to the centre of its default prior."""
    values, hours = constants.priors.regional_centres(), step_minutes / 60
    if data.patches > 1 and data.activity_before > 0:
        share = np.clip(data.activity_cross / data.activity_before, 0, 1)
        surprise = data.activity_after - 2 * share * data.activity_cross + share**2 * data.activity_before
        unevenness = np.sqrt(max(surprise - data.activity_noise, 1e-4))
        values |= {"activity_persistence": share, "unevenness": unevenness}
    if data.steps > 1:
        scatter = np.sqrt(data.amount_variance)
        values |= {"amount_trend": data.amount_mean / hours, "amount_scatter": scatter}
        values["amount_trend_se"] = scatter / hours / np.sqrt(data.steps - 1)
    if data.core_precision * values["core_decay"] ** 2 > 4:
        values["core_decay"] = max(data.core_decay, 0.01)
    if data.vectors:
        values["motion_error_kmh"] = np.sqrt(data.motion_variance)
    return {"amount_trend_se": np.array(np.nan)} | {name: np.array(value) for name, value in values.items()}


def maximum_likelihood(data: Regressions, start: Values, step_minutes: float) -> Values:
    """The `PARAMETERS` that maximise the likelihood with drift, searching from `start`.

    The stretch and the regional parameters have terms of their own, which `start` already maximises.
    """
    from scipy.optimize import minimize

    logged: dict[str, Any] = {
        "memory_minutes": np.log(-step_minutes / np.log(_CORRELATION)),
        "innovation_db": (-12.0, 6.0),
    } | dict.fromkeys(DRIFTS, np.log(_DRIFT))
    bounds = logged | _BOUNDS
    edges = np.cumsum([start[name].size for name in bounds])[:-1]

    def unpack(point: np.ndarray) -> Values:
        return {
            name: (np.exp(part) if name in logged else part).reshape(start[name].shape)
            for name, part in zip(bounds, np.split(point, edges), strict=True)
        }

    first = np.hstack([np.log(start[name]) if name in logged else start[name] for name in bounds])
    # Measured from the start, the objective is small enough for the optimiser's relative tolerance.
    origin = log_likelihood(data, unpack(first), step_minutes)
    found = minimize(
        lambda point: (origin - log_likelihood(data, unpack(point), step_minutes)).sum(),
        first,
        method="L-BFGS-B",
        jac="3-point",
        bounds=[tuple(bounds[name]) for name in bounds for _ in range(start[name].size)],
        options={"maxfun": 50_000},
    )
    return {name: start[name] for name in PARAMETERS} | unpack(found.x)
