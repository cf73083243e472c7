"""Each member's course through time at many places, from one pass over the ensemble."""

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
import xarray as xr
from scipy import sparse

from bayes_stcar.products.places.reader import read_places
from bayes_stcar.products.places.weights import Weights, place_weights
from bayes_stcar.products.series import cell_method
from bayes_stcar.products.strips import as_members, row_strips

_SERIES_DIMS = ("member", "time", "place")


def place_series(
    ensemble: xr.Dataset | xr.DataArray, places: Any, *, statistic: Literal["mean", "max"] = "mean"
) -> xr.DataArray:
    """Each member's mean or maximum over the known part of each place, as `(member, time, place)`.

    The mean is Σ w v / Σ w over the pixels whose value v is known. The weight w is the ground that a
    polygon covers in the pixel, or a line's length in it. A point takes the pixel that holds it.
    A mean of dBZ is not a mean of rain: for a catchment, pass `rain_rate` or `accumulation`.

    The coordinate `known_share` says how much of the place each value covers; what is off the grid
    is unknown. For a nowcast with `from_outside`, `outside_share` says how much of it was advected
    from outside radar coverage. A place wholly off the grid is NaN, and is named in a warning.

    Args:
        ensemble: A nowcast, scans, or an ensemble from `rain_rate` or `accumulation`.
        places: Anything that `read_places` takes.
        statistic: How pixels are combined. The maximum is over every pixel that the place reaches into.

    Example:
        `exceedance_probability(place_series(accumulation(nowcast), "catchments.geojson"), 10)`
    """
    cell_method(statistic)
    members = as_members(ensemble)
    weights = place_weights(members, read_places(places))
    return with_outside_share(weighted_series(members, weights, statistic), ensemble, weights)


def weighted_series(members: xr.DataArray, weights: Weights, statistic: str = "mean") -> xr.DataArray:
    """The series of places whose weights are known."""
    method = cell_method(statistic)
    shape = (*members.shape[:2], len(weights.names))
    known, result = np.zeros(shape), np.full(shape, 0.0 if statistic == "mean" else np.nan)
    for box, shares in _strips(members, weights):
        present = np.flatnonzero(np.diff(shares.indptr))
        gaps, covered = np.empty(0, bool), np.empty(0)
        for step in range(shape[1]):
            for member, field in enumerate(members.variable[(slice(None), step, *box)].values):
                # Sums in double precision keep an even field from passing its own value by rounding.
                values = field.astype(float, order="C").ravel()
                missing = np.isnan(values)
                if not np.array_equal(missing, gaps):  # Members mostly share their gaps.
                    gaps, covered = missing, shares @ (~missing).astype(float)
                known[member, step] += covered
                if statistic == "mean":
                    values[missing] = 0
                    result[member, step] += shares @ values
                else:
                    highest = np.fmax.reduceat(values[shares.indices], shares.indptr[present])
                    result[member, step, present] = np.fmax(result[member, step, present], highest)
    if statistic == "mean":
        result /= np.where(known > 0, known, np.nan)
    coords = {
        name: coord
        for name, coord in members.coords.items()
        if name != "crs" and not {"y", "x"} & set(coord.dims)
    }
    coords |= {
        "place": np.array(weights.names, dtype=object),
        "known_share": (
            _SERIES_DIMS,
            known.astype(np.float32),
            {"long_name": "share of the place that is known", "units": "1"},
        ),
    }
    attrs = {key: value for key, value in members.attrs.items() if key != "grid_mapping"}
    return xr.DataArray(
        result.astype(np.float32), coords, _SERIES_DIMS, members.name, attrs | {"cell_methods": method}
    )


def with_outside_share(
    series: xr.DataArray, nowcast: xr.Dataset | xr.DataArray, weights: Weights
) -> xr.DataArray:
    """Add `outside_share`, if the nowcast has `from_outside`. A time between steps takes the later step's."""
    if not isinstance(nowcast, xr.Dataset) or "from_outside" not in nowcast:
        return series
    outside = weighted_series(
        as_members(nowcast["from_outside"].drop_vars("member", errors="ignore")), weights
    )
    share = (outside * outside["known_share"])[0].reset_coords(drop=True).sortby("time")
    share = share.reindex(time=series["time"].values, method="bfill")
    attrs = {"long_name": "share of the place that is advected from outside radar coverage", "units": "1"}
    return series.assign_coords(outside_share=(("time", "place"), share.values, attrs))


def _strips(
    members: xr.DataArray, weights: Weights
) -> Iterator[tuple[tuple[slice, slice], sparse.csr_array]]:
    """For each strip with places: the box to read, and the weights of its pixels."""
    width = members.sizes["x"]
    for rows in row_strips(members):
        strip = weights.shares[:, rows.start * width : rows.stop * width].tocoo()
        if strip.nnz:
            row, column = np.divmod(strip.col, width)
            top, bottom, left, right = map(int, (row.min(), row.max() + 1, column.min(), column.max() + 1))
            pixels = (row - top) * (right - left) + column - left
            shape = (len(weights.names), (bottom - top) * (right - left))
            box = slice(rows.start + top, rows.start + bottom), slice(left, right)
            yield box, sparse.csr_array((strip.data, (strip.row, pixels)), shape=shape)
