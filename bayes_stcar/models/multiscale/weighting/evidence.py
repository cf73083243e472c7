"""What the recent scans say of each weight: a regression, by band, of the growth that the lags missed."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

_FEWEST_FREE_MODES = 3
_MOST_PERSISTENCE = 0.99
_BROAD_BANDS, _LEAST_GROWTH = 3, 0.2


@dataclass(frozen=True)
class Evidence:
    """In each band, `response` is normal about `root @ weights`, with independent errors of size one.

    The predictors are each covariate, then each covariate's change, and then the guidance.

    Attributes:
        response: `(band, predictor)`.
        root: `(band, predictor, predictor)`; zero in a band with too few modes.
    """

    response: np.ndarray
    root: np.ndarray
    covariates: tuple[str, ...]
    guided: bool
    scale_km: np.ndarray

    @classmethod
    def stored(cls, state: xr.Dataset) -> Self | None:
        """That of a model's state, if it has covariates or guidance."""
        if "weight_root" not in state:
            return None
        names = tuple(map(str, state["covariate"].values)) if "covariate" in state.coords else ()
        response, root, scale_km = (
            state[name].values for name in ("weight_response", "weight_root", "scale_km")
        )
        return cls(response, root, names, "guidance_dbz" in state, scale_km)


class Regression:
    """Least squares in each band.

    Args:
        products: The mean products `(band, field, field)` of a scan, its lags, the covariates, their
            changes, and then any guidance at the times of the scan and of its lags.
        count: The independent modes behind them.
    """

    def __init__(
        self, products: np.ndarray, count: np.ndarray, lags: int, covariates: int, guided: bool
    ) -> None:
        identity, own = np.eye(products.shape[-1]), slice(1, 1 + lags)
        products = products + (1e-9 + 1e-6 * products[:, :1, :1]) * identity
        self._on_lags = np.linalg.solve(products[:, own, own], products[:, own])
        self._left = products - products[:, :, own] @ self._on_lags
        self._levels, self._changes = 1 + lags + np.arange(2 * covariates).reshape(2, -1)
        self._freedom = count - lags

        fields = [0, *self._levels, *self._changes, *[-1 - lags] * guided]
        kept = np.tile(identity[fields], (len(products), 1, 1))
        if guided:  # It counts by what it adds to a forecast of itself, made with the radar's coefficients.
            kept[:, -1, -lags:] = -self._on_lags[:, :, 0]
        self._products = kept @ self._left @ kept.mT

    def evidence(self, drift: float, guided_share: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The `response` and `root` of `Evidence`. The weights stray between windows by `drift`.

        Guidance that stayed dry while the rain grew has failed, but least squares would learn nothing
        from it. So what it lacks of a fifth of the radar's broad growth counts as growth that was wrong.
        """
        products, order = self._products.copy(), np.roll(np.arange(self._products.shape[-1]), -1)
        broad = np.flatnonzero(self._freedom > _FEWEST_FREE_MODES)[-_BROAD_BANDS:]
        if guided_share and broad.size:
            growth = np.max(products[broad, -1, -1] / products[broad, 0, 0])
            products[:, -1, -1] += max(_LEAST_GROWTH * guided_share - growth, 0) * products[:, 0, 0]
        lower = np.linalg.cholesky(products[:, order[:, None], order])
        freedom = self._freedom - (len(order) - 1)
        # The variance of Student's t, since the size of the errors is estimated too.
        error = lower[:, -1, -1] * np.sqrt(1 / np.maximum(freedom - 2, 1) + drift**2)
        precision = np.where(freedom > _FEWEST_FREE_MODES, 1 / error, 0)
        return lower[:, -1, :-1] * precision[:, None], lower[:, :-1, :-1].mT * precision[:, None, None]

    def on_lags(self) -> np.ndarray:
        """`(field, lag, band)`: the coefficients on the lags of each covariate, and then of each change."""
        bands, used = np.arange(len(self._freedom)), np.flatnonzero(self._freedom > _FEWEST_FREE_MODES)
        nearest = used[abs(bands[:, None] - used).argmin(1)] if used.size else bands
        return self._on_lags[nearest][:, :, [*self._levels, *self._changes]].T

    def persistence(self) -> np.ndarray:
        """`(covariate, band)`: how much of what a covariate adds to the lags is left after a step."""
        level, change = (self._left[:, fields, fields] for fields in (self._levels, self._changes))
        return np.clip(1 - change / (2 * level), 0, _MOST_PERSISTENCE).T

    def guidance_variance(self, share: float) -> np.ndarray:
        """That of the guidance's growth over the radar's, if this share of the scans had guidance.

        It is near 1 where few modes show it.
        """
        ratio = self._products[:, -1, -1] / self._products[:, 0, 0] / max(share, 1e-9)
        count = np.maximum(self._freedom * share, 0)
        return (count * ratio + _FEWEST_FREE_MODES) / (count + _FEWEST_FREE_MODES)
