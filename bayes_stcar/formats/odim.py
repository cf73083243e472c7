"""Cartesian images and composites in the OPERA Data Information Model (ODIM_H5), versions 2.0 to 2.4."""

from functools import cache, partial
from typing import Any

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.files.content import File
from bayes_stcar.files.faults import NotRadarError
from bayes_stcar.formats import hdf5, leads
from bayes_stcar.formats.hints import Hints
from bayes_stcar.formats.odim_attributes import (
    NAMES,
    QUANTITY_UNITS,
    TIME_PREFIXES,
    Layer,
    at_height,
    preferred,
)
from bayes_stcar.formats.scan_header import ScanHeader


def read(name: str, file: File, root: Any, hints: Hints) -> ScanHeader:
    layers = _of_one_quantity(_layers(root), hints.variable)
    chosen, levels = at_height(layers, hints.height)
    layers, cautions = _one_a_time([layers[at] for at in chosen])
    first = layers[0]
    variable = first.quantity or first.path
    if not hints.units and first.quantity and first.quantity not in QUANTITY_UNITS:
        raise NotRadarError(f"its quantity {variable!r} is not reflectivity or rain: if it is, give `units`")
    unit = hints.unit(QUANTITY_UNITS.get(first.quantity), variable)

    shapes = {hdf5.image_shape(root[layer.path]) for layer in layers}
    if len(shapes) > 1:
        raise InputError("mixed grids: its datasets differ in size")
    grid = first.grid(shapes.pop(), hints)
    if not (grid.placed or grid.cautions or hints.projection or hints.extent):
        cautions += ("it lacks a projection or corners, so x and y are measured from its corner",)
    cautions += first.cautions

    if len(layers) > 1:
        times = np.array([layer.time("end") for layer in layers])
    else:
        time = next(filter(_is_time, map(first.time, TIME_PREFIXES)), None)
        times = hints.times(1, name) if time is None else np.array([time])
    periods = [layer.period_minutes for layer in layers] if unit.kind == "depth" else [0.0]
    pixels = partial(hdf5.read_images, file, [(layer.path, layer.packing) for layer in layers])
    standing = [layer.lead(name, alone=len(layers) == 1) for layer in layers]
    standing = leads.of_one_file(standing, [layer.time("") for layer in layers])
    stated = periods if all(periods) else None
    return ScanHeader(
        name, "ODIM HDF5", variable, unit, times, grid, pixels, stated, cautions, standing, levels
    )


def _is_time(time: np.datetime64 | None) -> bool:
    return time is not None


def _layers(root: Any) -> list[Layer]:
    attributes_of = cache(lambda path: hdf5.group_attributes(root, f"/{path}", NAMES))
    Layer.at("dataset1", attributes_of).check_object()
    layers = [
        Layer.at(f"{parent}/data", attributes_of)
        for dataset in hdf5.numbered(root, "dataset")
        for parent in [f"{dataset}/{data}" for data in hdf5.numbered(root[dataset], "data")] or [dataset]
        if f"{parent}/data" in root
    ]
    if not layers:
        raise InputError("it is an ODIM file with no data in it")
    return layers


def _of_one_quantity(layers: list[Layer], wanted: str | None) -> list[Layer]:
    listed = ", ".join(dict.fromkeys(layer.quantity or layer.path for layer in layers))
    if wanted is not None:
        found = [layer for layer in layers if layer.is_named(wanted)]
        if not found:
            raise NotRadarError(f"it has no quantity {wanted!r}; it has {listed}")
        layers = found
    present = {layer.quantity for layer in layers}
    best = preferred(present)
    if best is None and len(present) > 1:
        raise NotRadarError(f"it has no reflectivity or rain, only {listed}")
    return [layer for layer in layers if best in (None, layer.quantity)]


def _one_a_time(layers: list[Layer]) -> tuple[list[Layer], tuple[str, ...]]:
    """The layer of each time in the file, and a warning if others were passed over."""
    if len(layers) == 1:
        return layers, ()
    ends = [layer.time("end") for layer in layers]
    products = {(str(layer.attrs.get("product")), str(layer.attrs.get("prodpar"))) for layer in layers}
    if len(products) == 1 and all(map(_is_time, ends)) and len(set(ends)) == len(layers):
        return layers, ()
    best, other = layers[0].quantity or None, layers[1].path.removesuffix("/data")
    return layers[:1], (
        f"the first of its {len(layers)} {best} images is used; `variable={other!r}` takes the next",
    )
