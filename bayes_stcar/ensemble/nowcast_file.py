"""Opening a stored nowcast."""

from os import PathLike

import xarray as xr

from bayes_stcar.files.kinds import Kind
from bayes_stcar.formats.own_reader import open_own


def open_nowcast(path: str | PathLike[str]) -> xr.Dataset:
    """Open a nowcast in NetCDF or Zarr. Members are read from disk only as they are used.

    Another program's file opens too, if it has `reflectivity(member, time, y, x)` in dBZ.

    Raises:
        InputError: The file is unreadable, is no nowcast, or has a newer format version.
    """
    return open_own(path, Kind.NOWCAST)
