"""Write scans as CF NetCDF, one at a time."""

from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

import numpy as np
import xarray as xr

from bayes_stcar.radar.opener import Request

_TILE = 512


def write_scans(request: Request, path: Path, advance: Callable[[], None]) -> None:
    """Write `reflectivity(time, y, x)`, calling `advance` after each scan, in bounded memory."""
    import netCDF4

    attrs = {"Conventions": "CF-1.8", "source": f"bayes_stcar {version('bayes_stcar')}"}
    frame = xr.Dataset(coords=request.coordinates(), attrs=attrs).reset_coords()
    whole_seconds = (request.times == request.times.astype("datetime64[s]")).all()
    units = f"{'seconds' if whole_seconds else 'milliseconds'} since 1970-01-01"
    encoding = {
        "time": {"units": units, "dtype": "int64"},
        "x": {"_FillValue": None},
        "y": {"_FillValue": None},
    }
    frame.to_netcdf(path, engine="netcdf4", encoding=encoding)
    with netCDF4.Dataset(path, "a") as dataset:
        field = dataset.createVariable(
            "reflectivity",
            "f4",
            ("time", "y", "x"),
            compression="zlib",
            complevel=1,
            shuffle=False,  # Radar takes few distinct values, which shuffling would break up.
            chunksizes=(1, *(min(size, _TILE) for size in request.grid.shape)),
            fill_value=np.float32("nan"),
        )
        field.set_auto_maskandscale(False)
        field.setncatts(request.attributes() | ({"coordinates": "crs"} if "crs" in frame else {}))
        for index, scan in enumerate(request.scans()):
            field[index] = scan
            advance()
