"""ESRI ASCII grids: a header of keys and values, and then the numbers row by row from the north."""

import re
import warnings
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial

import numpy as np

from bayes_stcar.errors import InputError, import_extra
from bayes_stcar.files import sidecars
from bayes_stcar.files.content import File
from bayes_stcar.files.faults import DamagedError
from bayes_stcar.formats import placing
from bayes_stcar.formats.hints import Hints
from bayes_stcar.formats.packing import Packing
from bayes_stcar.formats.scan_header import ScanHeader
from bayes_stcar.grids import projection
from bayes_stcar.grids.grid import Grid, check_size

_ENTRY = re.compile(rb"(?:\xef\xbb\xbf)?\s*(?!nan\b|inf\b|null\b)([a-z]\w*)[ \t]+(\S+)", re.IGNORECASE)
_HEADER_BYTES = 4096
_USUAL_NODATA = "-9999"
_NO_NUMBER = ("null", "none", "na", "*")
"""What some programs write for no data."""


def read(name: str, file: File, hints: Hints) -> ScanHeader:
    with file.open() as stream:
        content = stream.read(_HEADER_BYTES).lower().replace(b",", b".")
    keys, start = {}, 0
    while (entry := _ENTRY.match(content, start)) and entry[1].decode() not in _NO_NUMBER:
        keys[entry[1].decode().replace("centre", "center")], start = entry[2].decode("latin-1"), entry.end()
    shape = int(_number(keys, "nrows")), int(_number(keys, "ncols"))
    check_size(*shape)
    unit, nodata = hints.unit(None, "the grid"), keys.get("nodata_value", keys.get("nodata", _USUAL_NODATA))
    grid = _grid(keys, shape, hints.projection or _stated_projection(name, file), hints)
    pixels = partial(_pixels, file, start, shape, nodata)
    return ScanHeader(name, "ESRI ASCII", "grid", unit, hints.times(1, name), grid, pixels)


def _number(keys: dict[str, str], *names: str) -> float:
    """The value of the first of these keys that the header has."""
    if (name := next((name for name in names if name in keys), None)) is None:
        raise DamagedError(f"its header is truncated or damaged: it has no {' or '.join(names)}")
    return float(keys[name])


def _grid(keys: dict[str, str], shape: tuple[int, int], text: str | None, hints: Hints) -> Grid:
    width, height = (abs(_number(keys, "cellsize", f"d{axis}", f"{axis}dim")) for axis in "xy")
    west, south = (
        _number(keys, f"{axis}llcorner", f"{axis}llcenter") - size / 2 * (f"{axis}llcorner" not in keys)
        for axis, size in (("x", width), ("y", height))
    )
    corner, step = (west, south + shape[0] * height), (width, -height)
    if text or not placing.is_possible_m(width):
        return placing.from_corner(shape, corner, step, text, hints)
    doubt = "it has no .prj beside it, so its coordinates are taken as metres; `projection` places it"
    return Grid.from_corner(shape, corner, step, "m", None).doubted(doubt)


def _stated_projection(name: str, file: File) -> str | None:
    if not (text := sidecars.prj_text(name, file)):
        return None
    if re.match(r"projection\s", text, re.IGNORECASE):
        text = _from_arcinfo(text) or text
    try:
        projection.from_text(text)
    except InputError as error:
        raise InputError(f"in its .prj, {error}: give one with `projection`") from error
    return text


@lru_cache(maxsize=8)
def _from_arcinfo(text: str) -> str | None:
    """The WKT of ArcInfo's older `.prj` of keywords, which GDAL reads only from beside a grid."""
    rasterio = import_extra("rasterio", "geotiff")
    grid = b"ncols 1\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 2\n0\n"
    with rasterio.MemoryFile(grid, filename="a.asc") as file:
        folder = file.name.split("/")[-2]
        with rasterio.MemoryFile(text.encode(), dirname=folder, filename="a.prj"), file.open() as image:
            return image.crs.to_wkt() if image.crs else None


def _pixels(
    file: File,
    start: int,
    shape: tuple[int, int],
    nodata: str,
    indices: Sequence[int],
    rows: slice,
    columns: slice,
) -> Iterator[tuple[np.ndarray, Packing]]:
    with file.open() as stream:
        stream.seek(start)
        # ArcGIS writes the decimal comma of the user's language, and DOS ended a text with a mark.
        text = stream.read().lower().replace(b",", b".").rstrip(b"\x1a\0 \t\r\n")
    if nodata in _NO_NUMBER:
        text, nodata = text.replace(nodata.encode(), b"nan"), "nan"
    # At a word that is no number, older NumPy warns and stops, and newer NumPy raises.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning), np.errstate(over="ignore"):
        stored = np.fromstring(text, np.float32, sep=" ")
    if stored.size != shape[0] * shape[1]:
        raise DamagedError(
            f"it is truncated or damaged: it has {stored.size:,} numbers for {shape[0]} x {shape[1]} pixels"
        )
    for _ in indices:
        yield stored.reshape(shape)[rows, columns], Packing(missing=(float(nodata),))
