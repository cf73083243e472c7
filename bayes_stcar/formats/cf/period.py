"""The period of a CF accumulation that has no time bounds."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.formats import timeline
from bayes_stcar.formats.cf.dates import decode_minutes
from bayes_stcar.formats.cf.variables import Group, Variable
from bayes_stcar.formats.periods import duration_minutes, named_minutes
from bayes_stcar.formats.stack import MINUTE

SHORTEST_MINUTES = 1 / 6
_PERIOD = re.compile(
    r"((accum(ulation)?|aggregation|integration)_?(period|interval|time|duration|length)|accutime|period|duration)"
    r"(_(in_)?(?P<unit>seconds|s|minutes|min|hours|h))?"
)
STARTS = ("start_time", "time_start", "starttime", "accumulation_start", "accumulation_start_time")


def stated_minutes(group: Group, field: Variable, times: np.ndarray) -> np.ndarray | None:
    """The minutes that each accumulation covers, if a duration or a description says."""
    for minutes in _accounts(group, field, times):
        if (
            minutes is not None
            and np.size(minutes) in (1, len(times))
            and np.all(minutes >= SHORTEST_MINUTES)
        ):
            return np.broadcast_to(np.ravel(minutes), times.shape)
    return None


def _accounts(group: Group, field: Variable, times: np.ndarray) -> Iterator[Any]:
    """Whatever may give the period, the surest first."""
    for name, variable in group.variables.items():
        if len(variable.dims) < 2 and (found := _PERIOD.fullmatch(name.lower())):
            yield decode_minutes(variable, found["unit"] or "")
    yield from _durations(field.attrs)
    # The `period` or `duration` of a whole file may be the span of all its scans.
    yield from _durations(
        {
            key: value
            for key, value in group.attrs.items()
            if len(times) == 1 or not key.startswith(("period", "duration"))
        }
    )
    if len(times) == 1:
        yield _between(field.attrs, STARTS, times[0])
    # CF's `interval` is the spacing of the data that were summed, so only a comment can name the period.
    for comment in re.findall(r"(?:sum|accum\w*)\s*\(([^)]*)\)", field.text("cell_methods")):
        words = re.sub(r"interval:\s*\S+\s+\S+|comment:", "", comment)
        yield duration_minutes(words) or named_minutes(words)
    yield from (named_minutes(field.text(name)) for name in ("long_name", "description"))
    yield named_minutes(field.name)
    if len(times) == 1:
        minutes = _between(group.attrs, (*STARTS, "time_coverage_start"), times[0])
        # A longer span may be that of the day from which the scan was cut.
        yield minutes if minutes and minutes <= 60 else None


def _durations(attrs: Mapping[str, Any]) -> Iterator[float | None]:
    for name in sorted(attrs, key=lambda name: not name.startswith("acc")):
        if found := _PERIOD.fullmatch(name):
            text = str(attrs[name])
            unit = found["unit"] or attrs.get(f"{name}_units") or attrs.get(f"{name}_unit")
            unit = unit or ("min" if name == "accutime" else "")  # As pysteps has it.
            yield duration_minutes(text) or duration_minutes(f"{text} {unit}") or named_minutes(text)


def _between(attrs: Mapping[str, Any], starts: tuple[str, ...], time: np.datetime64) -> float | None:
    """The minutes between attributes of start and end that hold a scan's time."""
    for name in filter(attrs.__contains__, starts):
        with suppress(InputError):
            start = timeline.to_time(attrs[name])
            end = timeline.to_time(attrs.get(name.replace("start", "end"), time))
            # Odd seconds show the time that the antenna took, and not a period.
            if start <= time <= end and abs((minutes := (end - start) / MINUTE) - round(minutes)) < 0.02:
                return float(round(minutes))
    return None
