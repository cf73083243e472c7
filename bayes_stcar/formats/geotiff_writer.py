"""Cloud-optimised GeoTIFF, filled a strip at a time."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayes_stcar.errors import InputError, import_extra, one_line
from bayes_stcar.files.paths import PathLike
from bayes_stcar.grids.geotiff_place import geotiff_place

_MOST_BANDS = 65_535
_CACHE_BYTES = 64 << 20
_OF_CF_ONLY = ("Conventions", "grid_mapping", "coordinates", "units", "km_per_axis_unit")


@dataclass(frozen=True)
class Band:
    """One map: the name that a GIS lists, and its metadata, of which `units` becomes the band's unit."""

    name: str
    attrs: Mapping[str, Any]


def time_text(time: np.datetime64) -> str:
    """A time in UTC as ISO 8601, in whole seconds unless it has a fraction."""
    return f"{np.datetime_as_string(time, 's' if time == time.astype('M8[s]') else 'ms')}Z"


def check_geotiff(path: PathLike, frame: xr.Dataset | xr.DataArray, bands: int = 1) -> None:
    """Refuse a grid that GeoTIFF cannot place, or more maps than it holds."""
    import_extra("rasterio", "geotiff")
    try:
        geotiff_place(frame)
        if bands > _MOST_BANDS:
            raise InputError(f"it holds at most {_MOST_BANDS:,} bands, and these are {bands:,}")
    except InputError as error:
        raise InputError(f"cannot be GeoTIFF: {error}; write NetCDF (.nc) instead", file=path) from error


@contextmanager
def geotiff_store(
    path: Path, frame: xr.Dataset, bands: Sequence[Band]
) -> Iterator[Callable[[int, int, np.ndarray], None]]:
    """Yield `put(band, first row, values)`, with bands counted from 0, and then write the file.

    Args:
        path: From `atomic_output`. A scratch file goes beside it, as tiles and overviews need whole maps.
        frame: The grid, which `check_geotiff` has passed, and the attributes of the file.
        bands: All are float32, with NaN for no data.
    """
    rasterio = import_extra("rasterio", "geotiff")
    from rasterio._err import CPLE_BaseError
    from rasterio.shutil import copy

    scratch = path.with_name("strips.tif")
    layout = {
        "count": len(bands),
        "dtype": "float32",
        "nodata": np.nan,
        "interleave": "band",
        "blockysize": 8,
    }
    packing = {"compress": "deflate", "zlevel": 1, "bigtiff": "yes"}
    # Before GDAL 3.11 a tile holds every band, and so must be small.
    by_band = tuple(map(int, rasterio.__gdal_version__.split(".")[:2])) >= (3, 11)
    tiling = {"interleave": "band", "blocksize": 256} if by_band else {"blocksize": 128}
    sums = [0] * len(bands)
    try:
        with rasterio.Env(GDAL_PAM_ENABLED="NO", GDAL_CACHEMAX=_CACHE_BYTES):
            with rasterio.open(
                scratch, "w", driver="GTiff", **geotiff_place(frame), **layout, **packing
            ) as image:
                image.update_tags(**_tags(frame.attrs))
                for number, band in enumerate(bands, 1):
                    image.set_band_description(number, band.name)
                    image.set_band_unit(number, str(band.attrs.get("units", "")))
                    image.update_tags(number, **_tags(band.attrs))

                def put(band: int, row: int, values: np.ndarray) -> None:
                    window = ((row, row + len(values)), (0, values.shape[1]))
                    image.write(values := np.asarray(values, np.float32), band + 1, window=window)
                    sums[band] += _checksum(values)

                yield put
            # Overviews pick pixels, since a mean of dBZ, of flags or of arrival times would be none of them.
            options = {"compress": "deflate", "level": 1, "resampling": "nearest", "bigtiff": "if_safer"}
            copy(scratch, path, driver="COG", **options, **tiling)
            # GDAL does not report a write that fails as a file is closed.
            with rasterio.open(path) as image:
                if _band_checksums(image) != sums:
                    raise OSError("it does not read back as it was written")
    except (CPLE_BaseError, rasterio.errors.RasterioError) as error:
        raise OSError("GDAL could not complete it") from error


def _checksum(values: np.ndarray) -> int:
    """A sum of the bits of the known values, which adds up over the parts of a map."""
    return int(values.view(np.uint32).sum(dtype=np.uint64, where=~np.isnan(values)))


def _band_checksums(image: Any) -> list[int]:
    height, width = image.block_shapes[0]
    # Whole rows of a band's tiles are quickest, unless each tile holds every band.
    width = image.width if image.interleaving.name == "band" else width
    sums = [0] * image.count
    for row, column in itertools.product(range(0, image.height, height), range(0, image.width, width)):
        window = ((row, min(row + height, image.height)), (column, min(column + width, image.width)))
        for band in range(image.count):
            sums[band] += _checksum(image.read(band + 1, window=window))
    return sums


def _tags(attrs: Mapping[Any, Any]) -> dict[str, str]:
    texts = {str(key): one_line(str(value).replace("\n", "; ")) for key, value in attrs.items()}
    # rasterio would take the last two for its own arguments.
    return {key: text for key, text in texts.items() if text and key not in (*_OF_CF_ONLY, "bidx", "ns")}
