"""A small field with every kind of pixel, and writers that put it in each format."""

import warnings

import h5py
import numpy as np
import pyproj
import pytest
import xarray as xr

from bayes_stcar.errors import NowcastWarning
from bayes_stcar.radar import open_radar

START = np.datetime64("2024-06-01T12:00", "ns")
LAEA = "+proj=laea +lat_0=55 +lon_0=10 +x_0=1950000 +y_0=-2100000 +units=m +ellps=WGS84"


@pytest.fixture(scope="session")
def make_scans():
    """Canonical scans on half-dBZ steps, with a dry band in the south and no data in the north-west."""

    def make(minutes=(0, 5, 10, 15), shape=(12, 16), seed=0):
        dbz = np.random.default_rng(seed).integers(20, 120, (len(minutes), *shape)).astype(np.float32) / 2
        dbz[:, -3:] = 0
        dbz[:, :2, :3] = np.nan
        coords = {
            "time": START + np.round(np.multiply(minutes, 60)).astype("timedelta64[s]"),
            "y": ("y", -2_000_000 - 2000.0 * (np.arange(shape[0]) + 0.5), {"units": "m"}),
            "x": ("x", 1_900_000 + 1000.0 * (np.arange(shape[1]) + 0.5), {"units": "m"}),
        }
        return xr.DataArray(dbz, coords, ("time", "y", "x"), "reflectivity", {"units": "dBZ"})

    return make


@pytest.fixture
def scans(make_scans):
    return make_scans()


@pytest.fixture
def dbz(scans):
    return scans.values[0]


@pytest.fixture
def packed(dbz):
    """The first scan as most agencies store it: dBZ = byte / 2 - 32, 0 for no echo and 255 for no data."""
    return np.select([np.isnan(dbz), dbz == 0], [255, 0], (dbz + 32) * 2).astype(np.uint8)


@pytest.fixture(scope="session")
def as_rate():
    return lambda dbz: (10 ** (dbz.astype(float) / 10) / 200) ** (1 / 1.6) * (dbz != 0)


@pytest.fixture(scope="session")
def write_hdf5():
    """Write `{path: array or attributes}`, with each attribute passed through `wrap`."""

    def write(path, content, wrap=lambda value: np.bytes_(value) if isinstance(value, str) else value):
        with h5py.File(path, "w") as root:
            for name, item in content.items():
                if isinstance(item, dict):
                    root.require_group(name).attrs.update({key: wrap(value) for key, value in item.items()})
                else:
                    root[name] = item
        return path

    return write


@pytest.fixture
def odim(packed):
    """The content of an ODIM composite of the first scan."""
    where = {"projdef": LAEA, "xsize": 16, "ysize": 12, "xscale": 1000.0, "yscale": 2000.0}
    for corner in ("LL", "UL", "UR", "LR"):
        x, y = 1_900_000 + 16_000 * (corner[1] == "R"), -2_000_000 - 24_000 * (corner[0] == "L")
        where[f"{corner}_lon"], where[f"{corner}_lat"] = pyproj.Proj(LAEA)(x, y, inverse=True)
    return {
        "what": {"object": "COMP", "date": "20240601", "time": "120000"},
        "where": where,
        "dataset1/data1/what": {
            "quantity": "DBZH",
            "gain": 0.5,
            "offset": -32.0,
            "nodata": 255,
            "undetect": 0,
        },
        "dataset1/data1/data": packed,
    }


@pytest.fixture
def knmi(packed):
    return {
        "overview": {
            "product_datetime_start": "01-JUN-2024;11:50:00.000",
            "product_datetime_end": "01-JUN-2024;12:00:00.000",
        },
        "geographic": {
            "geo_column_offset": 300.0,
            "geo_row_offset": 4000.0,
            "geo_pixel_size_x": 1.0,
            "geo_pixel_size_y": -1.0,
            "geo_dim_pixel": "KM,KM",
        },
        "geographic/map_projection": {
            "projection_proj4_params": "+proj=stere +lat_0=90 +lon_0=0 +lat_ts=60 "
            "+a=6378.14 +b=6356.75 +x_0=0 y_0=0"
        },
        "image1": {"image_geo_parameter": "REFLECTIVITY_[DBZ]"},
        "image1/calibration": {
            "calibration_formulas": "GEO=0.5*PV+-32.0",
            "calibration_missing_data": 0,
            "calibration_out_of_image": 255,
        },
        "image1/image_data": packed,
    }


@pytest.fixture
def write_tiff(tmp_path):
    rasterio = pytest.importorskip("rasterio")

    def write(
        bands, name="a.tif", crs="EPSG:3067", transform=(1e3, 0, 4e5, 0, -2e3, 7e6), tags=(), **settings
    ):
        bands = np.array(bands, ndmin=3)
        profile = dict(zip(("count", "height", "width"), bands.shape, strict=True))
        profile |= {"dtype": bands.dtype, "crs": crs, "transform": rasterio.Affine(*transform)}
        with rasterio.open(tmp_path / name, "w", driver="GTiff", **profile) as image:
            image.write(bands)
            image.update_tags(**dict(tags))
            for key, value in settings.items():
                setattr(image, key, value)
        return tmp_path / name

    return write


@pytest.fixture(scope="session")
def message():
    eccodes = pytest.importorskip("eccodes")

    def encode(values, parameter, grid=None, **keys):
        grid = grid or {
            "Ni": 16,
            "Nj": 12,
            "latitudeOfFirstGridPointInDegrees": 40.11,
            "latitudeOfLastGridPointInDegrees": 40.0,
            "longitudeOfFirstGridPointInDegrees": 270.0,
            "longitudeOfLastGridPointInDegrees": 270.15,
        }
        names = dict(zip(("discipline", "parameterCategory", "parameterNumber"), parameter, strict=True))
        handle = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
        for key, value in (
            {"dataDate": 20240601, "dataTime": 1200, "bitsPerValue": 24} | grid | keys | names
        ).items():
            eccodes.codes_set(handle, key, value)
        eccodes.codes_set(handle, "bitmapPresent", int(np.isnan(values).any()))
        eccodes.codes_set_values(handle, np.nan_to_num(values.astype(float), nan=9999).ravel())
        content = eccodes.codes_get_message(handle)
        eccodes.codes_release(handle)
        return content

    return encode


@pytest.fixture(scope="session")
def radolan():
    """The bytes of a RADOLAN composite of stored numbers whose first row is the northernmost."""

    def encode(stored, product="RY", time="2024-06-01T12:00", precision=-2, minutes=5, version=3, more=""):
        stamp = np.datetime64(time, "m").item()
        rest = (
            f"VS {version}SW   2.21.0PR E{precision:+03}INT{minutes:4}GP{len(stored):4}x{stored.shape[1]:4}"
        )
        rest += f"{more}MS 10<boo,ros> \x03"
        length = 26 + len(rest) + stored.nbytes
        header = f"{product}{stamp:%d%H%M}10000{stamp:%m%y}BY{length:7}{rest}"
        return header.encode() + stored[::-1].tobytes()

    return encode


@pytest.fixture(scope="session")
def opened():
    """Open radar, and give the scans and all the warnings in one text."""

    def call(source, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            scans = open_radar(source, **options)
        return scans, "\n".join(str(one.message) for one in caught if one.category is NowcastWarning)

    return call


@pytest.fixture(scope="session")
def lonlat_of():
    """The longitudes and latitudes of all pixels, as pyproj reads the result's projection."""

    def call(scans):
        attrs, scale = dict(scans.crs.attrs), 1
        if scans.x.units == "km" and "crs_wkt" not in attrs:
            assert not (attrs["false_easting"] or attrs["false_northing"])
            scale = 1000
        crs = pyproj.CRS.from_cf(attrs)
        x, y = np.meshgrid(scans.x * scale, scans.y * scale)
        crs = crs.source_crs if crs.is_bound else crs
        return np.array(
            pyproj.Transformer.from_crs(crs, crs.source_crs or crs, always_xy=True).transform(x, y)
        )

    return call
