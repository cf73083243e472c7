"""The PyMC model: memory, momentum and innovation size by scale, pooled around trends in scale."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_stcar.models.base import Priors
from bayes_stcar.models.multiscale.likelihood import BY_SCALE, DRIFTS, log_likelihood
from bayes_stcar.models.multiscale.statistics import Regressions
from bayes_stcar.models.priors import register_priors

if TYPE_CHECKING:
    import pymc as pm

REFERENCE_KM = 32.0
TRENDS = (
    "memory_32km_minutes",
    "memory_exponent",
    "momentum_32km",
    "innovation_32km_db",
    "innovation_exponent",
)
PRIOR_NAMES = (*TRENDS, *DRIFTS)

# How far one band strays from the trend: in log memory, in artanh of momentum, and in log innovation.
_MEMORY_SCATTER = 0.35
_MOMENTUM_SCATTER = 0.15
_INNOVATION_SCATTER = 0.35


def model_data(data: Regressions, scale_km: np.ndarray, step_minutes: float) -> np.ndarray:
    """All the model's data as one array, since each `pm.Data` adds to the time that compiling takes.

    Its rows are the fields of `Regressions`, the log scale, the step, and 1 for a band that is pooled.
    """
    rows = (*data.as_dict().values(), np.log(scale_km / REFERENCE_KM), step_minutes, 1.0)
    return np.stack(np.broadcast_arrays(*rows))


def build_model(data: np.ndarray, coords: dict[str, Any], priors: Priors) -> "pm.Model":
    """The model for `model_data`. With a `region` coordinate, each region has its own copy of it."""
    import pymc as pm
    import pytensor.tensor as pt

    region = ("region",) if "region" in coords else ()
    by_scale = {"dims": (*region, "scale_km"), "shape": data[0, ..., 0, :].shape}
    with pm.Model(coords=coords, check_bounds=bool(priors)) as model:
        shared = pm.Data("statistics", data, shape=data.shape)
        *regressions, log_scale, step_minutes, pooled = (shared[row] for row in range(len(data)))
        log_scale, pooled = log_scale[..., 0, :], pooled[..., 0, :]
        defaults = {
            "memory_32km_minutes": pm.LogNormal.dist(np.log(100), 0.8),
            "memory_exponent": pm.Normal.dist(1.45, 0.15),
            "momentum_32km": pm.Beta.dist(11, 9),
            "innovation_32km_db": pm.LogNormal.dist(np.log(0.7), 1.0),
            "innovation_exponent": pm.Normal.dist(-0.5, 0.3),
            "coefficient_drift": pm.LogNormal.dist(np.log(0.025), 0.7),
            "innovation_drift": pm.LogNormal.dist(np.log(0.025), 0.7),
        }
        values = register_priors({name: (prior, region) for name, prior in defaults.items()}, priors)
        trend = {name: values[name][..., None] for name in TRENDS}

        memory = pt.log(trend["memory_32km_minutes"]) + trend["memory_exponent"] * log_scale
        # Growth has no momentum at the finest scales, and it levels off at the largest.
        momentum = pt.arctanh(trend["momentum_32km"]) * 2 * pt.sigmoid(1.5 * log_scale)
        # The innovations are of much the same size up to about 16 km, and follow a power law beyond.
        beyond = (pt.softplus(2 * log_scale + np.log(4)) - np.log(5)) / 2
        innovation = pt.log(trend["innovation_32km_db"]) + trend["innovation_exponent"] * beyond

        # The data pin down most bands, so the centred form samples best.
        momentum = pm.Normal("momentum_artanh", pooled * momentum, _MOMENTUM_SCATTER, **by_scale)
        bands = (
            pm.LogNormal("memory_minutes", pooled * memory, _MEMORY_SCATTER, **by_scale),
            pm.Deterministic("momentum", pt.tanh(momentum), dims=(*region, "scale_km")),
            pm.LogNormal("innovation_db", pooled * innovation, _INNOVATION_SCATTER, **by_scale),
        )
        values |= dict(zip(BY_SCALE, bands, strict=True))
        pm.Potential("scans", log_likelihood(Regressions(*regressions), values, step_minutes, pt).sum())
    return model
