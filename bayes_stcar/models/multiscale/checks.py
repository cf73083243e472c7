"""What model checks compare: band statistics, their replicates, and whitened residuals."""

import numpy as np
import xarray as xr

from bayes_stcar.models.multiscale.history import History
from bayes_stcar.models.multiscale.likelihood import (
    BY_SCALE,
    DRIFTS,
    PARAMETERS,
    coefficients,
    degrees_of_freedom,
    log_likelihood,
)
from bayes_stcar.models.multiscale.regions import Regions
from bayes_stcar.models.multiscale.scales import Scales, to_modes, to_pixels
from bayes_stcar.models.multiscale.statistics import Regressions
from bayes_stcar.radar.window import Window


def observed(statistics: xr.Dataset) -> xr.Dataset:
    """For each scan and band with data: the size of the growth, and its correlation with the last."""
    return _summaries(Regressions.stored(statistics), statistics, ())


def replicate(statistics: xr.Dataset, draws: xr.Dataset, step_minutes: float, seed: int) -> xr.Dataset:
    """`observed` for a new scan after the same two, drawn exactly from each set of parameters."""
    random = np.random.default_rng(seed)
    data, values = Regressions.stored(statistics), _arrays(draws)
    memory, momentum, innovation = (values[name][..., None, :] for name in BY_SCALE)
    coefficient_drift, innovation_drift = (values[name][..., None, None] for name in DRIFTS)
    shape, count = memory.shape[:2] + data.count.shape, np.maximum(data.count, 3)

    freedom = degrees_of_freedom(innovation_drift)
    variance = innovation**2 * freedom / np.maximum(random.chisquare(freedom, shape), 1e-12)
    root = np.linalg.cholesky(np.linalg.inv(statistics["products"].values[..., 1:, 1:]))
    errors = (root @ random.standard_normal((*shape, 2, 1)))[..., 0]
    errors *= np.sqrt(variance * (coefficient_drift**2 + 1 / count))[..., None]
    first, second = coefficients(memory, momentum, step_minutes)
    drawn = {
        "first": first + errors[..., 0],
        "second": second + errors[..., 1],
        "residual": variance * random.chisquare(count - 2, shape) / count,
    }
    summaries = _summaries(Regressions(**data.as_dict() | drawn), statistics, ("chain", "draw"))
    return summaries.assign_coords(chain=draws["chain"], draw=draws["draw"])


def scan_log_likelihood(statistics: xr.Dataset, draws: xr.Dataset, step_minutes: float) -> xr.Dataset:
    """The log-likelihood of each scan, summed over bands and regions."""
    terms = log_likelihood(Regressions.stored(statistics), _arrays(draws), step_minutes)
    labelled = xr.DataArray(terms, dims=("chain", "draw", *statistics["modes"].dims))
    total = labelled.sum([dim for dim in ("region", "scale_km") if dim in labelled.dims])
    return xr.Dataset(
        {"scans": total}, {"chain": draws["chain"], "draw": draws["draw"], "time": statistics["time"]}
    )


def residuals(
    history: History, regions: Regions, scales: Scales, typical: xr.Dataset, window: Window
) -> xr.DataArray:
    """Each mode's innovation over its standard deviation, back on the pixels that were fitted."""
    fields, times = [], []
    for transition in history.transitions():
        whitened = np.zeros(regions.grid, np.float32)
        fitted = np.zeros_like(whitened)
        for region in typical["region"].values:
            memory, momentum, innovation = (typical[name].sel(region=region).values for name in BY_SCALE)
            first, second = (
                part[scales.band] for part in coefficients(memory, momentum, window.step_minutes)
            )
            latest, before, earliest = to_modes(regions.cut(transition.fields, region))
            sd = (innovation * np.sqrt(scales.band.size / scales.counts))[scales.band] * scales.relative_sd
            errors = latest - first * before - second * earliest
            regions.add(whitened, region, to_pixels(np.divide(errors, sd, np.zeros_like(sd), where=sd > 0)))
            regions.add(fitted, region, 1.0)
        fields.append(np.where(transition.used & (fitted > 0.999), whitened, np.nan))
        times.append(window.times[transition.index])
    rows, columns = (km * np.arange(size) for km, size in zip(window.pixel_km, regions.grid, strict=True))
    return xr.DataArray(np.stack(fields), {"time": times, "row": rows, "column": columns}, name="residual")


def _arrays(draws: xr.Dataset) -> dict[str, np.ndarray]:
    order = ("chain", "draw", "region", "scale_km")
    return {name: draws[name].transpose(*order, missing_dims="ignore").values for name in PARAMETERS}


def _summaries(data: Regressions, statistics: xr.Dataset, leading: tuple[str, ...]) -> xr.Dataset:
    growth = data.residual + data.misfit(1, 0)
    previous = data.power_first - 2 * data.cross + data.power_second
    shared = (data.first - 1) * (data.power_first - data.cross) + data.second * (
        data.cross - data.power_second
    )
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
