"""Composites of the Finnish Meteorological Institute (FMI): PGM images with metadata in the comments."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import IO

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.files.content import File, check_length
from bayes_stcar.files.faults import POLAR_ADVICE, DamagedError, NotRadarError
from bayes_stcar.formats import timeline
from bayes_stcar.formats.hints import Hints
from bayes_stcar.formats.packing import Packing
from bayes_stcar.formats.scan_header import ScanHeader
from bayes_stcar.grids import projection
from bayes_stcar.grids.grid import Grid, check_size

_EARTH_RADIUS_M = 6371288
"""FMI's sphere, which the files do not state."""
_MAX_HEADER_BYTES = 1 << 20

type _Comments = dict[str, list[str]]


def read(name: str, file: File, hints: Hints) -> ScanHeader:
    with file.open() as stream:
        comments, (columns, rows, greatest) = _header(stream)
        check_size(rows, columns)
        start, dtype = stream.tell(), np.dtype("u1" if greatest < 256 else ">u2")
        length = check_length(stream, needed := start + rows * columns * dtype.itemsize)
        # A header written on Windows ends in two characters, where the format has one.
        stream.seek(start - 1)
        start += length == needed + 1 and stream.read(2) == b"\r\n"
    if "polar" in comments.get("type", ()):
        raise NotRadarError(POLAR_ADVICE)

    parameter = " ".join(comments.get("param", ()))
    named = "reflectivity" in parameter.lower() and "differential" not in parameter.lower()
    if parameter and not hints.units and not (named and dtype.itemsize == 1):
        raise NotRadarError(f"its parameter {parameter!r} is not 8-bit reflectivity: give `units`")
    unit = hints.unit("dBZ" if named else None, parameter or "the image")
    packing = Packing(missing=(greatest,))
    if unit.kind == "dbz" and dtype.itemsize == 1 and (named or "obstime" in comments):
        packing = Packing(0.5, -32.0, missing=(255,))

    times = (
        np.array([timeline.to_time(comments["obstime"][0])])
        if "obstime" in comments
        else hints.times(1, name)
    )
    pixels = partial(_pixels, file, start, dtype, columns, packing)
    return ScanHeader(
        name, "FMI PGM", parameter or "image", unit, times, _grid(comments, (rows, columns), hints), pixels
    )


def _header(stream: IO[bytes]) -> tuple[_Comments, list[int]]:
    """The comments, and the width, height and greatest value. The stream is left at the first pixel."""
    stream.read(2)
    comments: _Comments = {}
    numbers: list[int] = []
    digits = b""
    while len(numbers) < 3:
        byte = stream.read(1)
        if byte.isdigit():
            digits += byte
            continue
        if not byte or stream.tell() > _MAX_HEADER_BYTES or not (byte == b"#" or byte.isspace()):
            raise DamagedError("its PGM header is truncated or damaged")
        if byte == b"#" and len(words := stream.readline(_MAX_HEADER_BYTES).decode("latin-1").split()) > 1:
            comments[words[0].lower()] = words[1:]
        if digits:
            numbers.append(int(digits))
            digits = b""
    return comments, numbers


def _grid(comments: _Comments, shape: tuple[int, int], hints: Hints) -> Grid:
    def numbers(*keys: str) -> list[float]:
        return [float(word) for key in keys for word in comments.get(key, ())]

    steps, corners = numbers("metersperpixel_x", "metersperpixel_y"), numbers("bottomleft", "topright")
    centre = numbers("centrallongitude", "centrallatitude")
    is_stereographic = comments.get("type") == ["stereographic"] and len(centre) == 2
    if not (is_stereographic or hints.projection) or len(corners) != 4:
        if len(steps) != 2:
            return hints.grid(shape, "it has neither a projection nor metersperpixel_x and metersperpixel_y")
        return Grid.from_pixel_size(shape, (steps[1], steps[0]), "m")
    crs, metres = projection.from_text(
        hints.projection
        or f"+proj=stere +lon_0={centre[0]} +lat_0={centre[1]} +R={_EARTH_RADIUS_M} "
        f"+lat_ts={(numbers('truelatitude') or centre[1:])[0]}"
    )
    (west, east), (south, north) = projection.from_lonlat(crs, corners[::2], corners[1::2])
    step = (east - west) / shape[1], (south - north) / shape[0]
    if not step[0] > 0 > step[1]:
        raise InputError("its bottomleft corner is not south-west of its topright one")
    grid = Grid.from_corner(shape, (west, north), step, "m" if metres else "degrees", crs)
    if metres and len(steps) == 2 and not np.allclose(grid.steps, steps, rtol=0.02):
        return grid.doubted(
            "its corners, which are used, disagree with metersperpixel; `pixel_km` settles it"
        )
    return grid


def _pixels(
    file: File,
    start: int,
    dtype: np.dtype,
    width: int,
    packing: Packing,
    indices: Sequence[int],
    rows: slice,
    columns: slice,
) -> Iterator[tuple[np.ndarray, Packing]]:
    height = rows.stop - rows.start
    with file.open() as stream:
        stream.seek(start + rows.start * width * dtype.itemsize)
        image = np.frombuffer(stream.read(height * width * dtype.itemsize), dtype).reshape(height, width)
    for _ in indices:
        yield image[:, columns], packing
