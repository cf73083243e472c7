"""The observed variables of the PyMC model, which can also be drawn from. Importing this imports PyMC.

Each observed variable is a sufficient statistic. Its log density is that of the values which it
summarises, and so differs from its own only by a term with no parameter in it.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayes_stcar.models.multiscale.data.statistics import REGRESSORS, Regressions
from bayes_stcar.models.multiscale.data.tendencies import Tendencies
from bayes_stcar.models.multiscale.inference import likelihood
from bayes_stcar.models.multiscale.inference.likelihood import DRIFTS, DYNAMICS, STRETCH

type Values = Mapping[str, Any]

_PARTS = {
    "scans": ("lag_1", "lag_2", "lag_3", "ground", "residual"),
    "stretch": ("east", "northeast"),
    "activity": ("activity_cross", "activity_after"),
    "amount": ("amount_mean", "amount_variance"),
}
PART_COORDS = {f"{name}_part": parts for name, parts in _PARTS.items()}
_RANDOM = SimpleNamespace(
    chisquare=lambda freedom, shape: pm.Gamma.dist(freedom / 2, 0.5, shape=shape),
    standard_normal=lambda shape: pm.Normal.dist(shape=shape),
)


def add_scans(statistics: xr.Dataset, values: Values, step_minutes: float, region: tuple[str, ...]) -> None:
    """Observe each band's regression on the scans before."""
    data, known = Regressions.stored(statistics), statistics["known"].values
    # The root of the mean products of the earlier scans, which is all that they contribute.
    root = np.stack([entry for row in data.root for entry in row])
    parents = {name: values[name] for name in (*DYNAMICS, "innovation_db", *DRIFTS)}
    parents["root"] = pm.Data("statistics", root, shape=root.shape)

    def given(own: Values) -> Regressions:
        entries = (own["root"][entry] for entry in range(len(root)))
        return replace(data, root=[[next(entries) for _ in row] for row in data.root])

    def log_density(parts: list[Any], own: Values) -> Any:
        seen = replace(given(own), response=parts[:REGRESSORS], residual=parts[REGRESSORS])
        return likelihood.log_likelihood(seen, own, step_minutes, pt)

    def draw(own: Values) -> list[Any]:
        drawn = likelihood.draw_statistics(given(own), known, own, step_minutes, _RANDOM, pt)
        return [*drawn.response, drawn.residual]

    dims = (*region, "time", "scale_km")
    _observe("scans", [*data.response, data.residual], data.count > 0, parents, log_density, draw, dims)


def add_stretch(statistics: xr.Dataset, values: Values, drift: float, region: tuple[str, ...]) -> None:
    """Observe the stretch of the latest scan."""
    precision = likelihood.stretch_precision(statistics, drift)
    error = np.where(precision > 0, precision, 1) ** -0.5
    _observe(
        "stretch",
        list(np.moveaxis(np.nan_to_num(statistics["stretch"].values), -1, 0)),
        precision > 0,
        {name: values[name] for name in STRETCH},
        lambda parts, own: likelihood.stretch_log_likelihood(parts, pt.as_tensor(precision), own),
        lambda own: [own[name] + error * _RANDOM.standard_normal(error.shape) for name in STRETCH],
        (*region, "scale_km"),
    )


def add_tendencies(
    statistics: xr.Dataset, values: Values, step_minutes: float, region: tuple[str, ...]
) -> None:
    """Observe the activity, the amount, the cores and the scatter of the motion."""
    data = Tendencies.stored(statistics)

    def mean_square(variance: Any, count: np.ndarray, fitted: int) -> Any:
        """Of `count` normal errors, after `fitted` coefficients are taken out."""
        return variance * _RANDOM.chisquare(np.maximum(count - fitted, 0.1), count.shape) / _or_one(count)

    def activity(own: Values) -> list[Any]:
        variance, before = own["unevenness"] ** 2 + data.activity_noise, _or_one(data.activity_before)
        error = pt.sqrt(variance * before / _or_one(data.patches)) * _RANDOM.standard_normal(before.shape)
        cross = own["activity_persistence"] * before + error
        return [cross, cross**2 / before + mean_square(variance, data.patches, 1)]

    def amount(own: Values) -> list[Any]:
        error = (
            own["amount_scatter"] / np.sqrt(_or_one(data.steps)) * _RANDOM.standard_normal(data.steps.shape)
        )
        return [
            own["amount_trend"] * step_minutes / 60 + error,
            mean_square(own["amount_scatter"] ** 2, data.steps, 1),
        ]

    def motion(own: Values) -> list[Any]:
        return [mean_square(own["motion_error_kmh"] ** 2, data.vectors, 0)]

    def cores(own: Values) -> list[Any]:
        error = _RANDOM.standard_normal(data.core_decay.shape) / np.sqrt(_or_one(data.core_precision))
        return [own["core_decay"] + error]

    def add(name: str, count: np.ndarray, draw: Callable[[Values], list[Any]], *parents: str) -> None:
        fields = _PARTS.get(name, ("core_decay" if name == "cores" else name,))

        def log_density(parts: list[Any], own: Values) -> Any:
            seen = replace(data, **dict(zip(fields, parts, strict=True)))
            # The other tendencies' terms are dropped, so any value serves for their parameters.
            every = dict.fromkeys(likelihood.REGIONAL, 1.0) | dict(own)
            return likelihood.regional_log_likelihoods(seen, every, step_minutes, pt)[name]

        observed = [getattr(data, field) for field in fields]
        _observe(name, observed, count > 0, {key: values[key] for key in parents}, log_density, draw, region)

    add("activity", data.patches, activity, "activity_persistence", "unevenness")
    add("amount", data.steps, amount, "amount_trend", "amount_scatter")
    add("cores", data.core_precision, cores, "core_decay")
    add("motion_variance", data.vectors, motion, "motion_error_kmh")


def _observe(
    name: str,
    observed: list[np.ndarray],
    used: np.ndarray,
    parents: Values,
    log_density: Callable[[list[Any], Values], Any],
    draw: Callable[[Values], list[Any]],
    dims: tuple[str, ...],
) -> None:
    """Add an observed variable. If it has several parts, they lie along a last dim of its own."""
    several = len(observed) > 1

    def joined(parts: list[Any], xp: Any) -> Any:
        parts = [xp.where(used, part, 0.0) for part in parts]
        return xp.stack(parts, axis=-1) if several else parts[0]

    def logp(value: Any, *given: Any) -> Any:
        parts = [value[..., part] for part in range(len(observed))] if several else [value]
        return log_density(parts, dict(zip(parents, given, strict=True)))

    pm.CustomDist(
        name,
        *parents.values(),
        dist=lambda *given: joined(draw(dict(zip(parents, given[:-1], strict=True))), pt),
        logp=logp,
        signature=f"{','.join(['()'] * len(parents))}->({'part' if several else ''})",
        class_name="Statistics",
        observed=joined(observed, np),
        dims=(*dims, *([f"{name}_part"] if several else [])),
    )


def _or_one(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, 1.0)
