"""Members as rain: rates and totals, computed as they are read."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from bayes_stcar.ensemble.moving_fields import MINUTE, MovingFields, Region, duration
from bayes_stcar.errors import InputError
from bayes_stcar.formats.units import MARSHALL_PALMER, ZR, dbz_to_rate
from bayes_stcar.motion.labelled import pixels_per_minute
from bayes_stcar.products.labels import describe
from bayes_stcar.products.running_total import RunningTotal
from bayes_stcar.products.strips import DIMS, as_members, derive
from bayes_stcar.runtime.lead_time import check_minutes

_WINDOW_ATTRS = {"long_name": "length of the window that ends at the valid time", "units": "min"}


def rain_rate(nowcast: xr.Dataset | xr.DataArray, *, zr: ZR = MARSHALL_PALMER) -> xr.DataArray:
    """Each member's rain rate R in mm/h, from Z = a R^b. Dry is 0 and missing stays NaN.

    The values are computed as they are read, so the result takes no memory until it is loaded.
    """
    members = _in_dbz(nowcast)
    rate = derive(members, lambda key: dbz_to_rate(members.variable[key].values, zr))
    rate = describe(rate, members, "rain_rate", "rain rate", "mm h-1")
    return rate.assign_attrs(standard_name="rainfall_rate", zr_a=zr.a, zr_b=zr.b)


def accumulation(
    nowcast: xr.Dataset | xr.DataArray,
    *,
    zr: ZR = MARSHALL_PALMER,
    window_minutes: float | None = None,
    output_minutes: float | None = None,
) -> xr.DataArray:
    """Each member's rain in mm, summed from the issue time to each valid time. Like `rain_rate`, it is lazy.

    The rain follows the nowcast's motion from one field to the next, starting at the latest scan, so a
    fast cell leaves a swath. A bare array or a nowcast of format 1 has no motion: there, a field's rate
    holds for the step that ends at its valid time. Either way a sum is NaN if one of its steps ends in
    a missing value. If early times were cut off, the sum starts one step before the first that is left;
    the attribute `accumulated_since` has the start.

    Args:
        nowcast: A nowcast, or members or scans in dBZ.
        zr: The relation that turns reflectivity into rain.
        window_minutes: Sum only this long before each valid time. Times with no whole window are left out.
        output_minutes: Give totals at this step, and not at the nowcast's. It needs the motion.
    """
    fields = MovingFields.of(nowcast, _in_dbz(nowcast))
    times = fields.edges[1:] if output_minutes is None else fields.times_every(output_minutes)
    return _totals(fields, zr, times, window_minutes)


def accumulate_scans(
    scans: xr.DataArray,
    motion: xr.Dataset | None,
    *,
    zr: ZR = MARSHALL_PALMER,
    window_minutes: float | None = None,
    times: np.ndarray | None = None,
) -> xr.DataArray:
    """Observed rain in mm since the first scan, summed just as `accumulation` sums a member.

    Args:
        scans: `(time, y, x)` in dBZ, from the issue time on. Give a scan that never came as NaN to make
            the totals NaN, or leave it out to have the motion bridge the gap.
        motion: `u` and `v` in m/s, such as a nowcast on the same grid. With None, or a nowcast that has
            none, each scan's rate holds for the step that it ends.
        zr: As in `accumulation`, like `window_minutes`.
        times: When the totals end, after the first scan and up to the last. By default, at each later scan.

    Returns:
        A lazy ensemble of one member.
    """
    members = _in_dbz(scans)
    if members.sizes["time"] < 2 or members.sizes["member"] != 1:
        raise InputError("an accumulation of scans needs two or more times, and no members")
    moving = motion is not None and {"u", "v"} <= set(motion.data_vars)
    velocity = pixels_per_minute(motion, members) if motion is not None and moving else None
    fields = MovingFields(members[:, 1:], members["time"].values[0], members.variable[0, 0], velocity)
    ends = fields.edges[1:] if times is None else np.asarray(times, "datetime64[ns]")
    if not ends.size or ends.min() <= fields.start or ends.max() > fields.edges[-1]:
        raise InputError("totals must end after the first scan, and no later than the last")
    return _totals(fields, zr, ends, window_minutes)


def at_output_step(nowcast: xr.Dataset | xr.DataArray, output_minutes: float) -> xr.DataArray:
    """The members in dBZ at another time step, with the rain moved along the motion. It is lazy."""
    fields = MovingFields.of(nowcast, _in_dbz(nowcast))
    times = fields.times_every(output_minutes)
    members = _lazy(fields, times, lambda member, step, region: fields.at(times[step], member, region))
    return members.rename(fields.members.name).assign_attrs(fields.members.attrs)


def whole_windows(start: np.datetime64, times: np.ndarray, window_minutes: float) -> np.ndarray:
    """Those times that have a whole window between `start` and them."""
    ends = times[times - duration(check_minutes("`window_minutes`", window_minutes)) >= start]
    if not ends.size:
        raise InputError(
            f"a window of {window_minutes:g} minutes is longer than the forecast, "
            f"which ends after {(times[-1] - start) / MINUTE:g} minutes"
        )
    return ends


def _totals(fields: MovingFields, zr: ZR, times: np.ndarray, window_minutes: float | None) -> xr.DataArray:
    if window_minutes is not None:
        times = whole_windows(fields.start, times, window_minutes)
    # Readers go forward in time over one strip, so the last sums save reading earlier steps again.
    kept: dict[str, Any] = {}

    def total(member: slice, step: int, region: Region) -> np.ndarray:
        reader = (threading.get_ident(), member, region)
        # They are taken out while in use, so that no two threads share them and an error leaves none behind.
        earlier, sums = kept.pop("sums", (None, None))
        if earlier != reader:
            del sums
            sums = [RunningTotal(fields, zr, member, region) for _ in range(2 if window_minutes else 1)]
        depth, lacking = sums[0].until(times[step])
        first_step = 0
        if window_minutes and (opening := times[step] - duration(window_minutes)) > fields.start:
            depth = np.maximum(depth - sums[1].until(opening)[0], 0)
            first_step = int(np.searchsorted(fields.edges[1:], opening, side="right"))
        kept["sums"] = reader, sums
        return np.where(lacking < first_step, depth, np.float32("nan"))

    result = describe(_lazy(fields, times, total), fields.members, "accumulation", "accumulated rain", "mm")
    result = result.assign_attrs(standard_name="thickness_of_rainfall_amount", zr_a=zr.a, zr_b=zr.b)
    if window_minutes is None:
        return result.assign_attrs(accumulated_since=np.datetime_as_string(fields.start, "s"))
    result = result.assign_coords(window_minutes=((), float(window_minutes), _WINDOW_ATTRS))
    return result.assign_attrs(long_name=f"rain in {window_minutes:g} minutes")


def _in_dbz(nowcast: xr.Dataset | xr.DataArray) -> xr.DataArray:
    members = as_members(nowcast)
    if (units := str(members.attrs.get("units", "dBZ"))).lower() != "dbz":
        raise InputError(f"rain is computed from reflectivity in dBZ, but {members.name} is in {units}")
    return members


def _lazy(
    fields: MovingFields, times: np.ndarray, compute: Callable[[slice, int, Region], np.ndarray]
) -> xr.DataArray:
    """An ensemble at these times, whose values `compute` gives for the region that is read."""
    members = fields.members
    count, _, *sizes = members.shape
    if not np.array_equal(times, members["time"].values):
        coords = {name: coord.variable for name, coord in members.coords.items() if "time" not in coord.dims}
        coords["time"] = xr.Variable("time", times, members["time"].attrs)
        members = xr.DataArray(np.broadcast_to(np.float32(0), (count, len(times), *sizes)), coords, DIMS)

    def read(key: tuple[slice, int, slice, slice]) -> np.ndarray:
        member, step, y, x = key
        rows, columns = range(sizes[0])[y], range(sizes[1])[x]
        if not (chosen := range(count)[member]) or not rows or not columns:
            return np.empty((len(chosen), len(rows), len(columns)), np.float32)
        region = fields.region(*(slice(min(part), max(part) + 1) for part in (rows, columns)))
        return compute(member, step, region)[:, :: rows.step, :: columns.step]

    return derive(members, read)
