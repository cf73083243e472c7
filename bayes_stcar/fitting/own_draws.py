"""A user's own draws, of a fit's PyMC model or of one that they wrote, checked and made into a fit."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.fitting import model_changes
from bayes_stcar.fitting.record import FitRecord
from bayes_stcar.models.base import FUTURE_GROWTH, Model
from bayes_stcar.runtime.held_warnings import pass_on
from bayes_stcar.sampling.convergence import Convergence
from bayes_stcar.sampling.nuts import Sampler

if TYPE_CHECKING:
    import pymc as pm

_SAMPLE = ("chain", "draw")
_CONTINUE = f"with the paper's model, draw {FUTURE_GROWTH} from your own (see Fit.growth_data)"


def with_draws(fit: FitRecord, draws: Any, theirs: "pm.Model | None") -> FitRecord:
    """See `Fit.with_draws`."""
    if not isinstance(draws, xr.DataTree) or "posterior" not in draws.children:
        raise InputError("the draws must be what pm.sample returns: a DataTree with the group posterior")
    groups = {name: group.to_dataset() for name, group in draws.children.items()}
    posterior = groups["posterior"]
    if not all(posterior.sizes.get(dim) for dim in _SAMPLE):
        raise InputError("the posterior must have the dims chain and draw, with at least one draw")
    posterior = posterior.drop_vars([name for name in posterior if str(name).endswith("__")])
    observed, constants = (groups.get(name, xr.Dataset()) for name in ("observed_data", "constant_data"))
    drawn = [groups.get(name, xr.Dataset()) for name in ("predictions", "posterior_predictive", "posterior")]
    if futures := [group[FUTURE_GROWTH] for group in drawn if FUTURE_GROWTH in group]:
        posterior = posterior.drop_vars(FUTURE_GROWTH, errors="ignore").transpose(*_SAMPLE, ...)
        judged = [str(name) for name in posterior]
        model, posterior = fit.model.with_future(futures[0], posterior, fit.posterior)
        _check_data({"growth": model.observed()["growth"].values}, observed)
    else:
        model, judged, graph = fit.model, list(fit.model.headline), fit.model.pymc_model(fit.priors)
        _check_data({rv.name: graph.rvs_to_values[rv].data for rv in graph.observed_RVs}, observed)
        posterior = _honoured(graph, theirs, _with_fixed(graph, posterior, constants), model)

    sample_stats = groups.get("sample_stats", xr.Dataset())
    if "diverging" not in sample_stats:
        sample_stats["diverging"] = xr.zeros_like(posterior["chain"] + posterior["draw"], bool)
    convergence = Convergence.of(posterior, sample_stats, judged)
    outdated = [
        *(fit.convergence.cautions() if fit.convergence else ()),
        *fit.model.cautions(fit.posterior),
    ]
    cautions = [*convergence.cautions(), *model.cautions(posterior)]
    pass_on(cautions)
    tune = max(int(posterior.attrs.get("tuning_steps", 1)), 1)
    return dataclasses.replace(
        fit,
        method="bayes",
        model=model,
        priors={} if model.is_changed else fit.priors,
        sampler=Sampler(chains=posterior.sizes["chain"], draws=posterior.sizes["draw"], tune=tune),
        convergence=convergence,
        warnings=(*(message for message in fit.warnings if message not in outdated), *cautions),
        seconds=float(posterior.attrs.get("sampling_time", fit.seconds)),
        posterior=posterior.drop_attrs(),
        sample_stats=sample_stats.drop_attrs(),
        own_draws=True,
    )


def _check_data(ours: dict[str, np.ndarray], observed: xr.Dataset) -> None:
    for name in ours.keys() & observed.keys():
        theirs = observed[name].values.ravel()
        if np.size(ours[name]) != theirs.size or not np.allclose(np.ravel(ours[name]), theirs):
            raise InputError(f"the draws are of other scans or settings: their observed {name} differs")


def _with_fixed(graph: "pm.Model", posterior: xr.Dataset, constants: xr.Dataset) -> xr.Dataset:
    """The model's variables, checked. One that `pm.do` fixed is repeated for each draw."""
    for name in [variable.name for variable in (*graph.free_RVs, *graph.deterministics)]:
        dims = graph.named_vars_to_dims.get(name, ())
        if name not in posterior and name in constants:
            fixed = constants[name] if dims else constants[name].squeeze(drop=True)
            posterior[name] = fixed.expand_dims({dim: posterior[dim].values for dim in _SAMPLE})
        if (values := posterior.get(name)) is None:
            continue
        if set(values.dims) != {*_SAMPLE, *dims}:
            raise InputError(f"{name} must have the dims {(*_SAMPLE, *dims)}, not {values.dims}")
        for dim in dims:
            if not values.get_index(dim).equals(pd.Index(graph.coords[dim])):
                raise InputError(f"the draws are of other scans or settings: their {dim} differs")
        if not np.isfinite(values).all():
            raise InputError(f"some draws of {name} are not finite")
    return posterior.transpose(*_SAMPLE, ...)


def _honoured(
    graph: "pm.Model", theirs: "pm.Model | None", posterior: xr.Dataset, model: Model
) -> xr.Dataset:
    """The draws that the package's own equations may forecast from, or the reason that there are none."""
    above, draw = model_changes.parents(graph), posterior.isel(chain=0, draw=0)
    observed, headline = [variable.name for variable in graph.observed_RVs], model.headline
    inner = sorted(name for name in above if above[name] and name in posterior)
    fixed = [name for name in inner if (posterior[name] == draw[name]).all()]
    fixed = fixed if posterior.sizes["chain"] * posterior.sizes["draw"] > 1 else []
    inner = [name for name in inner if name not in fixed]
    computed = [name for name in inner if name in headline and graph[name] in graph.deterministics]
    replaced = model_changes.inconsistent(graph, computed, draw)
    if theirs := _source(theirs, posterior):
        replaced += model_changes.differing(graph, theirs, [*inner, *observed], draw)
    unused = model_changes.cut_off(graph, {*fixed, *replaced} - {*observed})

    needed = {*model_changes.cut_off(graph, observed), *headline} & above.keys()
    if missing := sorted(needed - unused - {*observed, *posterior}):
        raise InputError(
            f"the draws have no {missing[0]}; keep every variable of this fit's pymc_model(), or, {_CONTINUE}"
        )
    if changed := [name for name in replaced if name in observed]:
        raise InputError(
            f"your model changes the law of {changed[0]}, which the forecast would not; {_CONTINUE}"
        )
    for name in replaced:
        varies = "time" in posterior[name].dims and posterior[name].diff("time").any()
        if varies and model_changes.cut_off(graph, [name]):
            raise InputError(f"your {name} changes in time by a law that the forecast lacks; {_CONTINUE}")
    if read := sorted(unused & {*headline} - {*fixed, *replaced}):
        raise InputError(f"the forecast needs {read[0]}, which your change cuts off from the scans")
    if theirs is None and (added := sorted(map(str, posterior.keys() - graph.named_vars.keys()))):
        message = f"{added[0]} is not in the fit's model, so the forecast's equations do not hold it"
        pass_on([f"{message}; pass your model to with_draws, which checks that they need not"])
    return model.without(posterior, unused - {*fixed, *replaced})


def _source(given: "pm.Model | None", posterior: xr.Dataset) -> "pm.Model | None":
    """The model that was sampled: the one given, or the one in context if the draws have its variables."""
    import pymc as pm

    if given is not None and not isinstance(given, pm.Model):
        raise InputError(f"model must be the pm.Model that was sampled, not {type(given).__name__}")
    if given is not None:
        return given
    current = pm.Model.get_context(error_if_none=False)
    return current if current and all(rv.name in posterior for rv in current.free_RVs) else None
