"""Whether NUTS converged, quickly enough to ask in every live cycle.

R-hat and the bulk effective sample size follow Vehtari et al. (2021), "Rank-normalization, folding,
and localization". ArviZ loops over parameters in Python; here they are all done at once.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import xarray as xr

MAX_RHAT = 1.01
MIN_ESS = 400
_MIN_DRAWS = 8


@dataclass(frozen=True)
class Convergence:
    """The worst diagnostics over a fit's headline variables. They are NaN if the chains are too short."""

    divergences: int
    max_rhat: float
    min_ess: float

    @classmethod
    def of(cls, posterior: xr.Dataset, sample_stats: xr.Dataset, names: Sequence[str]) -> "Convergence":
        divergences = int(sample_stats["diverging"].sum())
        chains, length = posterior.sizes["chain"], posterior.sizes["draw"]
        if length < _MIN_DRAWS:
            return cls(divergences, np.nan, np.nan)
        parts = [
            posterior[name].transpose(..., "chain", "draw").values for name in names if name in posterior
        ]
        draws = np.concatenate([part.reshape(-1, chains, length) for part in parts])
        # A parameter that the model holds fixed, or leaves out, has nothing to converge.
        draws = draws[np.ptp(draws, axis=(1, 2)) > 0]
        if not len(draws):
            return cls(divergences, np.nan, np.nan)
        with ThreadPoolExecutor(2) as pool:
            rhat, ess = np.hstack(list(pool.map(rhat_and_ess, np.array_split(draws, -(-len(draws) // 20)))))
        return cls(divergences, float(rhat.max()), float(ess.min()))

    def faults(self) -> list[str]:
        """Each diagnostic that failed, in words."""
        faults = [f"{self.divergences} of its draws diverged"] if self.divergences else []
        if np.isnan(self.max_rhat):
            faults.append("too few distinct draws to judge")
        if self.max_rhat > MAX_RHAT:
            faults.append(f"R-hat {self.max_rhat:.4f} is over {MAX_RHAT}")
        if self.min_ess < MIN_ESS:
            faults.append(f"bulk ESS {self.min_ess:.0f} is under {MIN_ESS}")
        return faults

    def cautions(self) -> list[str]:
        """One warning, with what to try, if any diagnostic failed."""
        advice = "a higher `target_accept`" if self.divergences else "more draws"
        faults = "; ".join(self.faults())
        return [f"the sampler failed its diagnostics: {faults}. Try {advice}"] if faults else []

    def __str__(self) -> str:
        return f"{self.divergences} divergences, R-hat <= {self.max_rhat:.3f}, bulk ESS >= {self.min_ess:.0f}"


def rhat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rank-normalised split R-hat and the bulk ESS of draws `(parameter, chain, draw)`."""
    half = draws.shape[2] // 2
    halves = np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)
    bulk = _normal_scores(halves)
    tails = _normal_scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.fmax(_rhat(bulk), _rhat(tails)), _ess(bulk)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    count = draws[0].size
    # Tied ranks are averaged, so every rank is a whole number of halves.
    scores = ndtri((np.arange(1, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))
    normal = np.empty((len(draws), count))
    # `scipy.stats.rankdata` does this too, but importing it takes longer than sampling does.
    for values, result in zip(draws.reshape(normal.shape), normal, strict=True):
        order = values.argsort()
        rising = values[order]
        edges = np.flatnonzero(np.concatenate([[True], rising[1:] != rising[:-1], [True]]))
        result[order] = scores[edges[:-1] + edges[1:]].repeat(edges[1:] - edges[:-1])
    return normal.reshape(draws.shape)


def _variances(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance within chains, and the estimate that adds the variance between them."""
    length = draws.shape[2]
    within = draws.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (length - 1) / length + draws.mean(axis=2).var(axis=1, ddof=1)


def _rhat(draws: np.ndarray) -> np.ndarray:
    within, total = _variances(draws)
    return np.sqrt(total / within)


def _ess(draws: np.ndarray) -> np.ndarray:
    _, chains, length = draws.shape
    spectrum = np.fft.rfft(draws - draws.mean(axis=2, keepdims=True), 2 * length)
    covariance = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1))[:, :length] / length
    within, total = _variances(draws)
    correlation = 1 - (within[:, None] - covariance) / total[:, None]
    correlation[:, 0] = 1
    # Geyer's rule: sums of successive pairs are kept while they are positive, and may only fall.
    pairs = correlation[:, 0 : length - 1 : 2] + correlation[:, 1:length:2]
    time = 2 * np.minimum.accumulate(pairs, axis=1).clip(min=0).sum(axis=1) - 1
    # As in Stan, the first half of the first pair that is dropped still counts if it is positive.
    dropped = pairs <= 0
    time += dropped.any(axis=1) * correlation[np.arange(len(pairs)), 2 * dropped.argmax(axis=1)].clip(min=0)
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))
