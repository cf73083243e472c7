"""The layout of a nowcast, in memory and on disk, and the version of each file format."""

import numbers
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayes_stcar.errors import InputError, import_extra

FORMAT_VERSIONS = {"nowcast": 1, "fit": 3}
"""Raised when a reader of the earlier version would misread the new one."""

STEP_DBZ = 0.5
MISSING = 255
PACKING = {"scale_factor": np.float32(STEP_DBZ), "add_offset": np.float32(0)}
_DBZ_OF_CODE = np.append(np.arange(MISSING) * STEP_DBZ, np.nan).astype(np.float32)
_MAX_CHUNK_SIDE = 512

DIMS = {"reflectivity": ("member", "time", "y", "x"), "from_outside": ("time", "y", "x")}
MEMBER_ATTRS = {"standard_name": "realization", "units": "1"}
_ATTRS = {
    "reflectivity": {
        "standard_name": "equivalent_reflectivity_factor",
        "long_name": "forecast radar reflectivity",
        "units": "dBZ",
    },
    "from_outside": {"long_name": "whether the air was outside radar coverage at the issue time"},
}


def pack(dbz: np.ndarray) -> np.ndarray:
    """Reflectivity as bytes of half a dBZ from 0 to 127 dBZ, with `MISSING` for NaN."""
    codes = dbz * np.float32(1 / STEP_DBZ)
    codes += np.float32(0.5)
    codes.clip(0, MISSING - 1, out=codes)
    return np.fmin(codes, MISSING, out=codes).astype(np.uint8, order="C")


def unpack(codes: np.ndarray) -> np.ndarray:
    """The float32 dBZ that `pack` stands for."""
    return _DBZ_OF_CODE[codes]


def chunk_shape(rows: int, columns: int) -> tuple[int, int]:
    """Whole fields for a regional grid, and even tiles for a continent, so that a region reads fast."""
    height, width = (-(-side // -(-side // _MAX_CHUNK_SIDE)) for side in (rows, columns))
    return height, width


def field_attrs(name: str, frame: xr.Dataset) -> dict[str, Any]:
    """The attributes of `reflectivity` or `from_outside` on the grid of `frame`."""
    return _ATTRS[name] | ({"grid_mapping": "crs"} if "crs" in frame.coords else {})


def format_attrs(kind: str) -> dict[str, Any]:
    """The attributes that name a file's format."""
    return {"format": f"bayes_stcar {kind}", "format_version": np.int32(FORMAT_VERSIONS[kind])}


def warnings_attr(messages: Iterable[str]) -> dict[str, str]:
    """The attribute that keeps warnings, one a line."""
    return {"warnings": "\n".join(messages)}


def check_format(attrs: Mapping[Any, Any], kind: str, path: object) -> None:
    """Refuse a file of another kind, or one written by a later release in a format unknown to this one."""
    version = attrs.get("format_version")
    if str(attrs.get("format")) != f"bayes_stcar {kind}" or not isinstance(version, numbers.Integral):
        raise InputError(f"{path}: not a {kind} written by bayes_stcar")
    if int(version) > FORMAT_VERSIONS[kind]:
        raise InputError(
            f"{path}: {kind} format {version} is newer than this release reads "
            f"({FORMAT_VERSIONS[kind]}); upgrade bayes_stcar"
        )


def is_zarr(path: str | PathLike[str]) -> bool:
    """Whether an output's name asks for Zarr. Any other that is accepted gets NetCDF."""
    return Path(path).suffix.lower() == ".zarr"


def unreadable(path: Path, error: Exception) -> InputError:
    """Why one of our own files did not open, in one line."""
    if not path.exists():
        return InputError(f"{path}: no such file")
    cause = getattr(error, "strerror", None) or str(error).partition("\n")[0]
    return InputError(f"{path}: cannot be read ({cause})")


def open_nowcast(path: str | PathLike[str]) -> xr.Dataset:
    """Open a nowcast in NetCDF or Zarr. Members are read from disk only as they are used.

    Another program's file opens too, if it has `reflectivity(member, time, y, x)` in dBZ.

    Raises:
        InputError: The file is unreadable, is no nowcast, or has a newer format version.
    """
    path = Path(path).expanduser()
    if path.is_dir():
        import_extra("zarr", "zarr")
    try:
        options: dict[str, Any] = {"consolidated": False} if path.is_dir() else {}
        nowcast = xr.open_dataset(path, engine="zarr" if path.is_dir() else "netcdf4", cache=False, **options)
    except (OSError, ValueError, RuntimeError) as error:
        raise unreadable(path, error) from error
    try:
        if str(nowcast.attrs.get("format")).startswith("bayes_stcar"):
            check_format(nowcast.attrs, "nowcast", path)
        elif "reflectivity" not in nowcast or set(nowcast["reflectivity"].dims) != set(DIMS["reflectivity"]):
            raise InputError(f"{path}: not a nowcast, as it has no reflectivity(member, time, y, x)")
    except InputError:
        nowcast.close()
        raise
    return nowcast
