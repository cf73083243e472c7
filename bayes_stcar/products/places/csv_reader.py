"""Points from a table of names, longitudes and latitudes, as people and spreadsheets save it."""

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator

import shapely

from bayes_stcar.errors import InputError
from bayes_stcar.files.csv_file import unguarded
from bayes_stcar.products.places.place import Layer

_UNIT = r"(?:deg|degrees?|dd|decimal|wgs84|east|north|e|n)*"
_HEADINGS = (("lon|long|lng|longitude", "lat|latitude"), ("x", "y"))
_DEGREES = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*°?\s*([nsew]?)")
_ROWS_ABOVE_HEADINGS = 50


def csv_layer(text: str) -> Layer:
    """A point for each row below the headings. Every other column stays text."""
    try:
        rows, headings, columns = _table(text)
        geometries, properties = [], []
        for line, cells in rows:
            if cells == headings or (cells[0].startswith("#") and not any(cells[1:])):
                continue
            if any("\n" in cell for cell in cells) and text.count('"') % 2:
                raise InputError(f"a quote that opens before line {line} is never closed")
            if any(cells[len(headings) :]):
                raise InputError(
                    f"line {line} has more cells than there are headings: "
                    "put quotes around a name or a number that holds a comma"
                )
            cells += [""] * (len(headings) - len(cells))
            geometries.append(_point(cells[columns[0]], cells[columns[1]], line))
            others = (column for column in range(len(headings)) if column not in columns)
            properties.append({headings[column]: unguarded(cells[column]) for column in others})
    except csv.Error as error:
        raise InputError(f"cannot be read as CSV ({error})") from error
    return Layer(geometries, properties)


def _table(text: str) -> tuple[Iterator[tuple[int, list[str]]], list[str], tuple[int, int]]:
    """The separator is the one that shows the headings, which may have a title above them."""
    for patterns, separator in itertools.product(_HEADINGS, ",;\t| "):
        rows = _rows(text, separator)
        for _, cells in itertools.islice(rows, _ROWS_ABOVE_HEADINGS):
            words = [re.sub(r"[\W_]", "", cell.lower()) for cell in cells]
            east, north = (
                [column for column, word in enumerate(words) if re.fullmatch(f"(?:{pattern}){_UNIT}", word)]
                for pattern in patterns
            )
            if (len(east) > 1 and north) or (len(north) > 1 and east):
                raise InputError("it has several columns of longitude or latitude: keep one of each")
            if east and north:
                return rows, cells, (east[0], north[0])
    first = text.strip().splitlines()[0][:60]
    raise InputError(
        f"it is text that starts with {first!r}, but places are GeoJSON, "
        "or CSV with the headings name, lon and lat"
    )


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    for row in reader:
        if any(cells := [cell.strip() for cell in row]):
            yield reader.line_num, cells


def _point(longitude: str, latitude: str, line: int) -> shapely.Point | None:
    if not (longitude or latitude):
        return None
    return shapely.Point(
        _degrees(longitude, "longitude", "ew", line), _degrees(latitude, "latitude", "ns", line)
    )


def _degrees(cell: str, axis: str, sides: str, line: int) -> float:
    # Degrees never reach a thousand, so a comma can only be the decimal mark.
    plain = unicodedata.normalize("NFKC", cell).lower().replace(",", ".").replace("−", "-").lstrip("'")
    found = _DEGREES.fullmatch(plain)
    if not found or found[2] not in sides or (found[2] and found[1][0] == "-"):
        raise InputError(f"line {line}: the {axis} {cell[:40]!r} is not in decimal degrees, such as -23.76")
    return -float(found[1]) if found[2] == sides[1] else float(found[1])
