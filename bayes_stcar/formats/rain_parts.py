"""Precipitation that a weather model writes in parts, and which parts add up to the whole."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import product

type Cover = frozenset[tuple[str, str]]
"""The pairs of a process and a phase that a variable holds. It is empty for reflectivity."""

_PHASES = {
    "rain": r"(?<!freezing )\brain(fall)?\b|\bliq\b|liquid(?! water| equiv)",
    "snow": r"snow(?! pellets)|frozen|\bsolid",
    "graupel": r"graupel|\bgrau\b|snow pellets|frozen|\bsolid",
    "hail": r"\bhail|frozen|\bsolid",
    "ice": r"\bice\b|frozen|\bsolid",
    "freezing rain": r"freezing",
}
_LARGE_SCALE = re.compile(
    r"non.?convect|stratiform|large.?scale|(?<!sub)(?<!sub.)grid.?scale|\b(gsp|lsp|ncpcp|rainnc)\b"
)
_CONVECTIVE = re.compile(r"(?<!non)(?<!non.)convect|cumulus|sub.?grid|\b(con|cp|acpcp|rainc)\b")
_PROCESSES = ("large-scale", "deep", "shallow")
_ALL_INCLUDED = re.compile(r"^(tp|apcp|tot prec)\b|total precip.*(\b(and|plus|includ\w+)\b|\+)")

WHOLE: Cover = frozenset(product(_PROCESSES, _PHASES))
NO_RAIN: Cover = frozenset()
_LARGE_SCALE_RAIN, _CONVECTIVE_RAIN = ("large-scale", "rain"), ("deep", "rain")


@dataclass(frozen=True)
class Candidate:
    """A variable that could be read. Only those with equal `manner`, such as two depths, can be added."""

    cover: Cover
    rank: tuple[float, ...]
    manner: Hashable


def cover_of(words: str) -> Cover:
    """What precipitation with these lower-case names holds.

    >>> cover_of("convective snowfall") < cover_of("convective precipitation") < cover_of("precipitation")
    True
    """
    if _ALL_INCLUDED.search(words):
        return WHOLE
    phases = [phase for phase, pattern in _PHASES.items() if re.search(pattern, words)]
    if not phases or ("rain" in phases and (phases[1:] or re.search("(?<!rain )(?<!liquid )precip", words))):
        phases = list(_PHASES)
    processes = ["large-scale"] if _LARGE_SCALE.search(words) else []
    if re.search(r"shallow|\brainsh\b", words) and "deep" not in words:
        processes.append("shallow")
    elif _CONVECTIVE.search(words):
        is_deep = re.search(r"\b(rainc|deep)\b", words) and "shallow" not in words
        processes += ["deep"] if is_deep else ["deep", "shallow"]
    return frozenset(product(processes or _PROCESSES, phases))


def fullest_sum(candidates: Sequence[Candidate]) -> list[Candidate]:
    """The parts that hold the most precipitation and count none twice, or else the best reflectivity.

    A total is a sum of one part. Parts that lack the large-scale rain make no sum.
    """
    ordered = sorted(candidates, key=lambda one: (-len(one.cover), one.rank))
    sums = []
    for first in (one for one in ordered if _LARGE_SCALE_RAIN in one.cover):
        parts, cover = [first], first.cover
        for other in ordered:
            if other.cover and other.manner == first.manner and not other.cover & cover:
                parts, cover = [*parts, other], cover | other.cover
        sums.append(((_CONVECTIVE_RAIN not in cover, -len(cover), len(parts)), parts))
    if sums:
        return min(sums, key=lambda one: one[0])[1]
    return [one for one in ordered if not one.cover][:1]


def worth_reading(candidates: Sequence[Candidate]) -> list[Candidate]:
    """Those of one file that may serve, once the parts in the run's other files are known."""
    best = fullest_sum(candidates)
    if best and best[0].cover:
        return best
    return best + sorted((one for one in set(candidates) if one.cover), key=lambda one: one.rank)


def lacks_convection(covers: Sequence[Cover]) -> bool:
    return any(covers) and not any(_CONVECTIVE_RAIN in cover for cover in covers)
