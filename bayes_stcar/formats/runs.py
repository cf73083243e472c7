"""Which fields of which files make up each run of a forecast, and each of its members."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import PurePath

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.files.faults import reading
from bayes_stcar.formats import timeline
from bayes_stcar.formats.rain_parts import fullest_sum
from bayes_stcar.formats.stack import LONGEST_LEAD, Stack

_STAMP = re.compile(r"(?<!\d)((?:19|20)\d\d)-?(\d\d)-?(\d\d)[-_T./]?t?(\d\d)(?::?([0-5]\d)(?:00)?)?(?!\d)")
_MEMBER = re.compile(r"(?<![a-z\d])(?:member|mem|mbr|ens|gep|m)[-_]?(\d{1,3})(?!\d)", re.IGNORECASE)

type _Part = tuple[Stack, np.ndarray]


@dataclass(frozen=True)
class Field:
    """One field of a run. `start` is None if its file does not say.

    Attributes:
        others: The other parts of the precipitation over the same period, which are added to it.
    """

    stack: Stack
    index: int
    start: np.datetime64 | None
    end: np.datetime64
    others: tuple["Field", ...] = ()

    @property
    def is_unsaid(self) -> bool:
        """Whether it is a depth or a mean whose period the file does not state."""
        return self.start is None and (self.stack.is_depth or self.stack.is_mean)

    @property
    def issued(self) -> np.datetime64:
        return self.stack.issued[self.index]


@dataclass(frozen=True, eq=False)
class Run:
    """One run.

    Attributes:
        began: The reference time. With none, it is the time in the files' names, or else the first field's.
        is_stated: Whether the files give a reference time.
        parts: Each stack, with the indices that are of this run.
    """

    began: np.datetime64
    is_stated: bool
    parts: list[_Part]

    @property
    def stack(self) -> Stack:
        """The first stack, which stands for the others."""
        return self.parts[0][0]

    @property
    def variable(self) -> str:
        """The name of its variable, or the sum of several."""
        return " + ".join(dict.fromkeys(stack.variable for stack, _ in self.parts))

    @property
    def ends(self) -> np.ndarray:
        """The distinct valid times."""
        return np.unique(np.concatenate([stack.ends[indices] for stack, indices in self.parts]))

    def members(self, *, repeats: bool = True) -> list[list[Field]]:
        """The fields of each member, in order of time. With `repeats`, a repeated time adds a member."""
        covers = dict.fromkeys(stack.cover for stack, _ in self.parts)
        first, *others = (_members([one for one in self.parts if one[0].cover == c], repeats) for c in covers)
        members = [
            [
                replace(field, others=tuple(other[member][period] for other in others))
                for period, field in fields.items()
                if all(period in other.get(member, ()) for other in others)
            ]
            for member, fields in first.items()
        ]
        if not any(members):
            raise InputError(
                f"the parts of its rain, {self.variable}, have no time in common", file=self.stack.name
            )
        return [sorted(fields, key=lambda field: field.end) for fields in members if fields]


def _members(parts: list[_Part], repeats: bool) -> dict[Hashable, dict[Hashable, Field]]:
    """The fields of one variable, by member and then by period."""
    if len(names := sorted({stack.variable for stack, _ in parts})) > 1:
        raise InputError(
            f"its run has {' and '.join(map(repr, names[:2]))}: choose with `guidance_variable`",
            file=parts[0][0].name,
        )
    found: dict[tuple[float, int, int], list[Field]] = defaultdict(list)
    copies: Counter[Hashable] = Counter()
    labels = [
        label
        for stack, at in parts
        for label in set(zip(np.nan_to_num(stack.members[at], nan=-1), stack.ends[at], strict=True))
    ]
    # A number in a name may be the step's, so it counts only where the files do not tell members apart.
    by_name = len(set(labels)) < len(labels)
    for stack, indices in sorted(parts, key=lambda part: part[0].name):
        numbers = _MEMBER.findall("/".join(PurePath(stack.name).parts[-2:]))
        in_name = int(numbers[-1]) if numbers and by_name else -1
        own: dict[Hashable, Field] = {}
        for index in indices.tolist():
            start = None if np.isnat(stack.starts[index]) else stack.starts[index]
            end = stack.ends[index]
            field = Field(stack, index, end if stack.is_echo else start, end)
            member = float(np.nan_to_num(stack.members[index], nan=-1)), in_name
            if own.setdefault(key := (member, field.start, field.end), field) is field:
                found[*member, copies[key]].append(field)
                copies[key] += 1
    # Files that only share a time at their ends are not another member.
    fullest = max(map(len, found.values()))
    kept = (key for key in sorted(found) if not key[-1] or (repeats and 2 * len(found[key]) > fullest))
    return {key: {(field.start, field.end): field for field in found[key]} for key in kept}


def read_fields(
    fields: Iterable[Field], rows: slice, columns: slice, doubts: set[str] | None = None
) -> Iterator[tuple[Field, np.ndarray]]:
    """Yield fields with their values, as `Stack.values` gives them. Those of one file are read together."""
    by_stack: dict[Stack, list[Field]] = defaultdict(list)
    for field in sorted(fields, key=lambda field: field.index):
        by_stack[field.stack].append(field)
    for stack, group in by_stack.items():
        with reading(stack.name):
            values = stack.values([field.index for field in group], rows, columns, doubts)
            for field, total in zip(group, values, strict=True):
                yield (
                    field,
                    sum((part for _, part in read_fields(field.others, rows, columns, doubts)), total),
                )


def runs_of(stacks: list[Stack]) -> list[Run]:
    """The runs in order of their beginning, each with its best variable or the parts that add up to it."""
    stated: dict[np.datetime64, list[_Part]] = defaultdict(list)
    for stack in stacks:
        order = np.argsort(stack.issued, kind="stable")
        times, firsts = np.unique(stack.issued[order], return_index=True)
        for time, indices in zip(times, np.split(order, firsts[1:]), strict=True):
            if not np.isnat(time):
                stated[time].append((stack, indices))
    runs = [Run(time, True, _best(parts)) for time, parts in stated.items()]
    runs += _undated_runs([stack for stack in stacks if np.isnat(stack.issued).all()])
    return sorted((run for run in runs if run.parts), key=lambda run: run.began)


def times_in_path(name: str) -> list[np.datetime64]:
    """The dates and hours in the name of a file or the two folders above it, as in `2024060112`."""
    times = []
    for *date, minute in _STAMP.findall("/".join(PurePath(name).parts[-3:])):
        with suppress(InputError):
            times.append(timeline.to_time("{}-{}-{}T{}:{}".format(*date, minute or "00")))
    return sorted(times)


def _best(parts: list[_Part]) -> list[_Part]:
    chosen = fullest_sum(list(dict.fromkeys(stack.candidate for stack, _ in parts)))
    return [part for candidate in chosen for part in parts if part[0].candidate == candidate]


def _undated_runs(stacks: list[Stack]) -> list[Run]:
    """With no reference time, a run is the files named for one time, a file of many times, or a folder."""
    named: dict[np.datetime64 | None, list[Stack]] = defaultdict(list)
    for stack in stacks:
        first = stack.ends.min()
        times = [time for time in times_in_path(stack.name) if time <= first <= time + LONGEST_LEAD]
        # A step may be named for its valid time too, and a whole run may lie in a folder of an earlier time.
        named[times[0 if first == stack.ends.max() else -1] if times else None].append(stack)
    runs, rest = [], defaultdict[Hashable, list[Stack]](list)
    for time, group in named.items():
        # The name of a file with one time, which no other shares, may be that of its valid time.
        if time is not None and len(np.unique(np.concatenate([stack.ends for stack in group]))) > 1:
            runs.append(Run(time, False, _whole(group)))
            continue
        for stack in group:
            is_single = stack.ends.min() == stack.ends.max()
            folder = _MEMBER.sub("", str(PurePath(stack.name).parent))
            rest[folder if is_single else stack.ends.min()].append(stack)
    for group in rest.values():
        began = min(np.fmin(stack.starts, stack.ends).min() for stack in group)
        runs.append(Run(began, False, _whole(group)))
    return runs


def _whole(stacks: list[Stack]) -> list[_Part]:
    return _best([(stack, np.arange(len(stack.ends))) for stack in stacks])
