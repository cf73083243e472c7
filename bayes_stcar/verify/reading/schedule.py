"""The times at which forecasts are compared, and at which their scans are due."""

import functools
from collections.abc import Sequence

import numpy as np
import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.verify.reading.contents import name_of
from bayes_stcar.verify.reading.observed_scans import lead_minutes


def common_times(forecasts: Sequence[xr.Dataset]) -> np.ndarray:
    """The valid times that all the forecasts have."""
    times = functools.reduce(np.intersect1d, (forecast["time"].values for forecast in forecasts))
    if not times.size:
        raise InputError(f"it shares no lead time with {name_of(forecasts[-1])}", file=name_of(forecasts[0]))
    return times


def radar_step(forecast: xr.Dataset) -> float | None:
    """The minutes between the scans that a forecast was made from, if it says. Its own step may be finer."""
    return forecast.attrs.get("radar_step_minutes", forecast.attrs.get("step_minutes"))


def is_due(forecast: xr.Dataset, step_minutes: float | None = None) -> np.ndarray:
    """Which valid times are whole radar steps ahead. All are, if the step or the issue time is not known."""
    steps = lead_minutes(forecast) / (step_minutes or radar_step(forecast) or np.nan)
    return ~(np.abs(steps - np.round(steps)) > 0.01)
