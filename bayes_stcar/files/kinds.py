"""What a file is, told by its content and never by its name."""

import json
import mmap
import re
from collections.abc import Container, Mapping
from enum import StrEnum
from pathlib import Path
from typing import Any

from bayes_stcar.errors import InputError
from bayes_stcar.files import archives, hdf5_file, paths
from bayes_stcar.files.content import File
from bayes_stcar.files.faults import reading


class Kind(StrEnum):
    """The kinds of file. Each value is what a message calls it."""

    NOWCAST = "a nowcast"
    FIT = "a fit"
    PRODUCTS = "a file of products"
    SCORES = "a file of scores"
    PRIORS = "a file of priors"
    NETCDF = "NetCDF"
    ZARR = "Zarr"
    GRIB = "GRIB"
    ODIM = "ODIM HDF5"
    KNMI = "KNMI HDF5"
    GEOTIFF = "a GeoTIFF"
    RADOLAN = "RADOLAN"
    PGM = "PGM"
    ESRI_ASCII = "an ESRI ASCII grid"
    NUMPY = "a NumPy file"
    POLAR = "polar radar data"
    ARCHIVE = "an archive"
    PICTURE = "a picture"
    PAGE = "a web page"
    JSON = "JSON text"
    TABLE = "a table"
    FOLDER = "a folder"
    EMPTY = "an empty file"
    UNKNOWN = "a file of an unknown kind"


OWN = (Kind.NOWCAST, Kind.FIT, Kind.PRODUCTS, Kind.SCORES, Kind.PRIORS)
"""What this package writes in NetCDF or Zarr."""
NO_ARRAYS = (Kind.PICTURE, Kind.PAGE, Kind.JSON, Kind.TABLE, Kind.FOLDER, Kind.EMPTY, Kind.UNKNOWN)

_START_BYTES = 2056
_HDF5 = b"\x89HDF\r\n\x1a\n"
_BY_START = {
    Kind.NETCDF: rb"CDF[\1\2\5]",
    Kind.GEOTIFF: rb"II[*+]\0|MM\0[*+]",
    Kind.RADOLAN: rb"[A-Z%][A-Z0-9]\d{15}BY *\d",
    Kind.GRIB: rb".{0,248}?GRIB...[\1\2]",  # A bulletin's header may come first.
    Kind.PGM: rb"P5\s",
    Kind.ESRI_ASCII: rb"(?i)(\xef\xbb\xbf)?\s*(ncols|nrows|[xy]llc[a-z]{5}|cellsize)[ \t]+[-+\d]",
    Kind.NUMPY: rb"\x93NUMPY",
    Kind.POLAR: rb"AR2V|ARCHIVE2|<volume|\x1b\0\x08\0",  # NEXRAD Level II, Rainbow and IRIS
    Kind.PICTURE: rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|%PDF-|RIFF....WEBP|(<\?xml[^>]*>\s*)?<(!DOCTYPE )?svg",
    Kind.PAGE: rb"(?i)\s*<(!doctype html|html)",
    Kind.JSON: rb'\s*\{\s*"',
    Kind.TABLE: rb"([^\0-\x1f,]*,)+[^\0-\x1f,]*\r?\n[^\0-\x1f,]*,",
    Kind.EMPTY: rb"\Z",
}


def kind_of(source: Path | File) -> Kind:
    """The kind of a folder, or of a file once it is unpacked.

    Raises:
        DamagedError: It is HDF5 on which the libraries would hang or end the process.
    """
    if isinstance(source, Path):
        if paths.is_zarr(source):
            return own_kind(_zarr_attributes(source)) or Kind.ZARR
        if not source.is_file():
            return Kind.FOLDER if source.is_dir() else Kind.UNKNOWN
        source = File(source, source)
    with source.open() as stream:
        start = stream.read(_START_BYTES)
    if archives.is_archive(start):
        return Kind.ARCHIVE
    if any(start.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048)):
        with hdf5_file.opened(source, check=True) as root:
            return _kind_of_hdf5(root)
    return next((kind for kind, marks in _BY_START.items() if re.match(marks, start, re.S)), Kind.UNKNOWN)


def own_kind(attrs: Mapping[Any, Any], variables: Container[Any] = ()) -> Kind | None:
    """Which of `OWN` a dataset with these global attributes and variables is, if any."""
    stated = attrs.get("format")
    stated = stated.decode(errors="replace") if isinstance(stated, bytes) else str(stated)
    if kind := next((kind for kind in OWN if stated == f"bayes_stcar {kind.name.lower()}"), None):
        return kind
    # The scores of release 0.1 name no format.
    return Kind.SCORES if "floor_dbz" in attrs and "crps" in variables else None


def may_be_input(path: Path) -> bool:
    """Whether a file may hold radar scans: it holds arrays, and is no output of this package."""
    try:
        with reading(str(path)):
            if (kind := kind_of(path)) is Kind.GEOTIFF:
                with (
                    path.open("rb") as stream,
                    mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as tiff,
                ):
                    return tiff.find(b'name="format">bayes_stcar ') < 0
    except InputError:
        return True
    return kind not in (*OWN, *NO_ARRAYS) and not path.name.lower().endswith(".csv.zip")


def _kind_of_hdf5(root: Any) -> Kind:
    names = set(root)
    if "dataset1" in names or {"what", "where"} <= names:
        return Kind.ODIM
    if names & {"scan0", "scan1", "sweep_0", "sweep_0001"}:
        return Kind.POLAR
    if "image1" in names:
        return Kind.KNMI
    hdf5_file.check_objects(root)
    is_our_ensemble = "member" in names and "bayes_stcar" in str(root.attrs.get("source"))
    return own_kind(root.attrs, names) or (Kind.NOWCAST if is_our_ensemble else Kind.NETCDF)


def _zarr_attributes(store: Path) -> dict[str, Any]:
    if (store / "zarr.json").is_file():
        return json.loads((store / "zarr.json").read_bytes()).get("attributes", {})
    return json.loads((store / ".zattrs").read_bytes()) if (store / ".zattrs").is_file() else {}
