"""The parts of a shapefile, checked and completed for GDAL.

GDAL reads a part that is cut short as if it were whole, and text with no `.cpg` as Latin-1.
"""

import re
import struct
from collections.abc import Mapping

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.files.faults import warn

PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")

_HEADER_BYTES = 100
_NOT_UTF8 = "[\udc80-\udcff]"
_NO_LANGUAGE = (0, 0x57)
"""The language codes of a `.dbf` that programs write whatever its encoding."""


def completed(given: Mapping[str, bytes], label: str) -> dict[str, bytes]:
    """The parts by their ending, with an index and an encoding made for those that lack them.

    Args:
        label: What warnings call the file.

    Raises:
        InputError: Shapes or their attributes are missing.
    """
    parts = dict(given)
    parts[".shx"] = _index(parts[".shp"], parts.get(".shx", b""))
    if ".dbf" not in parts:
        warn(f"{label} has no .dbf beside it, which holds the names, so the places are numbered")
        return parts
    rows = _rows(parts[".dbf"], (len(parts[".shx"]) - _HEADER_BYTES) // 8)
    stated = parts.get(".cpg", b"").strip()
    if not stated or re.search(rb"(?i)UTF.?8|65001", stated):
        parts[".dbf"], parts[".cpg"] = _with_encoding(parts[".dbf"], rows, label)
    return parts


def _with_encoding(table: bytes, rows: slice, label: str) -> tuple[bytes, bytes]:
    """The `.dbf` and a `.cpg` for it, which is empty if the `.dbf` names its own code page."""
    headings = [
        slice(at, at + len(table[at : at + 11].partition(b"\0")[0])) for at in range(32, rows.start - 31, 32)
    ]
    content = b" ".join(table[part] for part in (*headings, rows))
    text = content.decode(errors="surrogateescape")
    faults = len(re.findall(_NOT_UTF8, text))
    if not faults:
        return table, b"UTF-8"
    if len(re.findall("[^\0-\x7f]", text)) > 4 * faults:
        # A field has a fixed width in bytes, so long text may end in the middle of a letter.
        mended = bytearray(table)
        for part in (*headings, rows):
            mended[part] = re.sub(_NOT_UTF8, " ", table[part].decode(errors="surrogateescape")).encode()
        return bytes(mended), b"UTF-8"
    if table[29] not in _NO_LANGUAGE:
        return table, b""
    word = re.findall(r"[^\s\d]{0,20}[^\0-\x7f][^\s\d]{0,20}", content.decode("cp1252", "replace"))[0]
    warn(
        f"{label} is not UTF-8, and no .cpg gives another encoding, so it is read as Windows-1252: "
        f"if {word!r} is wrong, name the encoding in a .cpg beside it"
    )
    return table, b"1252"


def _index(shapes: bytes, index: bytes) -> bytes:
    """The `.shx`, which is made anew if it is absent or does not fit the shapes."""
    if len(shapes) < _HEADER_BYTES:
        raise _damaged(".shp", "it ends within its header")
    if len(index) >= _HEADER_BYTES and len(index) == _stated_bytes(index) and len(index) % 8 == 4:
        starts, lengths = 2 * np.frombuffer(index, ">u4", offset=_HEADER_BYTES).astype(int).reshape(-1, 2).T
        records = zip(starts.tolist(), lengths.tolist(), strict=True)
        if all(_record_bytes(shapes, start) == length for start, length in records):
            return index
    start, entries = _HEADER_BYTES, bytearray()
    while start < _stated_bytes(shapes):
        if not (length := _record_bytes(shapes, start)):
            raise _damaged(".shp", f"only the first {len(entries) // 8:,} of its shapes are whole")
        entries += struct.pack(">II", start // 2, length // 2)
        start += 8 + length
    return (
        shapes[:24] + ((_HEADER_BYTES + len(entries)) // 2).to_bytes(4) + shapes[28:_HEADER_BYTES] + entries
    )


def _stated_bytes(part: bytes) -> int:
    return 2 * int.from_bytes(part[24:28])


def _record_bytes(shapes: bytes, start: int) -> int | None:
    """The length of the shape whose record starts here, if the file holds all of it."""
    length = 2 * int.from_bytes(shapes[start + 4 : start + 8])
    return length if start + 8 + length <= len(shapes) else None


def _rows(table: bytes, shapes: int) -> slice:
    """Where the rows lie in a `.dbf` that has a whole one for each shape."""
    if len(table) < 32:
        raise _damaged(".dbf", "it ends within its header")
    count, start, width = struct.unpack_from("<IHH", table, 4)
    if len(table) < start + count * width:
        whole = max(len(table) - start, 0) // max(width, 1)
        raise _damaged(".dbf", f"only the first {whole:,} of its {count:,} rows are whole")
    if count != shapes:
        raise _damaged(".dbf or .shp", f"there are {count:,} rows for {shapes:,} shapes")
    return slice(start, start + count * width)


def _damaged(part: str, cause: str) -> InputError:
    return InputError(f"its {part} is truncated or damaged: {cause}")
