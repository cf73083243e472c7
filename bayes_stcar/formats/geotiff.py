"""GeoTIFF, with GDAL's own scale, unit and nodata or with the metadata items that agencies add."""

import io
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np

from bayes_stcar.errors import InputError, import_extra, listed
from bayes_stcar.files.content import File
from bayes_stcar.files.faults import ForecastError, NotRadarError
from bayes_stcar.files.kinds import own_kind
from bayes_stcar.formats import geotiff_items, leads, placing, tiff, timeline
from bayes_stcar.formats.geotiff_items import Items
from bayes_stcar.formats.heights import Height
from bayes_stcar.formats.hints import Hints
from bayes_stcar.formats.leads import Lead
from bayes_stcar.formats.odim_attributes import QUANTITY_UNITS, TIME_PREFIXES, Layer, at_height, preferred
from bayes_stcar.formats.packing import Packing, is_among
from bayes_stcar.formats.periods import duration_minutes, named_minutes
from bayes_stcar.formats.scan_header import ScanHeader
from bayes_stcar.formats.stack import NO_TIME, Stack
from bayes_stcar.formats.units import parse_unit
from bayes_stcar.grids.grid import Grid, check_size
from bayes_stcar.grids.pixel_layout import Layout

_TIMES = ("observationtime", "validtime", "nominaltime", "timestamp", "datetime", "time", "endtime")
_PERIODS = ("accumulationtime", "accumulationperiod", "accumulationinterval", "period")
_ISSUES = ("forecastreferencetime", "issuetime")
_LEADS = ("gribforecastseconds", "forecastperiod", "leadtime")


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
        xml = tiff.inspect(stream)
    with _opened(file) as image:
        check_size(image.height, image.width)
        if "red" in (colour.name for colour in image.colorinterp) and hints.variable is None:
            raise NotRadarError("it is a colour picture, not a grid of radar values")
        if kind := own_kind(image.tags()):
            raise ForecastError(f"it is {kind}, not observed scans")
        items = geotiff_items.of_bands(image, xml)
        odim, cautions = geotiff_items.odim_layers(items, hints.variable)
        bands, levels = _choose(items, odim, hints)
        grid = _grid(image, odim[bands[0]], hints)
        layers = [(band, _packing(image, band, items[band], odim[band])) for band in bands]

    first, layer = items[bands[0]], odim[bands[0]]
    variable = layer.attrs.get("quantity") or first.get("description") or f"band {bands[0]}"
    unit = hints.unit(_unit_text(first, layer), variable)
    times, doubts = _times(bands, items, odim, name, hints)
    cautions += doubts + layer.cautions
    periods, standing = [], []
    for band, time in zip(bands, times, strict=True):
        periods.append(odim[band].period_minutes or _period(items[band], time))
        lead = odim[band].lead(name, alone=len(bands) == 1)
        standing.append(_lead(items[band], time) if lead is Lead.OBSERVED else lead)
    pixels, stated = partial(_pixels, file, layers), periods if all(periods) else None
    return ScanHeader(
        name, "GeoTIFF", variable, unit, times, grid, pixels, stated, cautions, standing, levels
    )


def read_maps(name: str, file: File, hints: Hints) -> list[Stack]:
    """Each band, or the one that `hints` names, as a map with no time and no unit."""
    with file.open() as stream:
        xml = tiff.inspect(stream)
    with _opened(file) as image:
        if "red" in (colour.name for colour in image.colorinterp) and hints.variable is None:
            raise NotRadarError("it is a colour picture, not a grid of values")
        if image.transform.is_identity or not image.crs:
            raise InputError("it is a TIFF with no georeferencing to place it by")
        items = geotiff_items.of_bands(image, xml)
        odim, _ = geotiff_items.odim_layers(items, None)
        bands = [band for band in items if image.colorinterp[band - 1].name != "alpha"]
        layout = Layout.of(_grid(image, odim[1], hints))
        packings = {band: _packing(image, band, items[band], odim[band]) for band in bands}
    labels = {band: (bands[1:] and items[band].get("description")) or f"band {band}" for band in bands}
    if hints.variable is not None:
        bands = [band for band in bands if hints.variable.lower() in (str(band), labels[band].lower())]
        if not bands:
            raise NotRadarError(f"it has no band {hints.variable!r}; it has {', '.join(labels.values())}")
    never = np.array([NO_TIME])
    return [
        Stack(
            name=name,
            format="GeoTIFF",
            variable=labels[band],
            rank=(),
            unit=None,
            layout=layout,
            issued=never,
            times=never,
            starts=never,
            ends=never,
            members=np.array([np.nan]),
            read=partial(_pixels, file, [(band, packings[band])]),
        )
        for band in bands
    ]


def _period(items: Items, time: np.datetime64) -> float:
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


def _lead(items: Items, time: np.datetime64) -> Lead:
    if any(re.match(r"(PT)?0*[1-9]", items.get(key, "")) for key in _LEADS):
        return Lead.FORECAST
    if (valid := _time(items.get("forecasttimestamp", ""))) is not None and valid > time:  # FMI's nowcasts
        return Lead.FORECAST
    with suppress(InputError, StopIteration):
        return leads.lead(timeline.to_time(next(items[key] for key in _ISSUES if key in items)), time, time)
    return Lead.OBSERVED


def _unit_text(items: Items, layer: Layer) -> str | None:
    stated = items.get("units") or items.get("unit") or items.get("quantityunit") or items.get("unittype")
    return stated or QUANTITY_UNITS.get(layer.quantity)


def _stated_times(bands: list[int], items: dict[int, Items], odim: dict[int, Layer]) -> np.ndarray | None:
    """The bands' times, from the first kind of item that gives each a time of its own."""

    def candidates(band: int) -> list[np.datetime64 | None]:
        nominal, *ends = map(odim[band].time, TIME_PREFIXES)
        return [nominal, *(_time(items[band].get(key, "")) for key in (*_TIMES, "description")), *ends]

    kinds = zip(*map(candidates, bands), strict=True)
    return next((np.array(times) for times in kinds if len(set(times) - {None}) == len(bands)), None)


def _time(text: str) -> np.datetime64 | None:
    with suppress(InputError):
        return timeline.to_time(text) if sum(map(str.isdigit, text)) >= 12 else None
    return None


def _choose(
    items: dict[int, Items], odim: dict[int, Layer], hints: Hints
) -> tuple[list[int], tuple[Height, ...]]:
    """One band, or the bands of one quantity at several times, and the heights that the quantity has."""
    labels = {
        band: one.get("description") or odim[band].attrs.get("quantity", "") for band, one in items.items()
    }
    names = listed(f"{band} {label}".strip() for band, label in labels.items())
    units = {band: _unit_text(items[band], odim[band]) or "" for band in items}
    if hints.variable is not None:
        bands = [
            band for band, label in labels.items() if hints.variable.lower() in (str(band), label.lower())
        ] or [band for band, layer in odim.items() if layer.is_named(hints.variable)]
        if not bands:
            raise NotRadarError(f"it has no band {hints.variable!r}; it has {names}")
    elif best := preferred(layer.quantity for layer in odim.values()):
        bands = [band for band, layer in odim.items() if layer.quantity == best]
    else:
        bands = [band for band, text in units.items() if parse_unit(text)] or list(items)
    chosen, levels = at_height([odim[band] for band in bands], hints.height)
    bands = [bands[at] for at in chosen]
    one_quantity = len({(units[band], odim[band].height) for band in bands}) == 1
    dated = _stated_times(bands, items, odim) is not None
    if len(bands) > 1 and not (one_quantity and (dated or hints.step_minutes)):
        raise InputError(
            f"it has the bands {names}: choose with `variable`, or give `step_minutes` if they are scans"
        )
    return bands, levels


def _times(
    bands: list[int], items: dict[int, Items], odim: dict[int, Layer], name: str, hints: Hints
) -> tuple[np.ndarray, tuple[str, ...]]:
    if (times := _stated_times(bands, items, odim)) is not None:
        return times, ()
    written = items[bands[0]].get("tifftagdatetime")
    if written and len(bands) == 1 and not hints.time_pattern and timeline.time_in_name(name) is None:
        caution = "its only time is the TIFF DateTime tag, which may be when the file was made"
        return np.array([timeline.to_time(re.sub(r"^(\d{4}):(\d\d):", r"\1-\2-", written))]), (caution,)
    return hints.times(len(bands), name), ()


def _packing(image: Any, band: int, items: Items, layer: Layer) -> Packing:
    def numbers(*keys: str) -> list[float]:
        return [float(items[key]) for key in keys if items.get(key)]

    odim, gain, offset = layer.packing, image.scales[band - 1], image.offsets[band - 1]
    # GDAL makes CF's packing its own scale. Where only the items are left, `-unscale` has been at work.
    copied = (gain, offset) == (1, 0) and bool(numbers("scalefactor", "addoffset"))
    if (gain, offset) == (1, 0):
        gain = [*numbers("gain", "scalefactor", "scale"), odim.gain][0] or 1.0
        offset = [*numbers("offset", "addoffset"), odim.offset][0]
    missing = [*odim.missing, *numbers("fillvalue", "missingvalue")]
    # Viewers make GDAL's nodata transparent, so it is often set to the mark of no echo.
    if (hidden := image.nodatavals[band - 1]) is not None and not is_among(hidden, odim.dry):
        missing.append(hidden)
    return Packing(gain, offset, tuple(missing), odim.dry, copied=copied)


def _grid(image: Any, layer: Layer, hints: Hints) -> Grid:
    transform = image.transform
    if transform.is_identity:
        layer.check_object()
        if {"projdef", "xscale"}.isdisjoint(layer.attrs):
            return hints.grid(image.shape, "it is a TIFF with no georeferencing")
        return layer.grid(image.shape, hints)
    if abs(transform.b) > 1e-9 * abs(transform.a) or abs(transform.d) > 1e-9 * abs(transform.e):
        raise InputError("its grid is rotated: put it north up first, as gdalwarp does")
    text = hints.projection or (image.crs and image.crs.to_wkt()) or layer.attrs.get("projdef")
    return placing.from_corner(
        image.shape, (transform.c, transform.f), (transform.a, transform.e), text, hints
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
