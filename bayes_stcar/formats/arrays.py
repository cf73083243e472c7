"""NumPy arrays: bare, in a `.npy` file, or with the metadata dictionary of pysteps."""

import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.files.content import File
from bayes_stcar.files.faults import NotRadarError
from bayes_stcar.formats import timeline
from bayes_stcar.formats.hints import Hints
from bayes_stcar.formats.packing import Packing
from bayes_stcar.formats.scan_header import ScanHeader
from bayes_stcar.grids import projection
from bayes_stcar.grids.grid import AxisUnits, Grid, axis_units, fit_axis

type _Inverse = Callable[[np.ndarray], np.ndarray]


def read(name: str, array: Any, hints: Hints) -> ScanHeader:
    """A bare array, whose first row is the northernmost."""
    scans = _stack(array)
    unit, grid = hints.unit(None, "the array"), hints.grid(scans.shape[1:], "an array has no coordinates")
    pixels = partial(_pixels, lambda: scans, np.asarray)
    return ScanHeader(name, "NumPy", "array", unit, hints.times(len(scans), name), grid, pixels)


def read_file(name: str, file: File, hints: Hints) -> ScanHeader:
    def load() -> np.ndarray:
        content = file.unpacked()
        return _stack(np.load(file.path, mmap_mode="r") if content is None else np.load(io.BytesIO(content)))

    if hints.units is None:
        raise NotRadarError("a NumPy file has no metadata: give `units`, `pixel_km` and `step_minutes`")
    return replace(read(name, load(), hints), read=partial(_pixels, load, np.asarray))


def read_pysteps(name: str, array: Any, metadata: Mapping[str, Any], hints: Hints) -> ScanHeader:
    scans = _stack(array)
    unit = hints.unit(metadata.get("unit"), "the array")
    period = metadata.get("accutime")
    if metadata.get("timestamps") is not None:
        times = np.array([timeline.to_time(stamp) for stamp in np.atleast_1d(metadata["timestamps"])])
        if len(times) != len(scans):
            raise InputError(f"it has {len(scans)} scans but {len(times)} timestamps")
    else:
        times = hints.times(len(scans), name)
    pixels = partial(_pixels, lambda: scans, _inverse(metadata, unit.kind == "dbz", hints))
    grid = _grid(metadata, scans.shape[1:], hints)
    return ScanHeader(
        name, "pysteps", "array", unit, times, grid, pixels, [period] * len(scans) if period else None
    )


def _stack(array: Any) -> np.ndarray:
    scans = np.asanyarray(array)
    if scans.ndim not in (2, 3) or scans.dtype.kind not in "iuf" or not scans.size:
        raise InputError(
            f"it must be numbers as (time, row, column), not {scans.dtype} of shape {scans.shape}"
        )
    return scans[None] if scans.ndim == 2 else scans


def _inverse(metadata: Mapping[str, Any], is_dbz: bool, hints: Hints) -> _Inverse:
    """Undo the transform. In a transformed field, `zerovalue` stands for no rain."""
    transform, power = metadata.get("transform"), metadata.get("BoxCox_lambda") or 0
    inverses: dict[str | None, _Inverse] = {
        None: np.asarray,
        "dB": np.asarray if is_dbz else lambda values: 10 ** (values / 10),
        "sqrt": np.square,
        "log": np.exp,
        "BoxCox": (lambda values: (power * values + 1) ** (1 / power)) if power else np.exp,
    }
    if transform not in inverses:
        raise InputError(f"its transform {transform!r} is not known: undo it with pysteps first")
    zero = metadata.get("zerovalue") if transform is not None or is_dbz else None

    def inverse(stored: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            values = inverses[transform](stored.astype(np.float64))
        if zero is not None:
            values = np.where(stored <= float(zero) + 1e-4, -np.inf, values)
        marked = Packing().marked(hints).unpack(stored)  # The user's marks are numbers before the inverse.
        return np.where(np.isfinite(marked), values, marked)

    return np.asarray if transform is None and zero is None else inverse


def _grid(metadata: Mapping[str, Any], shape: tuple[int, ...], hints: Hints) -> Grid:
    origin = metadata.get("yorigin", "upper")
    if origin not in ("upper", "lower"):
        raise InputError(f"its yorigin must be 'upper' or 'lower', not {origin!r}")
    text = hints.projection or metadata.get("projection")
    crs, metres = projection.from_text(text) if text else (None, None)
    found: tuple[AxisUnits, float] | None = axis_units(str(metadata.get("cartesian_unit", "")))
    if found is None and crs is not None:
        found = ("m", metres) if metres else ("degrees", 1.0)
    edges = [metadata.get(key) for key in ("x1", "x2", "y1", "y2")]
    width, height = (
        abs(metadata.get(key) or 0) * (found[1] if found else 0) for key in ("xpixelsize", "ypixelsize")
    )
    if None in edges and found and width and height:
        sized = Grid.from_pixel_size(shape, (height, width), found[0])
        return sized.stored_as(flip_y=origin == "lower")
    if None in edges or found is None:
        sized = hints.grid(shape, "its metadata lack xpixelsize, ypixelsize or cartesian_unit")
        return sized.stored_as(flip_y=origin == "lower")
    units, factor = found
    west, east, *ends = (float(edge) * factor for edge in edges)  # type: ignore[arg-type]
    first, last = sorted(ends, reverse=origin == "upper")
    (west, dx), (first, dy) = fit_axis(west, east, shape[1], width), fit_axis(first, last, shape[0], height)
    grid = Grid.from_corner(shape, (west, first), (dx, dy), units, crs)
    if width and height and not np.allclose(grid.steps, (width, height), rtol=0.02):
        return grid.doubted("its edges, which are used, disagree with xpixelsize and ypixelsize")
    return grid


def _pixels(
    load: Callable[[], np.ndarray], inverse: _Inverse, indices: Sequence[int], rows: slice, columns: slice
) -> Iterator[tuple[np.ndarray, Packing]]:
    scans = load()
    for index in indices:
        scan = scans[index, rows, columns]
        values = inverse(np.ma.getdata(scan))
        yield np.ma.masked_array(values, np.ma.getmask(scan)) if np.ma.is_masked(scan) else values, Packing()
