"""Weighted neighbourhoods, their CAR precision, and the values of ρ that keep it positive definite."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from bayes_stcar.car.factor import BandFactor, SparseFactor, cholesky
from bayes_stcar.errors import InputError


class Graph:
    """Nodes joined by symmetric, non-negative weights W.

    A node with no neighbour gets degree 1, which makes it an independent N(0, σ²) value.

    Args:
        weights: A square matrix, sparse or dense, with a zero diagonal.

    Attributes:
        weights: W, as a sparse array.
        degree: The diagonal of D, the row sums of W.

    Example:
        >>> triangle = Graph([[0, 1, 1], [1, 0, 1], [1, 1, 0]])
        >>> [round(end, 6) for end in triangle.rho_interval]
        [-2.0, 1.0]
    """

    def __init__(self, weights: Any) -> None:
        matrix = sparse.csr_array(weights, dtype=float, copy=True)
        matrix.eliminate_zeros()
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise InputError(f"the weights must be a square matrix, not of shape {matrix.shape}")
        if matrix.nnz == 0:
            raise InputError("the weights join no two nodes")
        if not np.all(np.isfinite(matrix.data) & (matrix.data > 0)):
            raise InputError("the weights must be finite and not negative")
        if matrix.diagonal().any():
            raise InputError("the weights must have a zero diagonal: a node is not its own neighbour")
        if abs(matrix - matrix.T).max() > 1e-10 * matrix.max():
            raise InputError("the weights must be symmetric")
        self.weights = sparse.csr_array((matrix + matrix.T) / 2)
        total = self.weights.sum(axis=1)
        self.degree: np.ndarray = np.where(total > 0, total, 1.0)

    @classmethod
    def from_points(cls, points: np.ndarray, *, radius: float, decay: float = np.inf) -> Self:
        """Join the `(n, dimensions)` points closer than `radius`, with weights exp(−distance / decay)."""
        points = np.asarray(points, dtype=float)
        pairs = pairs_within(points, radius)
        return cls(distance_weights(points, pairs, lambda distance: np.exp(-distance / decay)))

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.degree)

    @cached_property
    def rho_interval(self) -> tuple[float, float]:
        """The open interval (1 / λ_min, 1 / λ_max) of D⁻¹W. Its upper end is always 1."""
        scale = sparse.diags_array(self.degree**-0.5)
        return 1 / _lowest_eigenvalue(scale @ self.weights @ scale), 1.0

    def precision(self, rho: float) -> sparse.csr_array:
        """Q = D − ρW, the precision at σ = 1."""
        return sparse.csr_array(sparse.diags_array(self.degree) - rho * self.weights)

    def draw(
        self, rho: float, *, size: int | None = None, seed: int | np.random.Generator | None = None
    ) -> np.ndarray:
        """Exact draws from N(0, (D − ρW)⁻¹), of shape `(n,)` or `(size, n)`."""
        noise = np.random.default_rng(seed).standard_normal(self.size if size is None else (size, self.size))
        return factorise(self, rho).colour(noise.T).T


def factorise(graph: Graph, rho: float) -> BandFactor | SparseFactor:
    """Factorise D − ρW, or say which ρ are allowed."""
    try:
        if rho < 1:
            return cholesky(graph.precision(rho))
    except np.linalg.LinAlgError:
        pass
    raise _outside(graph, rho)


def check_rho(graph: Graph, rho: float) -> None:
    """Refuse a ρ outside the graph's interval, which always holds (−1, 1)."""
    if not (-1 < rho < 1 or graph.rho_interval[0] < rho < 1):
        raise _outside(graph, rho)


def _outside(graph: Graph, rho: float) -> InputError:
    return InputError(f"rho must lie between {graph.rho_interval[0]:.6g} and 1 on this graph, not {rho}")


def pairs_within(points: np.ndarray, radius: float) -> np.ndarray:
    """The indices `(pair, 2)` of all points strictly closer than `radius`, each pair once."""
    from scipy.spatial import KDTree

    return KDTree(points).query_pairs(radius * (1 - 1e-12), output_type="ndarray")


def distance_weights(
    points: np.ndarray, pairs: np.ndarray, of_distance: Callable[[np.ndarray], np.ndarray]
) -> sparse.csr_array:
    """Weights for fixed pairs, wherever their points now are."""
    first, second = pairs.T
    weight = np.broadcast_to(of_distance(np.linalg.norm(points[first] - points[second], axis=1)), len(pairs))
    upper = sparse.coo_array((weight, (first, second)), shape=(len(points), len(points)))
    return sparse.csr_array(upper + upper.T)


def _lowest_eigenvalue(matrix: sparse.sparray) -> float:
    size = matrix.shape[0]
    start = np.random.default_rng(0).standard_normal(size)
    # A lattice's lowest eigenvalues crowd together, so plain Lanczos only finds the neighbourhood.
    # Inverting about a shift just below it then pulls them apart.
    rough = eigsh(matrix, k=1, which="SA", tol=1e-2, v0=start, return_eigenvectors=False)[0]
    margin = 2e-3
    while True:
        try:
            factor = cholesky(matrix - (rough - margin) * sparse.eye_array(size))
            break
        except np.linalg.LinAlgError:
            margin *= 4
    inverse = LinearOperator((size, size), matvec=factor.solve, dtype=float)
    largest = eigsh(inverse, k=1, which="LA", tol=1e-11, v0=start, return_eigenvectors=False)[0]
    return float(rough - margin + 1 / largest)
