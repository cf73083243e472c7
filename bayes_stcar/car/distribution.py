"""The proper CAR distribution for PyMC models."""

import warnings
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.tensor import TensorVariable
from scipy import sparse

from bayes_stcar.car.graph import Graph
from bayes_stcar.car.spectrum import Spectrum, tabulate
from bayes_stcar.errors import InputError

_NODES = 64

# A draw is a sparse factorisation in SciPy, so there is nothing for Numba to compile and no time is lost.
warnings.filterwarnings("ignore", "Numba will use object mode to run SparseCAR")


class SparseCAR:
    """A Gaussian field on a graph, N(μ, σ² (D − ρW)⁻¹), with a normalised density and exact draws.

    It takes ρ anywhere in `Graph.rho_interval`, forms nothing dense, and is differentiable in the
    value, μ, ρ and σ. A gradient costs one pass over the edges: the log-determinant is tabulated
    once, from 64 sparse factorisations.

    Args:
        name: The variable's name. `SparseCAR.dist` makes an unnamed one.
        graph: A `Graph`, or the weights W as a sparse or dense matrix. A list of `Graph`s on the
            same nodes gives one for each place along the last batch axis, such as time.
        rho: The spatial association ρ.
        sigma: The scale σ. A node's variance given all others is σ² over its degree.
        mu: The mean μ, a scalar or one value a node. All three may have leading batch axes.
        kwargs: As for any PyMC distribution, such as `observed`, `dims` and `shape`.

    Reference:
        Liu, Gopal and Kalagnanam, A Spatio-Temporal Modeling Approach for Weather Radar
        Reflectivity Data and Its Applications in Tropical Southeast Asia, section 3.2.

    Example:
        >>> graph = Graph.from_points(np.indices((6, 6)).reshape(2, -1).T, radius=1.5)
        >>> with pm.Model():
        ...     rho = pm.Uniform("rho", *graph.rho_interval)
        ...     field = SparseCAR("field", graph, rho=rho, observed=graph.draw(-1.2, seed=0))
    """

    def __new__(  # type: ignore[misc]
        cls, name: str, graph: Any, *, rho: Any, sigma: Any = 1.0, mu: Any = 0.0, **kwargs: Any
    ) -> TensorVariable:
        field = Field(graph)
        return pm.CustomDist(name, *field.parameters(mu, rho, sigma), **field.definition(), **kwargs)

    @classmethod
    def dist(cls, graph: Any, *, rho: Any, sigma: Any = 1.0, mu: Any = 0.0, **kwargs: Any) -> TensorVariable:
        """The distribution outside a model, for `pm.logp` and `pm.draw`."""
        field = Field(graph)
        return pm.CustomDist.dist(*field.parameters(mu, rho, sigma), **field.definition(), **kwargs)


class Field:
    """The functions that `pm.CustomDist` needs, bound to one graph or to a batch of them."""

    def __init__(self, graph: Any) -> None:
        listed = isinstance(graph, list | tuple) and bool(graph) and all(isinstance(g, Graph) for g in graph)
        self.graphs: list[Graph] = (
            list(graph) if listed else [graph if isinstance(graph, Graph) else Graph(graph)]
        )
        self.batch, self.size = (len(self.graphs),) if listed else (), self.graphs[0].size
        if any(each.size != self.size for each in self.graphs):
            raise InputError("the graphs must all have the same number of nodes")

    def each(self, value: Callable[[Graph], Any]) -> Any:
        """A value of every graph, along the batch axis if the graphs differ."""
        values = {graph: value(graph) for graph in set(self.graphs)}
        return np.asarray(
            [values[graph] for graph in self.graphs] if len(values) > 1 else values.popitem()[1]
        )

    @cached_property
    def spectrum(self) -> Spectrum:
        of = cache(lambda graph: tabulate(graph, nodes=_NODES))
        return Spectrum(
            eigenvalues=self.each(lambda graph: of(graph).eigenvalues),
            log_degree=self.each(lambda graph: of(graph).log_degree),
            counts=self.each(lambda graph: of(graph).counts),
            residues=np.empty((_NODES, 0, 0)),
        )

    def parameters(self, *given: Any) -> tuple[TensorVariable, ...]:
        mu, rho, sigma = (pt.as_tensor_variable(value).astype("float64") for value in given)
        if mu.ndim and mu.type.shape[-1] not in (None, 1, self.size):
            raise InputError(f"mu has {mu.type.shape[-1]} values, but the graph has {self.size} nodes")
        return mu + pt.zeros((*self.batch, self.size)), rho, sigma

    def definition(self) -> dict[str, Any]:
        return {
            "logp": self.logp,
            "random": self.random,
            "support_point": lambda rv, size, mu, rho, sigma: pt.zeros_like(rv) + mu,
            "signature": "(n),(),()->(n)",
            "class_name": "SparseCAR",
        }

    def logp(self, value: Any, mu: Any, rho: Any, sigma: Any) -> TensorVariable:
        first, second = sparse.triu(sum(graph.weights for graph in set(self.graphs))).nonzero()
        weights, centred = self.each(lambda graph: graph.weights[first, second]), value - mu
        cross = (weights * centred[..., first] * centred[..., second]).sum(-1)
        quadratic = (self.each(lambda graph: graph.degree) * centred**2).sum(-1) - 2 * rho * cross
        normaliser = self.spectrum.log_determinant(rho, pt) - self.size * pt.log(2 * np.pi * sigma**2)
        lower = self.each(lambda graph: graph.rho_interval[0])
        return check_parameters(
            (normaliser - quadratic / sigma**2) / 2,
            rho > lower,
            rho < 1,
            sigma > 0,
            msg=f"{lower.max():.6g} < rho < 1, sigma > 0",
        )

    def random(
        self, mu: np.ndarray, rho: np.ndarray, sigma: np.ndarray, rng: np.random.Generator, size: Any
    ) -> np.ndarray:
        if np.any(sigma <= 0):
            raise InputError(f"sigma must be positive, not {np.min(sigma)}")
        batch = np.broadcast_shapes(
            mu.shape[:-1], np.shape(rho), np.shape(sigma), () if size is None else size
        )
        rhos = np.broadcast_to(rho, batch).reshape(-1, len(self.graphs))
        fields = np.empty((*rhos.shape, self.size))
        for place, graph in enumerate(self.graphs):
            for value in np.unique(rhos[:, place]):
                chosen = rhos[:, place] == value
                fields[chosen, place] = graph.draw(value, size=int(chosen.sum()), seed=rng)
        return mu + np.asarray(sigma)[..., None] * fields.reshape(*batch, self.size)
