"""Finding the forecasts among files, and opening them."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayes_stcar.ensemble.nowcast_file import open_nowcast
from bayes_stcar.errors import InputError, import_extra
from bayes_stcar.files import paths
from bayes_stcar.files.faults import NotRadarError, one_line, reading, warn
from bayes_stcar.files.kinds import NO_ARRAYS, OWN, Kind, kind_of, own_kind
from bayes_stcar.formats import readers
from bayes_stcar.formats.timeline import JITTER_SECONDS, SECOND, show
from bayes_stcar.formats.units import MARSHALL_PALMER, ZR
from bayes_stcar.products.product_reader import open_products
from bayes_stcar.radar import Catalogue, catalogue
from bayes_stcar.runtime.held_warnings import recorded_warnings
from bayes_stcar.verify.reading import contents
from bayes_stcar.verify.reading.other_systems import ObservedError, read_other

WANTED = "a nowcast, a file of products or another system's forecast in CF NetCDF"
_NETCDF_ENDINGS = (".nc", ".nc4", ".cdf", ".netcdf")
_OWN = {Kind.NOWCAST: open_nowcast, Kind.PRODUCTS: open_products}


class NoForecastError(InputError):
    """A sound file or folder that holds something else."""


class ScansError(NoForecastError):
    """Radar scans, where forecasts are wanted."""


class _NoArraysError(NoForecastError):
    """A table, a page or a picture, such as `watch` keeps beside its nowcasts."""


@dataclass(frozen=True)
class Stored:
    """A forecast that is not open.

    Attributes:
        source: Its path, or the forecast itself if it is in memory.
        variable: The field of another system's file, if it has several.
    """

    source: Path | xr.Dataset | xr.DataArray
    variable: str | None
    name: str
    issued: np.datetime64
    is_ours: bool
    is_products: bool
    has_members: bool
    system: str

    def opened(self, zr: ZR = MARSHALL_PALMER) -> AbstractContextManager[xr.Dataset]:
        """A context in which it is an unread Dataset. Another system's rain becomes dBZ by `zr`."""
        return _opened(self.source, self.variable, zr)


def find_forecasts(source: Any, variable: str | None = None) -> list[Stored]:
    """The forecasts of files, folders, globs or datasets, in order of issue and one for each issue time.

    A file of a folder that is damaged or of another kind gives a warning.

    Raises:
        InputError: A file that was named is no forecast, or there is no forecast at all.
    """
    is_one = isinstance(source, str | os.PathLike | xr.Dataset | xr.DataArray) or not np.iterable(source)
    found: list[Stored] = []
    for item in [source] if is_one else source:
        if isinstance(item, xr.Dataset | xr.DataArray):
            found.append(_header(item, variable))
        elif isinstance(item, str | os.PathLike):
            found += _in_files(item, variable)
        else:
            raise InputError(f"forecasts are given as paths or xarray objects, not as {type(item).__name__}")
    if not found:
        raise InputError("no forecast was given")
    if any(one.is_ours for one in found) and (others := [one for one in found if not one.is_ours]):
        warn(f"passed over {_files(len(others))}{others[0].name}: it is another system's; see --against")
        found = [one for one in found if one.is_ours]
    chosen: list[Stored] = []
    repeats = []
    for one in sorted(found, key=lambda one: (one.issued, one.is_products, not one.has_members)):
        if chosen and (one.issued - chosen[-1].issued) / SECOND < JITTER_SECONDS:
            repeats.append(f"{one.name}: the issue time {show(one.issued)} is scored in {chosen[-1].name}")
        else:
            chosen.append(one)
    if repeats:
        warn(f"passed over {_files(len(repeats))}{repeats[0]}")
    return chosen


def list_scans(observed: Any, **options: Any) -> Catalogue:
    """`catalogue`, with a plain refusal of forecasts that are given for scans."""
    try:
        found = catalogue(observed, **options)
        if not len(found) and found.unreadable:
            raise InputError(next(iter(found.unreadable.values())))
    except InputError as error:
        if (first := first_forecast(observed)) is None:
            raise
        advice = "give the radar scans that followed; --against scores a second system"
        raise InputError(one_line(f"{first.name}: it is a forecast, not observed scans: {advice}")) from error
    return found


def first_forecast(source: Any) -> Stored | None:
    """The earliest forecast in something that should not hold any."""
    try:
        with recorded_warnings():
            return find_forecasts(source)[0]
    except InputError:
        return None


def lone_nowcast(path: Path) -> AbstractContextManager[xr.Dataset] | None:
    """The file to be opened, if `path` names one that `open_nowcast` takes."""
    if not (path.expanduser().is_file() or paths.is_zarr(path.expanduser())):
        return None
    try:
        with recorded_warnings():
            _check_kind(path.expanduser())
        nowcast = open_nowcast(path)
    except InputError:
        return None
    if own_kind(nowcast.attrs) or _is_laid_out_as_ours(nowcast):
        return nowcast
    nowcast.close()
    return None


def _is_laid_out_as_ours(nowcast: xr.Dataset) -> bool:
    x, y, time = (nowcast[name].values for name in ("x", "y", "time"))
    return (
        time.dtype.kind == "M"
        and x[0] < x[-1]
        and y[0] > y[-1]
        and "forecast_reference_time" in nowcast.coords
    )


def _files(count: int) -> str:
    return f"{count} files, first " if count > 1 else ""


def _in_files(source: str | os.PathLike[str], variable: str | None) -> list[Stored]:
    found: list[Stored] = []
    faults: list[InputError] = []
    is_folder, depth = Path(source).expanduser().is_dir(), np.inf
    for path, named in sorted(paths.expand(source), key=lambda item: len(item[0].parts)):
        if is_folder and len(path.parts) > depth:
            break  # As with scans, subfolders count only if there is nothing above them.
        try:
            found.append(_header(path, variable))
            depth = len(path.parts)
        except InputError as error:
            if named:
                raise
            faults.append(type(error)(str(error)))
    damaged = [fault for fault in faults if not isinstance(fault, NoForecastError)]
    others = [fault for fault in faults if type(fault) in (NoForecastError, ScansError)]
    if not found:
        if not faults:
            raise NoForecastError(one_line(f"{os.fspath(source)}: it is empty, but should hold {WANTED}"))
        first = (damaged or others or faults)[0]
        raise type(first)(one_line(f"{os.fspath(source)}: it holds no forecast that can be read: {first}"))
    for fault in damaged:
        warn(str(fault))
    if others:
        warn(f"passed over {_files(len(others))}{others[0]}")
    return found


def _header(source: Path | xr.Dataset | xr.DataArray, variable: str | None) -> Stored:
    # What is doubtful in a file is said when it is scored.
    with recorded_warnings():
        if isinstance(source, Path):
            _check_kind(source)
        with _opened(source, variable, MARSHALL_PALMER) as forecast:
            name = str(source) if isinstance(source, Path) else contents.name_of(forecast)
            if "forecast_reference_time" not in forecast.coords:
                raise InputError(f"{name}: it has no forecast_reference_time, so its leads are not known")
            kind, issued = own_kind(forecast.attrs), forecast["forecast_reference_time"].values.flat[0]
            system = "bayes_stcar" if kind else str(forecast.attrs.get("source", ""))
            return Stored(
                source,
                variable,
                name,
                issued,
                bool(kind),
                kind is Kind.PRODUCTS,
                contents.has_members(forecast),
                system,
            )


def _refusal(name: object, holds: str, kind: type[NoForecastError] = NoForecastError) -> NoForecastError:
    return kind(one_line(f"{name}: it is {holds}, not {WANTED}"))


def _check_kind(path: Path) -> None:
    """Refuse what is no NetCDF or Zarr, and damage on which netCDF's library would end the process."""
    with reading(str(path)):
        kind = kind_of(path)
    if kind in (Kind.EMPTY, Kind.UNKNOWN) and path.suffix.lower() in _NETCDF_ENDINGS:
        raise InputError(one_line(f"{path}: it is damaged: it is {kind}, and not NetCDF"))
    if readers.holds_scans(path):
        raise _refusal(path, "radar scans", ScansError)
    if kind not in (Kind.NETCDF, Kind.ZARR, *OWN):
        raise _refusal(path, kind, _NoArraysError if kind in (*NO_ARRAYS, Kind.GEOTIFF) else NoForecastError)


@contextmanager
def _opened(source: Path | xr.Dataset | xr.DataArray, variable: str | None, zr: ZR) -> Iterator[xr.Dataset]:
    if not isinstance(source, Path):
        if isinstance(source, xr.Dataset) and own_kind(source.attrs) in _OWN:
            yield contents.as_forecast(source)
        else:
            dataset = (
                source if isinstance(source, xr.Dataset) else source.to_dataset(name=source.name or "data")
            )
            yield _other(dataset, str(source.encoding.get("source", "the forecast")), variable, zr)
        return
    if source.is_dir():
        import_extra("zarr", "zarr")
    options: dict[str, Any] = (
        {"engine": "zarr", "consolidated": False} if source.is_dir() else {"engine": "netcdf4"}
    )
    with reading(str(source)):
        stored = xr.open_dataset(source, decode_cf=False, cache=False, **options)
    with stored:
        if (kind := own_kind(stored.attrs, stored.variables)) is None:
            yield _other(stored, str(source), variable, zr)
            return
    if kind not in _OWN:
        raise _refusal(source, kind)
    with _OWN[kind](source) as dataset:
        dataset.encoding["source"] = str(source)
        yield contents.as_forecast(dataset)


def _other(stored: xr.Dataset, name: str, variable: str | None, zr: ZR) -> xr.Dataset:
    try:
        return read_other(stored, name, zr, variable)
    except ObservedError as error:
        raise _refusal(name, "radar scans", ScansError) from error
    except NotRadarError as error:
        raise NoForecastError(f"{error}; what is wanted is {WANTED}") from error
