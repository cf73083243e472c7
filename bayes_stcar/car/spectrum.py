"""Functions of ρ that need a factorisation, reduced to short sums that a sampler can differentiate.

With λ the eigenvalues of D⁻¹W, log |D − ρW| is a sum of log(1 − ρλ), and Vᵀ(D − ρW)⁻¹V is a sum
of matrices over 1 − ρλ. A few dozen stand-in eigenvalues, weighted to match exact factorisations
at as many values of ρ, reproduce both sums. The error falls exponentially with their number, and
the ends of the spectrum are among them, so the sums diverge at the ends of ρ's interval as they must.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_stcar.car.graph import Graph, factorise

LOGIT_RANGE = (-13.0, 17.0)
"""The part of the scale of `logit_from_rho` that is matched to factorisations."""

_NODES = 28


def rho_from_logit(logit: Any, lower: Any, xp: Any = np) -> Any:
    """Map the real line onto (lower, 1), resolving both ends. `xp` is NumPy or `pytensor.tensor`."""
    return 1 - (1 - lower) / (1 + xp.exp(logit))


def logit_from_rho(rho: Any, lower: Any, xp: Any = np) -> Any:
    """The inverse of `rho_from_logit`."""
    return xp.log(rho - lower) - xp.log1p(-rho)


@dataclass(frozen=True)
class Spectrum:
    """Stand-in eigenvalues λ_k and their weights.

    Attributes:
        eigenvalues: `(node,)`.
        log_degree: log |D|.
        counts: log |D − ρW| = log_degree + Σ counts_k log(1 − ρλ_k).
        residues: `(node, m, m)`, with Vᵀ(D − ρW)⁻¹V = Σ residues_k / (1 − ρλ_k).
    """

    eigenvalues: np.ndarray
    log_degree: float
    counts: np.ndarray
    residues: np.ndarray

    def log_determinant(self, rho: Any, xp: Any = np) -> Any:
        """log |D − ρW| for an array or tensor of ρ."""
        return self.log_degree + (self.counts * xp.log1p(-rho[..., None] * self.eigenvalues)).sum(-1)


def tabulate(graph: Graph, vectors: np.ndarray | None = None, *, nodes: int = _NODES) -> Spectrum:
    """Fit the stand-in spectrum with one factorisation a node. `vectors` is V, of shape `(n, m)`."""
    vectors = np.zeros((graph.size, 0)) if vectors is None else vectors
    rhos, eigenvalues = _stand_ins(graph, nodes)
    log_degree = float(np.log(graph.degree).sum())
    log_determinants, forms = np.empty(nodes), np.empty((nodes, vectors.shape[1] ** 2))
    for node, rho in enumerate(rhos):
        factor = factorise(graph, rho)
        log_determinants[node] = factor.log_determinant - log_degree
        forms[node] = (vectors.T @ factor.solve(vectors)).ravel()

    product = np.outer(rhos, eigenvalues)
    counts = _weights(np.log1p(-product), log_determinants[:, None])[:, 0]
    residues = _weights(1 / (1 - product), forms).reshape(nodes, vectors.shape[1], vectors.shape[1])
    return Spectrum(eigenvalues, log_degree, counts, residues)


def tabulate_solutions(graph: Graph, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """λ_k and R_k `(node, n, m)`, with (D − ρW)⁻¹V = Σ R_k / (1 − ρλ_k) for `vectors` V `(n, m)`."""
    rhos, eigenvalues = _stand_ins(graph, _NODES)
    solutions = np.stack([factorise(graph, rho).solve(vectors).ravel() for rho in rhos])
    residues = _weights(1 / (1 - np.outer(rhos, eigenvalues)), solutions)
    return eigenvalues, residues.reshape(len(rhos), *vectors.shape)


def _stand_ins(graph: Graph, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """The values of ρ at which the sums are matched, and the stand-in eigenvalues."""
    lower = graph.rho_interval[0]
    # Most eigenvalues act near the middle of the interval, so the nodes are closest there.
    first, last = np.arcsinh((np.array(LOGIT_RANGE) - 1) / 3)
    logits = 1 + 3 * np.sinh(np.linspace(first, last, nodes))
    # The eigenvalue whose term 1 − ρλ bends at each node.
    eigenvalues = np.expm1(logits) / (np.exp(logits) - lower)
    eigenvalues[[0, -1]] = 1 / lower, 1.0
    return rho_from_logit(logits, lower), eigenvalues


def _weights(terms: np.ndarray, values: np.ndarray) -> np.ndarray:
    rows = np.sqrt(np.abs(terms).max(axis=1, keepdims=True))
    columns = np.abs(terms / rows).max(axis=0)
    # Close nodes make the terms nearly dependent, and an exact solve would amplify rounding.
    return np.linalg.lstsq(terms / rows / columns, values / rows, rcond=1e-13)[0] / columns[:, None]
