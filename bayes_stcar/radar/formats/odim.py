"""Cartesian images and composites in the OPERA Data Information Model (ODIM_H5), versions 2.0 to 2.4."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.radar import projection, timeline
from bayes_stcar.radar.formats import hdf5
from bayes_stcar.radar.grid import AxisUnits, Grid, fit_axis
from bayes_stcar.radar.product import POLAR_ADVICE, Hints, NotRadarError, Packing, Product
from bayes_stcar.radar.sources import File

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


@dataclass(frozen=True)
class _Layer:
    """One image, with the attributes of its own groups laid over those of its parents."""

    path: str
    what: Mapping[str, Any]
    where: Mapping[str, Any]

    @property
    def quantity(self) -> str:
        return str(self.what.get("quantity", "")).upper()

    def time(self, prefix: str) -> np.datetime64 | None:
        """The nominal time, or that with the prefix `start` or `end`."""
        date, time = self.what.get(f"{prefix}date"), self.what.get(f"{prefix}time")
        if not date or time in (None, ""):
            return None
        return timeline.to_time(f"{date}T{time:06d}" if isinstance(time, int) else f"{date}T{time}")

    @property
    def packing(self) -> Packing:
        missing, dry = ([float(self.what[key])] if key in self.what else [] for key in ("nodata", "undetect"))
        gain, offset = float(self.what.get("gain", 1)), float(self.what.get("offset", 0))
        return Packing(gain or 1.0, offset, () if missing == dry else tuple(missing), tuple(dry))


def read(name: str, file: File, root: Any, hints: Hints) -> Product:
    kind = str(hdf5.group_attributes(root, "what").get("object", "")).upper()
    if kind in _POLAR_OBJECTS or "nbins" in hdf5.group_attributes(root, "dataset1/where"):
        raise NotRadarError(POLAR_ADVICE)
    if kind in _OTHER_OBJECTS:
        raise NotRadarError(f"it is an ODIM {kind} object, not a horizontal image or composite")
    layers, cautions = _choose(_layers(root), hints.variable)
    first = layers[0]
    variable = first.quantity or first.path
    if not hints.units and first.quantity and first.quantity not in QUANTITY_UNITS:
        raise NotRadarError(f"its quantity {variable!r} is not reflectivity or rain: if it is, give --units")
    unit = hints.unit(QUANTITY_UNITS.get(first.quantity), variable)

    shapes = {hdf5.image_shape(root[layer.path]) for layer in layers}
    if len(shapes) > 1:
        raise InputError("mixed grids: its datasets differ in size")
    grid = _grid(first.where, shapes.pop(), hints)
    if grid.crs is None:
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
    return Product(
        name, "ODIM HDF5", variable, unit, times, grid, pixels, periods if all(periods) else None, cautions
    )


def _is_time(time: np.datetime64 | None) -> bool:
    return time is not None


def _layers(root: Any) -> list[_Layer]:
    top = {group: hdf5.group_attributes(root, group) for group in ("what", "where")}
    layers = []
    for dataset in hdf5.numbered(root, "dataset"):
        middle = {group: hdf5.group_attributes(root, f"{dataset}/{group}") for group in top}
        for parent in [f"{dataset}/{data}" for data in hdf5.numbered(root[dataset], "data")] or [dataset]:
            if f"{parent}/data" in root:
                what, where = (
                    ChainMap(hdf5.group_attributes(root, f"{parent}/{group}"), middle[group], top[group])
                    for group in top
                )
                layers.append(_Layer(f"{parent}/data", what, where))
    if not layers:
        raise InputError("it is an ODIM file with no data in it")
    return layers


def _choose(layers: list[_Layer], wanted: str | None) -> tuple[list[_Layer], tuple[str, ...]]:
    """The layer of each time in the file, and a warning if others were passed over."""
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
    layers = [layer for layer in layers if best in (None, layer.quantity)]
    if len(layers) == 1:
        return layers, ()
    ends = [layer.time("end") for layer in layers]
    products = {(str(layer.what.get("product")), str(layer.what.get("prodpar"))) for layer in layers}
    if len(products) == 1 and all(map(_is_time, ends)) and len(set(ends)) == len(layers):
        return layers, ()
    other = layers[1].path.removesuffix("/data")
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
    rows, columns = shape
    steps = [abs(float(where.get(key, 0))) for key in ("xscale", "yscale")]
    steps = [steps[0] or steps[1], steps[1] or steps[0]]
    corners = [
        corner for corner in ("ll", "ul", "ur", "lr") if {f"{corner}_lon", f"{corner}_lat"} <= where.keys()
    ]
    if not (where.get("projdef") and corners):
        if not steps[0]:
            return hints.grid(shape, "it has neither xscale nor a projection with corners")
        return Grid.from_corner(shape, (0, rows * steps[1]), (steps[0], -steps[1]), "m", None)

    crs, metres = projection.from_text(str(where["projdef"]))
    units: AxisUnits = "m" if metres else "degrees"
    longitude, latitude = (
        np.array([float(where[f"{c}_{axis}"]) for c in corners]) for axis in ("lon", "lat")
    )
    x, y = projection.from_lonlat(crs, longitude, latitude)
    if not np.isfinite([x, y]).all():
        raise InputError("its corners are outside its projection")
    on_right, on_top = (
        np.array([letter in corner[at] for corner in corners]) for at, letter in ((1, "r"), (0, "u"))
    )
    if units == "degrees" and on_right.any() and not on_right.all():
        x = np.where(on_right & (x < x[~on_right].min()), x + 360, x)
    digits = 2 if metres else 7
    west, dx = _fit_axis(x, on_right, columns, steps[0], digits)
    south, dy = _fit_axis(y, on_top, rows, steps[1], digits)
    return Grid.from_corner(shape, (west, south + rows * dy), (dx, -dy), units, crs)


def _fit_axis(
    corners: np.ndarray, high: np.ndarray, count: int, step: float, digits: int
) -> tuple[float, float]:
    """The low edge and the step of an axis, from whichever corners there are."""
    if high.any() and not high.all():
        first, last = sorted((corners[~high].mean(), corners[high].mean()))
        edge, step = fit_axis(first, last, count, step)
    elif step:
        edge = corners.mean() - count * step * high.all()
    else:
        raise InputError("it has neither xscale and yscale nor two opposite corners")
    return round(float(edge), digits), float(step)
