"""The reference time, valid time and period of each field of a CF variable."""

import math
import re
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.formats import timeline
from bayes_stcar.formats.cf.dates import TIME_NAMES, decode, decode_minutes, holds_times, time_dims
from bayes_stcar.formats.cf.period import SHORTEST_MINUTES, STARTS, stated_minutes
from bayes_stcar.formats.cf.variables import Group, Variable
from bayes_stcar.formats.stack import LONGEST_LEAD, MINUTE, NO_TIME, span_of
from bayes_stcar.formats.wanted import Use, Wanted

_ISSUES = re.compile(
    r"((forecast|fcst|model|simulation)_?)?"
    r"(ref(erence)?|issued?|issuance|init(ial(i[sz]ation)?)?|analysis|base|run|cycle)_?(date_?time|time|date)\d*"
    r"(_hours)?|(forecast|fcst|model|simulation)_?start_?(time|date)?|init|run|issued(_at)?"
)
_LOOSE_ATTRIBUTES = re.compile(r"(ref(erence)?|base|run|analysis)_?(date_?time|time|date)|run")
"""Files of observed scans have attributes of these names too."""
_LEADS = re.compile(r"forecast_(period|hour|time)|lead(_?time)?(_.*)?|step|prediction_timedelta|time")
_NOT_VALID_TIME = re.compile(r"start|begin|reference|bo?u?nds|creat|origin|radar_|issue|init|prediction")
_VALID_ATTRIBUTES = (
    "valid_time",
    "nominal_time",
    "nominal_product_time",
    "time",
    "datetime",
    "time_coverage_end",
)


class Times:
    """The variables that date a field: whichever it has of the valid time, reference time and lead.

    Their values come as arrays with the field's dimensions, of length 1 along those where they do not vary.

    Attributes:
        dims: The field's dimensions of time.
        doubt: A warning for the reader of scans, set by `read`.
    """

    def __init__(self, group: Group, field: Variable) -> None:
        self._group, self._field, self.doubt = group, field, ""
        usable = [one for one in group.variables.values() if one is not field and self._describes(one)]
        usable.sort(key=lambda one: not set(time_dims(one)) <= set(field.dims))
        dated = list(filter(holds_times, usable))
        written = [
            one for one in usable if one.dtype.kind in "OSU" and re.search("time|date", one.name.lower())
        ]
        issues = [one for one in dated + written if _is_called(one, _ISSUES)]
        if group.find("time_offset"):  # ARM's base_time is only what that counts from.
            issues = [one for one in issues if one.name != "base_time"]
        lead = next(
            (one for one in usable if _is_called(one, _LEADS) and _minutes(one, one) is not None), None
        )
        issue = next(iter(issues), None)
        valid = min((one for one in dated if one not in issues), key=self._rank, default=None)
        if valid and issue and self._rank(valid)[1]:
            valid = None
        if valid and lead and not issue and _is_reference(valid, lead):
            issue, valid = valid, None
        if issue and not (valid or lead):
            issue, valid = None, issue
        along = {dim for one in filter(None, (issue, lead, valid)) for dim in time_dims(one)}
        bare = [dim for dim in field.dims if dim.lower() in TIME_NAMES and dim not in along]
        self._issue, self._lead, self._valid = issue, lead, valid
        self.dims = [dim for dim in field.dims if dim in along or dim in bare]

    @property
    def are_absent(self) -> bool:
        return not (self.dims or self._valid or self._issue)

    def read(self, name: str, wanted: Wanted) -> tuple[np.ndarray, np.ndarray]:
        """The reference time, which may be NaT, and the valid time. A ground map has neither."""
        issue, lead, valid = self._issue, self._lead, self._valid
        issued = self._spread((), np.array(NO_TIME))
        if wanted.use is Use.GROUND:
            return issued, issued
        if issue is not None:
            with suppress(*[InputError] * bool(valid)):  # A template for scans may leave it unfilled.
                issued = self._dates(issue)
        if valid is None:
            issued = issued if issue or not lead else self._stated_issue(None, wanted)
            times = issued + self._spans(lead) if lead and not np.isnat(issued).any() else issued
        else:
            times = self._dates(valid)
        shape = self._shape(self.dims)
        if np.isnat(times).any() or np.broadcast_shapes(times.shape, issued.shape) != shape:
            times = self._undated(math.prod(shape), name, wanted).reshape(shape)
        if valid and lead and np.isnat(issued).all():
            with suppress(InputError):
                issued = times - self._spans(lead)
        elif not (issue or lead):
            issued = self._stated_issue(times.min(), wanted)
        return issued, times

    def periods(self, issued: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The start and end of each sum or mean. The start is NaT if the file does not say."""
        edges = self._edges(issued, times)
        # Bounds of no length say nothing, except at the start of a run.
        if edges and (((edges[1] - edges[0]) / MINUTE >= SHORTEST_MINUTES) | (edges[0] == issued)).any():
            return edges
        minutes = stated_minutes(self._group, self._field, times.ravel())
        if minutes is None:
            return np.full_like(times, NO_TIME), times
        return times - span_of(minutes).reshape(times.shape), times

    def origin(self) -> np.datetime64:
        """The date that the valid times count from. It is all that pysteps writes of its start."""
        if self._valid is None or " since " not in self._valid.text("units").lower():
            return NO_TIME
        with suppress(InputError):
            zero = replace(self._valid, dims=(), shape=(), dtype=np.dtype(int), get=lambda _: np.array(0))
            return decode(replace(zero, attrs={}), self._valid).flat[0]
        return NO_TIME

    def are_all_forecasts(self, times: np.ndarray) -> bool:
        """pysteps says so in its title, and wradlib keeps a RADOLAN forecast's lead apart from its time."""
        attrs, later = self._group.attrs, self._group.find("prediction_time")
        return bool(
            "pysteps-generated nowcast" in str(attrs.get("title"))
            or re.match("0*[1-9]", str(attrs.get("predictiontime")))
            or (
                later and holds_times(later) and self._describes(later) and (self._dates(later) > times).all()
            )
        )

    def _describes(self, variable: Variable) -> bool:
        """Whether it has one value for each field, and not one for each pixel."""
        sizes, dims = variable.sizes, time_dims(variable)
        fits = all(dim in self._field.dims or sizes[dim] == 1 for dim in dims)
        return fits and sum(dim not in dims for dim in self._field.dims) >= 1 + (len(dims) > 1)

    def _rank(self, variable: Variable) -> tuple[int, bool, int, bool]:
        name, standard = variable.name.lower(), variable.text("standard_name")
        return (
            -sum(size > 1 for size in self._shape(time_dims(variable))),
            bool(_NOT_VALID_TIME.search(f"{name} {standard}")),
            TIME_NAMES.index(name) if name in TIME_NAMES else len(TIME_NAMES),
            standard != "time",
        )

    def _stated_issue(self, first: np.datetime64 | None, wanted: Wanted) -> np.ndarray:
        """The reference time in an attribute. One long before `first` is the epoch of a calendar."""
        for attrs in (self._field.attrs, self._valid.attrs if self._valid else {}, self._group.attrs):
            for key in (
                key for key, text in attrs.items() if isinstance(text, str) and _ISSUES.fullmatch(key)
            ):
                with suppress(InputError):
                    issued = timeline.to_time(attrs[key])
                    if first is not None and first > issued + LONGEST_LEAD:
                        continue
                    if first is not None and wanted.use is Use.SCANS and _LOOSE_ATTRIBUTES.fullmatch(key):
                        if first > issued + MINUTE:
                            self.doubt = f"its scans come after its {key}, so they may be a forecast"
                    elif first is None or issued <= first or key == "forecast_reference_time":
                        return self._spread((), np.array(issued))
        return self._spread((), np.array(NO_TIME))

    def _undated(self, count: int, name: str, wanted: Wanted) -> np.ndarray:
        """The times from an attribute, the file's name or the user."""
        texts = [text for key in _VALID_ATTRIBUTES if isinstance(text := self._group.attrs.get(key), str)]
        if count == 1 and texts:
            return np.array([timeline.to_time(texts[0])])
        if wanted.use is not Use.SCANS and (count > 1 or wanted.hints.named_time(name) is None):
            raise InputError("it has no valid times, nor a forecast_reference_time and lead times")
        return wanted.hints.times(count, name)

    def _edges(self, issued: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The start and end of each field, from bounds or from variables of their own."""
        for axis in filter(None, (self._valid, self._lead)):
            bounds = self._group.find(axis.text("bounds"), f"{axis.name}_bnds", f"{axis.name}_bounds")
            if bounds and math.prod(bounds.shape) == 2 * math.prod(axis.shape) and axis.dtype != "S1":
                values = decode(bounds, axis) if axis is self._valid else _durations(bounds, axis)
                pairs = values.reshape(2, -1).T if bounds.dims[1:] == axis.dims else values.reshape(-1, 2)
                first, last = (self._spread(axis.dims, one.reshape(axis.shape)) for one in np.sort(pairs).T)
                return (first, last) if axis is self._valid else (issued + first, issued + last)
        start, end = (
            decode(one, one).reshape(times.shape)
            if one and holds_times(one) and math.prod(one.shape) == times.size
            else times
            for one in (
                self._group.find(*STARTS),
                self._group.find(*(n.replace("start", "end") for n in STARTS)),
            )
        )
        return None if start is end else (start, end)

    def _dates(self, variable: Variable) -> np.ndarray:
        return self._spread(time_dims(variable), decode(variable, variable))

    def _spans(self, lead: Variable) -> np.ndarray:
        return self._spread(lead.dims, _durations(lead, lead))

    def _shape(self, dims: tuple[str, ...] | list[str]) -> tuple[int, ...]:
        return tuple(size if dim in dims else 1 for dim, size in self._field.sizes.items())

    def _spread(self, dims: tuple[str, ...], values: np.ndarray) -> np.ndarray:
        places = [self._field.dims.index(dim) if dim in self._field.dims else -1 for dim in dims]
        return values.transpose(np.argsort(places).tolist()).reshape(self._shape(dims))


def _is_called(variable: Variable, names: re.Pattern[str]) -> bool:
    return any(map(names.fullmatch, (variable.name.lower(), variable.text("standard_name"))))


def _is_reference(time: Variable, lead: Variable) -> bool:
    """Whether a time with no telling name is the start of the run, as cfgrib's `time` is beside `step`."""
    if time.name.lower() == "valid_time" or set(time.dims) & set(lead.dims):
        return False
    return math.prod(lead.shape) > 1 or (lead.name == "step" and time.text("standard_name") != "time")


def _minutes(variable: Variable, lead: Variable) -> np.ndarray | None:
    return decode_minutes(variable, lead.text("units") or ("hours" * (lead.name.lower() == "forecast_hour")))


def _durations(variable: Variable, lead: Variable) -> np.ndarray:
    if (minutes := _minutes(variable, lead)) is None or not np.isfinite(minutes).all():
        raise InputError(f"some of the lead times in {variable.name!r} are missing")
    return span_of(minutes).reshape(variable.shape)
