"""The messages of a GRIB file: where each is, its keys and its values."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

import numpy as np

from bayes_stcar.errors import InputError, import_extra
from bayes_stcar.files.content import File
from bayes_stcar.files.faults import DamagedError
from bayes_stcar.formats.grib import integrity
from bayes_stcar.formats.packing import Packing

_NO_DATA = -9999.0

type Keys = Callable[..., Any]
"""Gives a key of a message, or None. A second argument is the type."""


type Place = tuple[int, int]
"""The offset and length of a message."""


@contextmanager
def _decoded(content: bytes) -> Iterator[tuple[Any, int]]:
    # pyproj has to load its PROJ before ecCodes loads another copy, or the process crashes on exit.
    import pyproj  # noqa: F401

    eccodes = import_extra("eccodes", "grib")
    try:
        handle = eccodes.codes_new_from_message(content)
        try:
            yield eccodes, handle
        finally:
            eccodes.codes_release(handle)
    except eccodes.CodesInternalError as error:
        raise DamagedError(f"it is damaged GRIB ({error})") from error


def _key(eccodes: Any, handle: int, name: str, kind: type = int) -> Any:
    if not eccodes.codes_is_defined(handle, name) or (
        kind is not str and eccodes.codes_is_missing(handle, name)
    ):
        return None
    return eccodes.codes_get(handle, name, kind)


def _contents(stream: IO[bytes]) -> Iterator[tuple[int, bytes]]:
    """The offset and bytes of each message. A bulletin header or padding may come before one."""
    offset = 0
    while True:
        stream.seek(offset)
        ahead = stream.read(1024)
        if (skip := ahead.find(b"GRIB")) < 0:
            return
        offset += skip
        stream.seek(offset)
        start = stream.read(16)
        if start[7:8] == b"\1":
            raise InputError("it is GRIB edition 1: convert it to GRIB2 or NetCDF first")
        content = start + stream.read(max(0, min(int.from_bytes(start[8:]), 1 << 30) - 16))
        if len(start) < 16 or len(content) != int.from_bytes(start[8:]) or not content.endswith(b"7777"):
            raise DamagedError("it is truncated or damaged: a GRIB message does not end where it should")
        integrity.check_sections(content)
        yield offset, content
        offset += len(content)


def fields_in(stream: IO[bytes]) -> Iterator[tuple[Place, Keys]]:
    """Each field, with keys that can be read until the next is taken."""
    for offset, content in _contents(stream):
        with _decoded(content) as handle:
            yield (offset, len(content)), partial(_key, *handle)


@contextmanager
def keys_at(file: File, place: Place) -> Iterator[Keys]:
    with file.open() as stream, _decoded(_content(stream, place)) as handle:
        yield partial(_key, *handle)


def _content(stream: IO[bytes], place: Place) -> bytes:
    stream.seek(place[0])
    return stream.read(place[1])


def read_values(
    file: File,
    places: list[Place],
    shape: tuple[int, int],
    indices: Sequence[int],
    rows: slice,
    columns: slice,
) -> Iterator[tuple[np.ndarray, Packing]]:
    # MRMS marks no coverage with -3 or -999, which every format reads as missing, and no echo with -99.
    with file.open() as stream:
        for index in indices:
            yield _values(_content(stream, places[index]), shape, rows, columns), Packing(missing=(_NO_DATA,))


def _values(content: bytes, shape: tuple[int, int], rows: slice, columns: slice) -> np.ndarray:
    integrity.check_data(content, shape[0] * shape[1])
    with _decoded(content) as (eccodes, handle):
        eccodes.codes_set(handle, "missingValue", _NO_DATA)
        by_column = _key(eccodes, handle, "jPointsAreConsecutive")
        values = eccodes.codes_get_values(handle).reshape(shape[::-1] if by_column else shape)
        if _key(eccodes, handle, "alternativeRowScanning"):
            values[1::2] = values[1::2, ::-1]
    return (values.T if by_column else values)[rows, columns].astype(np.float32)
