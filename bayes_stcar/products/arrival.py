"""When rain reaches a place."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.products.labels import describe
from bayes_stcar.products.statistics import check_thresholds
from bayes_stcar.products.strips import as_members, read, row_strips

NEVER = "inf: not within the forecast. NaN: unknown"


def arrival_time(ensemble: xr.Dataset | xr.DataArray, threshold: float) -> xr.DataArray:
    """Each member's minutes from the issue time to the first valid time at which it is above a threshold.

    The result is `inf` where the member stays at or below the threshold to the end of the forecast, and
    NaN where it is missing before it passes. Where it is raining already, it is the first lead time.

    Args:
        ensemble: A nowcast, an ensemble from `rain_rate` or `accumulation`, or a series of either.
            Scans have no issue time, and count from the first of them.
        threshold: In the ensemble's units.

    Returns:
        An array with the dimensions of the ensemble, but for `time`.

    Example:
        `arrival_time(point_series(rain_rate(nowcast), x, y), 1)` is when each member passes 1 mm/h.
    """
    if np.ndim(threshold):
        raise InputError(f"arrival_time takes one threshold, not {threshold}")
    levels = check_thresholds(threshold)
    if isinstance(ensemble, xr.Dataset) or {"y", "x"} <= set(ensemble.dims):
        members = as_members(ensemble)
        leads = lead_minutes(members)
        minutes = np.empty((members.shape[0], *members.shape[2:]), np.float32)
        for rows in row_strips(members):
            arrivals = Arrivals(levels, minutes[:, rows].shape)
            for step, lead in enumerate(leads):
                arrivals.add(lead, read(members, step, rows))
            minutes[:, rows] = arrivals.minutes[0]
    elif {"member", "time"} <= set(ensemble.dims) and ensemble.size:
        members = ensemble.transpose("member", "time", ...)
        minutes = series_arrivals(members, levels).minutes[0]
    else:
        raise InputError(f"an arrival time needs members at one or more times, not {dict(ensemble.sizes)}")
    coords = {name: coord for name, coord in members.coords.items() if "time" not in coord.dims}
    result = xr.DataArray(minutes, coords, [dim for dim in members.dims if dim != "time"])
    passing = f"{str(members.name).replace('_', ' ')} is above {levels[0]:g} {members.attrs.get('units', '')}"
    result = describe(result, members, "arrival_time", f"lead time until {passing}".strip(), "min")
    return result.assign_attrs(comment=NEVER)


def lead_minutes(members: xr.DataArray) -> np.ndarray:
    """The minutes from the issue time to each valid time, which must increase."""
    times = members["time"].values
    if times.dtype.kind != "M" or (np.diff(times) <= np.timedelta64(0, "s")).any():
        raise InputError("an arrival time needs valid times that increase")
    issued = members.coords.get("forecast_reference_time")
    return (times - (times[0] if issued is None else issued.values)) / np.timedelta64(1, "m")


class Arrivals:
    """The arrival at several thresholds, as one valid time after another is added.

    Members that go missing count for as long as they were known (the Kaplan-Meier estimate). Leaving
    them out altogether would keep only those that had arrived, and make arrival look certain.

    Attributes:
        minutes: `(threshold, member, ...)`, as `arrival_time` gives them.
        probability: `(threshold, ...)`: the chance of arrival by the latest time that was added.
        quantiles: `(threshold, level, ...)`: the first lead time at which that chance reached each level.
    """

    def __init__(
        self, thresholds: Sequence[float] | np.ndarray, shape: tuple[int, ...], levels: Sequence[float] = ()
    ) -> None:
        self._thresholds = np.asarray(thresholds, np.float32).reshape(-1, *[1] * len(shape))
        # A level of 0 is the earliest member. The allowance is for rounding in the product of shares.
        self._levels = np.maximum(np.reshape(levels, (-1, *[1] * len(shape[1:]))) - 1e-9, 1e-9)
        self._not_yet = np.ones((len(thresholds), *shape[1:]))
        self.minutes = np.full((len(thresholds), *shape), np.inf, np.float32)
        self.quantiles = np.full((len(thresholds), len(levels), *shape[1:]), np.inf, np.float32)

    @property
    def probability(self) -> np.ndarray:
        return (1 - self._not_yet).astype(np.float32)

    def add(self, lead: float, values: np.ndarray) -> None:
        """Take the members `(member, ...)` at the next lead time."""
        waiting, missing = np.isinf(self.minutes), np.isnan(values)
        arriving = waiting & (values > self._thresholds)
        self.minutes[arriving], self.minutes[waiting & missing] = lead, np.nan
        known = (waiting & ~missing).sum(axis=1)
        staying = 1 - arriving.sum(axis=1) / np.where(known > 0, known, np.nan)
        self._not_yet = np.where(self._not_yet == 0, 0, self._not_yet * staying)
        chance, open_ = (1 - self._not_yet)[:, None], np.isinf(self.quantiles)
        self.quantiles[open_ & (chance >= self._levels)] = lead
        self.quantiles[open_ & np.isnan(chance)] = np.nan


def series_arrivals(
    series: xr.DataArray, thresholds: Sequence[float] | np.ndarray, levels: Sequence[float] = ()
) -> Arrivals:
    """The arrivals of a series `(member, time, ...)`, at its end."""
    values = np.asarray(series.transpose("time", "member", ...).values, np.float32)
    arrivals = Arrivals(thresholds, values.shape[1:], levels)
    for lead, members in zip(lead_minutes(series), values, strict=True):
        arrivals.add(lead, members)
    return arrivals
