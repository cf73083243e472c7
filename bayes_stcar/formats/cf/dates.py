"""Decoding the variables of a CF file that hold dates or durations."""

import re
import warnings

import numpy as np
import pandas as pd
import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.formats import timeline
from bayes_stcar.formats.cf.variables import Variable
from bayes_stcar.formats.periods import duration_minutes
from bayes_stcar.formats.scan_header import plain
from bayes_stcar.formats.stack import MINUTE

TIME_NAMES = ("valid_time", "time", "t", "times", "datetime", "timestamp", "date", "end_time", "time_end")


def holds_times(variable: Variable) -> bool:
    if variable.dtype.kind in "OSU":
        return variable.name.lower() in TIME_NAMES or variable.text("standard_name") == "time"
    return variable.dtype.kind == "M" or bool(re.search(" since |^day as ", variable.text("units").lower()))


def time_dims(variable: Variable) -> tuple[str, ...]:
    """The dimensions, without the one along which characters spell a string."""
    return variable.dims[:-1] if variable.dtype == "S1" else variable.dims


def decode(variable: Variable, parent: Variable) -> np.ndarray:
    """A variable as `datetime64[ns]`. Bounds take the units of their `parent`."""
    values = variable.values()
    if values.dtype.kind in "iuf" and parent.text("units").startswith("day as "):  # ICON's 20240601.5
        days = pd.to_datetime(values.ravel().astype(int).astype(str), format="%Y%m%d")
        values = (days + pd.to_timedelta(values.ravel() % 1, "D")).round("s").to_numpy().reshape(values.shape)
    elif values.dtype.kind in "iuf":
        if np.isin(values, variable.numbers("_fillvalue", "missing_value")).any():
            raise InputError(f"some of the times in {variable.name!r} were never written")
        units = variable.text("units") or parent.text("units")
        attrs = {"units": re.sub("^.* since ", lambda head: head[0].lower(), units, flags=re.IGNORECASE)}
        attrs["calendar"] = (variable.text("calendar") or parent.text("calendar") or "standard").lower()
        # Float days since a distant date lose microseconds, and float32 would lose minutes in the sums.
        numbers = values.astype(np.float64 if values.dtype.kind == "f" else np.int64).ravel()
        try:
            with warnings.catch_warnings(action="ignore"):
                decoded = xr.coders.CFDatetimeCoder().decode(xr.Variable("time", numbers, attrs)).values
        except (ValueError, OverflowError) as error:
            raise InputError(f"the times in {variable.name!r}, in {units!r}, are not understood") from error
        values = decoded.reshape(values.shape)
    elif values.dtype == "S1" and values.ndim:
        values = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0]
    if values.dtype.kind != "M":
        values = np.array([timeline.to_time(plain(text)) for text in values.flat]).reshape(values.shape)
    if np.isnat(values).any():
        raise InputError(f"some of the times in {variable.name!r} are missing")
    return pd.DatetimeIndex(values.ravel()).round("ms").as_unit("ns").to_numpy().reshape(values.shape)


def decode_minutes(variable: Variable, unit: str = "") -> np.ndarray | None:
    """A variable of durations in minutes, or None if it holds something else."""
    if variable.dtype.kind == "m":
        return variable.values().ravel() / MINUTE
    each = duration_minutes(f"1 {variable.text('units') or unit}")
    return variable.values().ravel() * each if each and variable.dtype.kind in "iuf" else None
