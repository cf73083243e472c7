"""Sufficient statistics by band: the mean products of a scan and what predicts it, and its stretch."""

from dataclasses import dataclass
from typing import Any, Self

import cv2
import numpy as np
import xarray as xr
from scipy import fft

from bayes_stcar.caches.kernels import cached_kernel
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
    def of(
        cls, scales: Scales, tile: np.ndarray, seen: np.ndarray, wet: np.ndarray, *, stretch: bool = True
    ) -> Self:
        """Average over the places that are `seen`, and are `wet` nearby, at each band's own scale.

        A band counts for its number of modes times the share of the tile that is used: scattered
        showers cover few pixels, but sample the large scales everywhere. Without `stretch`, that is
        left at zero.
        """
        # Without a trace of noise, a field that never changes would have an unbounded likelihood.
        products = np.multiply.outer(_LEAST_VARIANCE * scales.counts / seen.size, np.eye(len(tile)))
        counts, anisotropy = np.zeros(len(products)), np.zeros((len(products), 2))
        weights = _Weights(seen, wet)
        bands = scales.whitened_bands(to_modes(np.asarray(tile, np.float32))) if wet.any() else ()
        for index, modes in enumerate(bands):
            weight = weights.at(modes.shape[1:], scales.km[index] / scales.pixel_km / 4)
            if not (total := cv2.sumElems(weight)[0]):
                continue
            counts[index] = scales.counts[index] * total**2 / cv2.norm(weight, cv2.NORM_L2SQR) / weight.size
            if stretch:
                (down, both), (_, across) = _products(_slopes(modes[0], scales), weight) / total
                anisotropy[index] = np.array([down - across, 2 * both]) / (down + across + 2e-12)
            products[index] += _products(to_pixels(modes), weight) / total
        size = np.hypot(*anisotropy.T).clip(1e-9)
        anisotropy *= (2 * np.arctanh(size.clip(max=_MOST_ANISOTROPY)) / size)[:, None]
        return cls(products, np.where(counts >= _FEWEST_MODES, counts, 0.0), anisotropy)


def wetness(fields: np.ndarray, threshold: float) -> np.ndarray:
    """At each pixel, the share of the fields that have rain. It is the pixel's weight in the fit."""
    return (fields >= threshold).mean(0, np.float32)


class _Weights:
    """The weight of each pixel, on the ever coarser grids of the bands."""

    def __init__(self, seen: np.ndarray, wet: np.ndarray) -> None:
        self._shape = seen.shape
        self._masks: list[np.ndarray] = [mask.astype(np.float32) for mask in (seen, wet)]

    def at(self, shape: tuple[int, ...], radii: np.ndarray) -> np.ndarray:
        if shape != self._masks[0].shape:
            self._masks = [
                cv2.resize(mask, shape[::-1], interpolation=cv2.INTER_AREA) for mask in self._masks
            ]
        (seen, wet), (down, across) = self._masks, np.maximum(radii * shape / self._shape, 0.3)
        weight = cv2.GaussianBlur(wet, (0, 0), sigmaX=across, sigmaY=down) * seen * seen
        return cv2.threshold(weight, 0.02 * float(weight.max()), 0, cv2.THRESH_TOZERO)[1]


def _products(fields: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The weighted sums of the products of `fields (field, row, column)`."""
    sums = np.zeros((len(fields), len(fields)))
    _add_products(np.ascontiguousarray(fields), weight, sums)
    return sums + np.tril(sums, -1).T


@cached_kernel(nogil=True, fastmath=True, error_model="numpy")
def _add_products(fields: np.ndarray, weight: np.ndarray, sums: np.ndarray) -> None:
    """In float64, since successive scans can be so alike that the sums are nearly singular."""
    for row in range(np.uint64(len(weight))):
        for left in range(np.uint64(len(fields))):
            for right in range(left + np.uint64(1)):
                total = 0.0
                for x in range(np.uint64(weight.shape[1])):
                    total += np.float64(weight[row, x]) * fields[left, row, x] * fields[right, row, x]
                sums[left, right] += total


def _slopes(modes: np.ndarray, scales: Scales) -> np.ndarray:
    """A band's slopes down and across, over its wavenumber. The slope of a cosine is a sine."""
    rows, columns = modes.shape
    down, across = scales.wavenumbers[0][:rows, None], scales.wavenumbers[1][:columns]
    modes = modes / np.sqrt(down**2 + across**2 + np.float32(1e-18))
    slopes = []
    for axis, along in enumerate((down, across)):
        cosines = fft.idct(np.roll(modes * along, -1, axis), axis=1 - axis, norm="ortho", overwrite_x=True)
        slopes.append(fft.idst(cosines, axis=axis, norm="ortho", overwrite_x=True))
    return np.stack(slopes)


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
