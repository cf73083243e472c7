"""Point estimates for one region: least squares band by band, and the maximum of the full likelihood."""

import numpy as np

from bayes_stcar.models.multiscale.likelihood import (
    BY_SCALE,
    DRIFTS,
    PARAMETERS,
    coefficients,
    log_likelihood,
)
from bayes_stcar.models.multiscale.statistics import Regressions

_CORRELATION = (0.01, 0.9995)
_MOMENTUM = (-0.9, 0.95)
_DRIFT = (0.005, 0.5)


def least_squares(
    products: np.ndarray, counts: np.ndarray, scale_km: np.ndarray, step_minutes: float
) -> dict[str, np.ndarray]:
    """The maximum likelihood of each band alone with no drift, and standard errors as `<name>_se`.

    The drifts are then moment estimates from the scatter between scans. A band with too few modes
    takes the values of its neighbours, and NaN for its errors.
    """
    total = counts.sum(0)
    known = total > 0
    pooled = np.einsum("tb,tbij->bij", counts[:, known] / total[known], products[:, known])
    fit, total = Regressions.of(pooled, total[known]), total[known]

    momentum = np.clip(-fit.second, *_MOMENTUM)
    first = fit.first + (fit.second + momentum) * fit.cross / fit.power_first
    correlation = np.clip(first / (1 + momentum), *_CORRELATION)
    memory = -step_minutes / np.log(correlation)
    variance = fit.residual + fit.misfit(*coefficients(memory, momentum, step_minutes))

    covariance = np.linalg.inv(pooled[:, 1:, 1:]) * (variance / total)[:, None, None]
    slope = np.stack([np.ones_like(correlation), correlation], -1) / (1 + momentum)[:, None]
    correlation_se = np.sqrt(np.einsum("bi,bij,bj->b", slope, covariance, slope))
    errors = {
        "memory_minutes": correlation_se * memory**2 / (step_minutes * correlation),
        "momentum": np.sqrt(covariance[:, 1, 1]),
        "innovation_db": np.sqrt(variance / (2 * total)),
    }
    estimate = {}
    for name, values in zip(BY_SCALE, (memory, momentum, np.sqrt(variance)), strict=True):
        estimate[name] = np.interp(np.log(scale_km), np.log(scale_km[known]), values)
        estimate[f"{name}_se"] = np.full(len(scale_km), np.nan)
        estimate[f"{name}_se"][known] = errors[name]
    return estimate | _drifts(Regressions.of(products, counts), estimate, step_minutes)


def _drifts(data: Regressions, estimate: dict[str, np.ndarray], step_minutes: float) -> dict[str, np.ndarray]:
    used = data.count > 0
    count, scans = data.count[used], np.broadcast_to(used.sum(0), used.shape)[used]
    misfit = data.misfit(*coefficients(estimate["memory_minutes"], estimate["momentum"], step_minutes))
    shift = np.log(data.residual / estimate["innovation_db"] ** 2) / 2
    unbiased = scans / np.maximum(scans - 1, 1)
    excesses = (
        unbiased * (misfit / data.residual)[used] / 2 - 1 / count,
        unbiased * shift[used] ** 2 - 0.5 / count,
    )
    # Past a few hundred modes, a band's sampling error is small beside any drift.
    weights = np.minimum(count, 300) ** 2
    return {
        name: np.clip(np.sqrt(max(np.average(excess, weights=weights), 0)), *_DRIFT)
        for name, excess in zip(DRIFTS, excesses, strict=True)
    }


def maximum_likelihood(
    data: Regressions, start: dict[str, np.ndarray], step_minutes: float
) -> dict[str, np.ndarray]:
    """The maximum of the likelihood that NUTS uses, drift included, with no pooling across scales."""
    from scipy.optimize import minimize

    bands = len(start["momentum"])

    def unpack(point: np.ndarray) -> dict[str, np.ndarray]:
        log_memory, momentum, log_innovation = point[:-2].reshape(3, bands)
        values = (np.exp(log_memory), momentum, np.exp(log_innovation), *np.exp(point[-2:]))
        return dict(zip(PARAMETERS, values, strict=True))

    first = np.hstack([start[name] if name == "momentum" else np.log(start[name]) for name in PARAMETERS])
    memory_bounds = tuple(np.log(-step_minutes / np.log(_CORRELATION)))
    bounds = (
        [memory_bounds] * bands + [_MOMENTUM] * bands + [(-12.0, 6.0)] * bands + [tuple(np.log(_DRIFT))] * 2
    )
    # Measured from the start, the objective is small enough for the optimiser's relative tolerance.
    origin = log_likelihood(data, unpack(first), step_minutes)
    found = minimize(
        lambda point: (origin - log_likelihood(data, unpack(point), step_minutes)).sum(),
        first,
        method="L-BFGS-B",
        jac="3-point",
        bounds=bounds,
    )
    return unpack(found.x)
