"""HDF5 files: what kind each is, and the access that ODIM and KNMI share."""

import io
import re
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any, Literal

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.files.content import File
from bayes_stcar.files.faults import POLAR_ADVICE, NotRadarError
from bayes_stcar.formats.cf.variables import attributes
from bayes_stcar.formats.packing import Packing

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
        if "locking" not in str(error):
            raise
        root = h5py.File(file.path, "r")  # This process has it open already, with the usual lock.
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
                    raise InputError("it is damaged: one of its HDF5 heaps does not end where it should")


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


def convention(root: Any) -> Literal["odim", "knmi", "netcdf"]:
    names = set(root)
    if "dataset1" in names or {"what", "where"} <= names:
        return "odim"
    if names & {"scan0", "scan1", "sweep_0", "sweep_0001"}:
        raise NotRadarError(POLAR_ADVICE)
    return "knmi" if "image1" in names else "netcdf"


def group_attributes(parent: Any, name: str, only: str | None = None) -> dict[str, Any]:
    """The attributes of a member, which may be absent, or only one of them."""
    import h5py

    if name not in parent:
        return {}
    attrs = parent[name].attrs
    keys = [key for key in attrs if only in (None, key)]
    # Neither format has sequences. One is text with a damaged type, and reading it ends the process.
    if any(attrs.get_id(key).get_type().get_class() == h5py.h5t.VLEN for key in keys):
        raise InputError(f"it is damaged: an attribute of {name!r} is of no usual type")
    return attributes({key: attrs[key] for key in keys})


def numbered(parent: Any, prefix: str) -> list[str]:
    """The members named `prefix` and a number, in order."""
    names = [name for name in parent if name.startswith(prefix) and name.removeprefix(prefix).isdigit()]
    return sorted(names, key=lambda name: int(name.removeprefix(prefix)))


def image_shape(dataset: Any) -> tuple[int, int]:
    if dataset.ndim != 2 or dataset.dtype.kind not in "iuf":
        raise InputError(f"{dataset.name!r} is not a two-dimensional image of numbers")
    if dataset.external or dataset.is_virtual:
        raise InputError(f"{dataset.name!r} keeps its pixels in other files")
    return dataset.shape


def read_images(
    file: File, images: Sequence[tuple[str, Packing]], indices: Sequence[int], rows: slice, columns: slice
) -> Iterator[tuple[np.ndarray, Packing]]:
    with opened(file) as root:
        for index in indices:
            path, packing = images[index]
            dataset = root[path]
            # OPERA stores float64, which would double the memory of a continental scan for nothing.
            if dataset.dtype == np.float64 and (packing.gain, packing.offset) == (1, 0):
                dataset = dataset.astype(np.float32)
            yield dataset[rows, columns], packing
