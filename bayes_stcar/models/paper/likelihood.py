"""The joint likelihood of the growth fields, written once for NumPy and for PyTensor (`xp`).

Given earlier fields, G_t is N(Σ_j r_j B_t⁻¹B_{t−j}G_{t−j} + Φδ_t, σ_t² Q_t⁻¹), where δ_t is the
innovation of γ_t in the coordinates of the kernel modes. No step here touches n.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_stcar.models.paper.statistics import Statistics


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

    total: Any
    score: Any
    curvature: Any
    log_determinant: Any
    arrays: Any

    def quadratic(self, delta: Any) -> Any:
        """The quadratic form of each field."""
        return self.total + (delta * (self.curvature * delta - 2 * self.score)).sum(-1)

    def log_likelihood(self, delta: Any, variance: Any, xp: Any = np) -> Any:
        """The normalised log density of each field."""
        normaliser = self.log_determinant - self.arrays * xp.log(2 * np.pi * variance)
        return (normaliser - self.quadratic(delta) / variance) / 2

    def best_delta(self) -> np.ndarray:
        """The generalised least-squares δ."""
        return np.divide(self.score, self.curvature, out=np.zeros_like(self.score), where=self.curvature > 0)


def misfit(stats: Statistics, rho: Any, coefficients: Any, shape: tuple[int, int], xp: Any = np) -> Misfit:
    """The misfit for `rho (field,)` and autoregressive `coefficients` of `shape` (field, lag)."""
    fields, order = shape
    earlier = np.maximum(np.arange(fields)[:, None] - np.arange(1, order + 1), 0)
    column = rho[:, None]
    on_growth = xp.concatenate([xp.ones((fields, 1)), -coefficients], axis=1)
    on_shifts = xp.concatenate([coefficients * (column - rho[earlier]), coefficients * column], axis=1)

    def times(matrices: Any, vectors: Any) -> Any:
        return (matrices * vectors[:, None, :]).sum(-1)

    def projected(by_degree: Any, by_weights: Any) -> Any:
        return times(by_degree - column[:, None] * by_weights, on_growth)

    poles = 1 - column * stats.eigenvalues
    inverse = (stats.residues / poles[:, :, None, None]).sum(1)
    own = projected(stats.growth_degree, stats.growth_weights) - 2 * times(stats.growth_shift, on_shifts)
    return Misfit(
        total=(on_growth * own).sum(-1) + (on_shifts * times(inverse, on_shifts)).sum(-1),
        score=projected(stats.mode_degree, stats.mode_weights) - times(stats.mode_shift, on_shifts),
        curvature=stats.mode_used * (1 - column * stats.mode_eigenvalues),
        log_determinant=stats.log_degree + (stats.counts * xp.log(poles)).sum(-1),
        arrays=stats.arrays,
    )


def gamma_from_innovations(
    stats: Statistics, delta: Any, coefficients: Any, shape: tuple[int, int], xp: Any = np
) -> Any:
    """γ_t = Σ_j r_j γ_{t−j} + U δ_t, of shape `(field, 3J)`."""
    fields, order = shape
    innovations = (stats.modes * delta[:, None, :]).sum(-1)
    gamma: list[Any] = []
    for time in range(fields):
        memory = sum(coefficients[time, lag] * gamma[-1 - lag] for lag in range(min(time, order)))
        gamma.append(innovations[time] + memory)
    return xp.stack(gamma)


def innovations_of_gamma(gamma: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """γ_t − Σ_j r_j γ_{t−j}, of shape `(field, 3J)`."""
    innovations = gamma.copy()
    for lag in range(1, coefficients.shape[1] + 1):
        innovations[lag:] -= coefficients[lag:, lag - 1, None] * gamma[:-lag]
    return innovations
