"""Runs as weather services deliver them. The maxima, and where they lie, are those that ecCodes gives."""

import bz2

import numpy as np
import pytest
import xarray as xr

from bayes_stcar import open_radar
from bayes_stcar.formats.wanted import Use, Wanted
from bayes_stcar.grids.projection import to_lonlat
from bayes_stcar.predictors.listing import Listing

eccodes = pytest.importorskip("eccodes")


def totals(cell, folder, hours, **options):
    """The mm up to each of these hours, and the grid. The radar is dry and has the guidance's pixels."""
    stack = Listing(folder, Wanted(Use.GUIDANCE), live=False).stacks[0]
    grid = stack.layout.grid
    coords = {"time": stack.issued[0] + np.array([-5, 0], "timedelta64[m]"), **grid.coordinates()}
    dry = xr.DataArray(np.zeros((2, *grid.shape)), coords, ("time", "y", "x"), attrs={"units": "dBZ"})
    found = cell.supplied(open_radar(dry), steps=12 * max(hours), guidance=folder, **options)
    guidance = found.predictors.guidance
    assert guidance.dbz.shape[2:] == grid.shape
    depths = cell.to_rate(guidance.dbz[0]) * guidance.period_minutes[:, None, None] / 60
    return [depths[guidance.minutes < 60 * hour - 1].sum(axis=0) for hour in hours], grid


def handles(path):
    content = bz2.decompress(path.read_bytes()) if path.suffix == ".bz2" else path.read_bytes()
    while content.startswith(b"GRIB"):
        yield (handle := eccodes.codes_new_from_message(content))
        content = content[eccodes.codes_get(handle, "totalLength") :].lstrip(b"\0")


def assert_peak_at(total, grid, values, longitudes, latitudes):
    row, column = np.unravel_index(np.nanargmax(total), total.shape)
    east, north = to_lonlat(grid.crs, grid.x[column] * grid.scale, grid.y[row] * grid.scale)
    at = np.argmax(np.where(values == 9999, 0, values))
    assert abs((east - longitudes[at] + 180) % 360 - 180) < 0.025 and abs(north - latitudes[at]) < 0.015


@pytest.mark.parametrize(
    ("folder", "maxima", "first_hour"),
    [
        ("arome-grib1", {1: 1.88, 24: 24.38}, "*.grib"),
        ("cosmo-d2", {1: 11.67}, "*_001_*"),
        ("icon-d2-native", {1: 6.40, 3: 15.69}, "*_001_*"),
    ],
)
def test_running_totals(cell, real_radar, folder, maxima, first_hour):
    folder = real_radar / "guidance" / folder
    found, grid = totals(cell, folder, maxima)
    # Rates under 0 dBZ, which is 0.036 mm/h, count as dry.
    np.testing.assert_allclose([np.nanmax(total) for total in found], list(maxima.values()), rtol=0.005)

    def first(pattern, key="values"):
        return eccodes.codes_get_array(next(handles(next(folder.glob(pattern)))), key)

    if "icon" in folder.name:
        places = first("*clon*"), first("*clat*")
    else:
        places = first(first_hour, "longitudes"), first(first_hour, "latitudes")
    assert_peak_at(found[0], grid, first(first_hour), *places)


def test_the_parts_of_harmonie(cell, real_radar):
    folder = real_radar / "guidance" / "harmonie"
    for variable, maximum in (("RPRATE", 31.25), ("SPRATE", 26.10), ("GPRATE", 16.24)):
        (part,), _ = totals(cell, folder, [21], guidance_variable=variable)
        assert np.nanmax(part) == pytest.approx(maximum, abs=0.01)
    (total,), grid = totals(cell, folder, [21])
    parts = list(handles(next(folder.glob("*0021h*"))))[:3]
    expected = sum(map(eccodes.codes_get_values, parts))
    assert np.nanmax(total) == pytest.approx(expected.max(), abs=0.01)
    places = (eccodes.codes_get_array(parts[0], key) for key in ("longitudes", "latitudes"))
    assert_peak_at(total, grid, expected, *places)
