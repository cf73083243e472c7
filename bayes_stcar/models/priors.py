"""Registering a model's priors, with any that the user has replaced."""

from collections.abc import Mapping
from typing import Any

from bayes_stcar.errors import InputError


def register_priors(
    defaults: Mapping[str, tuple[Any, tuple[str, ...]]], replacements: Mapping[str, Any]
) -> dict[str, Any]:
    """Add the named priors to the model in context.

    Args:
        defaults: For each name, an unnamed distribution and the variable's dims.
        replacements: Distributions to use instead. One that has fewer dims than its variable is repeated.
            Expressions of one distribution, such as `joint[0]` and `joint[1]`, keep their dependence.
    """
    import pymc as pm
    from pymc.distributions.shape_utils import change_dist_size
    from pytensor.graph import vectorize_graph

    if unknown := sorted(set(replacements) - set(defaults)):
        raise InputError(f"no prior is named {unknown[0]!r}; choose from {', '.join(defaults)}")
    model = pm.modelcontext(None)
    variables, joint = {}, dict[Any, Any]()
    for name, (default, dims) in defaults.items():
        prior, shape = replacements.get(name, default), tuple(len(model.coords[dim]) for dim in dims)
        sources = _sources(name, prior)
        own = _shape(prior)
        # A multivariate distribution can be repeated, but not stretched. Nor can an expression.
        kept = getattr(prior.owner.op, "ndim_supp", 0) if sources == [prior] else len(own)
        outer = len(shape) - kept
        pairs = zip(own[::-1], shape[::-1], strict=False)
        if (
            len(own) > len(shape)
            or own[len(own) - kept :] != shape[outer:]
            or any(a not in (1, b) for a, b in pairs)
        ):
            raise InputError(
                f"the prior of {name} has the shape {own}, but {name} has {shape or 'one value'}"
            )
        if sources == [prior]:
            variables[name] = _register(change_dist_size(prior, shape[:outer]), name, dims)
            continue
        for source in [source for source in sources if source not in joint]:
            label = f"joint_prior_{len(joint)}_{name}"
            parts = {f"{label}_axis_{axis}": range(length) for axis, length in enumerate(_shape(source))}
            model.add_coords(parts)
            repeated = change_dist_size(source, shape[:outer], expand=True)
            joint[source] = _register(repeated, label, (*dims[:outer], *parts))
        if any(joint[source].ndim - source.ndim != outer for source in sources):
            raise InputError(f"{name} shares a prior with a variable that has other dims")
        value = vectorize_graph(prior, {source: joint[source] for source in sources})
        variables[name] = pm.Deterministic(name, value, dims=dims or None)
    return variables


def _sources(name: str, prior: Any) -> list[Any]:
    """The distributions that a prior is computed from, which is itself if it is one."""
    from pymc.logprob.abstract import MeasurableOp
    from pytensor.graph import ancestors
    from pytensor.tensor import TensorVariable

    if isinstance(prior, TensorVariable):
        random = [
            part for part in ancestors([prior]) if part.owner and isinstance(part.owner.op, MeasurableOp)
        ]
        if sources := [part for part in ancestors([prior], random) if part in random]:
            return sources
    raise InputError(f"the prior of {name} must be a distribution such as pm.Normal.dist(0, 1)")


def _shape(tensor: Any) -> tuple[int, ...]:
    static = tensor.type.shape
    return tuple(map(int, tensor.shape.eval(mode="FAST_COMPILE"))) if None in static else static


def _register(distribution: Any, name: str, dims: tuple[str, ...]) -> Any:
    import pymc as pm
    from pymc.distributions.transforms import logodds

    # PyMC leaves this one law with no transform, and NUTS then diverges at its bounds.
    unbounded = {"transform": logodds} if "LogitNormal" in type(distribution.owner.op).__name__ else {}
    return pm.modelcontext(None).register_rv(distribution, name, dims=dims or None, **unbounded)
