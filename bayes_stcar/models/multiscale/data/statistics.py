"""The statistics of the bands, reduced to the regressions that the likelihood reads."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

TRANSITIONS = 4
"""How many of the latest scans are fitted, each given those before it."""

LAGS = 3
REGRESSORS = LAGS + 1
"""The lags, and the growth that is fixed to the ground."""


@dataclass(frozen=True)
class Regressions:
    """Each scan's least squares of a band on its regressors, reduced by Cholesky's method.

    Every array is `(..., time, band)`, in NumPy or in PyTensor.

    Attributes:
        count: The number of modes; zero where there are too few to use.
        rank: How many of the regressors are known.
        third: 1 if the third lag is among them, and otherwise 0.
        size_error: The standard deviation of the error in the log of the root of `residual`.
        residual: The mean squared residual.
        response: For each regressor, the scan's part along what is new in it.
        root: By row, the upper triangle of the root of the regressors' mean products.
    """

    count: Any
    rank: Any
    third: Any
    size_error: Any
    residual: Any
    response: list[Any]
    root: list[list[Any]]

    @classmethod
    def of(cls, products: np.ndarray, count: np.ndarray, known: np.ndarray, size_error: Any = 0.0) -> Self:
        """From mean products `(..., 5, 5)`, and whether each regressor is known."""
        order = np.roll(np.arange(REGRESSORS + 1), -1)
        lower = np.linalg.cholesky(products[..., order[:, None], order])
        return cls(
            count,
            np.full(count.shape, float(np.sum(known))),
            np.full(count.shape, float(known[LAGS - 1])),
            np.full(count.shape, size_error),
            lower[..., -1, -1] ** 2,
            [lower[..., -1, row] for row in range(REGRESSORS)],
            [
                [known[column] * lower[..., column, row] for column in range(row, REGRESSORS)]
                for row in range(REGRESSORS)
            ],
        )

    @classmethod
    def stored(cls, state: xr.Dataset) -> Self:
        """From a model's state, or one region of it."""
        error = state["size_error"].values[..., None, None]
        return cls.of(state["products"].values, state["modes"].values, state["known"].values, error)

    @classmethod
    def from_rows(cls, rows: list[Any]) -> Self:
        """The inverse of `rows`."""
        rest = iter(rows[5 + REGRESSORS :])
        root = [[next(rest) for _ in range(row, REGRESSORS)] for row in range(REGRESSORS)]
        return cls(rows[0], rows[1], rows[2], rows[3], rows[4], rows[5 : 5 + REGRESSORS], root)

    def rows(self) -> list[Any]:
        """Every array, in one list."""
        entries = [entry for row in self.root for entry in row]
        return [self.count, self.rank, self.third, self.size_error, self.residual, *self.response, *entries]

    def predicted(self, coefficients: list[Any]) -> list[Any]:
        """The `response` that these coefficients expect."""
        return [
            sum(entry * value for entry, value in zip(row, coefficients[index:], strict=True))
            for index, row in enumerate(self.root)
        ]

    def misfit(self, coefficients: list[Any]) -> Any:
        """What these coefficients add to the least mean squared residual."""
        pairs = zip(self.response, self.predicted(coefficients), strict=True)
        return sum((seen - expected) ** 2 for seen, expected in pairs)
