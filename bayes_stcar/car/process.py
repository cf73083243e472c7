"""The algebra of the space-time CAR process, for arrays and for tensors. `xp` is NumPy or `pytensor.tensor`.

With B_t = I − ρ_t D_t⁻¹W_t, the field Y = X − μ follows

    Y_t = B_t⁻¹ Σ_j r_j B_{t−j} Y_{t−j} + f_t + σ_t e_t,    e_t ~ N(0, (D_t − ρ_t W_t)⁻¹),

so B_t Y_t is a plain autoregression.
"""

from collections.abc import Sequence
from functools import cache, cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from bayes_stcar.car.autoregression import partial_autocorrelations, predictors
from bayes_stcar.car.graph import Graph, check_rho, factorise
from bayes_stcar.car.spectrum import tabulate_solutions

DENSE_NODES = 1000
"""Up to this size, products with a graph's dense eigenvectors are faster than sparse factorisations."""


class Terms(NamedTuple):
    """The arguments of a process. `mu` and `rho` cover the times of `past` and then the new times."""

    mu: Any
    forcing: Any
    rho: Any
    sigma: Any
    r: Any
    nu: Any
    past: Any


class Process:
    """What is fixed when a process is defined.

    Args:
        graphs: One for each time, those of the past first.
        known: How many times the past has.
        order: q.
        steady: Whether ρ is the same at all times.
        heavy: Whether the innovations are made of Student's t values.
        stationary: Whether it starts as a stationary series does. Otherwise Y is zero before the first time.
    """

    def __init__(
        self, graphs: Sequence[Graph], known: int, order: int, *, steady: bool, heavy: bool, stationary: bool
    ) -> None:
        self.graphs, self.known, self.order, self.heavy = list(graphs), known, order, heavy
        self.size, self.steps, self.new = graphs[0].size, len(graphs) - known, slice(known, None)
        self.one_graph = len(set(graphs)) == 1
        self.needs_stationary = stationary and known < order
        self.steady = steady and self.one_graph

    def memory(self, r: Any, xp: Any) -> tuple[Any, Any]:
        """The matrix `(new time, time)` of the autoregression, and the factor `(new time, 1)` on σ.

        In a stationary start, a time with fewer than q before it has its own coefficients and variance.
        """
        times = np.arange(len(self.graphs))
        lags = times[self.new, None] - times == np.arange(1, self.order + 1)[:, None, None]
        if not self.needs_stationary:
            return (r[:, None, None] * lags).sum(0), np.ones((self.steps, 1))
        partial = partial_autocorrelations(r, self.order, xp)
        coefficients, inflation = predictors(partial, self.order, len(times), xp)
        return (coefficients[self.new].T[..., None] * lags).sum(0), xp.sqrt(inflation[self.new, None])

    def innovations(self, value: Any, terms: Terms, xp: Any, fixed: np.ndarray | None) -> tuple[Any, Any]:
        """e_t and its scale. `fixed` is Y at all times, if it depends on no parameter."""
        matrix, inflation = self.memory(terms.r, xp)
        field = (xp.concatenate([terms.past, value]) if self.known else value) - terms.mu
        if self.steady:
            carried = matrix @ field
        elif fixed is not None and self.size > DENSE_NODES:
            carried = matrix @ field + self._tabulated_shift(fixed, matrix, terms.rho, xp)
        else:
            poles, every = self.poles(terms.rho), slice(None)
            modes = self._to_modes(field * self._root_degree, every) * poles
            if self.one_graph:
                modes = matrix @ modes
            else:
                mixed = matrix @ (self._from_modes(modes, every) / self._root_degree)
                modes = self._to_modes(mixed * self._root_degree[self.new], self.new)
            carried = self._from_modes(modes / poles[self.new], self.new) / self._root_degree[self.new]
        scale = terms.sigma * inflation
        return (field[self.new] - carried - terms.forcing) / scale, scale

    def whitened(self, innovations: Any, rho: Any) -> Any:
        """The independent values that make these e_t, by the symmetric square root of their covariance."""
        scaled = innovations * self._root_degree[self.new]
        return self._from_modes(self._to_modes(scaled, self.new) * self.poles(rho)[self.new] ** 0.5, self.new)

    def coloured(self, white: Any, terms: Terms, xp: Any) -> Any:
        """The new fields X that these independent values `(new time, node)` give."""
        new, old, poles = self.new, slice(self.known), self.poles(terms.rho)
        matrix, inflation = self.memory(terms.r, xp)
        modes = self._to_modes(white, new) * poles[new] ** -0.5
        noise = self._from_modes(modes, new) / self._root_degree[new]

        def times_b(field: Any, times: slice, power: int) -> Any:
            if self.steady:
                return field
            root = self._root_degree[times]
            return self._from_modes(self._to_modes(field * root, times) * poles[times] ** power, times) / root

        driven = times_b(terms.forcing + terms.sigma * inflation * noise, new, 1)
        if self.known:
            driven = driven + matrix[:, old] @ times_b(terms.past - terms.mu[old], old, 1)
        series = xp.linalg.inv(np.eye(self.steps) - matrix[:, new]) @ driven
        return terms.mu[new] + times_b(series, new, -1)

    def draw(self, terms: Terms, random: np.random.Generator) -> np.ndarray:
        """One exact draw of the new fields."""
        for graph, rho in zip(self.graphs, terms.rho, strict=True):
            check_rho(graph, rho)
        shape = self.steps, self.size
        white = random.standard_t(terms.nu, shape) if self.heavy else random.standard_normal(shape)
        if self.heavy or self.size <= DENSE_NODES:
            return self.coloured(white, terms, np)
        matrix, inflation = self.memory(terms.r, np)
        factor_of, scale = lru_cache(maxsize=1)(factorise), terms.sigma * inflation
        fields = np.concatenate([terms.past - terms.mu[: self.known], terms.forcing])
        series = np.zeros_like(fields)
        for time, (graph, rho) in enumerate(zip(self.graphs, terms.rho, strict=True)):
            if (step := time - self.known) >= 0:
                factor = factor_of(graph, rho)
                fields[time] += factor.solve(graph.degree * (matrix[step] @ series))
                fields[time] += scale[step] * factor.colour(white[step])
            series[time] = fields[time] - rho * (graph.weights @ fields[time]) / graph.degree
        return (fields + terms.mu)[self.new]

    def poles(self, rho: Any) -> Any:
        """The eigenvalues `(time, mode)` of each B_t."""
        return 1 - rho[:, None] * self._eigen[0]

    @cached_property
    def _root_degree(self) -> np.ndarray:
        return np.sqrt([graph.degree for graph in self.graphs])

    @cached_property
    def _eigen(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and eigenvectors of D^(−1/2) W D^(−1/2), with a time axis if the graphs differ."""
        of = cache(lambda g: np.linalg.eigh(g.weights.toarray() / np.sqrt(np.outer(g.degree, g.degree))))
        if self.one_graph:
            values, vectors = of(self.graphs[0])
        else:
            values, vectors = (np.stack(part) for part in zip(*map(of, self.graphs), strict=True))
        return np.minimum(values, 1), vectors

    def _to_modes(self, fields: Any, times: slice) -> Any:
        vectors = self._eigen[1]
        return fields @ vectors if self.one_graph else (fields[:, None] @ vectors[times])[:, 0]

    def _from_modes(self, modes: Any, times: slice) -> Any:
        vectors = self._eigen[1]
        return modes @ vectors.T if self.one_graph else (modes[:, None] @ vectors[times].swapaxes(1, 2))[:, 0]

    def _tabulated_shift(self, fields: np.ndarray, matrix: Any, rho: Any, xp: Any) -> Any:
        """Σ_j r_j (B_t⁻¹B_{t−j} − I) Y_{t−j}, from solutions with Q_t that are tabulated in ρ."""
        times = np.arange(len(fields))[self.new]
        earlier = np.maximum(times[:, None] - np.arange(1, self.order + 1), 0)
        tables = [
            tabulate_solutions(self.graphs[time], shifts(self.graphs, time, fields[before].T))
            for time, before in zip(times, earlier, strict=True)
        ]
        eigenvalues, residues = (np.stack(part) for part in zip(*tables, strict=True))
        now = rho[self.new, None]
        r = matrix[np.arange(self.steps)[:, None], earlier] * (times[:, None] > np.arange(self.order))
        mix = xp.concatenate([r * (now - rho[earlier]), r * now], axis=1)
        return (mix[:, None, None] / (1 - now * eigenvalues)[..., None, None] * residues).sum((1, 3))


def shifts(graphs: Sequence[Graph], time: int, lagged: np.ndarray) -> np.ndarray:
    """V, whose 2q columns carry all that B_t⁻¹B_{t−j} adds to the fields `lagged (node, lag)`.

    With P = D⁻¹W, B_t⁻¹B_{t−j}Y = Y + Q_t⁻¹D_t [(ρ_t − ρ_{t−j}) P_{t−j} + ρ_t (P_t − P_{t−j})] Y.
    Writing it in differences avoids cancellation when ρ is near 1.
    """
    now, before = graphs[time], [graphs[max(time - lag, 0)] for lag in range(1, lagged.shape[1] + 1)]
    then = np.column_stack([g.weights @ field / g.degree for g, field in zip(before, lagged.T, strict=True)])
    moved = now.weights @ lagged / now.degree[:, None] - then
    return now.degree[:, None] * np.hstack([then, moved])
