"""Stand-ins for a weather model, made by spoiling an event's own scans, future ones included."""

from dataclasses import dataclass

import cv2
import numpy as np
import xarray as xr

from bayes_stcar.grids.grid import pixel_km
from bayes_stcar.grids.smoothing import blur
from bayes_stcar.motion.trajectories import pixel_centres, remap
from bayes_stcar.radar import ZR, dbz_to_rate, rate_to_dbz


@dataclass(frozen=True)
class Quality:
    """How the guidance is spoiled. A further shift, a third as large, varies over the map and in time."""

    cell_km: float
    blur_km: float
    shift_km: float
    late_minutes: float
    bias: float
    period_minutes: float


QUALITIES = {
    "good": Quality(2.5, 3, 10, 10, 1.3, 15),
    "middle": Quality(4, 6, 25, 20, 0.6, 15),
    "poor": Quality(7, 10, 40, 40, 2.0, 60),
}
_WANDER, _WANDER_KM, _WANDER_MINUTES = 1 / 3, 150.0, 120.0


def simulated(scans: xr.DataArray, quality: Quality, seed: int) -> xr.Dataset:
    """A run that spans the scans: rain in mm since its start, on a coarser grid."""
    random, km = np.random.default_rng(seed), np.array(pixel_km(scans))
    minutes = (scans["time"].values - scans["time"].values[0]) / np.timedelta64(1, "m")
    shape, turn = scans.shape[1:], random.uniform(0, 2 * np.pi)
    knots = [int(side * size / _WANDER_KM) + 2 for side, size in zip(shape, km, strict=True)]
    wander = [
        [cv2.resize(random.standard_normal(knots), shape[::-1], interpolation=cv2.INTER_CUBIC) for _ in km]
        for _ in range(2)
    ]
    factor = max(round(quality.cell_km / km.mean()), 1)
    rates = []
    for time, scan in zip(minutes, scans.values, strict=True):
        phase = time / _WANDER_MINUTES
        shift = np.tensordot([np.cos(phase), np.sin(phase)], wander, 1) * _WANDER / 2**0.5
        shift += np.array([np.sin(turn), np.cos(turn)])[:, None, None]
        source = pixel_centres(shape) - shift * quality.shift_km / km[:, None, None]
        rate = remap(np.nan_to_num(dbz_to_rate(scan, ZR())), source)
        rates.append(quality.bias * blur(rate, quality.blur_km, tuple(km)))
    rain = scans.copy(data=rates).coarsen(y=factor, x=factor, boundary="trim").mean()

    # Each scan's rate holds for the step around it.
    step = np.median(np.diff(minutes))
    edges = np.r_[minutes, minutes[-1] + step] - step / 2
    total = np.concatenate([np.zeros((1, *rain.shape[1:])), np.cumsum(rain.values * step / 60, 0)])
    ends = np.arange(edges[-1], edges[0] - 1e-6, -quality.period_minutes)[::-1]
    total = xr.DataArray(total, {"edge": edges}, ("edge", "y", "x")).interp(edge=ends.clip(edges[0])).values
    times = scans["time"].values[0] + ((ends + quality.late_minutes) * 60).astype("timedelta64[s]")
    attrs = {"standard_name": "precipitation_amount", "long_name": "total precipitation", "units": "kg m-2"}
    return xr.Dataset(
        {"tp": (("time", "y", "x"), (total - total[0]).astype(np.float32), attrs)},
        {"time": times, "y": rain["y"], "x": rain["x"], "forecast_reference_time": times[0]},
    )


def on_radar(run: xr.Dataset, scans: xr.DataArray) -> np.ndarray:
    """A run as dBZ at the times and pixels of the scans, by plain interpolation."""
    ends = run["time"].values
    rate = run["tp"].diff("time") / (np.diff(ends) / np.timedelta64(1, "h"))[:, None, None]
    rate = rate.assign_coords(time=ends[:-1] + np.diff(ends) / 2)
    for dim in scans.dims:
        rate = rate.interp({dim: scans[dim].values.clip(rate[dim].values.min(), rate[dim].values.max())})
    return np.maximum(rate_to_dbz(np.maximum(rate.values, 0), ZR()), 0)
