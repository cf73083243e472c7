"""The growth process run forward on the arrays: replicates of the fitted fields, and forecasts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol, Self

import numpy as np
import xarray as xr

from bayes_stcar.car.autoregression import damped, partial_autocorrelations, predictors
from bayes_stcar.car.factor import BandFactor
from bayes_stcar.car.graph import Graph, factorise
from bayes_stcar.car.spectrum import rho_from_logit
from bayes_stcar.models.paper.data.growth import accumulate, growth_of
from bayes_stcar.models.paper.data.statistics import Design, Statistics
from bayes_stcar.models.paper.inference.likelihood import misfit_less

_NEAREST_ONE = 1 - 1e-9


class Normals(Protocol):
    """The part of a random generator that a forecast uses."""

    def standard_normal(self, shape: tuple[int, ...], /) -> np.ndarray: ...


@dataclass(frozen=True)
class Parameters:
    """Draws or an estimate, in the terms of each field's conditional distribution.

    Attributes:
        rho: `(field,)`.
        scale: `(field,)`: σ_t, raised for the first q fields.
        coefficients: `(field, lag)`: r, of lower order for the first q fields.
        innovations: `(field, 3J)`: what γ_t adds to its autoregression.
        weights: β, which is empty if there are no ground maps.
    """

    rho: np.ndarray
    scale: np.ndarray
    coefficients: np.ndarray
    innovations: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(
        cls,
        rho: np.ndarray,
        sigma: np.ndarray,
        r: np.ndarray,
        gamma: np.ndarray,
        weights: np.ndarray | None = None,
    ) -> Self:
        """From the posterior variables, which may have leading axes such as chain and draw."""
        fields, order = rho.shape[-1], r.shape[-1]
        partial = partial_autocorrelations(np.moveaxis(np.apply_along_axis(damped, -1, r), -1, 0), order)
        by_field, inflation = predictors(partial, order, fields)
        coefficients = np.moveaxis(by_field, (0, 1), (-2, -1))
        gamma = gamma.reshape(*rho.shape, -1)
        innovations = gamma.copy()
        for lag in range(1, order + 1):
            innovations[..., lag:, :] -= coefficients[..., lag:, lag - 1, None] * gamma[..., :-lag, :]
        scale = sigma * np.sqrt(np.moveaxis(inflation, 0, -1))
        weights = rho[..., :0] if weights is None else weights
        return cls(np.minimum(rho, _NEAREST_ONE), scale, coefficients, innovations, weights)

    def __getitem__(self, index: tuple[int, ...]) -> Self:
        return type(self)(**{name: value[index] for name, value in vars(self).items()})

    def log_likelihood(self, stats: Statistics) -> np.ndarray:
        """The log density of each field given the earlier ones."""
        delta = np.einsum("tmc,...tc->...tm", stats.mode_basis, self.innovations, optimize=True)
        current = misfit_less(stats, self.weights, self.rho, self.coefficients)
        return current.log_likelihood(delta, self.scale**2)

    def replicate(self, design: Design, random: np.random.Generator) -> np.ndarray:
        """New growth fields `(field, array)` for one draw, on the design's graphs."""
        growth = np.zeros_like(design.growth)
        for time, graph in enumerate(design.graphs):
            factor = factorise(graph, self.rho[time])
            growth[time] = (
                factor.solve(_memory(growth[:time], design.graphs, self.rho, self.coefficients[time]))
                + design.basis @ self.innovations[time]
                + self.scale[time] * factor.colour(random.standard_normal(graph.size))
            )
        return growth + design.ground_growth(self.weights)

    def residuals(self, design: Design) -> np.ndarray:
        """The innovations `(field, array)` of the observed growth, whitened."""
        design, white = design.less(self.weights), np.empty_like(design.growth)
        for time, graph in enumerate(design.graphs):
            factor = BandFactor(graph.precision(self.rho[time]))
            memory = _memory(design.growth[:time], design.graphs, self.rho, self.coefficients[time])
            expected = factor.solve(memory) + design.basis @ self.innovations[time]
            white[time] = factor.whiten(design.growth[time] - expected) / self.scale[time]
        return white


@dataclass(frozen=True)
class Future:
    """The posterior predictive distribution of the array means.

    Attributes:
        means: Z `(scan, array)` with no gaps, ending at the issue time: q growth fields' worth.
        span: 1 for the one-step difference, 2 for the centred.
        graphs: W_t of the last q growth fields, then of each future one.
        patterns: `(array, mode)`: what one standard innovation of γ adds at `gamma_scale` 1.
        rho_lower: The lower end of the interval on which ρ was fitted.
        lagged: Which fitted field lends its ρ to each of the last q.
        steady: Whether unpooled values of ρ are replaced by their median. On few arrays they are
            noisy, and B_t⁻¹B_{t−j} multiplies the mean growth by (1 − ρ_{t−j}) / (1 − ρ_t).
        sigma_factor: Carries σ from the fitted arrays' graph over to these graphs.
    """

    means: np.ndarray
    span: int
    graphs: Sequence[Graph]
    patterns: np.ndarray
    rho_lower: float
    lagged: np.ndarray
    steady: bool = False
    sigma_factor: float = 1.0

    def simulate(
        self, draw: xr.Dataset, random: Normals | None, ground: np.ndarray | None = None
    ) -> np.ndarray:
        """Z `(step, array)` under one draw. With no generator, its expected value.

        A pooled draw gives a new ρ, held for the forecast, and a new σ and γ at every step. A point
        estimate has no pooling, so its ρ and last σ persist and γ has no innovation, as in the paper.
        `ground` is Hβ at the time of each graph.
        """
        order, arrays = len(self.lagged), self.means.shape[1]
        steps = len(self.graphs) - order

        def noise(*shape: int) -> np.ndarray:
            return np.zeros(shape) if random is None else random.standard_normal(shape)

        r, fitted_rho = damped(draw["r"].values), draw["rho"].values
        if self.steady and "rho_logit_mean" not in draw:
            fitted_rho = np.full_like(fitted_rho, np.median(fitted_rho))
        rho, sigma = fitted_rho[-1], np.full(steps, draw.get("future_sigma", draw["sigma"][-1]))
        if "rho_logit_mean" in draw:
            logit = draw["rho_logit_mean"].values + draw["rho_logit_sd"].values * noise()
            rho = rho_from_logit(logit, self.rho_lower)
        if "sigma_median" in draw:
            sigma = draw["sigma_median"].values * np.exp(draw["sigma_log_sd"].values * noise(steps))
        gamma_scale = float(draw["gamma_scale"]) if "gamma_scale" in draw else 0.0
        wanted = np.r_[fitted_rho[self.lagged], np.full(steps, rho)]
        rhos = np.array([_inside(graph, value) for graph, value in zip(self.graphs, wanted, strict=True)])

        factor_of = lru_cache(maxsize=1)(factorise)
        ground = np.zeros((len(self.graphs), 1)) if ground is None else ground
        growth = list(growth_of(self.means, self.span) - ground[:order])
        for step in range(steps):
            factor = factor_of(self.graphs[order + step], rhos[order + step])
            growth.append(
                factor.solve(_memory(growth, self.graphs, rhos, r))
                + gamma_scale * (self.patterns @ noise(self.patterns.shape[1]))
                + self.sigma_factor * sigma[step] * factor.colour(noise(arrays))
            )
        return accumulate(self.means, np.stack(growth[order:]) + ground[order:], self.span)


def _memory(
    past: Sequence[np.ndarray] | np.ndarray, graphs: Sequence[Graph], rho: np.ndarray, r: np.ndarray
) -> np.ndarray:
    """D_t Σ_j r_j B_{t−j} G_{t−j} for the field t that follows `past`; Q_t⁻¹ of it is the AR mean."""
    now = len(past)
    total = np.zeros(graphs[now].size)
    for time, coefficient in zip(range(now - 1, -1, -1), r, strict=False):
        graph = graphs[time]
        total += coefficient * (past[time] - rho[time] * (graph.weights @ past[time]) / graph.degree)
    return graphs[now].degree * total


def _inside(graph: Graph, rho: float) -> float:
    # ρ was fitted on the wet arrays, whose interval can reach lower than the whole lattice's.
    # Every interval holds (−1, 1).
    return min(rho, _NEAREST_ONE) if rho > -0.999 else max(rho, 0.999 * graph.rho_interval[0])
