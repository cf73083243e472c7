"""Members as rain: rates and totals, computed as they are read."""

from typing import Any

import numpy as np
import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.products.labels import describe
from bayes_stcar.products.strips import as_members, derive
from bayes_stcar.radar.units import MARSHALL_PALMER, ZR, dbz_to_rate


def rain_rate(nowcast: xr.Dataset | xr.DataArray, *, zr: ZR = MARSHALL_PALMER) -> xr.DataArray:
    """Each member's rain rate R in mm/h, from Z = a R^b. Dry is 0 and missing stays NaN.

    The values are computed as they are read, so the result takes no memory until it is loaded.
    """
    members = as_members(nowcast)
    if (units := str(members.attrs.get("units", "dBZ"))).lower() != "dbz":
        raise InputError(f"rain is computed from reflectivity in dBZ, but {members.name} is in {units}")
    rate = derive(members, lambda key: dbz_to_rate(members.variable[key].values, zr))
    rate = describe(rate, members, "rain_rate", "rain rate", "mm h-1")
    return rate.assign_attrs(standard_name="rainfall_rate", zr_a=zr.a, zr_b=zr.b)


def accumulation(nowcast: xr.Dataset | xr.DataArray, *, zr: ZR = MARSHALL_PALMER) -> xr.DataArray:
    """Each member's rain in mm, summed from the issue time to each valid time.

    A field's rate holds for the step that ends at its valid time. A sum is NaN from its first
    missing step on. If early times were cut off, the sum starts one step before the first that
    is left; the attribute `accumulated_since` has the start. Like `rain_rate`, it is lazy.
    """
    rate = rain_rate(nowcast, zr=zr)
    start = _start_of_first_step(rate)
    hours = (np.diff(rate["time"].values, prepend=start) / np.timedelta64(1, "h")).astype(np.float32)
    if (hours <= 0).any():
        raise InputError("an accumulation needs valid times that increase")
    latest: tuple[Any, int, Any] = (None, -1, 0.0)

    def total(key: tuple[slice, int, slice, slice]) -> np.ndarray:
        # Readers go forward in time over one strip, so the last sum saves reading earlier steps again.
        nonlocal latest
        member, step, y, x = key
        where, done, depth = latest
        if where != (member, y, x) or done > step:
            done, depth = -1, 0.0
        for later in range(done + 1, step + 1):
            depth = depth + hours[later] * rate.variable[member, later, y, x].values
        latest = ((member, y, x), step, depth)
        return depth

    return describe(derive(rate, total), rate, "accumulation", "accumulated rain", "mm").assign_attrs(
        standard_name="thickness_of_rainfall_amount",
        accumulated_since=np.datetime_as_string(start, "s"),
        zr_a=zr.a,
        zr_b=zr.b,
    )


def _start_of_first_step(members: xr.DataArray) -> np.datetime64:
    times = members["time"].values
    starts = [times[0] - (times[1] - times[0])] if times.size > 1 else []
    if "forecast_reference_time" in members.coords:
        starts.append(members["forecast_reference_time"].values[()])
    if not starts:
        raise InputError("an accumulation needs two times, or the coordinate forecast_reference_time")
    return max(starts)
