"""One known field, written in many valid ways, gives the same values, times and places."""

import bz2
import gzip
import tarfile

import numpy as np
import pyproj
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bayes_stcar.grids import projection
from bayes_stcar.grids.grid import grid_of

PROJECTIONS = st.sampled_from(
    [
        "+proj=laea +lat_0=55 +lon_0=10 +x_0=1950000 +y_0=-2100000 +ellps=WGS84",
        "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=10 +R=6370040",
        "+proj=aeqd +lat_0=51 +lon_0=10 +R=6371000",
        "+proj=lcc +lat_1=45 +lat_2=55 +lat_0=50 +lon_0=5 +x_0=400000 +ellps=GRS80",
        "+proj=tmerc +lon_0=9 +k=0.9996 +x_0=500000 +ellps=bessel",
        "+proj=merc +lat_ts=50 +lon_0=10 +ellps=WGS84",
    ]
)
QUANTITIES = st.sampled_from([("dBZ", None), ("mm/h", None), ("mm", 5), ("mm", 60)])
PACKINGS = st.sampled_from([None, "u2", "i2", "i4", "f4"])
WRAPPINGS = st.sampled_from([None, gzip.compress, bz2.compress, "tar"])
SECOND = np.timedelta64(1, "s")


class Field:
    """The scans in some quantity and packing, on pixels of 1 by 2 km near 11° E, 52° N."""

    def __init__(self, scans, proj, quantity, packing):
        self.scans, self.project, (self.units, self.minutes) = scans, pyproj.Proj(proj), quantity
        self.west, self.north = np.round(self.project(11, 52), -3)
        self.x, self.y = self.west + 1e3 * (np.arange(16) + 0.5), self.north - 2e3 * (np.arange(12) + 0.5)
        self.lonlat = self.project(*np.meshgrid(self.x, self.y), inverse=True)
        values = scans.values.astype(float)
        if self.units != "dBZ":
            values = (10 ** (values / 10) / 200) ** 0.625 * (values != 0) * (self.minutes or 60) / 60
        self.gain, self.offset, self.nodata, self.stored = 1.0, 0.0, -9999.0, values
        if packing:
            self.gain, self.nodata = np.nanmax(values) / 60000, {"u2": 65535}.get(packing, -32768)
            self.offset = 30000 * self.gain if packing == "i2" else 0.0
            self.stored = np.round((values - self.offset) / self.gain)
        self.stored = np.nan_to_num(self.stored, nan=self.nodata).astype(packing or "f8")

    def check(self, opened, folder, wrapping):
        files = sorted(folder.iterdir())
        if wrapping == "tar":
            with tarfile.open(folder := folder / "all", "w:gz") as archive:
                for path in files[::-1]:
                    archive.add(path, path.name)
        elif wrapping:
            for path in files:
                path.write_bytes(wrapping(path.read_bytes()))
        found, said = opened(folder)
        assert not said
        assert_allclose(found, self.scans, atol=0.1)  # The weakest rain is some 50 steps of its packing.
        assert_array_equal(found.time, self.scans.time)
        grid = grid_of(found)
        places = projection.to_lonlat(grid.crs, *np.meshgrid(grid.x * grid.scale, grid.y * grid.scale))
        assert_allclose(places, self.lonlat, atol=1e-5, rtol=0)


@settings(max_examples=60)
@given(
    PROJECTIONS,
    QUANTITIES,
    PACKINGS,
    WRAPPINGS,
    st.permutations(["time", "y", "x"]),
    st.sets(st.sampled_from(["time", "y", "x"])),
    st.sampled_from([("m", 1), ("km", 1000), ("ft", 0.3048), (None, 1)]),
    st.sampled_from(["attributes", "wkt", "both", "global"]),
    st.sampled_from(["bounds", "start", "duration", "words"]),
    st.booleans(),
)
def test_netcdf(
    opened,
    make_scans,
    tmp_path_factory,
    proj,
    quantity,
    packing,
    wrapping,
    order,
    flips,
    axes,
    crs,
    period,
    mesh,
):
    field = Field(make_scans(), proj, quantity, packing)
    attrs = {"units": field.units, "_FillValue": field.stored.dtype.type(field.nodata)}
    attrs |= {"scale_factor": field.gain, "add_offset": field.offset} if packing else {}
    data = xr.Dataset({"radar": (("time", "y", "x"), field.stored, attrs)}, {"time": field.scans.time})
    unit, metres = axes
    for axis in "xy" if unit else "":
        data[axis] = axis, getattr(field, axis) / metres, {"units": unit}
    if mesh or not unit:
        data["lon"], data["lat"] = ((("y", "x"), values) for values in field.lonlat)
    mapping = field.project.crs.to_cf()
    mapping |= {key: mapping[key] / metres for key in ("false_easting", "false_northing")}
    if crs == "global":
        data.attrs["proj4"] = proj
    else:
        kept = {
            key: value
            for key, value in mapping.items()
            if crs == "both" or (key == "crs_wkt") == (crs == "wkt")
        }
        data["map"], data.radar.attrs["grid_mapping"] = ((), 0, kept), "map"
    if field.minutes:
        starts = data.time.values - 60 * field.minutes * SECOND
        data.time.encoding["units"] = "seconds since 2000-01-01"
        if period == "bounds":
            data["time_bnds"] = ("time", "nv"), np.stack([starts, data.time.values], 1)
        elif period == "start":
            data["start_time"] = "time", starts
        elif period == "duration":
            data.radar.attrs["accumulation_period"] = f"PT{field.minutes}M"
        else:
            data.radar.attrs["long_name"] = f"WSR-88D {field.minutes}-minute rainfall"
    data = data.isel(dict.fromkeys(flips, slice(None, None, -1))).transpose(*order, ...)
    data.to_netcdf((folder := tmp_path_factory.mktemp("cf")) / "a.nc")
    field.check(opened, folder, wrapping)


@given(
    PROJECTIONS,
    QUANTITIES,
    PACKINGS,
    WRAPPINGS,
    st.sets(st.sampled_from(["LL", "UL", "UR", "LR"]), min_size=1),
    st.sampled_from(["dataset1/data1/what", "dataset1/what"]),
)
def test_odim(
    opened, make_scans, write_hdf5, tmp_path_factory, proj, quantity, packing, wrapping, corners, level
):
    field, folder = Field(make_scans(), proj, quantity, packing), tmp_path_factory.mktemp("odim")
    where = {"projdef": proj, "xscale": 1000.0, "yscale": 2000.0}
    for corner in corners:
        place = field.west + 16e3 * (corner[1] == "R"), field.north - 24e3 * (corner[0] == "L")
        where[f"{corner}_lon"], where[f"{corner}_lat"] = field.project(*place, inverse=True)
    what = {"quantity": {"dBZ": "DBZH", "mm/h": "RATE", "mm": "ACRR"}[field.units]}
    what |= {"gain": field.gain, "offset": field.offset, "nodata": field.nodata}
    for time, stored in zip(field.scans.time.values, field.stored, strict=True):
        start, end = (
            f"{(time - 60 * back * SECOND).astype('M8[s]').item():%H%M%S}" for back in (field.minutes or 0, 0)
        )
        period = {"startdate": "20240601", "starttime": start, "enddate": "20240601", "endtime": end}
        content = {"what": {"object": "COMP", "date": "20240601", "time": end}, "where": where}
        write_hdf5(folder / end, content | {level: what | period, "dataset1/data1/data": stored})
    field.check(opened, folder, wrapping)


@given(
    PROJECTIONS, QUANTITIES, PACKINGS, WRAPPINGS, st.booleans(), st.booleans(), st.sampled_from(["m", "km"])
)
def test_geotiff(
    opened, make_scans, tmp_path_factory, proj, quantity, packing, wrapping, south_up, as_items, unit
):
    rasterio = pytest.importorskip("rasterio")
    field, folder = Field(make_scans(), proj, quantity, packing), tmp_path_factory.mktemp("tiff")
    transform = np.array(
        [1e3, 0, field.west, 0, *((2e3, field.north - 24e3) if south_up else (-2e3, field.north))]
    )
    profile = {"count": 1, "height": 12, "width": 16, "dtype": field.stored.dtype, "nodata": field.nodata}
    profile |= {
        "crs": f"{proj} +units={unit}",
        "transform": rasterio.Affine(*transform / {"m": 1, "km": 1e3}[unit]),
    }
    for time, stored in zip(field.scans.time.values.astype("M8[s]").tolist(), field.stored, strict=True):
        with rasterio.open(folder / f"{time:%Y%m%d%H%M}.tif", "w", "GTiff", **profile) as image:
            image.write(stored[::-1] if south_up else stored, 1)
            image.update_tags(accumulation_period=f"{field.minutes or 0} min")
            if as_items:
                image.update_tags(Gain=field.gain, Offset=field.offset, units=field.units)
            else:
                image.scales, image.offsets, image.units = [field.gain], [field.offset], [field.units]
    field.check(opened, folder, wrapping)
