"""The rivals in a comparison: settings, options of `fit`, or a user's own way to make a fit."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.fitting.fit import Fit
from bayes_stcar.fitting.recipe import Recipe, fit
from bayes_stcar.fitting.registry import resolve_model
from bayes_stcar.sampling.nuts import Sampler

_OF_RECIPE = ("model", "method", "motion", "priors", "sampler")
_SET_FOR_ALL = ("seed", "reading", "steps", "minutes", "progress")
_SCANS_FOR_A_FUNCTION = 24


@dataclass(frozen=True)
class Candidate:
    """`fit` takes the scans up to an issue time and a seed, and reads the latest `scans_wanted`."""

    fit: Callable[[xr.DataArray, int], Fit]
    scans_wanted: int


def labelled_candidates(
    candidates: Iterable[Any] | Mapping[str, Any], method: str | None, sampler: Sampler
) -> dict[str, Candidate]:
    """The candidates by label, checked. With no `method`, all use NUTS if any has priors."""
    given = dict(candidates) if isinstance(candidates, Mapping) else _labelled(list(candidates))
    if len(given) < 2:
        raise InputError("a ranking needs at least two different candidates")
    if method is None:
        has_priors = any(isinstance(each, Mapping) and each.get("priors") for each in given.values())
        method = "bayes" if has_priors else "mle"
    shared = {"method": method, "sampler": sampler}
    return {str(label): _candidate(str(label), each, shared) for label, each in given.items()}


def _candidate(label: str, given: Any, shared: dict[str, Any]) -> Candidate:
    if callable(given) and not isinstance(given, type):

        def own_fit(scans: xr.DataArray, _: int) -> Fit:
            if not isinstance(made := given(scans), Fit):
                raise InputError(f"the function of {label!r} must return a Fit, not {type(made).__name__}")
            return made

        return Candidate(own_fit, _SCANS_FOR_A_FUNCTION)
    options = shared | (dict(given) if isinstance(given, Mapping) else {"model": given})
    known = [name for name in fit.__kwdefaults__ or () if name not in _SET_FOR_ALL]
    if unknown := [name for name in options if name not in known]:
        raise InputError(f"{label!r} cannot set {unknown[0]!r}; choose from {', '.join(known)}")
    recipe = Recipe(**{name: options[name] for name in _OF_RECIPE if name in options})
    options["priors"] = recipe.priors  # A file is read once.
    return Candidate(lambda scans, seed: fit(scans, seed=seed, **options), recipe.scans_wanted)


def _labelled(candidates: list[Any]) -> dict[str, Any]:
    """Settings by labels that name the settings that differ."""
    if any(isinstance(each, Mapping) or callable(each) for each in candidates):
        raise InputError('options and functions need labels, as in {"own": {"priors": ...}, "default": {}}')
    models, labelled = [resolve_model(model) for model in candidates], {}
    for kind, settings in models:
        peers = [_flat(other) for other_kind, other in models if other_kind is kind]
        words = [
            f"{key}={value}" for key, value in _flat(settings).items() if any(p[key] != value for p in peers)
        ]
        labelled[", ".join(words if len(peers) == len(models) else [kind.name, *words])] = settings
    return labelled


def _flat(settings: Any) -> dict[str, Any]:
    return pd.json_normalize(dataclasses.asdict(settings)).astype(object).iloc[0].to_dict()
