"""Write scans as CF NetCDF, one at a time."""

from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

import numpy as np

from bayes_stcar.radar.request import Request

_TILE = 512


def write_scans(request: Request, path: Path, advance: Callable[[], None]) -> None:
    """Write `reflectivity(time, y, x)` in bounded memory, calling `advance` after each scan."""
    import netCDF4

    coordinates = request.coordinates()
    whole_seconds = (request.times == request.times.astype("datetime64[s]")).all()
    code, unit = ("s", "seconds") if whole_seconds else ("ms", "milliseconds")
    coordinates["time"].data = request.times.astype(f"datetime64[{code}]").astype(np.int64)
    coordinates["time"].attrs |= {"units": f"{unit} since 1970-01-01", "calendar": "standard"}

    with netCDF4.Dataset(path, "w") as dataset:
        dataset.setncatts({"Conventions": "CF-1.8", "source": f"bayes_stcar {version('bayes_stcar')}"})
        for name, coordinate in coordinates.items():
            if coordinate.dims:
                dataset.createDimension(name, coordinate.size)
            variable = dataset.createVariable(name, coordinate.dtype, (name,) * coordinate.ndim)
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
        field.setncatts(request.attributes() | ({"coordinates": "crs"} if "crs" in coordinates else {}))
        for index, scan in enumerate(request.scans()):
            field[index] = scan
            advance()
