"""What predictive checks compare: band statistics, their replicates, and the log-likelihood."""

from dataclasses import replace

import numpy as np
import xarray as xr

from bayes_stcar.models.multiscale.constants import Constants
from bayes_stcar.models.multiscale.data.statistics import Regressions
from bayes_stcar.models.multiscale.data.tendencies import Tendencies
from bayes_stcar.models.multiscale.inference import likelihood
from bayes_stcar.models.multiscale.inference.likelihood import PARAMETERS


def observed(statistics: xr.Dataset) -> xr.Dataset:
    """For each scan and band with data: the size of the growth, and its correlation with the last."""
    return _summaries(Regressions.stored(statistics), statistics, ())


def replicate(
    statistics: xr.Dataset, draws: xr.Dataset, step_minutes: float, constants: Constants, seed: int
) -> xr.Dataset:
    """`observed` for a new scan after the same ones, drawn exactly from each set of parameters."""
    data, known = Regressions.stored(statistics), statistics["known"].values
    # The errors of measurement are much the same in every scan, so a new scan has only its sampling error.
    if data.size_error.any():
        uncapped = data.count / np.maximum(
            1 - data.count / constants.most_modes_by_band(data.count.shape[-1]), 0.01
        )
        data = replace(data, count=uncapped, size_error=0 * data.size_error)
    drawn = likelihood.draw_statistics(data, known, _arrays(draws), step_minutes, np.random.default_rng(seed))
    summaries = _summaries(drawn, statistics, ("chain", "draw"))
    return summaries.assign_coords(chain=draws["chain"], draw=draws["draw"])


def log_likelihood(
    statistics: xr.Dataset, draws: xr.Dataset, step_minutes: float, stretch_drift: float
) -> xr.Dataset:
    """That of each scan's bands, and that of the window's stretch and tendencies, summed over regions."""
    values, lead = _arrays(draws), ("chain", "draw")
    terms = likelihood.log_likelihood(Regressions.stored(statistics), values, step_minutes)
    scans = xr.DataArray(terms, dims=(*lead, *statistics["modes"].dims))
    stretch = list(np.moveaxis(np.nan_to_num(statistics["stretch"].values), -1, 0))
    precision = likelihood.stretch_precision(statistics, stretch_drift)
    rest = likelihood.stretch_log_likelihood(stretch, precision, values).sum(-1)
    rest += sum(
        likelihood.regional_log_likelihoods(Tendencies.stored(statistics), values, step_minutes).values()
    )
    return xr.Dataset(
        {
            "scans": scans.sum([dim for dim in ("region", "scale_km") if dim in scans.dims]),
            "tendencies": (lead, rest.reshape(*rest.shape[:2], -1).sum(-1)),
        },
        {"chain": draws["chain"], "draw": draws["draw"], "time": statistics["time"]},
    )


def _arrays(draws: xr.Dataset) -> dict[str, np.ndarray]:
    order = ("chain", "draw", "region", "scale_km")
    return {name: draws[name].transpose(*order, missing_dims="ignore").values for name in PARAMETERS}


def _summaries(data: Regressions, statistics: xr.Dataset, leading: tuple[str, ...]) -> xr.Dataset:
    persistence, last_growth = [1, 0, 0, 0], data.predicted([1, -1, 0, 0])
    growth = data.residual + data.misfit(persistence)
    previous = sum(part**2 for part in last_growth)
    parts = zip(data.response, data.predicted(persistence), last_growth, strict=True)
    shared = sum((seen - kept) * part for seen, kept, part in parts)
    used = data.count > 0
    dims = statistics["modes"].dims
    places = {
        str(dim): ("band", statistics[dim].values[index])
        for dim, index in zip(dims, np.nonzero(used), strict=True)
    }
    values = {"growth_db": np.sqrt(growth), "growth_correlation": shared / np.sqrt(growth * previous)}
    return xr.Dataset(
        {name: ((*leading, "band"), value[..., used]) for name, value in values.items()},
        {"band": np.arange(used.sum())} | places,
    )
