"""Finding the two columns of a table that hold a point's coordinates."""

import re
from collections.abc import Iterator, Sequence

from bayes_stcar.errors import InputError
from bayes_stcar.products.places.place import listed

type Names = tuple[str, str]
"""A pattern for the heading of the eastward coordinate, and one for the northward."""

IN_DEGREES: Names = ("longitude|long|lng|lon", "latitude|lat")
ON_A_MAP: tuple[Names, ...] = (
    (r"\bx(?:coord\w*)?\b", r"\by(?:coord\w*)?\b"),
    (r"eastings?|\b(?:east|e)\b", r"northings?|\b(?:north|n)\b"),
)

_UNIT = r"(?:deg|degrees?|dd|decimal|wgs84|east|north|e|n)*"


def named_columns(headings: Sequence[str], names: Sequence[str]) -> tuple[int, int] | None:
    """The columns that have these two headings, in whichever case."""
    for spelled in (str, str.lower):
        cells, (east, north) = list(map(spelled, headings)), (spelled(name.strip()) for name in names)
        if east != north and east in cells and north in cells:
            return cells.index(east), cells.index(north)
    return None


def likely_columns(headings: Sequence[str], names: Names) -> tuple[int, int] | None:
    """The pair of headings that differ only in these names, such as `gauge_lon` and `gauge_lat`.

    A plain `lon` and `lat` come before any that have other words.
    """
    east, north = (list(_other_words(headings, pattern)) for pattern in names)
    pairs = {(x, y): words for x, words in east for y, same in north if words == same and x != y}
    found = [pair for pair, words in pairs.items() if words == ("", "")] or list(pairs)
    if len(found) > 1:
        offered = listed([headings[column] for pair in found for column in pair])
        raise InputError(f"it has several columns of coordinates ({offered}): choose two with `columns`")
    is_whole_degrees = bool(found) and "deg" in headings[found[0][0]].lower()
    if is_whole_degrees and any(after in ("min", "minutes") for _, after in pairs.values()):
        raise InputError(
            "it has degrees and minutes in separate columns: give decimal degrees, such as -23.76"
        )
    return found[0] if found else None


def _other_words(headings: Sequence[str], pattern: str) -> Iterator[tuple[int, tuple[str, str]]]:
    """Each column whose heading has the pattern, with the letters before it and those after it but a unit."""
    for column, heading in enumerate(headings):
        words = re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", heading[:200]).lower()
        for found in re.finditer(pattern, words):
            before, after = (part.replace(" ", "") for part in (words[: found.start()], words[found.end() :]))
            yield column, (before, "" if re.fullmatch(_UNIT, after) else after)
