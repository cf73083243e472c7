"""The fast path: the model as one potential, on data that can be swapped without compiling again."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayes_stcar.models.base import Priors
from bayes_stcar.models.multiscale import likelihood
from bayes_stcar.models.multiscale.constants import Constants
from bayes_stcar.models.multiscale.hierarchy import REFERENCE_KM, add_parameters
from bayes_stcar.models.multiscale.statistics import Regressions
from bayes_stcar.models.multiscale.tendencies import Tendencies

if TYPE_CHECKING:
    import pymc as pm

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


def build_collapsed_model(data: dict[str, np.ndarray], priors: Priors, constants: Constants) -> "pm.Model":
    """The model for one region's `model_data`."""
    import pymc as pm
    import pytensor.tensor as pt

    with pm.Model(
        coords={"scale_km": range(data["statistics"].shape[-1])}, check_bounds=bool(priors)
    ) as model:
        bands, regional = (
            [shared[row] for row in range(len(values))]
            for name, values in data.items()
            for shared in [pm.Data(name, values, shape=values.shape)]
        )
        log_scale, *stretch, precision, pooled = (row[..., 0, :] for row in bands[-5:])
        step_minutes = regional.pop()
        values = add_parameters(log_scale, step_minutes, priors, constants, pooled)
        regressions = Regressions.from_rows(bands[:-5])
        terms = (
            likelihood.log_likelihood(regressions, values, step_minutes[..., None, None], pt),
            likelihood.stretch_log_likelihood(stretch, precision, values),
            *likelihood.regional_log_likelihoods(Tendencies(*regional), values, step_minutes, pt).values(),
        )
        pm.Potential("scans", sum(term.sum() for term in terms))
    return model
