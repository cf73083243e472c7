"""The likelihood of the sufficient statistics, written once for NumPy and for PyTensor.

Each scan has its own coefficients and innovation variance in each band, which drift around the
band's. The drift is normal-inverse-gamma, so it integrates out and NUTS never sees it.
"""

from collections.abc import Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import gammaln

from bayes_stcar.models.multiscale.data.statistics import REGRESSORS, Regressions
from bayes_stcar.models.multiscale.data.tendencies import Tendencies

DYNAMICS = ("memory_minutes", "momentum", "third_lag", "ground_share")
STRETCH = ("stretch_east", "stretch_northeast")
BY_SCALE = (*DYNAMICS, "innovation_db", *STRETCH)
DRIFTS = ("coefficient_drift", "innovation_drift")
REGIONAL = (
    *("activity_persistence", "unevenness", "amount_trend", "amount_scatter", "motion_error_kmh"),
    *("core_decay", "activity_memory_minutes", "trend_memory_minutes", "motion_memory_minutes"),
)
PARAMETERS = (*BY_SCALE, *DRIFTS, *REGIONAL)

_NUMPY = SimpleNamespace(exp=np.exp, log=np.log, log1p=np.log1p, gammaln=gammaln)


def coefficients(
    values: Mapping[str, Any], step_minutes: Any, third: Any = 1, maths: Any = _NUMPY
) -> list[Any]:
    """Those of the three lags and of the growth fixed to the ground, from the `DYNAMICS`.

    exp(−step / memory), −momentum and third_lag are the partial autocorrelations, so the process is
    stationary for all their values. With `third` 0, this is the best prediction from two lags.
    """
    memory, momentum, last = values["memory_minutes"], values["momentum"], values["third_lag"] * third
    first = maths.exp(-step_minutes / memory) * (1 + momentum)
    return [first + last * momentum, -momentum - last * first, last, values["ground_share"]]


def renewed_share(values: Mapping[str, Any], step_minutes: float) -> np.ndarray:
    """The share of a mode's stationary variance that is new in each step."""
    partials = [np.exp(-step_minutes / values["memory_minutes"]), values["momentum"], values["third_lag"]]
    return np.maximum(np.prod(1 - np.square(partials), 0), 1e-12)


def degrees_of_freedom(innovation_drift: Any, error: Any = 0) -> Any:
    """Those of the inverse-gamma law under which log σ varies by about this drift and this error."""
    return 0.5 / (innovation_drift**2 + error**2)


def log_likelihood(
    data: Regressions, values: Mapping[str, Any], step_minutes: Any, maths: Any = _NUMPY
) -> Any:
    """The log density `(..., time, band)` of each band's modes, given the scans before.

    `values` holds the `PARAMETERS`: `(..., band)` by scale, and `(...)` for the rest.
    """
    by_scan = {name: values[name][..., None, :] for name in (*DYNAMICS, "innovation_db")}
    coefficient_drift, innovation_drift = (values[name][..., None, None] for name in DRIFTS)
    count, freedom = data.count, degrees_of_freedom(innovation_drift, data.size_error)
    dilution = 1 + count * coefficient_drift**2
    misfit = data.misfit(coefficients(by_scan, step_minutes, data.third, maths))
    prior_squares = freedom * by_scan["innovation_db"] ** 2
    return (
        maths.gammaln((freedom + count) / 2)
        - maths.gammaln(freedom / 2)
        - count / 2 * maths.log(np.pi * prior_squares)
        - data.rank / 2 * maths.log(dilution)
        - (freedom + count) / 2 * maths.log1p(count * (data.residual + misfit / dilution) / prior_squares)
    )


def draw_statistics(
    data: Regressions,
    known: np.ndarray,
    values: Mapping[str, Any],
    step_minutes: float,
    random: Any,
    maths: Any = _NUMPY,
) -> Regressions:
    """The statistics of new scans after the same ones, drawn from the law of `log_likelihood`.

    Args:
        known: Whether each regressor is.
        random: Has a NumPy generator's `chisquare` and `standard_normal`, which take a shape.
    """
    by_scan = {name: values[name][..., None, :] for name in (*DYNAMICS, "innovation_db")}
    coefficient_drift, innovation_drift = (values[name][..., None, None] for name in DRIFTS)
    shape = (*values[DRIFTS[0]].shape, *data.count.shape[-2:])
    count, freedom = (
        np.maximum(data.count, REGRESSORS + 1),
        degrees_of_freedom(innovation_drift, data.size_error),
    )
    variance = by_scan["innovation_db"] ** 2 * freedom / (random.chisquare(freedom, shape) + 1e-12)
    error = (variance * (coefficient_drift**2 + 1 / count)) ** 0.5
    expected = data.predicted(coefficients(by_scan, step_minutes, data.third, maths))
    return replace(
        data,
        response=[
            mean + used * error * random.standard_normal(shape)
            for mean, used in zip(expected, known, strict=True)
        ],
        residual=variance * random.chisquare(count - data.rank, shape) / count,
    )


def stretch_precision(state: xr.Dataset, drift: float) -> np.ndarray:
    """The precision `(..., band)` of the latest scan's stretch, as a measure of its band's."""
    count = np.where(np.isnan(state["stretch"].values[..., 0]), 0, state["stretch_modes"].values)
    return count / (4 + count * drift**2)


def stretch_log_likelihood(seen: list[Any], precision: Any, values: Mapping[str, Any]) -> Any:
    """The log density `(..., band)` of the latest scan's two stretches, up to a constant."""
    return -precision / 2 * sum((part - values[name]) ** 2 for part, name in zip(seen, STRETCH, strict=True))


def regional_log_likelihoods(
    data: Tendencies, values: Mapping[str, Any], step_minutes: Any, maths: Any = _NUMPY
) -> dict[str, Any]:
    """The log density, up to a constant, of each of a region's tendencies: a sample of normal errors."""

    def normal(count: Any, mean_square: Any, variance: Any) -> Any:
        return -count / 2 * (maths.log(variance) + mean_square / variance)

    share, trend = values["activity_persistence"], values["amount_trend"] * step_minutes / 60
    surprise = data.activity_after - 2 * share * data.activity_cross + share**2 * data.activity_before
    scatter = data.amount_variance + (data.amount_mean - trend) ** 2
    return {
        "activity": normal(data.patches, surprise, values["unevenness"] ** 2 + data.activity_noise),
        "amount": normal(data.steps, scatter, values["amount_scatter"] ** 2),
        "cores": -data.core_precision / 2 * (data.core_decay - values["core_decay"]) ** 2,
        "motion_variance": normal(data.vectors, data.motion_variance, values["motion_error_kmh"] ** 2),
    }
