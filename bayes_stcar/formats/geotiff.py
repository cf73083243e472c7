"""GeoTIFF, with GDAL's own scale, unit and nodata or with the metadata items that agencies add."""

import html
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np

from bayes_stcar.errors import InputError, import_extra
from bayes_stcar.files.content import File
from bayes_stcar.files.faults import ForecastError, NotRadarError
from bayes_stcar.files.kinds import own_kind
from bayes_stcar.formats import leads, tiff, timeline
from bayes_stcar.formats.hints import Hints
from bayes_stcar.formats.leads import Lead
from bayes_stcar.formats.odim import QUANTITY_UNITS
from bayes_stcar.formats.packing import Packing
from bayes_stcar.formats.periods import duration_minutes, named_minutes
from bayes_stcar.formats.scan_header import ScanHeader
from bayes_stcar.formats.units import parse_unit
from bayes_stcar.grids import projection
from bayes_stcar.grids.grid import Grid, check_size

_TIMES = ("observationtime", "validtime", "nominaltime", "timestamp", "datetime", "time", "endtime")
_PERIODS = ("accumulationtime", "accumulationperiod", "accumulationinterval", "period")
_ISSUES = ("forecastreferencetime", "issuetime")
_LEADS = ("gribforecastseconds", "forecastperiod", "leadtime")

type _Items = dict[str, str]
"""Metadata by name, in lower-case letters and digits. An item's unit is under its name and `unit`."""


@contextmanager
def _opened(file: File) -> Iterator[Any]:
    rasterio = import_extra("rasterio", "geotiff")
    content = file.unpacked()
    with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
        dataset = rasterio.open(file.path if content is None else io.BytesIO(content), driver="GTiff")
    # GDAL would otherwise keep a twentieth of the machine's memory in blocks that are read once.
    with rasterio.Env(GDAL_CACHEMAX=32 << 20), dataset as image:
        yield image


def read(name: str, file: File, hints: Hints) -> ScanHeader:
    with file.open() as stream:
        written = _xml_items(tiff.inspect(stream))
    with _opened(file) as image:
        check_size(image.height, image.width)
        if "red" in (colour.name for colour in image.colorinterp) and hints.variable is None:
            raise NotRadarError("it is a colour picture, not a grid of radar values")
        if kind := own_kind(image.tags()):
            raise ForecastError(f"it is {kind}, not observed scans")
        shared = written | _items(image.tags())
        items = {band: shared | _band_items(image, band) for band in image.indexes}
        bands = _choose(items, hints)
        grid = _grid(image, hints)
        layers = [(band, _packing(image, band, items[band])) for band in bands]

    first = items[bands[0]]
    variable = first.get("quantity") or first.get("description") or f"band {bands[0]}"
    unit = hints.unit(_unit_text(first), variable)
    times, cautions = _times([items[band] for band in bands], name, hints)
    periods = [_period(items[band], time) for band, time in zip(bands, times, strict=True)]
    standing = [_lead(items[band], time) for band, time in zip(bands, times, strict=True)]
    pixels, stated = partial(_pixels, file, layers), periods if all(periods) else None
    return ScanHeader(name, "GeoTIFF", variable, unit, times, grid, pixels, stated, cautions, standing)


def _period(items: _Items, time: np.datetime64) -> float:
    """The minutes that an accumulation covers, or 0."""
    with suppress(InputError, KeyError):
        start, end = (timeline.to_time(stamp) for stamp in (items["starttime"], items.get("endtime", time)))
        if end > start:
            return float((end - start) / timeline.SECOND / 60)
    stated = (
        duration_minutes(f"{items[key]} {items.get(key + 'unit', '')}") for key in _PERIODS if key in items
    )
    named = (named_minutes(items.get(key, "")) for key in (*_PERIODS, "quantity", "longname", "description"))
    return next(filter(None, (*stated, *named)), 0.0)


def _lead(items: _Items, time: np.datetime64) -> Lead:
    if any(re.match(r"(PT)?0*[1-9]", items.get(key, "")) for key in _LEADS):
        return Lead.FORECAST
    with suppress(InputError, StopIteration):
        return leads.lead(timeline.to_time(next(items[key] for key in _ISSUES if key in items)), time, time)
    return Lead.OBSERVED


def _key(name: str) -> str:
    return re.sub("[^a-z0-9]", "", name.lower())


def _xml_items(text: str) -> _Items:
    """FMI puts a unit on an item, where GDAL drops it."""
    items = {}
    for opening, value in re.findall(r"<Item\b([^<>]*)>([^<]*)</Item>", text):
        attrs = dict(re.findall(r"""\b(name|unit|sample)=["']([^"']*)["']""", opening))
        if "sample" not in attrs:
            key = _key(attrs.get("name", ""))
            items[key] = html.unescape(value).strip()
            if "unit" in attrs:
                items[key + "unit"] = attrs["unit"]
    return items


def _items(tags: dict[str, str]) -> _Items:
    """A file that has passed through GDAL holds the earlier XML as the value of one item."""
    items = {_key(name): value.strip() for name, value in tags.items()}
    return _xml_items(items.get("gdalmetadata", "")) | items


def _band_items(image: Any, band: int) -> _Items:
    own = {"units": image.units[band - 1], "description": image.descriptions[band - 1]}
    return _items(image.tags(band)) | {key: value for key, value in own.items() if value}


def _unit_text(items: _Items) -> str | None:
    stated = items.get("units") or items.get("unit") or items.get("quantityunit") or items.get("unittype")
    return stated or QUANTITY_UNITS.get(items.get("quantity", "").upper())


def _time(items: _Items) -> np.datetime64 | None:
    texts = [items[key] for key in (*_TIMES, "description") if key in items]
    if "date" in items and "time" in items:
        texts.insert(0, f"{items['date']}T{items['time']}")
    for text in texts:
        if sum(map(str.isdigit, text)) >= 12:
            with suppress(InputError):
                return timeline.to_time(text)
    return None


def _choose(items: dict[int, _Items], hints: Hints) -> list[int]:
    """One band, or the bands of one quantity at several times."""
    labels = {band: one.get("description") or one.get("quantity") or "" for band, one in items.items()}
    listed = ", ".join(f"{band} {label}".strip() for band, label in list(labels.items())[:8])
    if hints.variable is not None:
        bands = [
            band for band, label in labels.items() if hints.variable.lower() in (str(band), label.lower())
        ]
        if not bands:
            raise NotRadarError(f"it has no band {hints.variable!r}; it has {listed}")
    else:
        bands = [band for band, one in items.items() if parse_unit(_unit_text(one) or "")] or list(items)
    one_quantity = len({_unit_text(items[band]) for band in bands}) == 1
    dated = len({_time(items[band]) for band in bands} - {None}) == len(bands)
    if len(bands) > 1 and not (one_quantity and (dated or hints.step_minutes)):
        raise InputError(
            f"it has the bands {listed}: choose with --variable, or give --step-minutes if they are scans"
        )
    return bands


def _times(bands: list[_Items], name: str, hints: Hints) -> tuple[np.ndarray, tuple[str, ...]]:
    times = [_time(items) for items in bands]
    if len(set(times) - {None}) == len(bands):
        return np.array(times), ()
    written = bands[0].get("tifftagdatetime")
    if written and len(bands) == 1 and not hints.time_pattern and timeline.time_in_name(name) is None:
        caution = "its only time is the TIFF DateTime tag, which may be when the file was made"
        return np.array([timeline.to_time(re.sub(r"^(\d{4}):(\d\d):", r"\1-\2-", written))]), (caution,)
    return hints.times(len(bands), name), ()


def _packing(image: Any, band: int, items: _Items) -> Packing:
    def numbers(*keys: str) -> list[float]:
        return [float(items[key]) for key in keys if items.get(key)]

    gain, offset = image.scales[band - 1], image.offsets[band - 1]
    # GDAL makes CF's packing its own scale. Where only the items are left, `-unscale` has been at work.
    copied = (gain, offset) == (1, 0) and bool(numbers("scalefactor", "addoffset"))
    if (gain, offset) == (1, 0):
        gain, offset = (
            [*numbers("gain", "scalefactor", "scale"), 1.0][0],
            [*numbers("offset", "addoffset"), 0.0][0],
        )
    missing, dry = numbers("nodata", "fillvalue", "missingvalue"), numbers("undetect")
    # Viewers make GDAL's nodata transparent, so it is often set to the mark of no echo.
    if image.nodatavals[band - 1] not in (None, *dry):
        missing.append(image.nodatavals[band - 1])
    return Packing(gain, offset, tuple(missing), tuple(dry), copied=copied)


def _grid(image: Any, hints: Hints) -> Grid:
    transform = image.transform
    if transform.is_identity:
        return hints.grid(image.shape, "it is a TIFF with no georeferencing")
    if abs(transform.b) > 1e-9 * abs(transform.a) or abs(transform.d) > 1e-9 * abs(transform.e):
        raise InputError("its grid is rotated: put it north up first, as gdalwarp does")
    text = hints.projection or (image.crs and image.crs.to_wkt())
    if not text:
        sized = hints.grid(image.shape, "it has no projection to give the unit of its pixel size")
        return sized.stored_as(flip_x=transform.a < 0, flip_y=transform.e > 0)
    crs, metres = projection.from_text(text)
    scale = metres or 1.0
    corner, step = (transform.c * scale, transform.f * scale), (transform.a * scale, transform.e * scale)
    return Grid.from_corner(image.shape, corner, step, "m" if metres else "degrees", crs).doubted(
        projection.doubt(text)
    )


def _pixels(
    file: File, layers: list[tuple[int, Packing]], indices: Sequence[int], rows: slice, columns: slice
) -> Iterator[tuple[np.ndarray, Packing]]:
    window = ((rows.start, rows.stop), (columns.start, columns.stop))
    for index in indices:
        band, packing = layers[index]
        with _opened(file) as image:
            stored = image.read(band, window=window)
            if "per_dataset" in (flag.name for flag in image.mask_flag_enums[band - 1]):
                stored = np.ma.masked_array(stored, image.read_masks(band, window=window) == 0)
        yield stored, packing
