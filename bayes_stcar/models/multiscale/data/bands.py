"""What one scan shows in each band: its products with what predicts it, and its stretch."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bayes_stcar.models.multiscale.constants import Constants
from bayes_stcar.models.multiscale.data.pairs import Pairs
from bayes_stcar.models.multiscale.data.statistics import REGRESSORS
from bayes_stcar.models.multiscale.scales import Scales
from bayes_stcar.models.multiscale.separations import Separations

_FIELDS = REGRESSORS + 1
_MOST_ANISOTROPY = 0.8
_LEAST_VARIANCE = 1e-6
_ROBUST_FACTORS = (0.03, 1.5)
_GROUND_UNITS = np.array([1] * REGRESSORS + [2.5])  # They give every field a similar size.


@dataclass(frozen=True)
class Bands:
    """The statistics of one scan in one tile.

    Attributes:
        products: `(band, field, field)`: the mean products of the latent scan, its three lags and the
            growth fixed to the ground.
        counts: How many independent modes they are worth; zero where there are too few to use.
        stretch: `(band, 2)`: that of the scan, along the axes and along the diagonals.
        stretch_counts: How many modes the stretch is worth. A scan shows it better than it shows growth.
        wet_share: The share of the pixels that are wet.
    """

    products: np.ndarray
    counts: np.ndarray
    stretch: np.ndarray
    stretch_counts: np.ndarray
    wet_share: float

    @classmethod
    def empty(cls, scales: Scales) -> Self:
        """Those of a tile with no rain."""
        bands = len(scales.km)
        products = np.tile(_LEAST_VARIANCE * np.eye(_FIELDS), (bands, 1, 1))
        return cls(products, np.zeros(bands), np.zeros((bands, 2)), np.zeros(bands), 0.0)

    @classmethod
    def of(cls, scales: Scales, margin: np.ndarray, seen: np.ndarray, constants: Constants) -> Self:
        """From the five fields less the threshold, of which only the positive values are read.

        The last is the first lag plus the growth fixed to the ground, so that it is censored like a scan.
        """
        if not (pairs := Pairs.of(margin, seen)):
            return cls.empty(scales)
        separations = Separations.of(scales)
        variograms = pairs.variograms(separations.shifts)
        products, *directed = np.tensordot(separations.weights, variograms, 1)
        variance = np.maximum(products[:, 0, 0], _LEAST_VARIANCE)
        stretch = _stretch(np.transpose(directed)[0, 0] / variance[:, None])

        to_growth = np.eye(_FIELDS)
        to_growth[-1, 1] = -1
        products = to_growth @ products @ to_growth.T
        # A band's products are small differences of the variograms, so their noise grows with those.
        growth, lags = variograms[0, 0, 1], abs(separations.km - scales.km[:, None] / 2).argmin(1)
        noise = constants.product_noise * growth
        products *= np.where(np.eye(_FIELDS), 1, (variance**2 / (variance**2 + noise**2))[:, None, None])
        least = constants.least_product * np.minimum(variograms[lags, 0, 0], growth) + _LEAST_VARIANCE
        products = _positive(products, least) * _robust_factors(pairs, scales, variance, constants)

        wet = pairs.wet_share
        modes = (
            scales.counts
            * seen.mean()
            * wet
            * np.interp(wet, (0, constants.sparse_share), constants.mode_share)
        )
        # The separations reach half across the tile, which is too short for a wave as long as the tile.
        most = constants.most_modes_by_band(len(modes))
        counts = (scales.km < 0.75 * max(scales.pixel_km * scales.shape)) / (1 / modes + 1 / most)
        used = counts >= constants.fewest_modes
        return cls(products, counts * used, stretch, modes * used, pairs.wet_share)


def _stretch(anisotropy: np.ndarray) -> np.ndarray:
    """From the mean cosine and sine of twice the direction, weighted by the variance."""
    size = np.hypot(*anisotropy.T).clip(1e-9)[:, None]
    return anisotropy * 2 * np.arctanh(size.clip(max=_MOST_ANISOTROPY)) / size


def _positive(products: np.ndarray, least: np.ndarray) -> np.ndarray:
    """The nearest matrices whose eigenvalues are at least `least`. Noise can make one negative."""
    units = np.outer(_GROUND_UNITS, _GROUND_UNITS)
    sizes, directions = np.linalg.eigh(products * units)
    return directions * np.maximum(sizes, least[:, None])[:, None] @ directions.mT / units


def _robust_factors(pairs: Pairs, scales: Scales, variance: np.ndarray, constants: Constants) -> np.ndarray:
    """The factors `(band, 1, 1)` that give the finest bands the variance of the robust variogram."""
    separations, fine = Separations.of(scales), slice(constants.robust_bands)
    weights = separations.weights[0, fine]
    used, factors = weights.any(0), np.ones(len(variance))
    if used.any():
        robust = weights[:, used] @ pairs.robust_variogram(separations.shifts[used])
        factors[fine] = (robust / variance[fine]).clip(*_ROBUST_FACTORS)
    return factors[:, None, None]
