"""Write scans as CF NetCDF, one at a time."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr

from bayes_stcar import __version__
from bayes_stcar.grids.georeference import CF_ATTRS, georeferenced, linked_coordinates
from bayes_stcar.radar.read_request import ReadRequest

_TILE = 512


def write_scans(request: ReadRequest, path: Path, advance: Callable[[], None]) -> None:
    """Write `reflectivity(time, y, x)` in bounded memory, calling `advance` after each scan."""
    import netCDF4

    frame = georeferenced(xr.Dataset(coords=request.coordinates()))
    coordinates = {str(name): one.variable for name, one in frame.coords.items()}
    whole_seconds = (request.times == request.times.astype("datetime64[s]")).all()
    code, unit = ("s", "seconds") if whole_seconds else ("ms", "milliseconds")
    attrs = frame["time"].attrs | {"units": f"{unit} since 1970-01-01", "calendar": "standard"}
    coordinates["time"] = xr.Variable("time", request.times.astype(f"M8[{code}]").astype(np.int64), attrs)

    with netCDF4.Dataset(path, "w") as dataset:
        dataset.setncatts(CF_ATTRS | {"title": "Radar scans", "source": f"bayes_stcar {__version__}"})
        for dim, size in frame.sizes.items():
            dataset.createDimension(str(dim), size)
        for name, coordinate in coordinates.items():
            variable = dataset.createVariable(name, coordinate.dtype, tuple(map(str, coordinate.dims)))
            variable.setncatts(coordinate.attrs)
            variable[...] = coordinate.to_numpy()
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
        field.setncatts(request.attributes() | linked_coordinates(frame))
        for index, scan in enumerate(request.scans()):
            field[index] = scan
            advance()
