"""From what the user points at to files: folders, globs and compressed files."""

import bz2
import glob
import gzip
import io
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, cast

from bayes_stcar.errors import InputError
from bayes_stcar.radar.product import one_line

type PathLike = str | os.PathLike[str]

_MAX_UNPACKED_BYTES = 2 << 30
_UNFINISHED = (".tmp", ".part", ".partial", ".crdownload", ".filepart", "~")


@dataclass(frozen=True)
class File:
    """A file that may be compressed with gzip or bzip2."""

    path: Path

    def open(self) -> IO[bytes]:
        """The content, unpacked as it is read."""
        unpack = self._unpacker()
        return self.path.open("rb") if unpack is None else cast(IO[bytes], unpack(self.path))

    def unpacked(self) -> bytes | None:
        """The content of a compressed file, or None if a library can open the path itself."""
        if self._unpacker() is None:
            return None
        content = io.BytesIO()
        with self.open() as stream:
            while block := stream.read(1 << 24):
                content.write(block)
                if content.tell() > _MAX_UNPACKED_BYTES:
                    raise InputError("it unpacks to more than the size limit of 2 GB: unpack it first")
        return content.getvalue()

    def _unpacker(self) -> type[gzip.GzipFile] | type[bz2.BZ2File] | None:
        with self.path.open("rb") as stream:
            magic = stream.read(3)
        return {b"\x1f\x8b\x08": gzip.GzipFile, b"BZh": bz2.BZ2File}.get(magic)  # type: ignore[return-value]


def is_zarr(path: Path) -> bool:
    return any((path / marker).is_file() for marker in ("zarr.json", ".zgroup", ".zmetadata", ".zarray"))


def expand(source: PathLike) -> list[tuple[Path, bool]]:
    """The files and Zarr stores that a path, folder or glob stands for, and whether each was named."""
    text = os.fspath(source)
    path = Path(text).expanduser()
    if "://" in text:
        raise InputError(one_line(f"{text}: only local files are read: download it first"))
    # A path that exists is never a pattern, so brackets in its name are safe.
    if text and os.path.exists(path):  # noqa: PTH110 (Path.exists raises on an overlong name)
        if path.is_dir() and not is_zarr(path):
            return [(found, False) for found in _walk(path)]
        return [(path, True)]
    root = next((parent for parent in path.parents if os.path.isdir(parent)), Path())  # noqa: PTH112
    pattern = os.path.join(glob.escape(str(root)), path.relative_to(root))  # noqa: PTH118
    matches = sorted(glob.glob(pattern, recursive=True)) if glob.escape(text) != text else []  # noqa: PTH207
    if not matches:
        cause = "no file matches" if "*" in text or "?" in text else "no such file or folder"
        raise InputError(one_line(f"{text}: {cause}"))
    return [(found, False) for match in matches for found, _ in expand(match) if not _is_stray(found)]


def _is_stray(path: Path) -> bool:
    return path.name.startswith((".", "~$", "__MACOSX")) or path.name.endswith((*_UNFINISHED, ".ovr", ".msk"))


def _walk(folder: Path) -> Iterator[Path]:
    try:
        entries = sorted(entry for entry in folder.iterdir() if not _is_stray(entry))
    except OSError as error:
        raise InputError(one_line(f"{folder}: {error.strerror}")) from error
    for entry in entries:
        if os.path.isdir(entry) and not os.access(entry, os.R_OK | os.X_OK):  # noqa: PTH112
            continue  # Such as lost+found.
        if entry.is_file() or is_zarr(entry):
            yield entry
        elif entry.is_dir() and not (entry.is_symlink() and folder.resolve().is_relative_to(entry.resolve())):
            yield from _walk(entry)
