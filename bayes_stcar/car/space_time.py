"""The space-time CAR process for PyMC models."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph import Constant, graph_replace
from pytensor.tensor import TensorVariable

from bayes_stcar.car.autoregression import is_stationary, partial_autocorrelations
from bayes_stcar.car.distribution import Field
from bayes_stcar.car.process import Process, Terms
from bayes_stcar.errors import InputError

_ARGUMENTS = "(a,n),(t,n),(a),(t,m),(q),(),(k,n)"
_RANKS = (2, 2, 1, 2, 1, 0, 2)

# A draw is linear algebra in NumPy and SciPy, so there is nothing for Numba to compile.
warnings.filterwarnings("ignore", "Numba will use object mode to run STCAR")


class STCAR:
    """A sequence `(time, node)` of CAR fields on a graph, joined by an autoregression of order q.

    With B_t = I − ρ_t D_t⁻¹W_t, the field Y = X − μ follows

        Y_t = B_t⁻¹ Σ_j r_j B_{t−j} Y_{t−j} + f_t + σ_t e_t,    e_t ~ N(0, (D_t − ρ_t W_t)⁻¹).

    The density is normalised, and `pm.logp` gives one term for each time, given the times before.
    Draws are exact.

    Args:
        name: The variable's name. `STCAR.dist` makes an unnamed one.
        graph: A `Graph`, the weights W as a matrix, or a list with a `Graph` for each time.
        rho: The spatial association ρ inside `Graph.rho_interval`: one value, or one for each time.
        r: The coefficients r_1 … r_q. One number is an AR(1).
        sigma: The scale σ of the innovations: one value, one for each time, or `(time, node)`.
        mu: The mean μ: one value, one for each node, or `(time, node)`.
        forcing: f, in the same shapes. Unlike the mean, it is carried on by the autoregression.
        nu: Degrees of freedom for heavy tails. e_t is then made of independent Student's t values,
            which the symmetric square root of its covariance spreads over nearby nodes.
        past: Fields `(time, node)` to continue: data, or another variable of the model. An argument
            with a value for each time then covers the times of `past` first. `sigma` and `forcing`
            may leave those times out.
        steps: The number of times, if neither `observed` nor `dims` gives it.
        stationary: Whether it starts as a stationary series does, which needs a stationary r. If false,
            Y is zero before the first time, and any r will do. With q times of `past`, this has no effect.
        centered: If false, NUTS moves independent values, named `<name>_white`, and the process is
            computed from them. That suits a latent process of which the data say little.
        kwargs: As for any PyMC distribution, such as `dims` and `observed`. NaN is a missing value.

    With one graph and one ρ, the density costs one pass over the edges at each time. Otherwise, or with
    `nu` or `centered=False`, it uses each graph's dense eigenvectors, which suits up to a few thousand
    nodes. A Gaussian process that is fully observed and has a fixed `mu` never needs them.

    Reference:
        Liu, Gopal and Kalagnanam, A Spatio-Temporal Modeling Approach for Weather Radar
        Reflectivity Data and Its Applications in Tropical Southeast Asia, section 3.2.

    Example:
        >>> from bayes_stcar.car import Graph
        >>> graph = Graph.from_points(np.indices((6, 6)).reshape(2, -1).T, radius=1.5)
        >>> data = graph.draw(0.8, size=5, seed=0)
        >>> with pm.Model():
        ...     rho, r = pm.Uniform("rho", *graph.rho_interval), pm.Uniform("r", -1, 1)
        ...     seen = STCAR("seen", graph, rho=rho, r=r, observed=data)
        ...     later = STCAR("later", graph, rho=rho, r=r, past=seen, steps=3)
    """

    def __new__(  # type: ignore[misc]
        cls,
        name: str,
        graph: Any,
        *,
        rho: Any,
        r: Any,
        sigma: Any = 1.0,
        mu: Any = 0.0,
        forcing: Any = 0.0,
        nu: Any = None,
        past: Any = None,
        steps: int | None = None,
        stationary: bool = True,
        centered: bool = True,
        **kwargs: Any,
    ) -> TensorVariable:
        model, observed, dims = pm.modelcontext(None), kwargs.get("observed"), kwargs.get("dims")
        if observed is not None:
            if not centered:
                raise InputError("centered=False is for a latent process, but this one is observed")
            steps = steps or _shape(observed)[-2:][0]
        elif dims is not None and dims[-2:][0] in model.dim_lengths:
            steps = steps or _shape(pt.zeros(model.dim_lengths[dims[-2:][0]]))[0]
        if isinstance(past, TensorVariable):
            # A predictive call draws observed variables afresh, and the future must follow the data instead.
            data = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
            past = data[past] if past in data else graph_replace(past, data, strict=False)
        law = _Law(graph, Terms(mu, forcing, rho, sigma, r, nu, past), steps, stationary)
        shape = law.process.steps, law.process.size
        if observed is not None and _shape(observed)[-2:] != shape:
            raise InputError(f"the data must have the shape (time, node) = {shape}, not {_shape(observed)}")
        if centered:
            return pm.CustomDist(name, *law.terms, **law.definition(), **kwargs)
        family, tails = (pm.Normal, {}) if nu is None else (pm.StudentT, {"nu": nu})
        white = family(f"{name}_white", **tails, **{"shape": shape} | kwargs)
        return pm.Deterministic(name, law.process.coloured(white, law.terms, pt), dims=dims)

    @classmethod
    def dist(
        cls,
        graph: Any,
        *,
        rho: Any,
        r: Any,
        sigma: Any = 1.0,
        mu: Any = 0.0,
        forcing: Any = 0.0,
        nu: Any = None,
        past: Any = None,
        steps: int | None = None,
        stationary: bool = True,
        **kwargs: Any,
    ) -> TensorVariable:
        """The distribution outside a model, for `pm.logp` and `pm.draw`."""
        law = _Law(graph, Terms(mu, forcing, rho, sigma, r, nu, past), steps, stationary)
        return pm.CustomDist.dist(*law.terms, **law.definition(), **kwargs)


class _Law:
    """The checked arguments in their full shapes, and the functions that `pm.CustomDist` needs."""

    def __init__(self, graph: Any, given: Terms, steps: int | None, stationary: bool) -> None:
        field = Field(graph)
        size, graphs = field.size, field.graphs
        past = np.zeros((0, size)) if given.past is None else given.past
        if len(shape := _shape(past)) != 2 or shape[1] != size:
            raise InputError(f"past must have the shape (time, {size}), not {shape}")
        known = shape[0]
        steps = len(graphs) - known if steps is None and field.batch else steps
        if steps is None or steps < 1:
            raise InputError("give the number of times, at least 1, through steps, dims or observed")
        times = known + steps
        if field.batch and len(graphs) != times:
            raise InputError(f"the list has {len(graphs)} graphs, but there are {times} times in all")
        graphs = graphs if field.batch else graphs * times

        def filled(name: str, value: Any, *shapes: tuple[int, ...]) -> TensorVariable:
            tensor, own = _tensor(value), _shape(value)
            if isinstance(tensor, Constant) and not np.isfinite(tensor.data).all():
                raise InputError(f"{name} has values that are not finite")
            for full in shapes:
                pairs = zip(own[::-1], full[::-1], strict=False)
                if len(own) <= len(full) and all(length in (1, wanted) for length, wanted in pairs):
                    single = [axis for axis, length in enumerate(own) if length == 1]
                    return pt.broadcast_to(pt.specify_broadcastable(tensor, *single), full)
            raise InputError(f"{name} has the shape {own}, which does not fit {shapes[0]}")

        sigma = _tensor(given.sigma)[:, None] if len(_shape(given.sigma)) == 1 else given.sigma
        order, width = (_shape(given.r) or (1,))[-1], 1 if _shape(sigma)[-1:] in ((), (1,)) else size
        if order < 1:
            raise InputError("r needs at least one coefficient; give 0 for fields that are independent")
        self.terms = Terms(
            mu=filled("mu", given.mu, (times, size)),
            forcing=filled("forcing", given.forcing, (steps, size), (times, size))[-steps:],
            rho=filled("rho", given.rho, (times,)),
            sigma=filled("sigma", sigma, (steps, width), (times, width))[-steps:],
            r=filled("r", given.r, (order,)),
            nu=filled("nu", 1.0 if given.nu is None else given.nu, ()),
            past=filled("past", past, (known, size)),
        )
        steady, heavy = _shape(given.rho) in ((), (1,)), given.nu is not None
        self.process = Process(graphs, known, order, steady=steady, heavy=heavy, stationary=stationary)
        self.field = Field(graphs[known:])
        self.fixed: list[Any] = [_tensor(value) for value in (past, given.mu)]

    def definition(self) -> dict[str, Any]:
        return {
            "logp": self.logp,
            "random": self.random,
            "support_point": lambda rv, size, mu, *_: pt.zeros_like(rv) + mu[..., self.process.new, :],
            "signature": f"{_ARGUMENTS}->(t,n)",
            "class_name": "STCAR",
        }

    def logp(self, value: Any, *arguments: Any) -> TensorVariable:
        if value.ndim > 2 or arguments[0].ndim > 2:
            return pt.vectorize(self.logp, f"(t,n),{_ARGUMENTS}->(t)")(value, *arguments)
        process, terms, fixed = self.process, Terms(*arguments), None
        if all(isinstance(part, Constant) for part in (value, *self.fixed)):
            fixed = np.concatenate([self.fixed[0].data, value.data]) - self.fixed[1].data
        innovations, scale = process.innovations(value, terms, pt, fixed)
        if process.heavy:
            white = process.whitened(innovations, terms.rho)
            precision = process.poles(terms.rho)[process.new] * self.field.each(lambda graph: graph.degree)
            density = (pm.logp(pm.StudentT.dist(terms.nu), white) + pt.log(precision) / 2).sum(-1)
        else:
            density = self.field.logp(innovations, 0.0, terms.rho[process.new], 1.0)
        lower = np.array([graph.rho_interval[0] for graph in process.graphs])
        allowed = [terms.rho > lower, terms.rho < 1, terms.sigma > 0]
        if process.needs_stationary:
            allowed.append(abs(partial_autocorrelations(terms.r, process.order, pt)) < 1)
        return check_parameters(
            density - process.size * pt.log(scale).mean(-1),
            *allowed,
            msg=f"{lower.max():.6g} < rho < 1, sigma > 0, r is stationary",
        )

    def random(self, *arguments: np.ndarray, rng: np.random.Generator, size: Any) -> np.ndarray:
        process, values = self.process, [np.asarray(value) for value in arguments]
        cores = [value.shape[value.ndim - rank :] for value, rank in zip(values, _RANKS, strict=True)]
        leading = [value.shape[: value.ndim - rank] for value, rank in zip(values, _RANKS, strict=True)]
        batch = np.broadcast_shapes(*leading, () if size is None else size)
        values = [np.broadcast_to(value, batch + core) for value, core in zip(values, cores, strict=True)]
        fields = np.empty((*batch, process.steps, process.size))
        for index in np.ndindex(batch):
            terms = Terms(*(value[index] for value in values))
            if min(terms.sigma.min(), terms.nu) <= 0:
                raise InputError("sigma and nu must be positive")
            if process.needs_stationary and not is_stationary(terms.r):
                raise InputError(
                    f"r = {terms.r.tolist()} is not stationary, so give a past or stationary=False"
                )
            fields[index] = process.draw(terms, rng)
        return fields


def _tensor(value: Any) -> TensorVariable:
    if isinstance(value, list | tuple) and any(isinstance(part, TensorVariable) for part in value):
        value = pt.stack(value)
    if isinstance(value, TensorVariable):
        return value.astype("float64")
    return pt.as_tensor_variable(np.asarray(value, float))


def _shape(value: Any) -> tuple[int, ...]:
    """The shape, evaluated where it depends on a model's dims."""
    tensor = _tensor(value)
    static: Any = tensor.type.shape
    return tuple(map(int, tensor.shape.eval(mode="FAST_COMPILE"))) if None in static else static
