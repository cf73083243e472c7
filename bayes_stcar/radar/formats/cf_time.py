"""The times of a CF field, and the period of an accumulation."""

import re
import warnings

import numpy as np
import pandas as pd
import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.radar import timeline
from bayes_stcar.radar.formats.variables import Group, Variable
from bayes_stcar.radar.product import Hints, plain
from bayes_stcar.radar.units import parse_minutes

_MAX_SCANS = 2_000_000
_NAMES = ("valid_time", "time", "t", "times", "datetime", "timestamp", "date", "end_time", "time_end")
_NOT_VALID_TIME = re.compile(r"start|begin|reference|bo?u?nds|creat|origin|radar_")
_ATTRIBUTES = ("valid_time", "nominal_time", "nominal_product_time", "time", "datetime", "time_coverage_end")
_PERIODS = ("accumulation_period", "accumulation_interval", "accumulation_time", "accutime", "period")
_MINUTE = np.timedelta64(1, "m")


def _holds_times(variable: Variable) -> bool:
    if variable.dtype.kind in "OSU":
        return variable.name.lower() in _NAMES or variable.text("standard_name") == "time"
    return variable.dtype.kind == "M" or " since " in variable.text("units").lower()


def _dims(variable: Variable) -> tuple[str, ...]:
    """The dimensions, without the one along which characters spell a string."""
    return variable.dims[:-1] if variable.dtype == "S1" else variable.dims


def find(group: Group, field: Variable) -> Variable | None:
    """The variable that holds the field's valid times."""

    def along_field(variable: Variable) -> bool:
        return any(
            dim in field.dims and size > 1 for dim, size in zip(variable.dims, variable.shape, strict=True)
        )

    def rank(variable: Variable) -> tuple[bool, bool, int, bool]:
        name = variable.name.lower()
        return (
            not along_field(variable),
            bool(_NOT_VALID_TIME.search(f"{name} {variable.text('standard_name')}")),
            _NAMES.index(name) if name in _NAMES else len(_NAMES),
            variable.text("standard_name") != "time",
        )

    candidates = [
        variable
        for variable in group.variables.values()
        if _holds_times(variable)
        and len(_dims(variable)) <= 1
        and (not _dims(variable) or variable.dims[0] in field.dims or variable.shape[0] == 1)
    ]
    return min(candidates, key=rank, default=None)


def dimension(field: Variable, time: Variable | None) -> str | None:
    """The field's dimension of time, if it has one."""
    if time is not None and _dims(time) and time.dims[0] in field.dims:
        return time.dims[0]
    return next((dim for dim in field.dims if dim.lower() in _NAMES), None)


def times(group: Group, time: Variable | None, count: int, name: str, hints: Hints) -> np.ndarray:
    """The time of each of `count` scans: from a variable, an attribute, the file's name or the user."""
    if not 0 < count <= _MAX_SCANS:
        raise InputError(
            f"its {count:,} scans are past the size limit of {_MAX_SCANS:,}" if count else "it has no scans"
        )
    if time is not None and len(found := decode(time, time).ravel()) == count:
        return found
    if count == 1:
        for attribute in _ATTRIBUTES:
            if isinstance(text := group.attrs.get(attribute), str):
                return np.array([timeline.to_time(text)])
    return hints.times(count, name)


def decode(variable: Variable, parent: Variable) -> np.ndarray:
    """A variable as `datetime64[ns]`. Bounds take the units of their `parent`."""
    values = variable.values()
    if values.dtype.kind in "iuf":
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
        texts = (
            re.sub(r"(?<=\d)_(?=\d\d:)", "T", v) if isinstance(v, str) else v for v in map(plain, values.flat)
        )
        values = np.array([timeline.to_time(text) for text in texts]).reshape(values.shape)
    if np.isnat(values).any():
        raise InputError(f"some of the times in {variable.name!r} are missing")
    return pd.DatetimeIndex(values.ravel()).round("ms").as_unit("ns").to_numpy().reshape(values.shape)


def periods(group: Group, field: Variable, time: Variable | None, ends: np.ndarray) -> list[float] | None:
    """The minutes that each accumulation covers, if the file says."""
    minutes = None
    bounds = time and group.find(time.text("bounds"), f"{time.name}_bnds", f"{time.name}_bounds")
    start = group.find("start_time", "time_start", "starttime")
    if time and bounds and np.prod(bounds.shape) == 2 * len(ends):
        edges = decode(bounds, time)
        edges = edges.T if edges.ndim == 2 and bounds.dims[-1:] == time.dims else edges
        minutes = np.ptp(edges.reshape(-1, 2), axis=1) / _MINUTE
    elif start and start is not time and _holds_times(start) and np.prod(start.shape) == len(ends):
        minutes = (ends - decode(start, start).ravel()) / _MINUTE
    if minutes is not None and (minutes > 0).all():
        return minutes.tolist()
    stated = _stated_period(group, field)
    return None if stated is None else [stated] * len(ends)


def _stated_period(group: Group, field: Variable) -> float | None:
    texts = []
    for name in _PERIODS:
        for attrs in (field.attrs, group.attrs):
            texts.append(str(attrs.get(name, "")))
            if (
                minutes := attrs.get(f"{name}_minutes", attrs.get(name) if name == "accutime" else None)
            ) is not None:
                texts.append(f"{minutes} min")
        if (variable := group.find(name)) and not variable.dims:
            value = variable.values()
            texts.append(
                f"{value / _MINUTE} min" if value.dtype.kind == "m" else f"{value} {variable.text('units')}"
            )
    texts += re.findall(r"sum\s*\(([^)]*)\)", field.text("cell_methods"))
    texts.append(field.text("long_name").lower().replace("hourly", "1 hour"))
    return next(filter(None, map(parse_minutes, texts)), None)
