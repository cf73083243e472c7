"""The access to attributes and images that ODIM and KNMI share."""

from collections.abc import Container, Iterator, Sequence
from typing import Any

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.files.content import File
from bayes_stcar.files.faults import DamagedError
from bayes_stcar.files.hdf5_file import opened
from bayes_stcar.formats.cf.variables import attributes
from bayes_stcar.formats.packing import Packing


def group_attributes(parent: Any, name: str, only: Container[str] | None = None) -> dict[str, Any]:
    """The attributes of a member, which may be absent, or only those with these names in lower case."""
    import h5py

    if name not in parent:
        return {}
    attrs = parent[name].attrs
    keys = [key for key in attrs if only is None or str(key).lower() in only]
    # Neither format has sequences. One is text with a damaged type, and reading it ends the process.
    if any(attrs.get_id(key).get_type().get_class() == h5py.h5t.VLEN for key in keys):
        raise DamagedError(f"it is damaged: an attribute of {name!r} is of no usual type")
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
