"""The scans that led up to a forecast."""

from typing import Any

import numpy as np
import xarray as xr

from bayes_stcar.ensemble.layout import PAST_SCANS
from bayes_stcar.plot.mapping.layers import Quantity
from bayes_stcar.products.places.ensemble import weighted_series
from bayes_stcar.products.places.weights import Weights
from bayes_stcar.products.strips import as_members, derive
from bayes_stcar.radar import catalogue
from bayes_stcar.verify.reading.observed_scans import open_observed

type Forecast = xr.Dataset | xr.DataArray

_CLOCK_SLACK = np.timedelta64(30, "s")


def issue_time(forecast: Forecast) -> np.datetime64 | None:
    issued = forecast.coords.get("forecast_reference_time")
    return None if issued is None else issued.values[()]


def scans_around(forecast: Forecast, observed: Any, **options: Any) -> xr.DataArray:
    """The latest scans up to the issue time, and any at valid times, on the forecast's pixels.

    Args:
        observed: Anything that `open_radar` takes.
        options: Passed to `open_radar`.
    """
    found, issued, times = catalogue(observed), issue_time(forecast), forecast["time"].values
    if issued is not None:
        past = np.unique(found.times[found.times <= issued + _CLOCK_SLACK])[-PAST_SCANS:]
        # Scans of another day are not this forecast's past.
        past = past[past >= issued - np.timedelta64(2, "h")]
        times = np.r_[np.minimum(past, issued).astype(times.dtype), times]
    coords = {name: coord for name, coord in forecast.coords.items() if set(coord.dims) <= {"y", "x"}}
    return open_observed(xr.Dataset(coords=coords | {"time": times}), found, **options)


def past_and_truth(forecast: Forecast, observed: Any) -> tuple[xr.DataArray | None, xr.DataArray | None]:
    """Scans `(time, y, x)` up to the issue time, the nowcast's own if it has them, and those after it."""
    past = truth = None
    if observed is not None:
        scans = scans_around(forecast, observed)
        is_later = np.isin(scans["time"].values, forecast["time"].values)
        past, truth = (scans[some] if some.any() else None for some in (~is_later, is_later))
    if isinstance(forecast, xr.Dataset) and "past_reflectivity" in forecast:
        stored = forecast["past_reflectivity"].drop_vars("time", errors="ignore")
        past = stored.rename(past_time="time").transpose("time", "y", "x")
    return past, truth


def scan_series(scans: xr.DataArray, quantity: Quantity, weights: Weights) -> xr.DataArray:
    """The mean of scans over each place, in dBZ or mm/h, as `(member, time, place)` with one member."""
    members = as_members(scans)
    return weighted_series(
        derive(members, lambda key: quantity.of_scan(members.variable[key].values)), weights
    )
