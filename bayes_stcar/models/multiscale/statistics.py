"""Sufficient statistics by band: the mean products of a scan and what predicts it, and its stretch."""

from dataclasses import dataclass
from typing import Any, Self

import cv2
import numpy as np
import xarray as xr
from scipy import fft

from bayes_stcar.models.multiscale.scales import Scales, to_modes, to_pixels

TRANSITIONS = 4
"""How many of the latest scans are fitted, each given those before it."""

LAGS = 3
REGRESSORS = LAGS + 1
"""The lags, and the growth that is fixed to the ground."""

_FEWEST_MODES = 3.0
_LEAST_VARIANCE = 1e-6
_MOST_ANISOTROPY = 0.8


@dataclass(frozen=True)
class Bands:
    """What the fields of one tile show in each band.

    Attributes:
        products: `(band, field, field)`: the mean products of the fields.
        counts: The number of modes behind them; zero where there are too few to use.
        stretch: `(band, 2)`: that of the first field, along the axes and along the diagonals.
    """

    products: np.ndarray
    counts: np.ndarray
    stretch: np.ndarray

    @classmethod
    def of(cls, scales: Scales, tile: np.ndarray, seen: np.ndarray, wet: np.ndarray) -> Self:
        """Average over the places that are `seen`, and are `wet` nearby, at each band's own scale.

        A band counts for its number of modes times the share of the tile that is used: scattered
        showers cover few pixels, but sample the large scales everywhere.
        """
        # Without a trace of noise, a field that never changes would have an unbounded likelihood.
        products = np.multiply.outer(_LEAST_VARIANCE * scales.counts / seen.size, np.eye(len(tile)))
        counts, anisotropy = np.zeros(len(products)), np.zeros((len(products), 2))
        seen, wet = (mask.astype(np.float32) for mask in (seen, wet))
        for index, modes in enumerate(scales.whitened_bands(to_modes(tile)) if wet.any() else ()):
            weight = _weights(seen, wet, modes.shape[1:], scales.km[index] / scales.pixel_km / 4)
            if not (kept := np.flatnonzero(weight > 0.02 * weight.max())).size:
                continue
            share = weight.ravel()[kept].astype(float)
            counts[index] = scales.counts[index] * share.sum() ** 2 / (share @ share) / weight.size
            share /= share.sum()
            down, across = (slope.ravel()[kept] for slope in _slopes(modes[0], scales))
            moments = share @ np.stack([down**2, across**2, down * across], -1) + [1e-12, 1e-12, 0]
            anisotropy[index] = np.array([moments[0] - moments[1], 2 * moments[2]]) / moments[:2].sum()
            values = to_pixels(modes).reshape(len(tile), -1)[:, kept].astype(float)
            products[index] += (values * share) @ values.T
        size = np.hypot(*anisotropy.T).clip(1e-9)
        stretch = anisotropy * (2 * np.arctanh(size.clip(max=_MOST_ANISOTROPY)) / size)[:, None]
        return cls(products, np.where(counts >= _FEWEST_MODES, counts, 0.0), stretch)


def wetness(fields: np.ndarray, threshold: float) -> np.ndarray:
    """At each pixel, the share of the fields that have rain. It is the pixel's weight in the fit."""
    return (fields >= threshold).mean(0, np.float32)


def _weights(seen: np.ndarray, wet: np.ndarray, shape: tuple[int, ...], radii: np.ndarray) -> np.ndarray:
    down, across = np.maximum(radii * shape / seen.shape, 0.3)
    seen, wet = (cv2.resize(mask, shape[::-1], interpolation=cv2.INTER_AREA) for mask in (seen, wet))
    nearby = cv2.GaussianBlur(wet, (0, 0), sigmaX=across, sigmaY=down)
    return seen**2 * nearby


def _slopes(modes: np.ndarray, scales: Scales) -> list[np.ndarray]:
    """A band's slopes down and across, over its wavenumber. The slope of a cosine is a sine."""
    rows, columns = modes.shape
    down, across = scales.wavenumbers[0][:rows, None], scales.wavenumbers[1][:columns]
    modes = modes / np.maximum(np.hypot(down, across), np.float32(1e-9))
    return [
        fft.idst(
            fft.idct(np.roll(modes * along, -1, axis), axis=1 - axis, norm="ortho"), axis=axis, norm="ortho"
        )
        for axis, along in enumerate((down, across))
    ]


@dataclass(frozen=True)
class Regressions:
    """Each scan's least squares of a band on its regressors, reduced by Cholesky's method.

    Every array is `(..., time, band)`, in NumPy or in PyTensor.

    Attributes:
        count: The number of modes; zero where there are too few to use.
        rank: How many of the regressors are known.
        third: 1 if the third lag is among them, and otherwise 0.
        residual: The mean squared residual.
        response: For each regressor, the scan's part along what is new in it.
        root: By row, the upper triangle of the root of the regressors' mean products.
    """

    count: Any
    rank: Any
    third: Any
    residual: Any
    response: list[Any]
    root: list[list[Any]]

    @classmethod
    def of(cls, products: np.ndarray, count: np.ndarray, known: np.ndarray) -> Self:
        """From mean products `(..., 5, 5)`, and whether each regressor is known."""
        order = np.roll(np.arange(REGRESSORS + 1), -1)
        lower = np.linalg.cholesky(products[..., order[:, None], order])
        return cls(
            count,
            np.full(count.shape, float(np.sum(known))),
            np.full(count.shape, float(known[LAGS - 1])),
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
        return cls.of(state["products"].values, state["modes"].values, state["known"].values)

    @classmethod
    def from_rows(cls, rows: list[Any]) -> Self:
        """The inverse of `rows`."""
        rest = iter(rows[4 + REGRESSORS :])
        root = [[next(rest) for _ in range(row, REGRESSORS)] for row in range(REGRESSORS)]
        return cls(rows[0], rows[1], rows[2], rows[3], rows[4 : 4 + REGRESSORS], root)

    def rows(self) -> list[Any]:
        """Every array, in one list."""
        entries = [entry for row in self.root for entry in row]
        return [self.count, self.rank, self.third, self.residual, *self.response, *entries]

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
