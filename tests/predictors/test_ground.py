"""Maps that are fixed to the ground, on the pixels of a window."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from bayes_stcar import open_radar
from bayes_stcar.formats.stack import Stack
from bayes_stcar.predictors.fields import ground_regressors, slope_along
from bayes_stcar.predictors.supply import Supply
from bayes_stcar.runtime.lead_time import LeadTime


def hill(x, y):
    """Metres, at km on the radar's map."""
    return 900 * np.exp(-((x - 30) ** 2 + (y + 20) ** 2 / 4) / (2 * 25**2)) + x


def standard(values):
    return (values - np.nanmean(values)) / np.nanstd(values)


def expected(scans):
    return standard(hill(*np.meshgrid(scans["x"], scans["y"])))


def on_degrees(cell, step, west=-2.5, east=2.5):
    longitude, latitude = np.arange(west, east, step), np.arange(50.5, 53.5, step)
    height = hill(*cell.TO_KM.transform(*np.meshgrid(longitude, latitude)))
    return xr.DataArray(height, {"lat": latitude, "lon": longitude}, name="z", attrs={"units": "m"})


def write_tiff(path, values, crs, west, north, size, **options):
    rasterio = pytest.importorskip("rasterio")
    profile = {"height": values.shape[0], "width": values.shape[1], "count": 1, "dtype": values.dtype}
    transform = rasterio.Affine(size, 0, west, 0, -size, north)
    with rasterio.open(path, "w", "GTiff", crs=crs, transform=transform, **profile, **options) as image:
        image.write(values, 1)
    return path


def only(found):
    assert found.warnings == ()
    (values,) = found.predictors.ground.values()
    assert values.dtype == np.float32
    return values


@pytest.mark.parametrize(("step", "error"), [(0.1, 0.06), (0.02, 0.005), (0.0025, 0.005)])
def test_a_map_in_degrees_that_is_coarser_or_finer(tmp_path, cell, step, error):
    on_degrees(cell, step).to_netcdf(tmp_path / "terrain.nc")
    found = cell.supplied(ground=tmp_path / "terrain.nc")
    assert found.attrs == {"ground": "terrain"}
    assert_allclose(only(found), expected(cell.scans_at()), atol=error)


def test_integer_tiles_in_another_projection_with_gaps(tmp_path, cell):
    to_km = pyproj.Transformer.from_crs("EPSG:32630", cell.RADAR + " +units=km", always_xy=True)
    for west in (540e3, 710e3):
        x, y = west + 500 * (np.arange(340) + 0.5), 5900e3 - 500 * (np.arange(540) + 0.5)
        height = hill(*to_km.transform(*np.meshgrid(x, y))).round().astype(np.int16)
        height[::7, ::5], height[3::7, ::5] = -500, -32768
        write_tiff(tmp_path / f"{west:.0f}.tif", height, "EPSG:32630", west, 5900e3, 500, nodata=-500)
    (tmp_path / "licence.txt").write_text("free")
    assert_allclose(only(cell.supplied(ground={"dem": tmp_path})), expected(cell.scans_at()), atol=0.03)


def test_only_the_radars_part_of_a_map_of_the_world_is_read_and_only_once(tmp_path, cell, monkeypatch):
    import netCDF4

    with netCDF4.Dataset(tmp_path / "world.nc", "w") as world:
        for name, count, first in (("lat", 21600, -90), ("lon", 43200, -180)):
            world.createDimension(name, count)
            world.createVariable(name, "f8", name)[:] = first + (np.arange(count) + 0.5) / 120
        rows, columns = slice(16800, 17280), slice(21240, 21960)
        height = hill(*cell.TO_KM.transform(*np.meshgrid(world["lon"][columns], world["lat"][rows])))
        world.createVariable("elevation", "f4", ("lat", "lon"), chunksizes=(240, 240))[rows, columns] = height
    pixels, values = [], Stack.values

    def counted(stack, indices, rows, columns, *rest):
        pixels.extend([(rows.stop - rows.start) * (columns.stop - columns.start)] * (stack.unit is None))
        return values(stack, indices, rows, columns, *rest)

    monkeypatch.setattr(Stack, "values", counted)
    supply = Supply(cell.scans_at(), {}, LeadTime(2, None), ground=tmp_path / "world.nc")
    for hours in (3, 4):
        assert_allclose(
            only(cell.supplied(cell.scans_at(hours), supply=supply)), expected(cell.scans_at()), atol=0.005
        )
    assert len(pixels) == 1 and pixels[0] < 480 * 720


def test_a_map_that_covers_a_part(cell):
    values, scans = only(cell.supplied(ground=on_degrees(cell, 0.02, west=0.01))), cell.scans_at()
    east = np.broadcast_to(scans["x"] > 0, values.shape)
    assert_allclose(values, standard(np.where(east, expected(scans), np.nan)), atol=0.01)


@pytest.mark.parametrize("kind", ["bool", "flags", "nodata"])
def test_land_and_sea(tmp_path, cell, kind):
    land = 0 * on_degrees(cell, 0.01) + on_degrees(cell, 0.01)["lon"] > -0.005
    if kind == "flags":
        land = land.astype(np.int8).assign_attrs(flag_values=[0, 1], flag_meanings="sea land")
    elif kind == "nodata":
        pixels = land.values.astype(np.uint8)
        land = write_tiff(tmp_path / "land.tif", pixels, "EPSG:4326", -2.5, 53.5, 0.01, nodata=0)
    values = only(cell.supplied(ground={"land": land}))
    assert_allclose(values[:, :59], -1, atol=0.02)
    assert_allclose(values[:, 61:], 1, atol=0.02)


@pytest.mark.parametrize("reading", [{}, {"coarsen": 2}, {"bbox": (-50, -20, 31, 60), "bbox_units": "km"}])
@pytest.mark.parametrize("wrap", [np.asarray, xr.DataArray])
def test_an_array_on_the_radars_grid(cell, reading, wrap):
    whole = cell.scans_at()
    scans, supply = (
        open_radar(whole, **reading),
        Supply(whole, reading, LeadTime(2, None), ground=wrap(expected(whole))),
    )
    assert_allclose(only(cell.supplied(scans, supply=supply)), expected(scans), atol=0.005)


def test_the_variables_of_a_file(tmp_path, cell):
    height = on_degrees(cell, 0.05)
    static = xr.Dataset({"z": height, "lsm": -height}).expand_dims(time=cell.time([0]))
    static.to_netcdf(path := tmp_path / "static.nc")
    assert cell.supplied(ground=path).attrs["ground"] == "static z, static lsm"
    for ground in (f"{path}:lsm", {"lsm": path}):
        found = cell.supplied(ground=ground)
        assert found.attrs["ground"] == "lsm"
        assert_allclose(only(found), -expected(cell.scans_at()), atol=0.02)


def test_what_tells_nothing_is_left_out(cell):
    height = on_degrees(cell, 0.1)
    found = cell.supplied(
        ground={"flat": 0 * height + 7, "far": height.assign_coords(lon=height["lon"] + 40)}
    )
    assert not found.predictors and not found.attrs
    assert "'flat' is constant" in found.warnings[0] and "'far' has no value" in found.warnings[1]


def test_refusals(tmp_path, cell, refusal):
    (tmp_path / "notes.txt").write_text("notes")
    assert "no such file" in refusal(cell.supplied, ground=tmp_path / "absent.nc")
    assert "not NetCDF, Zarr or GeoTIFF" in refusal(cell.supplied, ground=tmp_path / "notes.txt")
    assert "has no file" in refusal(cell.supplied, ground=tmp_path)
    assert "2-D array" in refusal(cell.supplied, ground=np.ones(5))
    assert "shape (5, 5)" in refusal(cell.supplied, ground=np.eye(5))
    assert "changes with time" in refusal(cell.supplied, ground=cell.scans_at())
    many = xr.Dataset(dict.fromkeys("abcde", on_degrees(cell, 0.1)))
    assert "FILE:VARIABLE" in refusal(cell.supplied, ground=many)


def test_a_fixed_covariate_is_pointed_to_ground(cell, refusal):
    height = on_degrees(cell, 0.05)
    assert "`ground`" in refusal(cell.supplied, covariates=height)
    found = cell.supplied(covariates=height.expand_dims(time=cell.scans_at()["time"]))
    assert not found.predictors and "`ground`" in found.warnings[0]


def test_the_slope_is_the_climb_of_the_air():
    rows, columns = np.indices((20, 30), np.float32)
    plane = 3 * (2 * rows) + 4 * columns  # It rises by 3 a km down and by 4 a km across.
    motion = np.ones((2, 20, 30), np.float32) * np.reshape([1.5, -6], (2, 1, 1))  # 18 and -36 km/h
    assert_allclose(slope_along(plane, motion, (2, 1), 10), (18 * 3 - 36 * 4) / (36 * 5), rtol=1e-5)
    plane[:, 10:] = np.nan
    level, slope = ground_regressors({"plane": plane}, motion, (2, 1), 10)[:, 0]
    assert_allclose(slope[:, :9], -0.5, rtol=1e-5)
    assert not level[:, 10:].any() and not slope[:, 9:].any()
