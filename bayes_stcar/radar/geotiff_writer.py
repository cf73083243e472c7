"""Scans as the bands of a GeoTIFF, which `open_radar` reads back."""

from collections.abc import Callable
from pathlib import Path

import xarray as xr

from bayes_stcar import __version__
from bayes_stcar.formats.geotiff_writer import Band, geotiff_store, time_text
from bayes_stcar.radar.read_request import ReadRequest


def write_scans_geotiff(request: ReadRequest, path: Path, advance: Callable[[], None]) -> None:
    """Write a band for each scan in bounded memory, calling `advance` after each."""
    attrs = {"title": "Radar scans", "source": f"bayes_stcar {__version__}"}
    shared = request.attributes() | {"quantity": "reflectivity"}
    bands = [
        Band(f"reflectivity {time}", shared | {"valid_time": time}) for time in map(time_text, request.times)
    ]
    with geotiff_store(path, xr.Dataset(coords=request.coordinates(), attrs=attrs), bands) as put:
        for index, scan in enumerate(request.scans()):
            put(index, 0, scan)
            advance()
