"""The path for priors of other families: the model as one PyMC potential, compiled once in a process."""

from dataclasses import astuple, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayes_stcar.models.base import Priors
from bayes_stcar.models.multiscale.constants import Constants, DefaultPriors
from bayes_stcar.models.multiscale.data.state import STATISTICS
from bayes_stcar.models.multiscale.data.statistics import TRANSITIONS, Regressions
from bayes_stcar.models.multiscale.data.tendencies import Tendencies
from bayes_stcar.models.multiscale.hierarchy import REFERENCE_KM, add_parameters
from bayes_stcar.models.multiscale.inference import likelihood
from bayes_stcar.models.stored_priors import compile_key
from bayes_stcar.sampling.nuts import Sampler, sample_nuts

if TYPE_CHECKING:
    import pymc as pm


def sample(
    state: xr.Dataset,
    estimate: xr.Dataset,
    step_minutes: float,
    constants: Constants,
    sampler: Sampler,
    seed: int,
    *,
    priors: Priors,
) -> tuple[xr.Dataset, xr.Dataset]:
    """The posterior of one region, and the sample_stats. Grids with as many bands share a compiled graph."""
    point = {str(name): values.values for name, values in estimate.items()}
    start = {f"{name}_log__": (np.log(point[name]), 0.2) for name in ("memory_minutes", "innovation_db")}
    start |= {f"{name}_artanh": (np.arctanh(point[name]), 0.1) for name in ("momentum", "third_lag")}
    start |= {name: (point[name], 0.1) for name in ("ground_share", *likelihood.STRETCH)}
    for name in (*likelihood.DRIFTS, "unevenness", "amount_scatter", "motion_error_kmh"):
        start[f"{name}_log__"] = (np.log(np.maximum(point[name], 0.03)), 0.3)
    start["memory_32km_minutes_log__"] = (np.log(np.median(point["memory_minutes"])), 0.5)
    data = model_data(state, step_minutes, constants)
    build = partial(build_collapsed_model, data, priors, constants)
    key = (data["statistics"].shape, replace(constants, priors=DefaultPriors()), compile_key(priors))
    return sample_nuts(build, key=key, data=data, start=start, sampler=sampler, seed=seed)


def model_data(state: xr.Dataset, step_minutes: float, constants: Constants) -> dict[str, np.ndarray]:
    """The model's data as a few arrays, since each `pm.Data` adds to the time that compiling takes.

    The rows of `statistics` are those of `Regressions`, the log scale, the two stretches and their
    precision. Those of `tendencies` end with the step. `defaults` has the two numbers of each default
    prior, which follow the scans. A short window is padded with scans that count for nothing.
    """
    known = state.sizes["time"]
    state = state[STATISTICS].isel(time=np.arange(known - TRANSITIONS, known).clip(0))
    state["modes"] = state["modes"].where(xr.DataArray(np.arange(-TRANSITIONS, 0) >= -known, dims="time"), 0)
    stretch = np.moveaxis(np.nan_to_num(state["stretch"].values), -1, 0)
    precision = likelihood.stretch_precision(state, constants.stretch_drift)
    by_band = (part[..., None, :] for part in (*stretch, precision))
    rows = (*Regressions.stored(state).rows(), np.log(state["scale_km"].values / REFERENCE_KM), *by_band)
    return {
        "statistics": np.stack(np.broadcast_arrays(*rows)),
        "tendencies": np.stack(np.broadcast_arrays(*Tendencies.stored(state).rows(), step_minutes)),
        "defaults": np.array(astuple(constants.priors)),
    }


def build_collapsed_model(data: dict[str, np.ndarray], priors: Priors, constants: Constants) -> "pm.Model":
    """The model for one region's `model_data`."""
    import pymc as pm
    import pytensor.tensor as pt

    with pm.Model(model=None, coords={"scale_km": range(data["statistics"].shape[-1])}) as model:
        bands, regional, defaults = (
            [shared[row] for row in range(len(values))]
            for name, values in data.items()
            for shared in [pm.Data(name, values, shape=values.shape)]
        )
        log_scale, *stretch, precision = (row[..., 0, :] for row in bands[-4:])
        step_minutes = regional.pop()
        constants = replace(constants, priors=DefaultPriors(*((row[0], row[1]) for row in defaults)))
        values = add_parameters(log_scale, step_minutes, priors, constants)
        regressions = Regressions.from_rows(bands[:-4])
        terms = (
            likelihood.log_likelihood(regressions, values, step_minutes[..., None, None], pt),
            likelihood.stretch_log_likelihood(stretch, precision, values),
            *likelihood.regional_log_likelihoods(Tendencies(*regional), values, step_minutes, pt).values(),
        )
        pm.Potential("scans", sum(term.sum() for term in terms))
    return model
