"""Sufficient statistics: for each scan and band, the mean products of a field and its two lags."""

from dataclasses import dataclass, fields
from typing import Any, Self

import cv2
import numpy as np
import xarray as xr

from bayes_stcar.models.multiscale.scales import Scales

TRANSITIONS = 3
"""How many of the latest scans are fitted, each given the two before it."""

_FEWEST_MODES = 3.0
_LEAST_VARIANCE = 1e-6


def band_products(scales: Scales, tile: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean products `(band, 3, 3)` of three fields over the `used` pixels, and the modes behind them.

    A band counts for its number of modes times the share of the tile that is used, as seen at the
    band's own resolution: scattered showers cover few pixels, but sample the large scales everywhere.
    """
    # Without a trace of noise, a field that never changes would have an unbounded likelihood.
    products = np.multiply.outer(_LEAST_VARIANCE * scales.counts / used.size, np.eye(3))
    counts = np.zeros(len(products))
    if used.any():
        weights = used.astype(np.float32)
        for index, band in enumerate(scales.whitened_bands(tile)):
            weight = _averaged(weights, band.shape[1:])
            kept = np.flatnonzero(weight)
            values, weight = band.reshape(3, -1)[:, kept].astype(float), weight[kept].astype(float)
            products[index] += (values * weight) @ values.T / weight.sum()
            cells = _averaged(weights, scales.extents[index]).astype(float)
            counts[index] = scales.counts[index] * cells.mean() ** 2 / np.mean(cells**2)
    return products, np.where(counts >= _FEWEST_MODES, counts, 0.0)


def _averaged(field: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return cv2.resize(field, shape[::-1], interpolation=cv2.INTER_AREA).ravel()


@dataclass(frozen=True)
class Regressions:
    """Each scan's least squares of a band on its two lags. Every array is `(..., time, band)`.

    Attributes:
        count: The number of modes; zero where there are too few to use.
        first, second: The coefficients of the two lags.
        residual: The mean squared residual.
        power_first, power_second, cross: The mean products of the lags.
    """

    count: Any
    first: Any
    second: Any
    residual: Any
    power_first: Any
    power_second: Any
    cross: Any

    @classmethod
    def of(cls, products: np.ndarray, count: np.ndarray) -> Self:
        """From mean products `(..., 3, 3)`, latest field first."""
        lags = products[..., 1:, 1:]
        coefficients = np.linalg.solve(lags, products[..., 1:, :1])[..., 0]
        residual = products[..., 0, 0] - (coefficients * products[..., 0, 1:]).sum(-1)
        first, second = np.moveaxis(coefficients, -1, 0)
        return cls(count, first, second, residual, lags[..., 0, 0], lags[..., 1, 1], lags[..., 0, 1])

    @classmethod
    def stored(cls, state: xr.Dataset) -> Self:
        """From a model's state, or one region of it."""
        return cls.of(state["products"].values, state["modes"].values)

    def as_dict(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def misfit(self, first: Any, second: Any) -> Any:
        """What other coefficients add to the mean squared residual."""
        one, two = self.first - first, self.second - second
        return one**2 * self.power_first + 2 * one * two * self.cross + two**2 * self.power_second
