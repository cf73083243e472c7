"""GRIB2: the WMO's radar and precipitation parameters, and those of NOAA's MRMS."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np

from bayes_stcar.errors import InputError, import_extra
from bayes_stcar.files.content import File
from bayes_stcar.files.faults import POLAR_ADVICE, DamagedError, NotRadarError
from bayes_stcar.formats import heights, leads, timeline
from bayes_stcar.formats.grib import integrity as grib_integrity
from bayes_stcar.formats.grib import parameters as grib_parameters
from bayes_stcar.formats.grib.parameters import PARAMETERS
from bayes_stcar.formats.hints import Hints
from bayes_stcar.formats.leads import Lead
from bayes_stcar.formats.packing import Packing
from bayes_stcar.formats.scan_header import ScanHeader
from bayes_stcar.grids import projection
from bayes_stcar.grids.grid import Grid, check_size

_UNIT_SECONDS = {0: 60, 1: 3600, 2: 86400, 10: 3 * 3600, 11: 6 * 3600, 12: 12 * 3600, 13: 1}
"""WMO code table 4.4."""
_ACCUMULATION = 1
_OBSERVATION = 8
"""WMO code table 4.3."""
_HEIGHT_SURFACES = (102, 103)
"""WMO code table 4.5: metres above the sea, and above the ground."""
_NO_DATA = -9999.0

type Keys = Callable[..., Any]
"""Gives a key of a message, or None. A second argument is the type."""


@dataclass(frozen=True)
class Message:
    offset: int
    length: int
    parameter: tuple[int, ...]
    level: Any
    time: np.datetime64
    period_minutes: float | None
    grid_digest: str
    issued: np.datetime64
    lead: Lead
    height: heights.Height | None

    @property
    def name(self) -> str:
        return grib_parameters.name(self.parameter)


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
        raise DamagedError(f"it is damaged GRIB ({error})") from error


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
            raise DamagedError("it is truncated or damaged: a GRIB message does not end where it should")
        grib_integrity.check_sections(content)
        yield offset, content
        offset += len(content)


def messages_in(stream: IO[bytes]) -> Iterator[tuple[Message, Keys]]:
    """Each message, with keys that can be read until the next is taken."""
    for offset, content in _contents(stream):
        with _decoded(content) as handle:
            key = partial(_key, *handle)
            yield _describe(key, offset, len(content)), key


def common_grid(stream: IO[bytes], messages: list[Message]) -> Grid:
    first = messages[0]
    if any(message.grid_digest != first.grid_digest for message in messages):
        raise InputError("mixed grids: its messages are on different grids")
    stream.seek(first.offset)
    with _decoded(stream.read(first.length)) as handle:
        return _grid(partial(_key, *handle))


def range_minutes(key: Keys) -> float:
    """How long a message is a sum, mean or extreme over."""
    return (key("lengthOfTimeRange") or 0) * _UNIT_SECONDS.get(key("indicatorOfUnitForTimeRange"), 0) / 60


def read(name: str, file: File, hints: Hints) -> ScanHeader:
    with file.open() as stream:
        chosen = _choose([message for message, _ in messages_in(stream)], hints)
        levels = tuple(sorted({one.height for one in chosen if one.height is not None}))
        if hints.height is None:
            chosen = [one for one in chosen if one.level == chosen[0].level]
        else:
            height = levels[heights.pick(levels, hints.height)]
            chosen = [one for one in chosen if one.height == height]
        first, grid = chosen[0], common_grid(stream, chosen)

    stated = PARAMETERS.get(first.parameter, ("", None))[1]
    periods = [message.period_minutes or 0.0 for message in chosen]
    if stated == "kg m-2 s-1" and first.period_minutes:
        stated = "kg m-2"  # A rate that has been accumulated.
    times = np.array([message.time for message in chosen])
    pixels = partial(read_pixels, file, chosen, grid.shape)
    unit = hints.unit(stated, first.name)
    standing = leads.of_one_file([one.lead for one in chosen], [one.issued for one in chosen])
    minutes = periods if all(periods) else None
    return ScanHeader(name, "GRIB2", first.name, unit, times, grid, pixels, minutes, (), standing, levels)


def _describe(key: Keys, offset: int, length: int) -> Message:
    def time(suffix: str) -> np.datetime64:
        fields = (key(part + suffix) or 0 for part in ("year", "month", "day", "hour", "minute", "second"))
        return timeline.to_time("{}-{:02}-{:02}T{:02}:{:02}:{:02}".format(*fields))

    period, issued = None, time("")
    ahead = (key("forecastTime") or 0) * _UNIT_SECONDS.get(key("indicatorOfUnitOfTimeRange"), 0)
    start = valid = issued + ahead * timeline.SECOND
    if key("yearOfEndOfOverallTimeInterval"):
        valid = time("OfEndOfOverallTimeInterval")
        if key("typeOfStatisticalProcessing") == _ACCUMULATION:
            period = range_minutes(key)
    parameter = tuple(key(name) for name in ("discipline", "parameterCategory", "parameterNumber"))
    lead = (
        Lead.OBSERVED if key("typeOfGeneratingProcess") == _OBSERVATION else leads.lead(issued, start, valid)
    )
    level, digest = key("level"), key("md5GridSection", str)
    is_height = level is not None and key("typeOfFirstFixedSurface") in _HEIGHT_SURFACES
    height = heights.of_axis(level, "m")[0] if is_height else None
    return Message(offset, length, parameter, level, valid, period, digest, issued, lead, height)


def _choose(messages: list[Message], hints: Hints) -> list[Message]:
    """The messages of one parameter."""
    listed = ", ".join(list(dict.fromkeys(message.name for message in messages))[:8])
    if hints.variable is not None:
        messages = [one for one in messages if grib_parameters.is_called(one.parameter, hints.variable)]
        if not messages:
            raise NotRadarError(f"it has no parameter {hints.variable!r}; it has {listed}")
    present = {message.parameter for message in messages}
    best = next((parameter for parameter in PARAMETERS if parameter in present), None)
    if best is None and (len(present) > 1 or not hints.units):
        raise NotRadarError(
            f"its GRIB parameter {listed} is not known as reflectivity or rain: "
            "if it is, give --variable and --units"
        )
    return [message for message in messages if best in (None, message.parameter)]


def _grid(key: Keys) -> Grid:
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
        grid = Grid.from_centres(x, y, "degrees", crs)
        if (y[-1] - y[0]) * north < 0:
            return grid.doubted(
                "its first and last latitudes, which are used, disagree with its scanning mode"
            )
        return grid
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


def read_pixels(
    file: File,
    messages: list[Message],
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
    grib_integrity.check_data(content, shape[0] * shape[1])
    with _decoded(content) as (eccodes, handle):
        eccodes.codes_set(handle, "missingValue", _NO_DATA)
        by_column = _key(eccodes, handle, "jPointsAreConsecutive")
        values = eccodes.codes_get_values(handle).reshape(shape[::-1] if by_column else shape)
        if _key(eccodes, handle, "alternativeRowScanning"):
            values[1::2] = values[1::2, ::-1]
    return (values.T if by_column else values)[rows, columns].astype(np.float32)
