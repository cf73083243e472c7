"""GRIB2: the WMO's radar and precipitation parameters, and those of NOAA's MRMS."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np

from bayes_stcar.errors import InputError, import_extra
from bayes_stcar.radar import projection, timeline
from bayes_stcar.radar.grid import Grid, check_size
from bayes_stcar.radar.product import POLAR_ADVICE, Hints, NotRadarError, Packing, Product
from bayes_stcar.radar.sources import File

_MRMS = 209
_QPE_HOURS = (1, 3, 6, 12, 24, 48, 72)
_PARAMETERS: dict[tuple[int, ...], tuple[str, str]] = {
    # Discipline, category and number give a name and a unit, in order of preference.
    (_MRMS, 10, 0): ("MergedReflectivityQCComposite", "dBZ"),
    (_MRMS, 8, 8): ("SeamlessHSR", "dBZ"),
    **{(_MRMS, 3, number): ("Reflectivity", "dBZ") for number in range(52, 59)},
    **{(_MRMS, 9, number): ("MergedReflectivityQC", "dBZ") for number in (0, 1)},
    **{(_MRMS, 10, number): ("CompositeReflectivity", "dBZ") for number in (2, 4, 5, 6, 9)},
    **{(_MRMS, 11, number): ("MergedReflectivity", "dBZ") for number in range(4)},
    (_MRMS, 6, 1): ("PrecipRate", "mm/h"),
    (_MRMS, 6, 45): ("QPE_15M", "mm/15min"),
    **{
        (_MRMS, 6, number): (f"QPE_{hours:02}H", f"mm/{hours}h")
        for number, hours in enumerate(_QPE_HOURS * 6, start=2)
    },
    (0, 16, 5): ("REFC", "dBZ"),
    (0, 16, 196): ("REFC", "dBZ"),
    (0, 16, 4): ("REFD", "dBZ"),
    (0, 16, 195): ("REFD", "dBZ"),
    (0, 15, 1): ("BREF", "dBZ"),
    (0, 15, 4): ("LMAXBR", "dBZ"),
    (0, 15, 15): ("HSR", "dBZ"),
    (0, 16, 0): ("REFZR", "mm6 m-3"),
    (0, 1, 7): ("PRATE", "kg m-2 s-1"),
    (0, 1, 52): ("TPRATE", "kg m-2 s-1"),
    (0, 1, 65): ("RPRATE", "kg m-2 s-1"),
    (0, 1, 8): ("APCP", "kg m-2"),
    (0, 15, 5): ("PREC", "kg m-2"),
}
_UNIT_SECONDS = {0: 60, 1: 3600, 2: 86400, 10: 3 * 3600, 11: 6 * 3600, 12: 12 * 3600, 13: 1}
"""WMO code table 4.4."""
_ACCUMULATION = 1
_NO_DATA = -9999.0

type _Keys = Callable[..., Any]
"""Gives a key of a message, or None. A second argument is the type."""


@dataclass(frozen=True)
class _Message:
    offset: int
    length: int
    parameter: tuple[int, ...]
    level: Any
    time: np.datetime64
    period_minutes: float | None
    grid_digest: str

    @property
    def code(self) -> str:
        return ".".join(map(str, self.parameter))

    @property
    def name(self) -> str:
        return _PARAMETERS.get(self.parameter, (self.code,))[0]


@contextmanager
def _decoded(content: bytes) -> Iterator[tuple[Any, int]]:
    # pyproj has to load its PROJ before ecCodes loads another copy, or the process crashes on exit.
    import pyproj  # noqa: F401

    eccodes = import_extra("eccodes", "grib")
    try:
        handle = eccodes.codes_new_from_message(content)
        try:
            yield eccodes, handle
        finally:
            eccodes.codes_release(handle)
    except eccodes.CodesInternalError as error:
        raise InputError(f"it is damaged GRIB ({error})") from error


def _key(eccodes: Any, handle: int, name: str, kind: type = int) -> Any:
    if not eccodes.codes_is_defined(handle, name) or (
        kind is not str and eccodes.codes_is_missing(handle, name)
    ):
        return None
    return eccodes.codes_get(handle, name, kind)


def _contents(stream: IO[bytes]) -> Iterator[tuple[int, bytes]]:
    """The offset and bytes of each message. A bulletin header or padding may come before one."""
    offset = 0
    while True:
        stream.seek(offset)
        ahead = stream.read(1024)
        if (skip := ahead.find(b"GRIB")) < 0:
            return
        offset += skip
        stream.seek(offset)
        start = stream.read(16)
        if start[7:8] == b"\1":
            raise InputError("it is GRIB edition 1: convert it to GRIB2 or NetCDF first")
        content = start + stream.read(max(0, min(int.from_bytes(start[8:]), 1 << 30) - 16))
        if len(start) < 16 or len(content) != int.from_bytes(start[8:]) or not content.endswith(b"7777"):
            raise InputError("it is truncated or damaged: a GRIB message does not end where it should")
        yield offset, content
        offset += len(content)


def read(name: str, file: File, hints: Hints) -> Product:
    messages = []
    with file.open() as stream:
        for offset, content in _contents(stream):
            with _decoded(content) as handle:
                messages.append(_describe(partial(_key, *handle), offset, len(content)))
        chosen = _choose(messages, hints)
        first = chosen[0]
        if any(message.grid_digest != first.grid_digest for message in chosen):
            raise InputError("mixed grids: its messages are on different grids")
        stream.seek(first.offset)
        with _decoded(stream.read(first.length)) as handle:
            grid = _grid(partial(_key, *handle))

    stated = _PARAMETERS.get(first.parameter, ("", None))[1]
    periods = [message.period_minutes or 0.0 for message in chosen]
    if stated == "kg m-2 s-1" and first.period_minutes:
        stated = "kg m-2"  # A rate that has been accumulated.
    times = np.array([message.time for message in chosen])
    pixels = partial(_pixels, file, chosen, grid.shape)
    unit = hints.unit(stated, first.name)
    return Product(name, "GRIB2", first.name, unit, times, grid, pixels, periods if all(periods) else None)


def _describe(key: _Keys, offset: int, length: int) -> _Message:
    def time(suffix: str) -> np.datetime64:
        fields = (key(part + suffix) or 0 for part in ("year", "month", "day", "hour", "minute", "second"))
        return timeline.to_time("{}-{:02}-{:02}T{:02}:{:02}:{:02}".format(*fields))

    period = None
    if key("yearOfEndOfOverallTimeInterval"):
        valid = time("OfEndOfOverallTimeInterval")
        if key("typeOfStatisticalProcessing") == _ACCUMULATION:
            period = (
                (key("lengthOfTimeRange") or 0)
                * _UNIT_SECONDS.get(key("indicatorOfUnitForTimeRange"), 0)
                / 60
            )
    else:
        ahead = (key("forecastTime") or 0) * _UNIT_SECONDS.get(key("indicatorOfUnitOfTimeRange"), 0)
        valid = time("") + ahead * timeline.SECOND
    parameter = tuple(key(name) for name in ("discipline", "parameterCategory", "parameterNumber"))
    return _Message(offset, length, parameter, key("level"), valid, period, key("md5GridSection", str))


def _choose(messages: list[_Message], hints: Hints) -> list[_Message]:
    """The messages of one parameter, at the level of the first."""
    listed = ", ".join(list(dict.fromkeys(message.name for message in messages))[:8])
    if hints.variable is not None:
        messages = [one for one in messages if hints.variable.lower() in (one.name.lower(), one.code)]
        if not messages:
            raise NotRadarError(f"it has no parameter {hints.variable!r}; it has {listed}")
    present = {message.parameter for message in messages}
    best = next((parameter for parameter in _PARAMETERS if parameter in present), None)
    if best is None and (len(present) > 1 or not hints.units):
        raise NotRadarError(
            f"its GRIB parameter {listed} is not known as reflectivity or rain: "
            "if it is, give --variable and --units"
        )
    messages = [message for message in messages if best in (None, message.parameter)]
    return [message for message in messages if message.level == messages[0].level]


def _grid(key: _Keys) -> Grid:
    kind = key("gridType", str)
    if key("gridDefinitionTemplateNumber") == 120:
        raise NotRadarError(POLAR_ADVICE)
    if kind not in (
        "regular_ll",
        "rotated_ll",
        "lambert",
        "polar_stereographic",
        "mercator",
        "lambert_azimuthal_equal_area",
    ):
        raise InputError(f"its GRIB grid {kind!r} is not supported: put it on a regular grid first")
    rows, columns = key("Nj") or key("Ny"), key("Ni") or key("Nx")
    check_size(rows, columns)
    east, north = -1 if key("iScansNegatively") else 1, 1 if key("jScansPositively") else -1
    longitude, latitude = (
        key(f"{axis}OfFirstGridPointInDegrees", float) for axis in ("longitude", "latitude")
    )
    if kind.endswith("_ll"):
        span = east * (east * (key("longitudeOfLastGridPointInDegrees", float) - longitude) % 360 or 360)
        # The increments are rounded to a millionth of a degree, so the end points are the better guide.
        x = longitude - 360 * (longitude + span / 2 > 180) + np.linspace(0, span, columns)
        y = np.linspace(latitude, key("latitudeOfLastGridPointInDegrees", float), rows)
        crs = None
        if kind == "rotated_ll":
            crs = {
                **projection.LONGITUDE_LATITUDE,
                "grid_mapping_name": "rotated_latitude_longitude",
                "grid_north_pole_latitude": -key("latitudeOfSouthernPoleInDegrees", float),
                "grid_north_pole_longitude": key("longitudeOfSouthernPoleInDegrees", float) % 360 - 180,
            }
        return Grid.from_centres(x, y, "degrees", crs)
    mapping, _ = projection.from_text(key("projString", str))
    x0, y0 = projection.from_lonlat(mapping, longitude, latitude)
    dx, dy = (
        key(f"D{axis}InMetres", float)
        or key(f"D{index}InMetres", float)
        or key(f"{axis}DirectionGridLengthInMetres", float)
        for axis, index in ("xi", "yj")
    )
    return Grid.from_centres(
        x0 + east * dx * np.arange(columns), y0 + north * dy * np.arange(rows), "m", mapping
    )


def _pixels(
    file: File,
    messages: list[_Message],
    shape: tuple[int, int],
    indices: Sequence[int],
    rows: slice,
    columns: slice,
) -> Iterator[tuple[np.ndarray, Packing]]:
    # MRMS marks no coverage with -3 or -999, which every format reads as missing, and no echo with -99.
    with file.open() as stream:
        for index in indices:
            stream.seek(messages[index].offset)
            yield (
                _values(stream.read(messages[index].length), shape, rows, columns),
                Packing(missing=(_NO_DATA,)),
            )


def _values(content: bytes, shape: tuple[int, int], rows: slice, columns: slice) -> np.ndarray:
    with _decoded(content) as (eccodes, handle):
        eccodes.codes_set(handle, "missingValue", _NO_DATA)
        by_column = _key(eccodes, handle, "jPointsAreConsecutive")
        values = eccodes.codes_get_values(handle).reshape(shape[::-1] if by_column else shape)
        if _key(eccodes, handle, "alternativeRowScanning"):
            values[1::2] = values[1::2, ::-1]
    return (values.T if by_column else values)[rows, columns].astype(np.float32)
