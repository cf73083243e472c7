"""HDF5 files: what kind each is, and the access that ODIM and KNMI share."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.radar.faults import POLAR_ADVICE, NotRadarError
from bayes_stcar.radar.files import File
from bayes_stcar.radar.formats.variables import attributes
from bayes_stcar.radar.packing import Packing


@contextmanager
def opened(file: File) -> Iterator[Any]:
    import h5py

    content = file.unpacked()
    # Without a lock, so that reading never blocks whoever delivers the file, and works on any mount.
    try:
        root = h5py.File(file.path, "r", locking=False) if content is None else h5py.File(io.BytesIO(content))
    except OSError as error:
        if "locking" not in str(error):
            raise
        root = h5py.File(file.path, "r")  # This process has it open already, with the usual lock.
    with root:
        yield root


def convention(root: Any) -> Literal["odim", "knmi", "netcdf"]:
    names = set(root)
    if "dataset1" in names or {"what", "where"} <= names:
        return "odim"
    if names & {"scan0", "scan1", "sweep_0", "sweep_0001"}:
        raise NotRadarError(POLAR_ADVICE)
    return "knmi" if "image1" in names else "netcdf"


def group_attributes(parent: Any, name: str) -> dict[str, Any]:
    """The attributes of a member, which may be absent."""
    return attributes(parent[name].attrs) if name in parent else {}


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
