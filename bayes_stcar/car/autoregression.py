"""Stationary AR(q) coefficients, through their partial autocorrelations.

`xp` is NumPy or `pytensor.tensor`. The order q is small, so the recursions are unrolled.
The lag and the field are first axes, and any further axes are separate series.
"""

from typing import Any

import numpy as np


def predictors(partial: Any, order: int, fields: int, xp: Any = np) -> tuple[Any, Any]:
    """How each of the first `fields` values of a stationary series follows from those before it.

    Value t has only min(t, q) predecessors, so it takes the best predictor of that order
    (Durbin-Levinson) and a larger innovation.

    Returns:
        Coefficients `(field, lag)`, which are r from field q on, and the factor `(field,)` on the
        innovation's variance, which is 1 from field q on.
    """
    zero = xp.zeros_like(partial[0])
    row: list[Any] = []
    rows, factors = [xp.stack([zero] * order)], [zero + 1]
    for lag in range(order):
        row = [*(row[j] - partial[lag] * row[lag - 1 - j] for j in range(lag)), partial[lag]]
        rows.append(xp.stack(row + [zero] * (order - 1 - lag)))
        factors.insert(0, factors[0] / (1 - partial[order - 1 - lag] ** 2))
    known = np.minimum(np.arange(fields), order)
    return xp.stack(rows)[known], xp.stack(factors)[known]


def stationary_coefficients(partial: Any) -> Any:
    """The coefficients r of the AR(q) with these q partial autocorrelations, as a tensor.

    Any values inside (−1, 1) give a stationary series, so a prior on them keeps r stationary.

    Example:
        >>> stationary_coefficients([0.5, -0.2]).eval(mode="FAST_COMPILE").round(2).tolist()
        [0.6, -0.2]
    """
    import pytensor.tensor as pt

    partial = pt.as_tensor_variable(partial)
    order = int(partial.shape[0].eval(mode="FAST_COMPILE"))
    return predictors(partial, order, order + 1, pt)[0][-1]


def partial_autocorrelations(r: Any, order: int, xp: Any = np) -> Any:
    """The series is stationary exactly when all of these lie inside (−1, 1)."""
    row, partial = [r[lag] for lag in range(order)], []
    while row:
        last = row.pop()
        partial.append(last)
        row = [(value + last * mirror) / (1 - last**2) for value, mirror in zip(row, row[::-1], strict=True)]
    return xp.stack(partial[::-1])


def autoregress(innovations: Any, coefficients: Any, shape: tuple[int, int], xp: Any = np) -> Any:
    """The series that has these innovations, under `predictors`' coefficients of `shape` (field, lag)."""
    fields, order = shape
    series: list[Any] = []
    for time in range(fields):
        memory = sum(coefficients[time, lag] * series[-1 - lag] for lag in range(min(time, order)))
        series.append(innovations[time] + memory)
    return xp.stack(series)


def is_stationary(r: np.ndarray) -> np.ndarray:
    """Whether each series of `r (lag, ...)` is."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.all(np.abs(partial_autocorrelations(r, len(r))) < 1, axis=0)


def damped(r: np.ndarray) -> np.ndarray:
    """r itself if it is stationary, and otherwise with its roots drawn just inside the unit circle."""
    if is_stationary(r):
        return r
    return r * (0.98 / np.abs(np.roots([1, *-r])).max()) ** np.arange(1, len(r) + 1)
