"""A small field with every kind of pixel, and writers that put it in each format."""

import h5py
import numpy as np
import pyproj
import pytest
import xarray as xr

from bayes_stcar.errors import InputError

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
def refusal():
    """Call something that must be refused, and give its one-line message."""

    def call(function, *args, **options):
        with pytest.raises(InputError) as caught:
            function(*args, **options)
        assert str(caught.value).isprintable()
        return str(caught.value)

    return call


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
