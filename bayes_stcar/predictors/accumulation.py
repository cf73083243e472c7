"""From a weather model's sums, running totals and means to the rain rate of each period."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.predictors.runs import Field, Run
from bayes_stcar.predictors.stack import MINUTE

type Period = tuple[np.datetime64, np.datetime64]
"""Its start and end, which are the same for an instant."""
type Values = Mapping[Field, np.ndarray]
"""mm for a depth, and otherwise mm/h."""

_HOUR = 60 * MINUTE
_BUCKET_HOURS = (24, 12, 6, 3, 2, 1)
_NOISE_MM = 0.02
"""Each field is packed on its own, so a total may seem to fall by about this much."""


def is_depth(field: Field) -> bool:
    return field.stack.unit is not None and field.stack.unit.kind == "depth"


def rates(run: Run, members: list[list[Field]], values: Values) -> list[dict[Period, np.ndarray]]:
    """For each member, the rain in mm/h over the shortest period that ends at each of its times."""
    unsaid = [[field for field in fields if field.start is None and is_depth(field)] for fields in members]
    origin = run.began if run.is_stated else run.began.astype("datetime64[D]").astype("datetime64[ns]")
    is_total, bucket = _manner(unsaid, values, origin) if any(unsaid) else (False, None)
    ends, found = run.ends, []
    for fields in members:
        started = []
        for field in fields:
            if field.start is not None:
                start = field.start
            elif not is_depth(field):
                start = _step_before(field, ends, run) if field.stack.is_mean else field.end
            elif bucket is not None:
                start = max(origin + (field.end - origin - MINUTE) // bucket * bucket, origin)
            elif is_total:
                # With no reference time, the first total is only what the next is measured from.
                start = run.began if run.is_stated else fields[0].end
            else:
                start = _step_before(field, ends, run)
            started.append((field, start, values[field]))
        found.append(_differences(started, run))
    return found


def _step_before(field: Field, ends: np.ndarray, run: Run) -> np.datetime64:
    """The run's valid time before this one. A step that is longer than those on both sides is a gap."""
    at, steps = int(np.searchsorted(ends, field.end)), np.diff(ends)
    if not len(steps):
        if not run.is_stated:
            raise InputError(
                f"{field.stack.name}: {field.stack.variable!r} is a depth with no period: "
                "give it as in --guidance-units mm/1h"
            )
        return run.began
    step = steps[max(at - 1, 0)]
    if 2 <= at < len(steps):
        step = min(step, max(steps[at - 2], steps[at]))
    return max(field.end - step, run.began) if run.is_stated else field.end - step


def _differences(fields: list[tuple[Field, np.datetime64, np.ndarray]], run: Run) -> dict[Period, np.ndarray]:
    """Sums that share a start are taken from one another."""
    latest: dict[np.datetime64, tuple[np.datetime64, np.ndarray]] = {}
    by_end: dict[np.datetime64, tuple[np.datetime64, np.ndarray]] = {}
    for field, start, values in fields:
        end, since, rate = field.end, start, values
        if start < end:
            depth = total = values if is_depth(field) else values * float((end - start) / _HOUR)
            if start in latest and latest[start][0] < end:
                since, before = latest[start]
                worst, share = _fall(before, total)
                was_reset = is_depth(field) and share > 0.25 and worst > 10 * _NOISE_MM
                depth = total if was_reset else np.maximum(total - before, 0)
            latest[start], rate = (end, total), depth / float((end - since) / _HOUR)
        elif is_depth(field):
            if not (run.is_stated and end <= run.began):
                latest[start] = end, values
            continue
        if end not in by_end or since > by_end[end][0]:
            by_end[end] = since, rate
    return {(since, end): rate for end, (since, rate) in by_end.items()}


def _fall(before: np.ndarray, after: np.ndarray) -> tuple[float, float]:
    """The largest fall of any cell in mm, and the share of all the rain that is lost."""
    lost = np.fmax(before - after, 0)
    return float(lost.max()), float(lost.sum() / max(np.nansum(before), 1e-9))


def _manner(
    members: list[list[Field]], values: Values, origin: np.datetime64
) -> tuple[bool, np.timedelta64 | None]:
    """Whether depths with no stated period are running totals, and how often those start again.

    Rain moves, so the depth of a step falls somewhere from one field to the next. A total never does.
    """
    falls, rises, has_grown = [], [], False
    for before, after in (pair for fields in members for pair in pairwise(fields)):
        earlier, later = values[before], values[after]
        peak, grows = float(np.nanmax(earlier)), _fall(later, earlier)[0] > _NOISE_MM
        worst, share = _fall(earlier, later)
        has_grown |= grows
        if peak <= _NOISE_MM / 10:
            continue
        if share > 0.25 or (share > 0.02 and worst > _NOISE_MM) or worst > 0.3 + 0.01 * peak:
            falls.append(before.end)
        elif grows:
            rises.append(before.end)
    if not falls:
        return has_grown or any(field.stack.named_total for fields in members for field in fields), None
    for bucket in (hours * _HOUR for hours in _BUCKET_HOURS):
        within = sum(bool((time - origin) % bucket) for time in rises)
        if within >= max(len(falls), 2) and not any((time - origin) % bucket for time in falls):
            return True, bucket
    return len(rises) >= 4 * len(falls), None
