"""Cartesian images and composites in the OPERA Data Information Model (ODIM_H5), versions 2.0 to 2.4."""

import re
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.files.content import File
from bayes_stcar.files.faults import POLAR_ADVICE, NotRadarError
from bayes_stcar.formats import hdf5, heights, leads, placing, timeline
from bayes_stcar.formats.hints import Hints
from bayes_stcar.formats.leads import Lead
from bayes_stcar.formats.packing import Packing
from bayes_stcar.formats.scan_header import ScanHeader
from bayes_stcar.grids import corners, projection
from bayes_stcar.grids.grid import Grid

QUANTITY_UNITS = {
    "DBZH": "dBZ",
    "DBZ": "dBZ",
    "DBZV": "dBZ",
    "RATE": "mm/h",
    "ACRR": "mm",
    "TH": "dBZ",
    "TV": "dBZ",
    "URATE": "mm/h",
}
"""In order of preference. The last three have not been cleared of clutter."""

_POLAR_OBJECTS = ("PVOL", "SCAN", "RAY", "AZIM", "ELEV")
_OTHER_OBJECTS = ("XSEC", "VP", "PIC")
_LONGEST_SCAN_SECONDS = 900


@dataclass(frozen=True)
class _Layer:
    """One image, with the attributes of its own groups laid over those of its parents."""

    path: str
    what: Mapping[str, Any]
    where: Mapping[str, Any]
    how: Mapping[str, Any]

    @property
    def quantity(self) -> str:
        return str(self.what.get("quantity", "")).upper()

    @property
    def height(self) -> heights.Height | None:
        is_level = str(self.what.get("product")).upper() in ("CAPPI", "PCAPPI")
        metres = str(self.what.get("prodpar"))
        return heights.of_axis(metres, "m")[0] if is_level and re.fullmatch(r"\d+\.?\d*", metres) else None

    def time(self, prefix: str) -> np.datetime64 | None:
        """The nominal time, or that with the prefix `start` or `end`."""
        date, time = self.what.get(f"{prefix}date"), self.what.get(f"{prefix}time")
        if not date or time in (None, ""):
            return None
        date, time = (f"{int(part):06d}" if isinstance(part, int | float) else part for part in (date, time))
        return timeline.to_time(f"{date}T{time}")

    def lead(self, name: str, *, alone: bool) -> Lead:
        """DWD's forecasts have the issue time as their nominal time, and their own as start and end."""
        if str(self.how.get("simulated")).lower() == "true":
            return Lead.FORECAST
        issued, start, end = self.time(""), self.time("start"), self.time("end")
        if issued is None or end is None or (start is None and not alone):
            return Lead.OBSERVED
        seconds = ((end if start is None else start) - issued) / timeline.SECOND
        found = leads.lead(issued, end if start is None else start, end)
        if found is Lead.FORECAST and seconds <= _LONGEST_SCAN_SECONDS:
            # A scan may start well into the cycle that it is stamped with, but not on a round minute.
            is_round = seconds >= 300 and seconds % 60 <= 1 and start is not None
            return Lead.FORECAST if is_round else Lead.OBSERVED
        named = re.search(r"_(\d{3})(?:[-.][^/]*)?$", name)
        if named and found is Lead.FIRST_PERIOD and 60 * int(named[1]) == (end - issued) / timeline.SECOND:
            return Lead.FORECAST
        return found

    @property
    def packing(self) -> Packing:
        missing, dry = ([float(self.what[key])] if key in self.what else [] for key in ("nodata", "undetect"))
        gain, offset = float(self.what.get("gain", 1)), float(self.what.get("offset", 0))
        same = np.array_equal(missing, dry, equal_nan=True)
        return Packing(gain or 1.0, offset, () if same else tuple(missing), tuple(dry))


def read(name: str, file: File, root: Any, hints: Hints) -> ScanHeader:
    kind = str(hdf5.group_attributes(root, "what").get("object", "")).upper()
    if kind in _POLAR_OBJECTS or "nbins" in hdf5.group_attributes(root, "dataset1/where"):
        raise NotRadarError(POLAR_ADVICE)
    if kind in _OTHER_OBJECTS:
        raise NotRadarError(f"it is an ODIM {kind} object, not a horizontal image or composite")
    layers = _of_one_quantity(_layers(root), hints.variable)
    levels = tuple(sorted({one.height for one in layers if one.height is not None}))
    if hints.height is not None:
        height = levels[heights.pick(levels, hints.height)]
        layers = [one for one in layers if one.height == height]
    layers, cautions = _one_a_time(layers)
    first = layers[0]
    variable = first.quantity or first.path
    if not hints.units and first.quantity and first.quantity not in QUANTITY_UNITS:
        raise NotRadarError(f"its quantity {variable!r} is not reflectivity or rain: if it is, give --units")
    unit = hints.unit(QUANTITY_UNITS.get(first.quantity), variable)

    shapes = {hdf5.image_shape(root[layer.path]) for layer in layers}
    if len(shapes) > 1:
        raise InputError("mixed grids: its datasets differ in size")
    grid = _grid(first.where, shapes.pop(), hints)
    if not (grid.placed or grid.cautions or hints.projection or hints.extent):
        cautions += ("it lacks a projection or corners, so x and y are measured from its corner",)
    if "nodata" in first.what and not first.packing.missing:
        cautions += ("nodata and undetect are the same number, which is read as dry",)

    if len(layers) > 1:
        times = np.array([layer.time("end") for layer in layers])
    else:
        time = next(filter(_is_time, (first.time(prefix) for prefix in ("", "end", "start"))), None)
        times = hints.times(1, name) if time is None else np.array([time])
    periods = [_period(layer) for layer in layers] if unit.kind == "depth" else [0.0]
    pixels = partial(hdf5.read_images, file, [(layer.path, layer.packing) for layer in layers])
    standing = [layer.lead(name, alone=len(layers) == 1) for layer in layers]
    standing = leads.of_one_file(standing, [layer.time("") for layer in layers])
    stated = periods if all(periods) else None
    return ScanHeader(
        name, "ODIM HDF5", variable, unit, times, grid, pixels, stated, cautions, standing, levels
    )


def _is_time(time: np.datetime64 | None) -> bool:
    return time is not None


def _layers(root: Any) -> list[_Layer]:
    def groups(parent: str) -> list[dict[str, Any]]:
        # `how` may be long, and only one of its attributes matters.
        wanted = {"what": None, "where": None, "how": "simulated"}
        return [hdf5.group_attributes(root, f"{parent}/{group}", only) for group, only in wanted.items()]

    top, layers = groups(""), []
    for dataset in hdf5.numbered(root, "dataset"):
        middle = groups(dataset)
        for parent in [f"{dataset}/{data}" for data in hdf5.numbered(root[dataset], "data")] or [dataset]:
            if f"{parent}/data" in root:
                what, where, how = map(ChainMap, groups(parent), middle, top)
                layers.append(_Layer(f"{parent}/data", what, where, how))
    if not layers:
        raise InputError("it is an ODIM file with no data in it")
    return layers


def _of_one_quantity(layers: list[_Layer], wanted: str | None) -> list[_Layer]:
    listed = ", ".join(dict.fromkeys(layer.quantity or layer.path for layer in layers))
    if wanted is not None:
        place = wanted.strip("/") + "/"
        found = [one for one in layers if one.quantity == wanted.upper() or f"{one.path}/".startswith(place)]
        if not found:
            raise NotRadarError(f"it has no quantity {wanted!r}; it has {listed}")
        layers = found
    present = {layer.quantity for layer in layers}
    best = next((quantity for quantity in QUANTITY_UNITS if quantity in present), None)
    if best is None and len(present) > 1:
        raise NotRadarError(f"it has no reflectivity or rain, only {listed}")
    return [layer for layer in layers if best in (None, layer.quantity)]


def _one_a_time(layers: list[_Layer]) -> tuple[list[_Layer], tuple[str, ...]]:
    """The layer of each time in the file, and a warning if others were passed over."""
    if len(layers) == 1:
        return layers, ()
    ends = [layer.time("end") for layer in layers]
    products = {(str(layer.what.get("product")), str(layer.what.get("prodpar"))) for layer in layers}
    if len(products) == 1 and all(map(_is_time, ends)) and len(set(ends)) == len(layers):
        return layers, ()
    best, other = layers[0].quantity or None, layers[1].path.removesuffix("/data")
    return layers[:1], (
        f"the first of its {len(layers)} {best} images is used; --variable {other} takes the next",
    )


def _period(layer: _Layer) -> float:
    start, end = layer.time("start"), layer.time("end")
    if start is None:
        return 0.0
    end = layer.time("") if end is None else end
    seconds = 0.0 if end is None else max(float((end - start) / timeline.SECOND), 0.0)
    # Some agencies start a period one second after the one before it ended.
    return round(seconds / 60) if seconds % 60 == 59 else seconds / 60


def _grid(where: Mapping[str, Any], shape: tuple[int, int], hints: Hints) -> Grid:
    width, height = (abs(float(where.get(key, 0))) for key in ("xscale", "yscale"))
    width, height = width or height, height or width
    text = hints.projection or str(where.get("projdef") or "")
    places = {
        corner: (float(where[f"{corner}_lon"]), float(where[f"{corner}_lat"]))
        for corner in corners.SIDES
        if {f"{corner}_lon", f"{corner}_lat"} <= where.keys()
    }
    if hints.extent and hints.projection:
        return hints.grid(shape, "")
    if not (text and places):
        if not width:
            return hints.grid(shape, "it has neither xscale nor a projection with corners")
        grid = Grid.from_pixel_size(shape, (height, width), "m")
    else:
        try:
            metres = projection.from_text(text)[1]
        except InputError as error:
            raise InputError(f"{error}: give one with --projection") from error
        if hints.pixel_km and metres and not placing.is_possible_m(width):
            height, width = (1000 * size for size in hints.pixel_km)
        grid = corners.grid_from_corners(shape, places, (width, height), text).doubted(projection.doubt(text))
    stated = tuple(float(where.get(key, size)) for key, size in zip(("ysize", "xsize"), shape, strict=True))
    if stated != shape:
        return grid.doubted(
            "its ysize and xsize are {:g} and {:g}, but its image is {} x {}".format(*stated, *shape)
        )
    return grid
