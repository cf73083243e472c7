"""Opening a stored nowcast."""

from os import PathLike
from pathlib import Path
from typing import Any

import xarray as xr

from bayes_stcar.ensemble.layout import DIMS
from bayes_stcar.errors import InputError, import_extra
from bayes_stcar.storage.own_files import check_format, unreadable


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
