"""The joint likelihood of the growth fields.

Given earlier fields, G_t is N(Σ_j r_j B_t⁻¹B_{t−j}G_{t−j} + Φδ_t, σ_t² Q_t⁻¹), where δ_t is the
innovation of γ_t in the coordinates of the kernel modes. No step here touches n.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayes_stcar.models.paper.data.ground import monomials
from bayes_stcar.models.paper.data.statistics import Statistics


@dataclass(frozen=True)
class Misfit:
    """The residual's quadratic form in Q_t as a function of δ: total − 2 score·δ + curvature·δ².

    Attributes:
        total: `(field,)`.
        score: `(field, mode)`.
        curvature: `(field, mode)`, zero for an unused mode.
        log_determinant: log |Q_t|, `(field,)`.
        arrays: n, `(field,)`.
    """

    total: np.ndarray
    score: np.ndarray
    curvature: np.ndarray
    log_determinant: np.ndarray
    arrays: np.ndarray

    def quadratic(self, delta: np.ndarray) -> np.ndarray:
        """The quadratic form of each field."""
        return self.total + (delta * (self.curvature * delta - 2 * self.score)).sum(-1)

    def log_likelihood(self, delta: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The normalised log density of each field."""
        normaliser = self.log_determinant - self.arrays * np.log(2 * np.pi * variance)
        return (normaliser - self.quadratic(delta) / variance) / 2

    def best_delta(self) -> np.ndarray:
        """The generalised least-squares δ."""
        return np.divide(self.score, self.curvature, out=np.zeros_like(self.score), where=self.curvature > 0)


def misfit_less(stats: Statistics, weights: np.ndarray, rho: np.ndarray, coefficients: np.ndarray) -> Misfit:
    """The `misfit` of G − Hβ, for `weights` with the same leading axes. It is linear in the statistics."""
    whole, factors = misfit(stats, rho, coefficients), monomials(weights, weights.shape[-1])
    for index, term in enumerate(stats.ground_terms):
        part, factor = misfit(term, rho, coefficients), factors[..., index, None]
        total, score = whole.total + factor * part.total, whole.score + factor[..., None] * part.score
        whole = replace(whole, total=total, score=score)
    return whole


def misfit(stats: Statistics, rho: np.ndarray, coefficients: np.ndarray) -> Misfit:
    """The misfit for `rho (field,)` and `coefficients (field, lag)`. Both may have leading axes."""
    fields, order = coefficients.shape[-2:]
    earlier = np.maximum(np.arange(fields)[:, None] - np.arange(1, order + 1), 0)
    column = rho[..., None]
    on_growth = np.concatenate([np.ones_like(column), -coefficients], axis=-1)
    on_shifts = np.concatenate([coefficients * (column - rho[..., earlier]), coefficients * column], axis=-1)

    def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return (matrices @ vectors[..., None])[..., 0]

    def projected(by_degree: np.ndarray, by_weights: np.ndarray) -> np.ndarray:
        return times(by_degree, on_growth) - column * times(by_weights, on_growth)

    poles = 1 - column * stats.eigenvalues
    inverse = np.einsum("tkij,...tk->...tij", stats.residues, 1 / poles)
    own = projected(stats.growth_degree, stats.growth_weights) - 2 * times(stats.growth_shift, on_shifts)
    return Misfit(
        total=(on_growth * own).sum(-1) + (on_shifts * times(inverse, on_shifts)).sum(-1),
        score=projected(stats.mode_degree, stats.mode_weights) - times(stats.mode_shift, on_shifts),
        curvature=stats.mode_used * (1 - column * stats.mode_eigenvalues),
        log_determinant=stats.log_degree + (stats.counts * np.log(poles)).sum(-1),
        arrays=stats.arrays,
    )
