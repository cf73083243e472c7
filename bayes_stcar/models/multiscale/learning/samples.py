"""What one region of one cycle says of the variables that have priors."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr

from bayes_stcar.models.base import Model
from bayes_stcar.models.multiscale.constants import DefaultPriors
from bayes_stcar.models.multiscale.data.link import Link
from bayes_stcar.models.multiscale.data.state import STATISTICS
from bayes_stcar.models.multiscale.hierarchy import FAMILIES
from bayes_stcar.models.multiscale.inference import density
from bayes_stcar.models.multiscale.model import MultiscaleModel
from bayes_stcar.sampling.nuts import Sampler

type Values = dict[str, np.ndarray]
"""Draws by name, on the scale of `DefaultPriors`: see `on_prior_scale`."""

_SAMPLER = Sampler(chains=1, tune=100, draws=500)
"""Many cycles share the work of averaging, so each needs only a short chain."""


@dataclass(frozen=True)
class Sample:
    """One region's sufficient statistics in one cycle. They take a few kB, and the scans are not kept.

    Attributes:
        statistics, estimate: The region's part of the model's state and of its point estimate.
        field_sd_db: The standard deviation of the latent field.
        weight: What multiplies its log-likelihood when the samples are pooled.
    """

    statistics: xr.Dataset
    estimate: xr.Dataset
    step_minutes: float
    field_sd_db: float
    weight: float = 1.0

    @classmethod
    def all_of(cls, model: Model, estimate: xr.Dataset) -> list[Self]:
        """One for each region of a multiscale model in which some band was measured."""
        return [
            cls(
                model.state[STATISTICS].sel(region=region),
                estimate.sel(region=region) if "region" in estimate.dims else estimate,
                model.window.step_minutes,
                Link.stored(model.state).sd,
            )
            for region in model.state["region"].values
            if model.state["modes"].sel(region=region).any()
        ]

    def draws(self, priors: DefaultPriors, seed: int) -> Values:
        """Posterior draws under these priors, of the variables on which the statistics bear."""
        constants = replace(MultiscaleModel.constants, priors=priors.for_field(self.field_sd_db))
        data = (self.statistics, self.estimate, self.step_minutes, constants)
        posterior, _ = density.sample(*data, _SAMPLER, seed)
        return on_prior_scale(posterior[density.informed(*data)], self.field_sd_db)


def on_prior_scale(posterior: xr.Dataset, field_sd_db: float) -> Values:
    """Draws as `DefaultPriors` describes them: logs if log-normal, for a field of standard deviation 1."""
    plain = DefaultPriors()
    scaled, values = plain.for_field(field_sd_db), {}
    for name in (name for name in FAMILIES if name in posterior):
        draws = posterior[name].values.ravel()
        if FAMILIES[name] == "LogNormal":
            draws = np.log(draws, out=np.full(len(draws), np.nan), where=draws > 0)
        values[name] = draws - (getattr(scaled, name)[0] - getattr(plain, name)[0])
    return values
