"""Opening one of the package's own files, and saying what a file is if it is of another kind."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import xarray as xr

from bayes_stcar.errors import InputError, import_extra
from bayes_stcar.files import paths
from bayes_stcar.files.faults import one_line
from bayes_stcar.files.foreign_files import KIND_WORDS, own_kind, words_for_start
from bayes_stcar.files.own_files import check_format, unreadable
from bayes_stcar.formats import readers
from bayes_stcar.formats.hints import Hints
from bayes_stcar.formats.scan_header import ScanHeader

_MADE_BY = {
    "nowcast": "`bayes-stcar nowcast` writes one when it is given no product option",
    "fit": "`bayes-stcar nowcast --save-fit` writes one",
    "products": "`bayes-stcar products` writes one",
}


def open_own(
    path: str | PathLike[str], kind: str, foreign: Callable[[xr.Dataset], bool] = lambda _: False
) -> xr.Dataset:
    """Open NetCDF or Zarr of one kind, lazily. Another program's file passes if `foreign` accepts it."""
    path = Path(path).expanduser()
    try:
        dataset = _open(path)
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        raise wrong_kind(path, kind, error) from error
    found = own_kind(dataset.attrs, dataset.variables)
    try:
        if found == kind:
            check_format(dataset.attrs, kind, path)
        elif found or not foreign(dataset):
            raise wrong_kind(path, kind)
    except InputError:
        dataset.close()
        raise
    return dataset


def wrong_kind(path: Path, wanted: str, error: Exception | None = None) -> InputError:
    """What a file is and what was wanted, in one line. `error` is why it did not open, if it did not."""
    found, words = _what_it_is(path), KIND_WORDS[wanted]
    if error is not None and found in (None, words):
        return unreadable(path, error)
    if found is None:
        lacks = ", as it has no reflectivity(member, time, y, x)" if wanted == "nowcast" else ""
        return InputError(one_line(f"{path}: not {words}{lacks or ' written by bayes_stcar'}"))
    return InputError(one_line(f"{path}: not {words} but {found}; {_MADE_BY[wanted]}"))


def _open(path: Path) -> xr.Dataset:
    if not path.is_dir():
        return xr.open_dataset(path, engine="netcdf4", cache=False)
    if not paths.is_zarr(path):
        raise OSError("it is a folder, and no Zarr store")
    import_extra("zarr", "zarr")
    options: dict[str, Any] = {"consolidated": False}
    return xr.open_dataset(path, engine="zarr", cache=False, **options)


def _what_it_is(path: Path) -> str | None:
    if path.is_dir() and not paths.is_zarr(path):
        return "a folder"
    start = b""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as stream:
                start = stream.read(2056)
    if words := words_for_start(start):
        return words
    with suppress(OSError, ValueError, RuntimeError), _open(path) as dataset:
        if kind := own_kind(dataset.attrs, dataset.variables):
            return KIND_WORDS[kind]
    with warnings.catch_warnings(action="ignore"), suppress(InputError):
        if any(isinstance(header, ScanHeader) for _, header in readers.read_headers(path, Hints())):
            return "radar scans"
    return "a GeoTIFF" if start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")) else None
