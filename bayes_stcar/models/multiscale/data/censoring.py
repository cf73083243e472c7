"""The latent field under dry and missing pixels: what is expected of it, given the rain around them."""

from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np
from scipy.special import log_ndtr, ndtr

from bayes_stcar.models.multiscale.data.link import Link
from bayes_stcar.runtime.numba_cache import compiled_loop

_RADII = 0.7 * 2.0 ** np.arange(8)  # in pixels
_LAGS = np.rint(1.5 * _RADII).astype(int)
_NEWTON_STEPS = 3
_TRUST_IN_COARSER = 0.2
_SAMPLED_ROWS = 250

_MARGINS = np.linspace(-8, 8, 3201)
_SHORTFALLS = (np.exp(-(_MARGINS**2) / 2 - log_ndtr(_MARGINS)) / np.sqrt(2 * np.pi)).astype(np.float32)
"""How far under zero a standard normal value is expected to lie, given that it is under each margin."""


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
        wet = excess >= 0
        data = [wet.astype(np.float32), (excess < 0).astype(np.float32), np.fmax(excess, 0, out=excess)]
        radii = [
            (radius, size)
            for radius, size in zip(_RADII, self.scatter, strict=True)
            if radius <= max(*latent.shape, 4) / 4
        ]
        # Each grid is half the one before, and has 1.4 pixels to its radius.
        grids = [data, data]
        while len(grids) < len(radii):
            half = [max(side // 2, 1) for side in grids[-1][0].shape[::-1]]
            grids.append([cv2.resize(array, half, interpolation=cv2.INTER_AREA) for array in grids[-1]])
        smooth = np.full((1, 1), self.mean - self.threshold, np.float32)
        for (radius, scatter), coarse in reversed(list(zip(radii, grids, strict=False))):
            coarser = cv2.resize(smooth, coarse[0].shape[::-1])
            smooth = _refine(coarser, coarse, np.float32(scatter), min(radius, _RADII[1]))
        # At a dry pixel, the slope of the likelihood is how far the finest scales are expected to fall short.
        smooth += _terms(smooth, data, np.float32(scatter))[0]
        smooth += np.float32(self.threshold)
        cv2.copyTo(np.asarray(latent, np.float32), wet.view(np.uint8), smooth)
        return smooth


def _refine(coarser: np.ndarray, data: list[np.ndarray], scatter: np.float32, radius: float) -> np.ndarray:
    """Newton's method on each pixel's local likelihood. `data`: the wet and dry shares, and the excess."""
    smooth, width = coarser.copy(), 2 * round(3 * radius) + 1
    for _ in range(_NEWTON_STEPS):
        slope, curvature = (
            cv2.GaussianBlur(term, (width, width), radius, borderType=cv2.BORDER_REFLECT)
            for term in _terms(smooth, data, scatter)
        )
        # The step is (slope − trust × (smooth − coarser)) / (curvature + trust), here without copies.
        smooth *= curvature
        smooth += cv2.scaleAdd(coarser, _TRUST_IN_COARSER, slope, slope)
        smooth /= np.add(curvature, _TRUST_IN_COARSER, out=curvature)
    return smooth


def _terms(smooth: np.ndarray, data: list[np.ndarray], scatter: np.float32) -> list[np.ndarray]:
    """The slope and the curvature of each pixel's log-likelihood, times the squared scatter."""
    terms = [np.empty_like(smooth), np.empty_like(smooth)]
    _fill_terms(_SHORTFALLS, scatter, *(array.ravel() for array in (smooth, *data, *terms)))
    return terms


@compiled_loop(nogil=True, fastmath=True, error_model="numpy")
def _fill_terms(
    shortfalls: np.ndarray,
    scatter: np.float32,
    smooth: np.ndarray,
    wet: np.ndarray,
    dry: np.ndarray,
    total: np.ndarray,
    slope: np.ndarray,
    curvature: np.ndarray,
) -> None:
    lowest, middle, last = np.float32(-8), np.float32(1600.5), np.float32(3200)
    for at in range(np.uint64(len(smooth))):
        entry = min(max(smooth[at] * (np.float32(-200) / scatter) + middle, np.float32(0)), last)
        slope[at] = shortfalls[np.uint32(np.int32(entry))]
    for at in range(np.uint64(len(smooth))):
        margin = smooth[at] / -scatter
        shortfall = slope[at] + max(lowest - margin, np.float32(0))
        pushed = dry[at] * shortfall
        slope[at] = total[at] - wet[at] * smooth[at] - scatter * pushed
        curvature[at] = wet[at] + pushed * (shortfall + margin)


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
