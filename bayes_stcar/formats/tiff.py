"""What GDAL does not tell of a TIFF file: whether it is whole, and its metadata as it was written."""

from typing import IO, Literal

import numpy as np

from bayes_stcar.files.faults import DamagedError

_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 16: 8, 17: 8}
_BLOCK_TAGS = ((273, 279), (324, 325))
"""The offsets and byte counts of strips, and of tiles."""
_GDAL_METADATA = 42112
_MAX_TAG_BYTES = 1 << 26


def inspect(stream: IO[bytes]) -> str:
    """Refuse a truncated file, and give the text of its `GDAL_METADATA` tag."""
    length = stream.seek(0, 2)

    def read(offset: int, size: int) -> bytes:
        if offset + size > length or size > _MAX_TAG_BYTES:
            raise DamagedError(f"it is truncated: it has {length:,} of at least {offset + size:,} bytes")
        stream.seek(offset)
        return stream.read(size)

    magic = read(0, 4)
    order: Literal["little", "big"] = "little" if magic.startswith(b"II") else "big"
    word, count_bytes = (8, 8) if b"+" in magic else (4, 2)  # BigTIFF has wider fields.
    entry_bytes = 4 + 2 * word
    directory = int.from_bytes(read(word, word), order)
    table = read(directory + count_bytes, int.from_bytes(read(directory, count_bytes), order) * entry_bytes)
    tags: dict[int, np.ndarray] = {}
    for start in range(0, len(table), entry_bytes):
        entry = table[start : start + entry_bytes]
        tag, kind, count, offset = (
            int.from_bytes(field, order) for field in (entry[:2], entry[2:4], entry[4:-word], entry[-word:])
        )
        item = _TYPE_BYTES.get(kind, 1)
        content = entry[-word:][: item * count] if item * count <= word else read(offset, item * count)
        tags[tag] = np.frombuffer(content, f"{'<' if order == 'little' else '>'}u{item}")
    for offsets, counts in _BLOCK_TAGS:
        if offsets in tags and counts in tags:
            read(int((tags[offsets].astype(np.uint64) + tags[counts]).max()), 0)
    return tags[_GDAL_METADATA].tobytes().decode(errors="replace") if _GDAL_METADATA in tags else ""
