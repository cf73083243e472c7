"""The sections of a GRIB message, and whether they fit one another.

ecCodes ends the process on packed data that contradict their header. Offsets are the octet numbers of
the WMO's templates, less one.
"""

import struct
import zlib

import numpy as np

from bayes_stcar.files.faults import DamagedError
from bayes_stcar.grids.grid import MAX_PIXELS

_COMPLEX, _JPEG, _PNG = (2, 3), (40, 40000), (41, 40010)
_EARLIER_BITMAP = 254
_LONG_GRIB1, _GRIB1_GRID_BYTES = 1 << 23, 32


type Spans = dict[int, tuple[int, int]]
"""The offset and length of each section of one field, by its number."""


def fields_of(content: bytes) -> list[Spans]:
    """The fields of a GRIB2 message, in which sections may repeat, once their lengths and counts fit."""
    fields: list[Spans] = []
    spans: Spans = {}
    offset, end, bitmap = 16, len(content) - 4, None
    while offset < end:
        length, number = struct.unpack_from(">IB", content, offset)
        _require(5 <= length <= end - offset and 1 <= number <= 7)
        spans[number] = offset, length
        if number == 6 and content[offset + 5] == _EARLIER_BITMAP:
            _require(bitmap is not None)
            spans[6] = bitmap or spans[6]
        elif number == 6 and content[offset + 5] == 0:
            bitmap = spans[6]
        elif number == 7:
            _require(spans.keys() >= {1, 3, 4, 5, 6})
            packed, points = (
                int.from_bytes(content[at : at + 4]) for at in (spans[5][0] + 5, spans[3][0] + 6)
            )
            _require(packed <= points <= MAX_PIXELS)
            fields.append(dict(sorted(spans.items())))
        offset += length
    _require(bool(fields) and number == 7)
    return fields


def grib1_length(content: bytes) -> int:
    """The length of the GRIB1 message that content begins with, once its sections are seen to fit."""
    length, flags, offset = int.from_bytes(content[4:7]), int.from_bytes(content[15:16]), 8
    # The product, its grid and bitmap if it has them, and the data: each has a least size.
    for least, is_there in ((28, True), (_GRIB1_GRID_BYTES, flags & 128), (6, flags & 64), (0, True)):
        if is_there:
            size = int.from_bytes(content[offset : offset + 3])
            levels = int.from_bytes(content[offset + 3 : offset + 4]) if least == _GRIB1_GRID_BYTES else 0
            _require(size >= least + 4 * levels)
            offset += size
    if length & _LONG_GRIB1 and size < 120:  # ECMWF counts a long message in units of 120 bytes.
        return (length - _LONG_GRIB1) * 120 - size + 4
    _require(size >= 11 and offset + 4 <= length)
    return length


def check_data(content: bytes, pixels: int) -> None:
    """Refuse a message whose packed values cannot be those of this many pixels."""
    if content[7] == 1:
        return
    sections = {
        number: memoryview(content)[at : at + size] for number, (at, size) in fields_of(content)[0].items()
    }
    header, data = sections[5], sections[7][5:]
    count, template, bits = _number(header, 5, 4), _number(header, 9, 2), _number(header, 19, 1)
    _require(_number(sections[3], 6, 4) == pixels)
    if template in _COMPLEX:
        _require(_groups_fit(header, data, count, bits, template))
    elif template in _JPEG and bits and count:
        _require(_jpeg_fits(data, count))
    elif template in _PNG and bits and count:
        _require(_png_fits(data, count, bits))


def _require(holds: bool) -> None:
    if not holds:
        raise DamagedError("it is damaged: the parts of a GRIB message do not fit one another")


def _number(section: memoryview, offset: int, size: int) -> int:
    return int.from_bytes(section[offset : offset + size])


def _groups_fit(header: memoryview, data: memoryview, count: int, bits: int, template: int) -> bool:
    groups, least_width, width_bits, least, increment, last, length_bits = struct.unpack_from(
        ">IBBIBIB", header, 31
    )
    if not groups or not len(data):  # A constant field.
        return not groups or not bits
    if groups > count or max(bits, width_bits, length_bits) > 32:
        return False
    order, size = (header[47], header[48]) if template == 3 else (0, 0)
    offset = (order + 1) * size * (order > 0) + -(-groups * bits // 8)
    tables = []
    for each in (width_bits, length_bits):
        stop = offset + -(-groups * each // 8)
        if stop > len(data):
            return False
        digits = np.unpackbits(np.frombuffer(data[offset:stop], np.uint8), count=groups * each)
        tables.append(digits.reshape(groups, each) @ (1 << np.arange(each)[::-1]))
        offset = stop
    widths, lengths = least_width + tables[0], least + increment * tables[1]
    lengths[-1] = last
    fits = lengths.sum() == count and widths @ lengths <= 8 * (len(data) - offset)
    return bool(fits and widths.max() <= 32 and order <= 2 and size <= 4)


def _jpeg_fits(data: memoryview, count: int) -> bool:
    if data[:4] != b"\xff\x4f\xff\x51":
        return data[4:8] == b"jP  "  # A code stream in JP2's boxes, which the decoder checks.
    width, height, left, top = struct.unpack_from(">4I", data, 8)
    components, depth, *sampling = struct.unpack_from(">H3B", data, 40)
    return (width * height, left, top, components, sampling) == (count, 0, 0, 1, [1, 1]) and depth < 31


def _png_fits(data: memoryview, count: int, bits: int) -> bool:
    offset, kind = 8, b""
    while kind != b"IEND":
        length, kind = struct.unpack_from(">I4s", data, offset)
        stop = offset + 8 + length
        if stop + 4 > len(data) or zlib.crc32(data[offset + 4 : stop]) != _number(data, stop, 4):
            return False
        offset = stop + 4
    width, height, depth, colour = struct.unpack_from(">IIBB", data, 16)
    depth *= {2: 3, 6: 4}.get(colour, 1)  # 24 and 32 bits are stored as the channels of a colour.
    return offset == len(data) and width * height == count and depth in (bits, -(-bits // 8) * 8)
