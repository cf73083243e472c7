"""Tell a format by its content, and hand the input to that format's reader."""

import re
import time
from collections.abc import Iterable, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.radar.formats import arrays, containers, geotiff, grib, hdf5, knmi, odim, pgm
from bayes_stcar.radar.formats.cf import ForecastError
from bayes_stcar.radar.product import POLAR_ADVICE, Hints, NotRadarError, Product, reading
from bayes_stcar.radar.sources import File

__all__ = [
    "KNOWN_FORMATS",
    "ForecastError",
    "UnknownFormatError",
    "from_memory",
    "is_one_input",
    "read_header",
]

KNOWN_FORMATS = "ODIM or KNMI HDF5, NetCDF, Zarr, GeoTIFF, GRIB2 or FMI PGM"

_HDF5 = b"\x89HDF\r\n\x1a\n"
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_POLAR = (b"AR2V", b"ARCHIVE2", b"<volume", b"\x1b\0\x08\0")  # NEXRAD Level II, Rainbow and IRIS
_SETTLED_SECONDS = 2.0
"""A file changed more lately than this could change again within one tick of a coarse file clock."""


class UnknownFormatError(NotRadarError):
    """A file in none of the formats."""


def read_header(path: Path, hints: Hints) -> Product:
    """The header of a file or Zarr store."""
    with reading(str(path)):
        if path.is_dir():
            return containers.read_zarr(path, hints)
        if not path.is_file():
            raise UnknownFormatError("it is not a regular file")
        status = path.stat()
        if time.time() - status.st_ctime < _SETTLED_SECONDS:
            return _read_file(str(path), path.absolute(), hints)
        version = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        return _remembered(str(path), path.absolute(), hints, version)


@lru_cache(maxsize=16384)
def _remembered(name: str, path: Path, hints: Hints, version: tuple[int, ...]) -> Product:
    return _read_file(name, path, hints)


def _read_file(name: str, path: Path, hints: Hints) -> Product:
    file = File(path)
    with file.open() as stream:
        start = stream.read(2056)
    if start.startswith((b"CDF\1", b"CDF\2", b"CDF\5")):
        return containers.read_netcdf(name, file, hints)
    if any(start.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048)):
        with hdf5.opened(file) as root:
            if (convention := hdf5.convention(root)) != "netcdf":
                return (odim.read if convention == "odim" else knmi.read)(name, file, root, hints)
        return containers.read_netcdf(name, file, hints)
    if start.startswith(_TIFF):
        return geotiff.read(name, file, hints)
    if re.search(rb"GRIB...[\1\2]", start[:256], re.DOTALL):
        return grib.read(name, file, hints)
    if re.match(rb"P5\s", start):
        return pgm.read(name, file, hints)
    if start.startswith(b"\x93NUMPY"):
        return arrays.read_file(name, file, hints)
    if start.startswith(_POLAR):
        raise NotRadarError(POLAR_ADVICE)
    raise UnknownFormatError(f"it is not {KNOWN_FORMATS}" if start else "the file is empty")


def is_one_input(source: Any) -> bool:
    """Whether this is a single input, as against a collection of them."""
    if isinstance(source, np.ndarray):
        return source.dtype.kind not in "OU"  # Those hold paths.
    if isinstance(source, list | tuple) and source and all(isinstance(item, np.ndarray) for item in source):
        return True
    if isinstance(source, str | bytes | Mapping) or hasattr(source, "chunks"):  # xarray, Dask or h5py
        return True
    return not isinstance(source, Iterable) or _is_pysteps(source)


def _is_pysteps(source: Any) -> bool:
    return isinstance(source, tuple | list) and len(source) in (2, 3) and isinstance(source[-1], dict)


def from_memory(source: Any, hints: Hints) -> Product:
    """The header of an xarray object, a NumPy array or a pysteps pair."""
    if isinstance(source, xr.DataTree):
        source = source.to_dataset()
    if isinstance(source, xr.DataArray | xr.Dataset):
        name = str(source.encoding.get("source", f"the {type(source).__name__}"))
        with reading(name):
            return containers.read_xarray(name, source, hints)
    if _is_pysteps(source):
        with reading(name := "the pysteps input"):
            return arrays.read_pysteps(name, source[0], source[-1], hints)
    if hasattr(source, "__array__") or isinstance(source, list | tuple):
        with reading(name := "the input"):
            return arrays.read(name, source, hints)
    raise InputError(f"a {type(source).__name__} is not radar input: give paths, xarray objects or an array")
