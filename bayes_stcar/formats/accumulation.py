"""From sums, running totals and means to the rain rate of each period."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.formats.runs import Field, Run, read_fields
from bayes_stcar.formats.stack import LONGEST_LEAD, MINUTE

type Values = Callable[[Field], np.ndarray]
"""Gives a field in mm if it is a depth, and otherwise in mm/h."""

_HOUR = 60 * MINUTE
_BUCKET_HOURS = (24, 12, 6, 3, 2, 1)
_SAMPLE_FIELDS = 30
_NOISE_MM = 0.02
"""Each field is packed on its own, so a total may seem to fall by about this much."""


@dataclass(frozen=True)
class Step:
    """The shortest period that ends with a field. An instant starts at its end.

    Attributes:
        origin: Where the field's own sum or mean begins.
        before: The field with the same origin that the step is measured from.
    """

    field: Field
    origin: np.datetime64
    before: Field | None = None

    @property
    def start(self) -> np.datetime64:
        return self.before.end if self.before else self.origin

    @property
    def fields(self) -> list[Field]:
        """The fields that `rate` needs."""
        return [self.before, self.field] if self.before else [self.field]

    def rate(self, values: Values) -> np.ndarray:
        """The mean rain of the step in mm/h. Reflectivity and other instants are given as they are."""
        is_depth = self.field.stack.is_depth
        if not (is_depth or self.before):
            return values(self.field)

        def total(field: Field) -> np.ndarray:
            return values(field) * (1 if is_depth else float((field.end - self.origin) / _HOUR))

        depth = total(self.field)
        if self.before:
            depth = increase(total(self.before), depth, may_reset=is_depth)
        return depth / float((self.field.end - self.start) / _HOUR)


def increase(before: np.ndarray, total: np.ndarray, *, may_reset: bool = True) -> np.ndarray:
    """The mm that fell between two running totals. One that has lost much of its rain has started again."""
    worst, share = _fall(before, total)
    return total if may_reset and share > 0.25 and worst > 10 * _NOISE_MM else np.maximum(total - before, 0)


def earlier_sums(starts: Sequence[np.datetime64] | np.ndarray, ends: np.ndarray) -> list[int | None]:
    """For each sum, the index of the latest earlier one with the same start, if there is one."""
    found: list[int | None] = [None] * len(ends)
    for earlier, index in pairwise(np.lexsort((ends, starts)).tolist()):
        if starts[earlier] == starts[index]:
            found[index] = earlier if ends[earlier] < ends[index] else found[earlier]
    return found


def steps_of(run: Run, members: list[list[Field]], values: Values | None = None) -> list[list[Step]]:
    """For each member, the steps in order of time.

    Where the files state no period, `values` tell it. By default a sample of the first member is read.
    """
    first = next((field for fields in members for field in fields if field.is_unsaid), None)
    unsaid = [[field for field in fields if field.is_unsaid] for fields in members]
    if values is None:
        unsaid, values = [fields[:_SAMPLE_FIELDS] for fields in unsaid[:1]], lru_cache(2)(_sample)
    origin = run.began if run.is_stated else run.began.astype("datetime64[D]").astype("datetime64[ns]")
    is_total, bucket = False, None
    if first is not None and first.stack.is_depth:
        is_total, bucket = _manner(unsaid, values, origin)
    elif first is not None and run.is_stated:
        bucket = _bucket_of_means(unsaid[0], values, origin)
    ends, found = run.ends, []
    for fields in members:
        started = []
        for field in fields:
            if not field.is_unsaid:
                start = field.end if field.start is None else field.start
            elif bucket is not None:
                start = _bucket_start(field, origin, bucket)
            elif is_total:
                # With no reference time, the first total is only what the next is measured from.
                start = run.began if run.is_stated else fields[0].end
            elif (start := _step_before(field, ends, run)) >= field.end and field.stack.is_depth:
                continue  # A step's depth at lead 0 fell before the run.
            started.append((field, start))
        found.append(_shortest(started))
    return found


def _bucket_start(field: Field, origin: np.datetime64, bucket: np.timedelta64) -> np.datetime64:
    return max(origin + (field.end - origin - MINUTE) // bucket * bucket, origin)


def _bucket_of_means(fields: list[Field], values: Values, origin: np.datetime64) -> np.timedelta64 | None:
    """How often mean rates with no stated period start again, or None if each is the mean of one step.

    A mean since a fixed time, times the hours since then, is a total, and so never falls.
    """
    for bucket in (LONGEST_LEAD, *(hours * _HOUR for hours in _BUCKET_HOURS if hours > 2)):
        falls = []
        for pair in pairwise(fields):
            start = _bucket_start(pair[1], origin, bucket)
            earlier, later = (values(field) * float((field.end - start) / _HOUR) for field in pair)
            if start < pair[0].end and (peak := np.fmax.reduce(earlier, None)) > _NOISE_MM:
                falls.append(_fall(earlier, later)[0] > _NOISE_MM + 0.001 * peak)
        if falls and not any(falls):
            return bucket
    return None


def _shortest(started: list[tuple[Field, np.datetime64]]) -> list[Step]:
    """Sums that share a start are taken from one another. A depth over no time is only measured from."""
    earlier = earlier_sums([start for _, start in started], np.array([field.end for field, _ in started]))
    steps = [
        Step(field, start, None if at is None else started[at][0])
        for (field, start), at in zip(started, earlier, strict=True)
        if start < field.end or not field.stack.is_depth
    ]
    by_end = {step.field.end: step for step in sorted(steps, key=lambda step: step.start)}
    return [by_end[end] for end in sorted(by_end)]


def _sample(field: Field) -> np.ndarray:
    rows, columns = field.stack.layout.grid.shape
    return dict(read_fields([field], slice(0, rows), slice(0, columns)))[field]


def _step_before(field: Field, ends: np.ndarray, run: Run) -> np.datetime64:
    """The run's valid time before this one. A step that is longer than those on both sides is a gap."""
    at, steps = int(np.searchsorted(ends, field.end)), np.diff(ends)
    if not len(steps):
        if not run.is_stated:
            raise InputError(
                f"{field.stack.variable!r} is a depth with no period: give it as in `guidance_units='mm/1h'`",
                file=field.stack.name,
            )
        return run.began
    step = steps[max(at - 1, 0)]
    if 2 <= at < len(steps):
        step = min(step, max(steps[at - 2], steps[at]))
    return max(field.end - step, run.began) if run.is_stated else field.end - step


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
        earlier, later = values(before), values(after)
        peak, grows = float(np.fmax.reduce(earlier, None)), _fall(later, earlier)[0] > _NOISE_MM
        worst, share = _fall(earlier, later)
        has_grown |= grows
        if not peak > _NOISE_MM / 10:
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
