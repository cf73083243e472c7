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
        replacements: Distributions to use instead. A scalar one is repeated along the dims.
    """
    import pymc as pm
    from pymc.distributions.shape_utils import change_dist_size
    from pymc.distributions.transforms import logodds
    from pytensor.tensor import TensorVariable

    if unknown := sorted(set(replacements) - set(defaults)):
        raise InputError(f"no prior is named {unknown[0]!r}; choose from {', '.join(defaults)}")
    model = pm.modelcontext(None)
    variables = {}
    for name, (default, dims) in defaults.items():
        prior = replacements.get(name, default)
        if not isinstance(prior, TensorVariable) or prior.owner is None:
            raise InputError(f"the prior of {name} must be a distribution such as pm.Normal.dist(0, 1)")
        shape = tuple(len(model.coords[dim]) for dim in dims)
        # PyMC leaves this one law with no transform, and NUTS then diverges at its bounds.
        unbounded = {"transform": logodds} if "LogitNormal" in type(prior.owner.op).__name__ else {}
        sized = change_dist_size(prior, shape)
        variables[name] = model.register_rv(sized, name, dims=dims or None, **unbounded)
    return variables
