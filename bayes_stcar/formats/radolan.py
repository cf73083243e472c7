"""Binary composites of the Deutscher Wetterdienst (DWD): RADOLAN, RADKLIM and RADVOR.

The layout, flags and grids are those of DWD's composite format, as wradlib documents them.
"""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial

import numpy as np

from bayes_stcar.files.content import File, check_length
from bayes_stcar.files.faults import POLAR_ADVICE, DamagedError, NotRadarError
from bayes_stcar.formats import timeline
from bayes_stcar.formats.hints import Hints
from bayes_stcar.formats.leads import Lead
from bayes_stcar.formats.packing import Packing
from bayes_stcar.formats.scan_header import ScanHeader
from bayes_stcar.grids import projection
from bayes_stcar.grids.grid import Grid, check_size

START = re.compile(rb"([A-Z%][A-Z0-9])(\d\d)(\d\d)(\d\d)\d{5}(\d\d)(\d\d)BY *(\d+)")
"""The product, day, hour, minute, site, month, year and length."""

_REFLECTIVITY = ("RX", "WX", "EX", "WN", "FX", "FZ")
_DEPTH = re.compile(r"R[ABHKLMOQSUVWYZ]|E[BHWYZ]|S[23FHQ]|D[23]|YW|W[1-4]")
_WEEKS = {"W1": 7, "W2": 14, "W3": 21, "W4": 30}
"""The days in these sums, whose older headers count in tens of minutes."""
_GRIDS = {(900, 900): (450, 450), (1100, 900): (370, 550), (1200, 1100): (470, 600), (1500, 1400): (600, 800)}
"""For rows and columns of 1 km, how far east and north of the south-west corner 9° E, 51° N lies."""
_STEREOGRAPHIC = "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=10"
_WGS84_FROM_VERSION = 5
_MAX_HEADER_BYTES = 8192

# The twelve low bits hold the number. The bit above them marks a value from gauges, which is kept.
_NUMBER, _NO_DATA, _NEGATIVE, _CLUTTER = 0x0FFF, 0x2000, 0x4000, 0x8000
_BYTE_CLUTTER, _BYTE_NO_DATA = 249, 250


def read(name: str, file: File, hints: Hints) -> ScanHeader:
    with file.open() as stream:
        header, end, _ = stream.read(_MAX_HEADER_BYTES).partition(b"\3")
    if not end or not (found := START.match(header)):
        raise DamagedError("its RADOLAN header is truncated or damaged")
    product, day, hour, minute, month, year, length = (part.decode() for part in found.groups())
    if product == "DX":
        raise NotRadarError(POLAR_ADVICE)
    # The lists of radar sites come last, and their names could be taken for keys.
    keys = header[found.end() :].split(b"<")[0].decode("latin-1")
    stated = "dBZ" if product in _REFLECTIVITY else "mm" if _DEPTH.fullmatch(product) else None
    size = re.search(r"GP *(\d+)x *(\d+)", keys)
    if size is None and stated:
        raise DamagedError("its RADOLAN header is damaged: it gives no size of the grid")
    if size is None or not (stated or hints.units):
        advice = ": if it is, give `units`" if size else ""
        raise NotRadarError(f"its RADOLAN product {product} is not known as reflectivity or rain{advice}")
    if hints.variable is not None and hints.variable.upper() != product:
        raise NotRadarError(f"it has no product {hints.variable!r}; it has {product}")

    shape, start = (int(size[1]), int(size[2])), len(header) + 1
    check_size(*shape)
    width, spare = divmod(int(length) - start, shape[0] * shape[1])
    if width not in (1, 2) or spare > 2:
        raise DamagedError(f"it is damaged: {length} bytes do not hold {shape[0]} x {shape[1]} pixels")
    if file.is_plain():  # The others are checked with their pixels, so that a month of them is listed fast.
        with file.open() as stream:
            check_length(stream, start + shape[0] * shape[1] * width)

    def number(key: str) -> int:
        value = re.search(rf"{key} *([-+]?\d+)", keys)
        return int(value[1]) if value else 0

    if width == 2 and not re.search(r"PR *E[-+]\d\d", keys):
        raise DamagedError("its RADOLAN header is damaged: it gives no precision")
    gain, unit = 10.0 ** number("PR *E"), hints.unit(stated, product)
    packing = Packing(gain / 2, -32.5) if stated == "dBZ" else Packing(gain)
    minutes = 1440 * _WEEKS.get(product, 0) or number("INT") * (1440 if number(r"(?<=\d)U") == 1 else 1)
    return ScanHeader(
        name,
        "RADOLAN",
        product,
        unit,
        np.array([timeline.to_time(f"20{year}-{month}-{day}T{hour}:{minute}")]),
        _grid(shape, number("VS") >= _WGS84_FROM_VERSION)
        or hints.grid(shape, "its size is that of no known RADOLAN grid").stored_as(flip_y=True),
        partial(_pixels, file, start, shape, width, packing),
        [minutes] if minutes > 0 else None,
        leads=[Lead.FORECAST if number("VV") > 0 else Lead.OBSERVED],
    )


@lru_cache(maxsize=16)
def _grid(shape: tuple[int, int], on_wgs84: bool) -> Grid | None:
    if shape not in _GRIDS:
        return None
    crs, _ = projection.from_text(f"{_STEREOGRAPHIC} {'+datum=WGS84' if on_wgs84 else '+R=6370040'}")
    west, south = np.subtract(projection.from_lonlat(crs, 9.0, 51.0), np.multiply(_GRIDS[shape], 1000))
    return Grid.from_corner(shape, (round(west, 2), round(south, 2)), (1000.0, 1000.0), "m", crs)


def _pixels(
    file: File,
    start: int,
    shape: tuple[int, int],
    width: int,
    packing: Packing,
    indices: Sequence[int],
    rows: slice,
    columns: slice,
) -> Iterator[tuple[np.ndarray, Packing]]:
    size = shape[0] * shape[1] * width
    with file.open() as stream:
        stream.seek(start)
        content = stream.read(size + 1)
        check_length(stream, start + size)
    stored = np.frombuffer(content[:size], f"<u{width}").reshape(shape)[rows, columns]
    if width == 1:
        numbers = np.ma.masked_array(stored, (stored == _BYTE_CLUTTER) | (stored == _BYTE_NO_DATA))
    else:
        signed = (stored & _NUMBER).astype(np.int16) * np.where(stored & _NEGATIVE, np.int16(-1), np.int16(1))
        numbers = np.ma.masked_array(signed, stored & (_NO_DATA | _CLUTTER) != 0)
    for _ in indices:
        yield numbers, packing
