"""A user's own draws of a fit's PyMC model, checked and made into a fit."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.fitting.record import FitRecord
from bayes_stcar.runtime.held_warnings import pass_on
from bayes_stcar.sampling.convergence import Convergence
from bayes_stcar.sampling.nuts import Sampler

if TYPE_CHECKING:
    import pymc as pm

_SAMPLE = ("chain", "draw")


def with_draws(fit: FitRecord, draws: Any) -> FitRecord:
    """See `Fit.with_draws`."""
    if not isinstance(draws, xr.DataTree) or "posterior" not in draws.children:
        raise InputError("the draws must be what pm.sample returns: a DataTree with the group posterior")
    groups = {name: group.to_dataset() for name, group in draws.children.items()}
    posterior = groups["posterior"]
    if not all(posterior.sizes.get(dim) for dim in _SAMPLE):
        raise InputError("the posterior must have the dims chain and draw, with at least one draw")
    graph = fit.model.pymc_model(fit.priors)
    _check_data(graph, groups.get("observed_data", xr.Dataset()))
    posterior = _checked(graph, posterior, groups.get("constant_data", xr.Dataset()))

    sample_stats = groups.get("sample_stats", xr.Dataset())
    if "diverging" not in sample_stats:
        sample_stats["diverging"] = xr.zeros_like(posterior["chain"] + posterior["draw"], bool)
    convergence = Convergence.of(posterior, sample_stats, fit.model.headline)
    outdated = [
        *(fit.convergence.cautions() if fit.convergence else ()),
        *fit.model.cautions(fit.posterior),
    ]
    cautions = [*convergence.cautions(), *fit.model.cautions(posterior)]
    pass_on(cautions)
    tune = max(int(posterior.attrs.get("tuning_steps", 1)), 1)
    return dataclasses.replace(
        fit,
        method="bayes",
        sampler=Sampler(chains=posterior.sizes["chain"], draws=posterior.sizes["draw"], tune=tune),
        convergence=convergence,
        warnings=(*(message for message in fit.warnings if message not in outdated), *cautions),
        seconds=float(posterior.attrs.get("sampling_time", fit.seconds)),
        posterior=posterior.drop_attrs(),
        sample_stats=sample_stats.drop_attrs(),
        own_draws=True,
    )


def _check_data(graph: "pm.Model", observed: xr.Dataset) -> None:
    for variable in graph.observed_RVs:
        if variable.name in observed:
            ours, theirs = graph.rvs_to_values[variable].data, observed[variable.name].values
            if np.size(ours) != theirs.size or not np.allclose(np.ravel(ours), theirs.ravel()):
                raise InputError(
                    f"the draws are of other scans or settings: their observed {variable.name} differs"
                )


def _checked(graph: "pm.Model", posterior: xr.Dataset, constants: xr.Dataset) -> xr.Dataset:
    """The posterior with every variable of the model. One that `pm.do` fixed is repeated for each draw."""
    posterior = posterior.drop_vars([name for name in posterior if str(name).endswith("__")])
    for name in [variable.name for variable in (*graph.free_RVs, *graph.deterministics)]:
        dims = graph.named_vars_to_dims.get(name, ())
        if name not in posterior:
            if name not in constants:
                raise InputError(
                    f"the draws have no {name}; sample this fit's pymc_model(), and keep every variable"
                )
            fixed = constants[name] if dims else constants[name].squeeze(drop=True)
            posterior[name] = fixed.expand_dims({dim: posterior[dim].values for dim in _SAMPLE})
        values = posterior[name]
        if set(values.dims) != {*_SAMPLE, *dims}:
            raise InputError(f"{name} must have the dims {(*_SAMPLE, *dims)}, not {values.dims}")
        for dim in dims:
            if not values.get_index(dim).equals(pd.Index(graph.coords[dim])):
                raise InputError(f"the draws are of other scans or settings: their {dim} differs")
        if not np.isfinite(values).all():
            raise InputError(f"some draws of {name} are not finite")
    return posterior.transpose(*_SAMPLE, ...)
