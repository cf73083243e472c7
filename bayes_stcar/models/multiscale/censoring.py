"""The latent field under dry and missing pixels: what is expected of it, given the rain around them."""

from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np
from scipy.special import log_ndtr, ndtr

from bayes_stcar.models.multiscale.link import Link

_RADII = 0.7 * 2.0 ** np.arange(8)  # in pixels
_LAGS = np.rint(1.5 * _RADII).astype(int)
_NEWTON_STEPS = 3
_TRUST_IN_COARSER = np.float32(0.2)
_SAMPLED_ROWS = 250

_MARGINS = np.linspace(-8, 8, 3201)
_SHORTFALLS = (np.exp(-(_MARGINS**2) / 2 - log_ndtr(_MARGINS)) / np.sqrt(2 * np.pi)).astype(np.float32)


@dataclass(frozen=True)
class Censoring:
    """Fills a latent field by local Tobit regression, from coarse scales to fine.

    At each scale the finer ones are noise. Dry pixels then say only that the field plus that noise
    is under the threshold, so the field falls steeply where the rain is uneven and gently elsewhere.

    Attributes:
        threshold, mean: Those of the latent field, in dB.
        scatter: The standard deviation of the scales finer than each of `_RADII`.
    """

    threshold: float
    mean: float
    scatter: np.ndarray

    @classmethod
    def of(cls, latent: np.ndarray, link: Link, depth: float) -> Self:
        """From fields `(time, row, column)` that `Link.to_latent` gave."""
        excess = np.maximum(latent - np.float32(link.threshold), 0)
        decorrelation = _decorrelation(excess, (link.threshold - link.mean) / link.sd)
        return cls(link.threshold, link.mean, depth * link.sd * np.sqrt(decorrelation))

    def fill(self, latent: np.ndarray) -> np.ndarray:
        """Replace what is under the threshold or NaN. Only the fact that a pixel is dry is used."""
        excess = latent - np.float32(self.threshold)
        wet, dry = excess >= 0, excess < 0
        data = [array.astype(np.float32) for array in (wet, dry, np.where(wet, excess, 0))]
        smooth = np.full((1, 1), self.mean - self.threshold, np.float32)
        for radius, scatter in zip(_RADII[::-1], self.scatter[::-1].astype(np.float32), strict=True):
            if radius > max(latent.shape) / 4:
                continue
            factor = max(int(radius / 1.4), 1)
            size = [max(side // factor, 1) for side in latent.shape[::-1]]
            coarse = [cv2.resize(array, size, interpolation=cv2.INTER_AREA) for array in data]
            smooth = _refine(cv2.resize(smooth, size), coarse, scatter, radius / factor)
        smooth -= dry * scatter * _shortfall(-smooth / scatter)
        return np.where(wet, latent, smooth + np.float32(self.threshold))


def _refine(coarser: np.ndarray, data: list[np.ndarray], scatter: float, radius: float) -> np.ndarray:
    """Newton's method on each pixel's local likelihood. `data`: the wet and dry shares, and the excess."""
    smooth, (wet, dry, total) = coarser.copy(), data
    for _ in range(_NEWTON_STEPS):
        margin = smooth / -scatter
        shortfall = _shortfall(margin)
        pushed = dry * shortfall
        slope, curvature = (
            cv2.GaussianBlur(term, (0, 0), radius, borderType=cv2.BORDER_REFLECT)
            for term in (total - wet * smooth - scatter * pushed, wet + pushed * (shortfall + margin))
        )
        smooth += (slope - _TRUST_IN_COARSER * (smooth - coarser)) / (curvature + _TRUST_IN_COARSER)
    return smooth


def _shortfall(margin: np.ndarray) -> np.ndarray:
    """How far under zero a standard normal value is expected to lie, given that it is under `margin`."""
    entries = np.clip(margin * 200 + 1600.5, 0, len(_SHORTFALLS) - 1).astype(np.int32)
    return _SHORTFALLS.take(entries) + np.maximum(-8 - margin, 0)


def _decorrelation(excess: np.ndarray, first: float) -> np.ndarray:
    """One minus the latent correlation at each of `_LAGS`.

    The excess over the threshold is observed everywhere, and its correlation is a known increasing
    function of the latent one. `first` is the threshold in standard deviations.
    """
    candidates = np.geomspace(1e-4, 1, 60)
    above = np.linspace(0, 8 + max(-first, 0), 400)
    weights = above * np.exp(-((above + first) ** 2) / 2)
    sd = np.sqrt(1 - (1 - candidates) ** 2)[:, None]
    margin = ((1 - candidates)[:, None] * (above + first) - first) / sd
    expected = sd * (margin * ndtr(margin) + np.exp(-(margin**2) / 2) / np.sqrt(2 * np.pi))
    implied = 1 - expected @ weights / (above @ weights)

    lines = [field[:, :: field.shape[1] // _SAMPLED_ROWS + 1] for field in (excess, excess.swapaxes(1, 2))]
    lines = [np.ascontiguousarray(field) for field in lines]
    found = []
    for lag in _LAGS:
        changes = sizes = 0.0
        for field in lines:
            one, other = field[..., lag:], field[..., :-lag]
            changes += np.nansum((one - other) ** 2)
            sizes += np.nansum(one**2 + other**2)
        found.append(np.interp(changes / sizes, implied, candidates) if sizes else 1.0)
    return np.maximum.accumulate(found)
