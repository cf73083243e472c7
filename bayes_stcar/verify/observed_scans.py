"""Putting observed scans on a nowcast's grid and valid times."""

from typing import Any

import numpy as np
import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.radar import catalogue, open_radar
from bayes_stcar.radar.grid import grid_of
from bayes_stcar.radar.timeline import group_repeats, show


def lead_minutes(forecast: xr.DataArray | xr.Dataset) -> np.ndarray:
    """Minutes from the issue time to each valid time. NaN if the issue time is not recorded."""
    if "forecast_reference_time" not in forecast.coords:
        return np.full(forecast["time"].shape, np.nan)
    return (forecast["time"].values - forecast["forecast_reference_time"].values) / np.timedelta64(1, "m")


def open_observed(forecast: xr.DataArray | xr.Dataset, source: Any, **options: Any) -> xr.DataArray:
    """The scans at those valid times that were observed, on the forecast's pixels and with its labels.

    The source may cover more ground and more time than the forecast; only the span of the valid
    times is read. A scan may be off by a fifth of the step, and by a minute at most.

    Args:
        options: Passed to `open_radar`.
    """
    found, valid = catalogue(source), np.atleast_1d(forecast["time"].values)
    tolerance = min([np.timedelta64(60, "s"), *(np.abs(np.diff(valid)).astype("timedelta64[ms]") // 5)])
    useful = found.times[np.abs(found.times[:, None] - valid).min(axis=1) <= tolerance]
    if useful.size:
        span = found.times[(found.times >= useful[0]) & (found.times <= useful[-1])]
        options |= {"at": useful[-1], "last": len(group_repeats(span))}
    elif len(found):
        raise InputError(
            f"{found.name}: no observed scan is at a valid time: the nowcast runs from {show(valid.min())} "
            f"to {show(valid.max())}, the scans from {show(found.times[0])} to {show(found.times[-1])}"
        )
    scans = open_radar(found, **options)
    seen = scans["time"].values
    nearest = np.abs(valid[:, None] - seen).argmin(axis=1)
    observed = np.abs(valid - seen[nearest]) <= tolerance
    matched = scans.isel({"time": nearest[observed], **_same_pixels(forecast, scans, found.name)})
    return matched.assign_coords(time=valid[observed], y=forecast["y"].variable, x=forecast["x"].variable)


def _same_pixels(
    forecast: xr.DataArray | xr.Dataset, scans: xr.DataArray, name: str
) -> dict[str, np.ndarray]:
    ours, theirs = grid_of(forecast), grid_of(scans)
    pixels = {}
    for axis in ("y", "x"):
        wanted, offered = (getattr(grid, axis) * grid.scale for grid in (ours, theirs))
        index = np.rint(np.interp(wanted, np.sort(offered), np.argsort(offered))).astype(int)
        apart = np.abs(offered[index] - wanted).max() / abs(offered[1] - offered[0])
        # Every third fine pixel shares its centre with a coarse one, but is not its mean.
        if apart > 0.1 or (np.abs(np.diff(index)) != 1).any():
            raise InputError(
                f"{name}: the scans are not on the nowcast's grid: they have {theirs.describe()}, and the "
                f"nowcast {ours.describe()}; give the --bbox and --coarsen that it was made with"
            )
        pixels[axis] = index
    if not ours.same_projection(theirs):
        raise InputError(f"{name}: the scans and the nowcast have different map projections")
    return pixels
