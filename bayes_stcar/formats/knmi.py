"""Images in the HDF5 format of the Royal Netherlands Meteorological Institute (KNMI)."""

import re
from functools import partial
from pathlib import PurePath
from typing import Any

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.files.content import File
from bayes_stcar.files.faults import NotRadarError
from bayes_stcar.formats import hdf5, timeline
from bayes_stcar.formats.hints import Hints
from bayes_stcar.formats.leads import Lead
from bayes_stcar.formats.packing import Packing
from bayes_stcar.formats.scan_header import ScanHeader
from bayes_stcar.grids import corners, projection
from bayes_stcar.grids.grid import AxisUnits, Grid

_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:E[-+]?\d+)?"
_RADAR = re.compile("PRECIP|RAIN|REFLECT", re.IGNORECASE)
_FORECAST = re.compile(r"_FM(?![A-Z])|FORECAST|NOWCAST", re.IGNORECASE)


def read(name: str, file: File, root: Any, hints: Hints) -> ScanHeader:
    images = {image: hdf5.group_attributes(root, image) for image in hdf5.numbered(root, "image")}
    parameters = {image: str(attrs.get("image_geo_parameter", "")) for image, attrs in images.items()}
    chosen = _choose(parameters, hints)
    parameter = parameters[chosen[0]]
    stated = re.search(r"\[(.*)\]", parameter)
    unit = hints.unit(stated and stated[1], parameter or chosen[0])

    overview = hdf5.group_attributes(root, "overview")
    start, end = (_time(overview.get(f"product_datetime_{edge}")) for edge in ("start", "end"))
    valid = [_time(images[image].get("image_datetime_valid")) for image in chosen]
    periods = None
    if len(chosen) > 1 and len(set(valid) - {None}) == len(chosen):
        times = np.array(valid)
    else:
        chosen = chosen[:1]
        stamps = [time for time in (end, valid[0], start) if time is not None]
        times = np.array(stamps[:1]) if stamps else hints.times(1, name)
        if start is not None and end is not None and end > start:
            periods = [float((end - start) / timeline.SECOND / 60)]

    grid = _grid(root, hdf5.image_shape(root[f"{chosen[0]}/image_data"]), hints)
    layers = [(f"{image}/image_data", _packing(root, image, images[image])) for image in chosen]
    pixels = partial(hdf5.read_images, file, layers)
    # A forecast has an image for each lead, the first of which is the scan that it starts from.
    issued = end
    if _FORECAST.search(f"{overview.get('product_group_name')} {PurePath(name).name}"):
        issued = times.min() if start is None else start
    standing = [
        Lead.FORECAST if len(times) > 1 and issued is not None and time > issued else Lead.OBSERVED
        for time in times
    ]
    return ScanHeader(
        name, "KNMI HDF5", parameter or chosen[0], unit, times, grid, pixels, periods, (), standing
    )


def _choose(parameters: dict[str, str], hints: Hints) -> list[str]:
    """The images of the wanted parameter, or else of the first that is radar."""
    listed = ", ".join(f"{image} ({parameter})" for image, parameter in list(parameters.items())[:6])
    if hints.variable in parameters:
        return [hints.variable]
    if hints.variable is not None:
        found = [text for text in parameters.values() if text.upper().startswith(hints.variable.upper())]
        if not found:
            raise NotRadarError(f"it has no image {hints.variable!r}; it has {listed}")
    else:
        found = [text for text in parameters.values() if _RADAR.search(text)]
        found = found or [text for text in parameters.values() if hints.units or not text]
        if not found:
            raise NotRadarError(f"it has no reflectivity or rain, only {listed}")
    return [image for image, text in parameters.items() if text == found[0]]


def _time(text: Any) -> np.datetime64 | None:
    """Read `26-AUG-2010;02:50:00.000`. strptime would want the month in the user's language."""
    if not text:
        return None
    found = re.fullmatch(rf"(\d\d?)-({'|'.join(_MONTHS)})-(\d{{4}})[; ]+(.*)", str(text).upper())
    if found is None:
        return timeline.to_time(text)
    day, month, year, clock = found.groups()
    return timeline.to_time(f"{year}-{_MONTHS.index(month) + 1:02}-{int(day):02}T{clock}")


def _packing(root: Any, image: str, attrs: dict[str, Any]) -> Packing:
    calibration = attrs | hdf5.group_attributes(root, f"{image}/calibration")
    formula = str(calibration.get("calibration_formulas", ""))
    linear = rf"GEO=(?:([-+]?{_NUMBER})\*)?PV(?:\+?([-+]{_NUMBER}))?"
    if not (found := re.fullmatch(linear, formula.upper().replace(" ", ""))):
        raise InputError(f"its calibration {formula[:80]!r} is not of the form GEO=a*PV+b")
    keys = ("calibration_missing_data", "calibration_out_of_image")
    missing = [float(calibration[key]) for key in keys if key in calibration]
    gain, offset = float(found[1] or 1), float(found[2] or 0)
    dtype = root[f"{image}/image_data"].dtype
    if not missing and dtype.kind == "u":
        missing = [np.iinfo(dtype).max]
    # The reflectivity composites name 0 as missing, yet use it for every pixel with no echo.
    if offset < 0 and any(missing):
        missing = [mark for mark in missing if mark != 0]
    return Packing(gain, offset, tuple(missing))


def _grid(root: Any, shape: tuple[int, int], hints: Hints) -> Grid:
    geographic = hdf5.group_attributes(root, "geographic")
    geographic |= hdf5.group_attributes(root, "geographic/map_projection")
    if not {"geo_pixel_size_x", "geo_pixel_size_y"} <= geographic.keys():
        return hints.grid(shape, "it has no geo_pixel_size_x and geo_pixel_size_y")
    unit = str(geographic.get("geo_dim_pixel", "KM")).upper().split(",")[0].strip()
    scale = 1000.0 if unit == "KM" else 1.0
    # The sizes are float32, whose shortest decimal is the number that was meant.
    dx, dy = (float(str(np.float32(geographic[f"geo_pixel_size_{axis}"]))) * scale for axis in "xy")
    units: AxisUnits = "degrees" if unit.startswith("DEG") else "m"
    text = hints.projection or str(geographic.get("projection_proj4_params") or "")
    crs = projection.from_text(text)[0] if text else None
    by_corners = None
    if text and np.size(places := geographic.get("geo_product_corners", ())) == 8 and np.any(places):
        named = dict(zip(corners.SIDES, np.reshape(places, (4, 2)).tolist(), strict=True))
        by_corners = corners.grid_from_corners(shape, named, (abs(dx), abs(dy)), text).stored_as(
            flip_y=dy > 0
        )
    if not {"geo_column_offset", "geo_row_offset"} <= geographic.keys():
        return by_corners or Grid.from_pixel_size(shape, (abs(dy), abs(dx)), units).stored_as(flip_y=dy > 0)
    centred = 0.5 * str(geographic.get("geo_pixel_def", "LU")).upper().startswith("C")
    corner = (geographic["geo_column_offset"] - centred) * dx, (geographic["geo_row_offset"] - centred) * dy
    grid = Grid.from_corner(shape, corner, (dx, dy), units, crs)
    if by_corners is None or np.allclose(
        [grid.x[0], grid.y[0]], [by_corners.x[0], by_corners.y[0]], rtol=0, atol=2 * abs(dx)
    ):
        return grid
    if by_corners.cautions:
        return grid.doubted("its corners disagree with its offsets and pixel size, which are used")
    return by_corners.doubted("its offsets disagree with its corners and pixel size, which are used")
