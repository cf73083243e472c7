"""The arrival of rain as variables of a products file."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bayes_stcar.products.arrival import NEVER, Arrivals, lead_minutes
from bayes_stcar.products.labels import describe


def arrival_coordinates(
    members: xr.DataArray, thresholds: Sequence[float], levels: Sequence[float]
) -> dict[str, xr.Variable]:
    """The dimensions that the maps of arrival add."""
    return {
        name: xr.Variable(name, list(values), {"long_name": name.replace("_", " "), "units": units})
        for name, values, units in (
            ("arrival_threshold", thresholds, members.attrs.get("units", "")),
            ("arrival_quantile", levels, "1"),
        )
    }


class ArrivalMaps:
    """The arrival over a strip of members `(member, time, y, x)`, whose times are added in order."""

    def __init__(self, members: xr.DataArray, thresholds: Sequence[float], levels: Sequence[float]) -> None:
        self._members, self._leads = members, lead_minutes(members)
        self._arrivals = Arrivals(thresholds, (members.shape[0], *members.shape[2:]), levels)
        self._event = f"{str(members.name).replace('_', ' ')} has been above the threshold"

    def chance_after(self, step: int, values: np.ndarray) -> xr.DataArray:
        """Take the members at the next step, and give the chance of arrival by then."""
        self._arrivals.add(self._leads[step], values)
        chance = self._arrivals.probability[:, None]
        return self._map(chance, "time", "arrival_probability", f"probability that {self._event}", "1")

    def times(self, *, each_member: bool) -> list[xr.DataArray]:
        """The quantiles of the arrival time and, if asked, each member's."""
        words, arrivals = f"lead time until {self._event}", self._arrivals
        maps = [
            self._map(arrivals.quantiles, "arrival_quantile", "arrival_time_quantile", f"quantile of {words}")
        ]
        if each_member:
            maps.append(self._map(arrivals.minutes, "member", "arrival_time", words))
        return [one.assign_attrs(comment=NEVER) for one in maps]

    def _map(self, values: np.ndarray, dim: str, name: str, words: str, units: str = "min") -> xr.DataArray:
        result = xr.DataArray(values, dims=("arrival_threshold", dim, "y", "x"))
        return describe(result, self._members, name, words, units)
