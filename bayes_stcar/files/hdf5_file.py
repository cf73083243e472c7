"""Opening an HDF5 file, with checks for the damage that its libraries do not survive."""

import io
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from bayes_stcar.files.content import File
from bayes_stcar.files.faults import DamagedError
from bayes_stcar.files.library_errors import is_open_with_lock

_HEAP = re.compile(rb"GCOL\x01\0\0\0")
_SEARCHED_BYTES = 1 << 21
"""Writers put the heaps that hold text before the pixels or after them, so only the ends are searched."""


@contextmanager
def opened(file: File, *, check: bool = False) -> Iterator[Any]:
    import h5py

    content = file.unpacked()
    if check:
        with file.stored() if content is None else io.BytesIO(content) as stream:
            _check_heaps(stream)
    # Without a lock, so that reading never blocks whoever delivers the file, and works on any mount.
    try:
        root = h5py.File(file.path, "r", locking=False) if content is None else h5py.File(io.BytesIO(content))
    except OSError as error:
        if not is_open_with_lock(error):
            raise
        root = h5py.File(file.path, "r")
    with root:
        yield root


def _check_heaps(stream: IO[bytes]) -> None:
    """Walk the global heaps as the library will. It never returns from some damaged ones."""
    length = stream.seek(0, 2)
    for start in {0, max(length - _SEARCHED_BYTES, 0)}:
        stream.seek(start)
        part = stream.read(_SEARCHED_BYTES)
        for heap in _HEAP.finditer(part):
            size = int.from_bytes(part[heap.start() + 8 : heap.start() + 16], "little")
            offset, end = heap.start() + 16, min(heap.start() + size, len(part))
            while size <= length and offset + 16 <= end:
                index, taken = struct.unpack_from("<H6xQ", part, offset)
                offset += 16 + taken + -taken % 8 if index else taken
                if index == taken == 0 or offset > heap.start() + size:
                    raise DamagedError("it is damaged: one of its HDF5 heaps does not end where it should")


def check_objects(root: Any) -> None:
    """Visit every object, and read the attributes that are kept in heaps.

    h5py survives a damaged one, but netCDF's library ends the process as it gives up on the file.
    """
    import h5py

    def visit(_: str, member: Any) -> None:
        for key in (attrs := member.attrs):
            kind = attrs.get_id(key).get_type()
            if kind.get_class() == h5py.h5t.STRING and kind.is_variable_str():
                attrs[key]

    visit("/", root)
    root.visititems(visit)
