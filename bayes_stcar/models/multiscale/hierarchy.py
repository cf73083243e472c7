"""The model in PyMC: each band's parameters, pooled around trends in scale, the region's, and the data.

PyMC is imported only when a model is built, since the fast sampler needs no more than the trends.
"""

from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy.special import expit

from bayes_stcar.models.base import Priors
from bayes_stcar.models.multiscale.constants import COMMON_STRETCH, FINEST_INNOVATIONS, SCATTER, Constants
from bayes_stcar.models.multiscale.inference import likelihood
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
    "core_decay": "LogNormal",
    "activity_memory_minutes": "LogNormal",
    "trend_memory_minutes": "LogNormal",
    "motion_memory_minutes": "LogNormal",
}
"""The variables whose priors a user can replace, and the law of each default."""

RANGES = {
    **{name: (0.0, np.inf) for name, family in FAMILIES.items() if family == "LogNormal"},
    **{name: (0.0, 1.0) for name, family in FAMILIES.items() if family == "Beta"},
    **dict.fromkeys(("memory_minutes", "innovation_db"), (0.0, np.inf)),
    **dict.fromkeys(("momentum", "third_lag"), (-1.0, 1.0)),
}
NUMPY = SimpleNamespace(log=np.log, arctanh=np.arctanh, sigmoid=expit, softplus=lambda x: np.logaddexp(0, x))


def build_model(
    statistics: xr.Dataset, step_minutes: float, priors: Priors, constants: Constants
) -> "pm.Model":
    """Each scan is drawn given the observed scans before it. A statistic with no data is always zero."""
    import pymc as pm

    from bayes_stcar.models.multiscale import observations

    coords = {str(dim): statistics[dim].values for dim in statistics["modes"].dims}
    region = tuple(coords)[:-2]
    with pm.Model(model=None, coords=coords | observations.PART_COORDS) as model:
        values = add_parameters(np.log(coords["scale_km"] / REFERENCE_KM), step_minutes, priors, constants)
        observations.add_scans(statistics, values, step_minutes, region)
        observations.add_stretch(statistics, values, constants.stretch_drift, region)
        observations.add_tendencies(statistics, values, step_minutes, region)
    return model


def add_parameters(log_scale: Any, step_minutes: Any, priors: Priors, constants: Constants) -> dict[str, Any]:
    """Add every parameter to the model in context, and return them by name.

    With a `region` coordinate, each region has its own copy of them. `log_scale` is the log of each
    band's scale over `REFERENCE_KM`.
    """
    import pymc as pm
    import pytensor.tensor as pt

    coords = pm.modelcontext(None).coords
    region = ("region",) if "region" in coords else ()
    dims = (*region, "scale_km")
    shape = tuple(len(coords[dim]) for dim in dims)
    defaults = {}
    for name, family in FAMILIES.items():
        centre, width = getattr(constants.priors, name)
        defaults[name] = getattr(pm, family).dist(mu=centre, sigma=width), region
    values = register_priors(defaults, priors)
    trend = {name: value[..., None] for name, value in values.items()}

    # The data pin down most bands, so the centred form samples best.
    def band(law: Any, name: str, centre: Any, scatter: str) -> Any:
        return law(name, centre, SCATTER[scatter], dims=dims, shape=shape)

    centres = _band_centres(trend, log_scale, finest_offsets(shape[-1]), pt)
    values["memory_minutes"] = band(pm.LogNormal, "memory_minutes", centres["memory_minutes"], "memory")
    values["innovation_db"] = band(pm.LogNormal, "innovation_db", centres["innovation_db"], "innovation")
    values["ground_share"] = band(pm.Normal, "ground_share", trend["ground_share_mean"], "ground")
    for name, scatter in (("momentum", "momentum"), ("third_lag", "third")):
        unbounded = band(pm.Normal, f"{name}_artanh", centres[name], scatter)
        values[name] = pm.Deterministic(name, pt.tanh(unbounded), dims=dims)
    for name in likelihood.STRETCH:
        common = pm.Normal(f"{name}_mean", 0, COMMON_STRETCH, dims=region or None, shape=shape[:-1])
        values[name] = band(pm.Normal, name, common[..., None], "stretch")

    values["amount_trend_standard"] = pm.Normal(
        "amount_trend_standard", dims=region or None, shape=shape[:-1]
    )
    hourly = hourly_trend(values, step_minutes, constants)
    values["amount_trend"] = pm.Deterministic("amount_trend", hourly, dims=region or None)
    return values


def hourly_trend(values: dict[str, Any], step_minutes: Any, constants: Constants) -> Any:
    """Where the amount of rain jumps about from scan to scan, it also has stronger trends."""
    per_step = values["amount_trend_standard"] * constants.trend_size * values["amount_scatter"]
    return per_step * 60 / step_minutes


def prior_centres(scale_km: np.ndarray, constants: Constants) -> dict[str, np.ndarray]:
    """The parameters of each band, and the drifts, at the centres of the default priors."""
    trend = {name: getattr(constants.priors, name)[0] for name in FAMILIES}
    trend |= {name: np.exp(trend[name]) for name, family in FAMILIES.items() if family == "LogNormal"}
    centres = _band_centres(trend, np.log(scale_km / REFERENCE_KM), finest_offsets(len(scale_km)), NUMPY)
    values = {
        name: (np.tanh if name in ("momentum", "third_lag") else np.exp)(centre)
        for name, centre in centres.items()
    }
    values |= {name: np.zeros(len(scale_km)) for name in ("ground_share", *likelihood.STRETCH)}
    errors = {f"{name}_se": np.full(len(scale_km), np.nan) for name in values}
    return values | errors | {name: np.array(trend[name]) for name in likelihood.DRIFTS}


def trend_shapes(log_scale: Any, maths: Any) -> tuple[Any, Any]:
    """How the trends of the momentum and of the innovations depend on the scale."""
    # Growth has no momentum at the finest scales, and it levels off at the largest.
    rising = 2 * maths.sigmoid(1.5 * log_scale)
    # The innovations are of much the same size up to about 16 km, and follow a power law beyond.
    return rising, (maths.softplus(2 * log_scale + np.log(4)) - np.log(5)) / 2


def finest_offsets(bands: int) -> np.ndarray:
    """What is added to the trend of the log innovations in each band."""
    return np.r_[FINEST_INNOVATIONS, np.zeros(bands)][:bands]


def _band_centres(trend: dict[str, Any], log_scale: Any, finest: np.ndarray, maths: Any) -> dict[str, Any]:
    """The trends in scale: of the log of a positive value, and of the artanh of a correlation."""
    rising, beyond = trend_shapes(log_scale, maths)
    return {
        "memory_minutes": maths.log(trend["memory_32km_minutes"]) + trend["memory_exponent"] * log_scale,
        "innovation_db": maths.log(trend["innovation_32km_db"])
        + trend["innovation_exponent"] * beyond
        + finest,
        "momentum": maths.arctanh(trend["momentum_32km"]) * rising,
        "third_lag": trend["third_lag_32km"] * rising,
    }
