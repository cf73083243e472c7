"""The run, valid time and period of each field in a CF file of forecasts."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.formats import timeline
from bayes_stcar.formats.cf import leads as cf_leads
from bayes_stcar.formats.cf import period as cf_period
from bayes_stcar.formats.cf import times as cf_time
from bayes_stcar.formats.cf.variables import Group, Variable
from bayes_stcar.formats.hints import Hints
from bayes_stcar.predictors.stack import LONGEST_LEAD, NO_TIME, span_of

_ISSUES = (*cf_leads.ISSUES, "reference_time", "ref_time", "analysis_time", "initial_time", "init", "run")
_ISSUE_ATTRIBUTES = (*_ISSUES, "reference_date", "run_time", "simulation_start_date")
_LEADS = (*cf_leads.LEADS, "step", "lead", "forecast_hour", "forecast_time", "prediction_timedelta", "time")


@dataclass(frozen=True)
class Times:
    """Each is over the dimensions along which it varies. `issued` and `starts` may be NaT."""

    issued: xr.Variable
    starts: xr.Variable
    ends: xr.Variable


def find(group: Group, field: Variable, name: str) -> Times:
    """The times of a field, from whichever two of the reference time, lead and valid time it has."""
    usable = [one for one in group.variables.values() if one is not field and _describes(one, field)]
    usable.sort(key=lambda one: not set(cf_time.dims(one)) <= set(field.dims))
    dated = [one for one in usable if cf_time.holds_times(one)]
    issue = next((one for one in dated if _is_called(one, _ISSUES)), None)
    lead = next((one for one in usable if _is_called(one, _LEADS) and _is_duration(one)), None)
    valid = _valid(group, field, [one for one in dated if not _is_called(one, _ISSUES)])
    if valid and lead and not issue and _is_reference(valid, lead):
        issue, valid = valid, None
    if issue and not (valid or lead):
        issue, valid = None, issue

    issued = _stated_issue(group, field, valid) if issue is None else _dates(issue, issue, field)
    if valid:
        ends = _dates(valid, valid, field)
        if lead and not issue:
            issued = ends - _spans(lead, lead, field)
        elif not issue and not issued.values <= ends.values.min() <= issued.values + LONGEST_LEAD:
            issued = xr.Variable((), NO_TIME)  # An attribute of that name may hold the calendar's epoch.
    elif lead and not np.isnat(issued.values).all():
        ends = issued + _spans(lead, lead, field)
    else:
        ends = _only_time(group, name)

    edges = None
    if valid and (bounds := _bounds(group, valid)):
        edges = _dates(bounds, valid, field)
    elif lead and (bounds := _bounds(group, lead)):
        edges = issued + _spans(bounds, lead, field)
    if edges is not None:
        sides = [dim for dim in edges.dims if dim not in field.dims]
        return Times(issued, edges.min(sides), edges.max(sides))
    minutes = cf_period.periods(group, field, valid, ends.values.ravel())
    if minutes is None:
        return Times(issued, xr.Variable((), NO_TIME), ends)
    return Times(issued, ends.copy(data=ends.values - span_of(minutes).reshape(ends.shape)), ends)


def _describes(variable: Variable, field: Variable) -> bool:
    sizes = dict(zip(variable.dims, variable.shape, strict=True))
    return all(dim in field.dims or sizes[dim] == 1 for dim in cf_time.dims(variable))


def _is_called(variable: Variable, names: tuple[str, ...]) -> bool:
    return variable.name.lower() in names or variable.text("standard_name") == names[0]


def _is_duration(variable: Variable) -> bool:
    return len(variable.dims) <= 2 and cf_time.decode_minutes(variable, _implied_unit(variable)) is not None


def _implied_unit(lead: Variable) -> str:
    return "hours" if lead.name.lower() == "forecast_hour" else ""


def _valid(group: Group, field: Variable, dated: list[Variable]) -> Variable | None:
    if tables := [one for one in dated if len(cf_time.dims(one)) > 1 and math.prod(one.shape) > 1]:
        return min(tables, key=lambda one: one.name.lower() not in ("valid_time", "time"))
    if named := [one for one in dated if one.name.lower() == "valid_time"]:
        return named[0]
    return cf_time.find(Group({one.name: one for one in dated}, group.attrs), field)


def _is_reference(time: Variable, lead: Variable) -> bool:
    """Whether a time with no telling name is the start of the run, as cfgrib's `time` is beside `step`."""
    if time.name.lower() == "valid_time" or set(time.dims) & set(lead.dims):
        return False
    return math.prod(lead.shape) > 1 or (lead.name == "step" and time.text("standard_name") != "time")


def _stated_issue(group: Group, field: Variable, valid: Variable | None) -> xr.Variable:
    for attrs in (field.attrs, valid.attrs if valid else {}, group.attrs):
        for text in (attrs.get(name) for name in _ISSUE_ATTRIBUTES):
            if isinstance(text, str):
                with suppress(InputError):
                    return xr.Variable((), timeline.to_time(re.sub(r"(?<=\d)_(?=\d\d:)", "T", text)))
    return xr.Variable((), NO_TIME)


def _only_time(group: Group, name: str) -> xr.Variable:
    try:
        return xr.Variable((), cf_time.times(group, None, 1, name, Hints())[0])
    except InputError as error:
        raise InputError("it has no valid times, nor a reference time and lead times") from error


def _bounds(group: Group, axis: Variable) -> Variable | None:
    found = group.find(axis.text("bounds"), f"{axis.name}_bnds", f"{axis.name}_bounds")
    return found if found and math.prod(found.shape) == 2 * math.prod(axis.shape) else None


def _dates(variable: Variable, parent: Variable, field: Variable) -> xr.Variable:
    return _labelled(cf_time.dims(variable), cf_time.decode(variable, parent), field)


def _spans(variable: Variable, parent: Variable, field: Variable) -> xr.Variable:
    minutes = cf_time.decode_minutes(variable, parent.text("units") or _implied_unit(parent))
    if minutes is None or not np.isfinite(minutes).all():
        raise InputError(f"some of the lead times in {variable.name!r} are missing")
    return _labelled(variable.dims, span_of(minutes).reshape(variable.shape), field)


def _labelled(dims: tuple[str, ...], values: np.ndarray, field: Variable) -> xr.Variable:
    labelled = xr.Variable(dims, values)
    return labelled.squeeze([dim for dim in dims if dim not in field.dims and labelled.sizes[dim] == 1])
