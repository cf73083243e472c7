"""The groups that ArviZ needs for predictive checks and prior sensitivity, beyond those NUTS gives."""

import logging
import warnings
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayes_stcar.errors import InputError, NowcastWarning
from bayes_stcar.fitting.record import FitRecord

if TYPE_CHECKING:
    import pymc as pm

_REPLICATES = 100
# Each graph below is evaluated a few times at most, so compiling it would cost more than it saves.
_UNCOMPILED = "FAST_COMPILE"


def complete_tree(fit: FitRecord) -> xr.DataTree:
    """Every group that the fit supports.

    A point estimate has no prior. Advection, and a model that a user wrote, have no checks.
    """
    model, posterior = fit.model, fit.posterior
    groups = {"posterior": posterior, "sample_stats": fit.sample_stats}
    if model.headline and not model.is_changed:
        groups["observed_data"] = model.observed()
        groups["posterior_predictive"] = model.replicate(spread_draws(posterior), fit.seed)
    if fit.method == "bayes" and not model.is_changed:
        groups["log_likelihood"] = _window_total(model.log_likelihood(posterior))
        try:
            graph = model.pymc_model(fit.priors)
        except InputError as lost:
            warnings.warn(f"the tree has no prior groups: {lost}", NowcastWarning, stacklevel=4)
        else:
            groups["log_prior"] = _log_prior(graph, posterior, model.prior_names)
            groups["prior"] = _prior(graph, posterior, fit.seed)
            groups["prior_predictive"] = model.replicate(groups["prior"], fit.seed)
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = fit.attrs()
    return tree


def spread_draws(posterior: xr.Dataset) -> xr.Dataset:
    """About `_REPLICATES` draws, evenly spaced; a point estimate is repeated."""
    chains, length = posterior.sizes["chain"], posterior.sizes["draw"]
    if chains * length == 1:
        return posterior.isel(draw=np.zeros(_REPLICATES, int)).assign_coords(draw=np.arange(_REPLICATES))
    return posterior.isel(draw=slice(None, None, max(chains * length // _REPLICATES, 1)))


def _window_total(terms: xr.Dataset) -> xr.Dataset:
    """One term for the whole window. Scans and pixels depend on each other, so LOO must find no points."""
    parts = (term.sum([dim for dim in term.dims if dim not in ("chain", "draw")]) for term in terms.values())
    note = "joint over the window, for prior sensitivity; pointwise LOO and WAIC are not valid for this model"
    return xr.Dataset({"window": sum(parts, xr.DataArray(0.0)).assign_attrs(comment=note)})


def _log_prior(graph: "pm.Model", posterior: xr.Dataset, names: tuple[str, ...]) -> xr.Dataset:
    """The priors that a user can replace. Power-scaling the inner levels would change the model instead."""
    import pymc as pm

    densities = {}
    free = {variable.name for variable in graph.free_RVs}
    for name in [name for name in names if name in free and name in posterior]:
        draws = posterior[name].transpose("chain", "draw", ...)
        density = pm.logp(graph[name], draws.values).eval(mode=_UNCOMPILED)
        # A joint prior has one density for all its elements.
        densities[name] = draws.isel(dict.fromkeys(draws.dims[density.ndim :], 0), drop=True).copy(
            data=density
        )
    return xr.Dataset(densities)


def _prior(graph: "pm.Model", posterior: xr.Dataset, seed: int) -> xr.Dataset:
    import pymc as pm

    names = [name for name in posterior.data_vars if name in graph.named_vars]
    logger = logging.getLogger("pymc.sampling.forward")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        # PyMC warns that it ignores potentials. One cuts a user's prior for r to stationary values,
        # and replicates damp the rest.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            draws = pm.sample_prior_predictive(
                _REPLICATES, graph, names, random_seed=seed, compile_kwargs={"mode": _UNCOMPILED}
            )
    finally:
        logger.disabled = was_disabled
    return draws["prior"].to_dataset()
