"""Opening a stored nowcast."""

from os import PathLike

import xarray as xr

from bayes_stcar.ensemble.layout import DIMS
from bayes_stcar.files.own_reader import open_own


def open_nowcast(path: str | PathLike[str]) -> xr.Dataset:
    """Open a nowcast in NetCDF or Zarr. Members are read from disk only as they are used.

    Another program's file opens too, if it has `reflectivity(member, time, y, x)` in dBZ.

    Raises:
        InputError: The file is unreadable, is no nowcast, or has a newer format version.
    """
    return open_own(path, "nowcast", foreign=_has_members)


def _has_members(dataset: xr.Dataset) -> bool:
    return "reflectivity" in dataset and set(dataset["reflectivity"].dims) == set(DIMS["reflectivity"])
