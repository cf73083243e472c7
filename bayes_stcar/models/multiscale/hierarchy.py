"""The PyMC model: each band's parameters, pooled around trends in scale, and those of the region."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayes_stcar.models.base import Priors
from bayes_stcar.models.multiscale import likelihood
from bayes_stcar.models.multiscale.constants import Constants
from bayes_stcar.models.multiscale.statistics import Regressions
from bayes_stcar.models.multiscale.tendencies import Tendencies
from bayes_stcar.models.priors import register_priors

if TYPE_CHECKING:
    import pymc as pm

REFERENCE_KM = 32.0
FAMILIES = {
    "memory_32km_minutes": "LogNormal",
    "memory_exponent": "Normal",
    "momentum_32km": "Beta",
    "innovation_32km_db": "LogNormal",
    "innovation_exponent": "Normal",
    "third_lag_32km": "Normal",
    "ground_share_mean": "Normal",
    "coefficient_drift": "LogNormal",
    "innovation_drift": "LogNormal",
    "activity_persistence": "Beta",
    "unevenness": "LogNormal",
    "amount_scatter": "LogNormal",
    "motion_error_kmh": "LogNormal",
}
"""The variables whose priors a user can replace, and the law of each default."""

# How far one band strays from its trend: in the log of a positive value, and the artanh of a correlation.
_SCATTER = {
    "memory": 0.35,
    "momentum": 0.15,
    "third": 0.07,
    "ground": 0.15,
    "innovation": 0.35,
    "stretch": 0.3,
}
_COMMON_STRETCH = 0.3

PADDED_ROWS = (0, -1, -2)
"""The rows of the `statistics` that are zero for a band that is only padding."""


def model_data(state: xr.Dataset, step_minutes: float, constants: Constants) -> dict[str, np.ndarray]:
    """The model's data as two arrays, since each `pm.Data` adds to the time that compiling takes.

    The rows of `statistics` are those of `Regressions`, the log scale, the two stretches, their
    precision, and 1 for a band that is pooled. Those of `tendencies` end with the step.
    """
    stretch = np.moveaxis(np.nan_to_num(state["stretch"].values), -1, 0)
    precision = likelihood.stretch_precision(state, constants.stretch_drift)
    by_band = (part[..., None, :] for part in (*stretch, precision))
    rows = (*Regressions.stored(state).rows(), np.log(state["scale_km"].values / REFERENCE_KM), *by_band, 1.0)
    return {
        "statistics": np.stack(np.broadcast_arrays(*rows)),
        "tendencies": np.stack(np.broadcast_arrays(*Tendencies.stored(state).rows(), step_minutes)),
    }


def build_model(
    data: dict[str, np.ndarray], coords: dict[str, Any], priors: Priors, constants: Constants
) -> "pm.Model":
    """The model for `model_data`. With a `region` coordinate, each region has its own copy of it."""
    import pymc as pm
    import pytensor.tensor as pt

    region = ("region",) if "region" in coords else ()
    dims, shape = (*region, "scale_km"), data["statistics"][0, ..., 0, :].shape
    with pm.Model(coords=coords, check_bounds=bool(priors)) as model:
        bands, regional = (
            [shared[row] for row in range(len(values))]
            for name, values in data.items()
            for shared in [pm.Data(name, values, shape=values.shape)]
        )
        log_scale, *stretch, precision, pooled = (row[..., 0, :] for row in bands[-5:])
        step_minutes = regional.pop()

        defaults = {}
        for name, family in FAMILIES.items():
            centre, width = getattr(constants.priors, name)
            defaults[name] = getattr(pm, family).dist(mu=centre, sigma=width), region
        values = register_priors(defaults, priors)
        trend = {name: value[..., None] for name, value in values.items()}

        # The data pin down most bands, so the centred form samples best.
        def band(law: Any, name: str, centre: Any, scatter: str) -> Any:
            return law(name, pooled * centre, _SCATTER[scatter], dims=dims, shape=shape)

        # Growth has no momentum at the finest scales, and it levels off at the largest.
        rising = 2 * pt.sigmoid(1.5 * log_scale)
        # The innovations are of much the same size up to about 16 km, and follow a power law beyond.
        beyond = (pt.softplus(2 * log_scale + np.log(4)) - np.log(5)) / 2
        memory = pt.log(trend["memory_32km_minutes"]) + trend["memory_exponent"] * log_scale
        innovation = pt.log(trend["innovation_32km_db"]) + trend["innovation_exponent"] * beyond
        values["memory_minutes"] = band(pm.LogNormal, "memory_minutes", memory, "memory")
        values["innovation_db"] = band(pm.LogNormal, "innovation_db", innovation, "innovation")
        values["ground_share"] = band(pm.Normal, "ground_share", trend["ground_share_mean"], "ground")
        for name, centre, scatter in (
            ("momentum", pt.arctanh(trend["momentum_32km"]), "momentum"),
            ("third_lag", trend["third_lag_32km"], "third"),
        ):
            unbounded = band(pm.Normal, f"{name}_artanh", centre * rising, scatter)
            values[name] = pm.Deterministic(name, pt.tanh(unbounded), dims=dims)
        for name in likelihood.STRETCH:
            common = pm.Normal(f"{name}_mean", 0, _COMMON_STRETCH, dims=region or None, shape=shape[:-1])
            values[name] = band(pm.Normal, name, common[..., None], "stretch")

        # Where the amount of rain jumps about from scan to scan, it also has stronger trends.
        standard = pm.Normal("amount_trend_standard", dims=region or None, shape=shape[:-1])
        hourly = standard * constants.trend_size * values["amount_scatter"] * 60 / step_minutes
        values["amount_trend"] = pm.Deterministic("amount_trend", hourly, dims=region or None)

        regressions = Regressions.from_rows(bands[:-5])
        terms = (
            likelihood.log_likelihood(regressions, values, step_minutes[..., None, None], pt),
            likelihood.stretch_log_likelihood(stretch, precision, values),
            likelihood.regional_log_likelihood(Tendencies(*regional), values, step_minutes, pt),
        )
        pm.Potential("scans", sum(term.sum() for term in terms))
    return model
