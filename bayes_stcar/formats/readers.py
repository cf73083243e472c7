"""Tell a format by its content, and hand the input to that format's reader."""

import re
import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.files import archives
from bayes_stcar.files.content import File
from bayes_stcar.files.faults import (
    POLAR_ADVICE,
    ForecastError,
    NotRadarError,
    UnknownFormatError,
    UnpackingLimitError,
    one_line,
    reading,
)
from bayes_stcar.files.foreign_files import words_for_start
from bayes_stcar.formats import arrays, geotiff, hdf5, heights, knmi, odim, pgm, placing, radolan
from bayes_stcar.formats.cf import containers
from bayes_stcar.formats.grib import scans as grib
from bayes_stcar.formats.hints import Hints
from bayes_stcar.formats.leads import Lead
from bayes_stcar.formats.scan_header import ScanHeader

__all__ = ["KNOWN_FORMATS", "ForecastError", "from_memory", "is_one_input", "read_header", "read_headers"]

KNOWN_FORMATS = "ODIM or KNMI HDF5, NetCDF, Zarr, GeoTIFF, GRIB2, RADOLAN or FMI PGM"

type Headers = tuple[tuple[str, ScanHeader | InputError], ...]
"""The name of a file and its header, or for each file in an archive its name and its header or fault."""

_HDF5 = b"\x89HDF\r\n\x1a\n"
_CLASSIC = (b"CDF\1", b"CDF\2", b"CDF\5")
_GRIB = re.compile(rb"GRIB...[\1\2]", re.DOTALL)
_START_BYTES = 2056
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_POLAR = (b"AR2V", b"ARCHIVE2", b"<volume", b"\x1b\0\x08\0")  # NEXRAD Level II, Rainbow and IRIS
_SETTLED_SECONDS = 2.0
"""A file changed more lately than this could change again within one tick of a coarse file clock."""


def read_header(path: Path, hints: Hints) -> ScanHeader:
    """The header of a file or Zarr store that is not an archive."""
    (name, header), *_ = read_headers(path, hints)
    if name != str(path) or not isinstance(header, ScanHeader):
        raise InputError(one_line(f"{path}: it is an archive of several files"))
    return header


def read_headers(path: Path, hints: Hints) -> Headers:
    """The headers in a file, archive or Zarr store."""
    with reading(name := str(path)):
        if path.is_dir():
            return ((name, _placed(containers.read_zarr(path, hints), hints)),)
        if not path.is_file():
            raise UnknownFormatError("it is not a regular file")
        status = path.stat()
        version = (status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        if time.time() - status.st_ctime < _SETTLED_SECONDS:
            return _read_file(name, File(path.absolute(), (version, time.time_ns())), hints)
        found = _remembered(name, path.absolute(), hints, version)
        if isinstance(found, str):
            raise UnpackingLimitError(found)
        return found


@lru_cache(maxsize=16384)
def _remembered(name: str, path: Path, hints: Hints, version: tuple[int, ...]) -> Headers | str:
    try:
        return _read_file(name, File(path, version), hints)
    except UnpackingLimitError as error:
        return str(error)  # Or a watcher would unpack it up to the limit at every look.


def _placed(product: ScanHeader, hints: Hints) -> ScanHeader:
    if hints.height is not None:
        heights.pick(product.heights, hints.height)
    return replace(product, grid=placing.settled(product.grid, hints))


def _read_file(name: str, file: File, hints: Hints, allowance: archives.Allowance | None = None) -> Headers:
    with file.open() as stream:
        start = stream.read(_START_BYTES)
    # NumPy's .npz is a zip too, but of arrays that need not be scans.
    if archives.is_archive(start) and not name.endswith(".npz"):
        return _read_archive(name, file, hints, allowance or archives.Allowance(file))
    return ((name, _placed(_read_format(name, file, start, hints), hints)),)


def _read_archive(name: str, archive: File, hints: Hints, allowance: archives.Allowance) -> Headers:
    headers: list[tuple[str, ScanHeader | InputError]] = []
    for inner, member in archives.members(name, archive, allowance):
        try:
            with reading(inner):
                found = _read_file(inner, member, hints, allowance)
        except UnpackingLimitError:
            raise
        except InputError as error:
            found = ((inner, type(error)(str(error))),)  # A copy holds no frames, and so no content.
        if found[0][0] == inner:  # The files of an inner archive have been counted.
            allowance.spend(member.unpacked_bytes)
        if not any(
            isinstance(one, ScanHeader) and set(one.leads or ()) != {Lead.FORECAST} for _, one in found
        ):
            member.forget()
        headers += found
    if all(isinstance(one, UnknownFormatError) for _, one in headers):
        raise UnknownFormatError(f"it is an archive with no file of {KNOWN_FORMATS}")
    return tuple(headers)


def _is_hdf5(start: bytes) -> bool:
    return any(start.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048))


def format_of(file: File) -> str | None:
    """`netcdf` or `grib`, in which weather models write too, or the convention of other HDF5, or None."""
    with file.open() as stream:
        start = stream.read(_START_BYTES)
    if _is_hdf5(start):
        with hdf5.opened(file, check=True) as root:
            if (convention := hdf5.convention(root)) == "netcdf":
                hdf5.check_objects(root)
        return convention
    return "netcdf" if start.startswith(_CLASSIC) else "grib" if _GRIB.search(start[:256]) else None


def _read_format(name: str, file: File, start: bytes, hints: Hints) -> ScanHeader:
    if start.startswith(_CLASSIC):
        return containers.read_netcdf(name, file, hints)
    if _is_hdf5(start):
        with hdf5.opened(file, check=True) as root:
            if (convention := hdf5.convention(root)) != "netcdf":
                return (odim.read if convention == "odim" else knmi.read)(name, file, root, hints)
            hdf5.check_objects(root)
        return containers.read_netcdf(name, file, hints)
    if start.startswith(_TIFF):
        return geotiff.read(name, file, hints)
    if radolan.START.match(start):
        return radolan.read(name, file, hints)
    if _GRIB.search(start[:256]):
        return grib.read(name, file, hints)
    if re.match(rb"P5\s", start):
        return pgm.read(name, file, hints)
    if start.startswith(b"\x93NUMPY"):
        return arrays.read_file(name, file, hints)
    if start.startswith(_POLAR):
        raise NotRadarError(POLAR_ADVICE)
    if words := words_for_start(start):
        raise UnknownFormatError(f"it is not {KNOWN_FORMATS}, but {words}")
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


def from_memory(source: Any, hints: Hints) -> ScanHeader:
    """The header of an xarray object, a NumPy array or a pysteps pair."""
    if isinstance(source, xr.DataTree):
        source = source.to_dataset()
    if isinstance(source, xr.DataArray | xr.Dataset):
        name = str(source.encoding.get("source", f"the {type(source).__name__}"))
        with reading(name):
            return _placed(containers.read_xarray(name, source, hints), hints)
    if _is_pysteps(source):
        with reading(name := "the pysteps input"):
            return _placed(arrays.read_pysteps(name, source[0], source[-1], hints), hints)
    if hasattr(source, "__array__") or isinstance(source, list | tuple):
        with reading(name := "the input"):
            return _placed(arrays.read(name, source, hints), hints)
    raise InputError(f"a {type(source).__name__} is not radar input: give paths, xarray objects or an array")
