"""The messages of a GRIB file: where each is, its keys and its values."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np

from bayes_stcar.errors import import_extra
from bayes_stcar.files.content import File
from bayes_stcar.files.faults import DamagedError
from bayes_stcar.formats.grib import integrity
from bayes_stcar.formats.packing import Packing

_NO_DATA = -9999.0
_PADDING_BYTES, _LONGEST_BYTES = 1024, 1 << 30

type Keys = Callable[..., Any]
"""Gives a key of a message, or None. A second argument is the type."""


@dataclass(frozen=True)
class Place:
    """Where a field is in its file.

    Attributes:
        head: The first 8 bytes of its message.
        spans: The offset and length of each of its sections, or in GRIB1 of the whole message.
    """

    head: bytes
    spans: tuple[tuple[int, int], ...]

    def message(self, sections: Iterable[bytes]) -> bytes:
        """A message that holds this field alone."""
        body = b"".join(sections)
        return (
            body if self.head[7] == 1 else b"".join((self.head, (len(body) + 20).to_bytes(8), body, b"7777"))
        )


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
    if kind is np.ndarray:
        return eccodes.codes_get_array(handle, name)
    if not eccodes.codes_is_defined(handle, name) or (
        kind is not str and eccodes.codes_is_missing(handle, name)
    ):
        return None
    return eccodes.codes_get(handle, name, kind)


def _messages(stream: IO[bytes]) -> Iterator[tuple[int, bytes]]:
    """The offset and bytes of each message. A bulletin header or padding may come before one."""
    offset, ahead = 0, b""
    while len(ahead := ahead + stream.read(_PADDING_BYTES)) > 3:
        if (skip := ahead.find(b"GRIB")) < 0:
            # The last three bytes may be the start of the next message.
            if ahead[:-3].strip(b"\0"):
                return
            offset, ahead = offset + len(ahead) - 3, ahead[-3:]
            continue
        offset, ahead = offset + skip, ahead[skip:] + stream.read(16)
        length = int.from_bytes(ahead[4:7] if ahead[7:8] == b"\1" else ahead[8:16])
        ahead += stream.read(max(min(length, _LONGEST_BYTES) - len(ahead), 0))
        if ahead[7:8] == b"\1":
            length = integrity.grib1_length(ahead)
            ahead += stream.read(max(length - len(ahead), 0))
        content, ahead = ahead[:length], ahead[length:]
        if len(content) != length or not content.endswith(b"7777"):
            raise DamagedError("it is truncated or damaged: a GRIB message does not end where it should")
        yield offset, content
        offset += length


def fields_in(stream: IO[bytes]) -> Iterator[tuple[Place, Keys]]:
    """Each field, with keys that can be read until the next is taken. A GRIB2 message may hold many."""
    for offset, content in _messages(stream):
        for spans in [{0: (0, len(content))}] if content[7] == 1 else integrity.fields_of(content):
            place = Place(content[:8], tuple((offset + at, size) for at, size in spans.values()))
            with _decoded(place.message(content[at : at + size] for at, size in spans.values())) as handle:
                yield place, partial(_key, *handle)


def _contents(file: File, places: Iterable[Place]) -> Iterator[bytes]:
    """A message for each field. Shared sections are kept, since a compressed file is slow to go back in."""
    sections: dict[tuple[int, int], bytes] = {}
    with file.open() as stream:
        for place in places:
            sections = {span: sections.get(span, b"") for span in place.spans}
            for span in sorted(span for span in sections if not sections[span]):
                stream.seek(span[0])
                sections[span] = stream.read(span[1])
            yield place.message(sections.values())


@contextmanager
def keys_at(file: File, place: Place) -> Iterator[Keys]:
    (content,) = _contents(file, [place])
    with _decoded(content) as handle:
        yield partial(_key, *handle)


def read_values(
    file: File,
    places: list[Place],
    shape: tuple[int, int],
    indices: Sequence[int],
    rows: slice,
    columns: slice,
) -> Iterator[tuple[np.ndarray, Packing]]:
    # MRMS marks no coverage with -3 or -999, which every format reads as missing, and no echo with -99.
    for content in _contents(file, (places[index] for index in indices)):
        yield _values(content, shape)[rows, columns].astype(np.float32), Packing(missing=(_NO_DATA,))


def _values(content: bytes, shape: tuple[int, int]) -> np.ndarray:
    integrity.check_data(content, shape[0] * shape[1])
    with _decoded(content) as (eccodes, handle):
        eccodes.codes_set(handle, "missingValue", _NO_DATA)
        by_column = shape[0] > 1 and _key(eccodes, handle, "jPointsAreConsecutive")
        values = eccodes.codes_get_values(handle).reshape(shape[::-1] if by_column else shape)
        if _key(eccodes, handle, "alternativeRowScanning"):
            values[1::2] = values[1::2, ::-1]
    return values.T if by_column else values
