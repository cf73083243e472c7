"""One region's log posterior under priors of the default families, and its gradient, as compiled code.

It is the density of `hierarchy.py` and `likelihood.py` up to a constant, and a test holds it to
PyMC's. Written out like this, it compiles in a few seconds and not in forty.

The parameters are unconstrained: logs of positive values, logits of shares, and the artanh of
correlations. The region's come first, and then each kind of band parameter for all bands.
"""

import math
from typing import Any

import numba
import numpy as np

from bayes_stcar.runtime.numba_cache import compiled_callback, compiled_loop
from bayes_stcar.sampling.whitened import FRAME, MOST_PARAMETERS, SIGNATURE

# Compiled code needs the layout as plain numbers. `density.py` names its parts.
OF_REGION, PER_BAND, MOST_SCANS, _REGRESSORS = 20, 7, 4, 4
MOMENTUM, _COEFFICIENT_DRIFT, _INNOVATION_DRIFT, _PERSISTENCE = 2, 7, 8, 9
_UNEVENNESS, _AMOUNT_SCATTER, _MOTION_ERROR, _CORE_DECAY, _TREND = 10, 11, 12, 13, 19
MOST_BANDS = (MOST_PARAMETERS - OF_REGION) // PER_BAND

_BY_SCAN = (MOST_BANDS, MOST_SCANS)
DATA = np.dtype(
    [
        *FRAME,
        *((name, np.int64) for name in ("bands", "scans")),
        *((name, float) for name in ("step_minutes", "trend_size", "rank", "third", "size_error")),
        # A parameter has a Beta prior with `shapes`, or else a normal one about a linear trend.
        ("shapes", float, (MOST_PARAMETERS, 2)),
        ("parents", np.int64, (MOST_PARAMETERS, 2)),
        ("slopes", float, (MOST_PARAMETERS, 2)),
        *((name, float, MOST_PARAMETERS) for name in ("mean", "precision", "seen", "seen_precision")),
        ("tendencies", float, 12),
        *((name, float, _BY_SCAN) for name in ("count", "residual")),
        ("response", float, (*_BY_SCAN, _REGRESSORS)),
        ("root", float, (*_BY_SCAN, _REGRESSORS, _REGRESSORS)),
    ],
    align=True,
)
_part = compiled_loop(error_model="numpy", fastmath={"reassoc", "contract", "arcp"}, no_cpython_wrapper=True)


@_part
def _digamma(value: float) -> float:
    total = 0.0
    while value < 10:
        total, value = total - 1 / value, value + 1
    small = 1 / (value * value)
    return total + math.log(value) - 0.5 / value - small * (1 / 12 - small * (1 / 120 - small / 252))


@_part
def _normal_sample(count: float, mean_square: float, variance: float) -> tuple[float, float, float]:
    """The log density of normal errors, and its slopes in their mean square and their variance."""
    by_square = -count / 2 / variance
    total = -count / 2 * math.log(variance) + by_square * mean_square
    return total, by_square, by_square * (1 - mean_square / variance)


@_part
def _priors(data: Any, size: int, x: np.ndarray, slope: np.ndarray) -> float:
    """The hierarchy, and the observed stretch. Each part adds its gradient to `slope`."""
    total, momentum = 0.0, 1 / (1 + math.exp(-x[MOMENTUM]))
    momentum_artanh = math.atanh(momentum)
    for index in range(size):
        if data.shapes[index, 0]:
            share, ones, zeros = 1 / (1 + math.exp(-x[index])), data.shapes[index, 0], data.shapes[index, 1]
            total += (ones + zeros) * math.log(share) - zeros * x[index]
            slope[index] += ones - (ones + zeros) * share
            continue
        first, second = data.parents[index, 0], data.parents[index, 1]
        level, rate = (momentum_artanh, momentum / (1 + momentum)) if first == MOMENTUM else (x[first], 1.0)
        gap = x[index] - data.mean[index] - data.slopes[index, 0] * level - data.slopes[index, 1] * x[second]
        error = x[index] - data.seen[index]
        pull, seen_pull = gap * data.precision[index], error * data.seen_precision[index]
        total -= (gap * pull + error * seen_pull) / 2
        slope[index] -= pull + seen_pull
        slope[first] += pull * data.slopes[index, 0] * rate
        slope[second] += pull * data.slopes[index, 1]
    return total


@_part
def _tendencies(data: Any, x: np.ndarray, slope: np.ndarray) -> float:
    """`likelihood.regional_log_likelihoods`."""
    row = data.tendencies
    patches, before, cross, after, noise = row[0], row[1], row[2], row[3], row[4]
    steps, amount_mean, amount_variance, vectors, motion_variance = row[5], row[6], row[7], row[8], row[9]

    share, variance = 1 / (1 + math.exp(-x[_PERSISTENCE])), math.exp(2 * x[_UNEVENNESS])
    surprise = after - 2 * share * cross + share * share * before
    activity, by_square, by_variance = _normal_sample(patches, surprise, variance + noise)
    slope[_PERSISTENCE] += by_square * 2 * (share * before - cross) * share * (1 - share)
    slope[_UNEVENNESS] += by_variance * 2 * variance

    scatter = math.exp(x[_AMOUNT_SCATTER])
    trend = x[_TREND] * data.trend_size * scatter
    gap = trend - amount_mean
    amount, by_square, by_variance = _normal_sample(steps, amount_variance + gap * gap, scatter * scatter)
    slope[_TREND] += by_square * 2 * gap * data.trend_size * scatter
    slope[_AMOUNT_SCATTER] += 2 * (by_square * gap * trend + by_variance * scatter * scatter)

    variance = math.exp(2 * x[_MOTION_ERROR])
    motion, _, by_variance = _normal_sample(vectors, motion_variance, variance)
    slope[_MOTION_ERROR] += by_variance * 2 * variance

    precision, decay = row[10], math.exp(x[_CORE_DECAY])
    slope[_CORE_DECAY] -= precision * (decay - row[11]) * decay
    return activity + amount + motion - precision / 2 * (decay - row[11]) ** 2


@_part
def _scans(data: Any, x: np.ndarray, slope: np.ndarray) -> float:
    """`likelihood.log_likelihood`, summed."""
    drift, size_drift = math.exp(2 * x[_COEFFICIENT_DRIFT]), math.exp(2 * x[_INNOVATION_DRIFT])
    freedom = 0.5 / (size_drift + data.size_error**2)
    log_gamma, digamma, log_freedom = math.lgamma(freedom / 2), _digamma(freedom / 2), math.log(freedom)
    total, bands = 0.0, data.bands
    for band in range(bands):
        at_memory, at_innovation = OF_REGION + band, OF_REGION + bands + band
        at_ground, at_momentum, at_third = at_memory + 2 * bands, at_memory + 3 * bands, at_memory + 4 * bands
        decay = data.step_minutes * math.exp(-x[at_memory])
        correlation, momentum, third = math.exp(-decay), math.tanh(x[at_momentum]), math.tanh(x[at_third])
        first, last = correlation * (1 + momentum), third * data.third
        one, two, ground = first + last * momentum, -momentum - last * first, x[at_ground]
        squares = freedom * math.exp(2 * x[at_innovation])
        by_one = by_two = by_last = 0.0
        for scan in range(data.scans):
            count, seen, root = data.count[band, scan], data.response[band, scan], data.root[band, scan]
            if count == 0:
                continue
            a = seen[0] - root[0, 0] * one - root[0, 1] * two - root[0, 2] * last - root[0, 3] * ground
            b = seen[1] - root[1, 1] * two - root[1, 2] * last - root[1, 3] * ground
            c = seen[2] - root[2, 2] * last - root[2, 3] * ground
            d = seen[3] - root[3, 3] * ground
            dilution, half = 1 + count * drift, (freedom + count) / 2
            misfit = count * (a * a + b * b + c * c + d * d) / (dilution * squares)
            ratio = count * data.residual[band, scan] / squares + misfit
            log_ratio, weight = math.log(1 + ratio), half / (1 + ratio)
            total += math.lgamma(half) - log_gamma - half * log_ratio - data.rank / 2 * math.log(dilution)
            total -= count * (log_freedom / 2 + x[at_innovation])

            pull, by_size = 2 * weight * count / (dilution * squares), 2 * weight * ratio - count
            by_one += pull * a * root[0, 0]
            by_two += pull * (a * root[0, 1] + b * root[1, 1])
            by_last += pull * (a * root[0, 2] + b * root[1, 2] + c * root[2, 2])
            slope[at_ground] += pull * (a * root[0, 3] + b * root[1, 3] + c * root[2, 3] + d * root[3, 3])
            slope[at_innovation] += by_size
            slope[_COEFFICIENT_DRIFT] += (2 * weight * misfit - data.rank) * count * drift / dilution
            by_freedom = freedom * (_digamma(half) - digamma - log_ratio) + by_size
            slope[_INNOVATION_DRIFT] -= 2 * freedom * size_drift * by_freedom
        by_first = by_one - by_two * last
        slope[at_memory] += by_first * first * decay
        slope[at_momentum] += (by_first * correlation + by_one * last - by_two) * (1 - momentum * momentum)
        slope[at_third] += (by_last + by_one * momentum - by_two * first) * data.third * (1 - third * third)
    return total


@compiled_callback(SIGNATURE, error_model="numpy", fastmath={"reassoc", "contract"})
def log_density(count: int, position: Any, gradient: Any, result: Any, pointer: Any) -> int:
    """The callback that `whitened.sample_whitened` takes."""
    data, size = numba.carray(pointer, 1, DATA)[0], np.int64(count)
    x, slope = np.empty(size), np.empty(size)
    for index in range(size):
        x[index], slope[index] = data.centre[index], 0.0
    for axis in range(count):
        for entry in range(axis, count):
            x[entry] += position[axis] * data.axes[axis, entry]
    result[0] = check = _priors(data, size, x, slope) + _tendencies(data, x, slope) + _scans(data, x, slope)
    for axis in range(count):
        along = 0.0
        for entry in range(axis, count):
            along += slope[entry] * data.axes[axis, entry]
        gradient[axis] = along
        check += along
    return 0 if math.isfinite(check) else 1
