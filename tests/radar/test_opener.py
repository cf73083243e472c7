import os

import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from bayes_stcar.errors import NowcastWarning
from bayes_stcar.formats import readers
from bayes_stcar.radar import catalogue, open_radar, read_request


@pytest.fixture
def folder(tmp_path, scans):
    (folder := tmp_path / "säde [12] ü").mkdir()
    for index, scan in enumerate(scans):
        scan.to_netcdf(folder / f"radar 2024060112{5 * index:02}.nc")
    return folder


@pytest.fixture
def mapped(make_scans):
    """40 x 40 pixels of 1 km, centred on 10° E, 5° N."""
    axis = np.arange(40) - 19.5
    crs = pyproj.CRS("+proj=aeqd +lon_0=10 +lat_0=5 +R=6371000").to_cf()
    coords = {"x": ("x", axis, {"units": "km"}), "y": ("y", -axis, {"units": "km"}), "crs": ((), 0, crs)}
    return make_scans(shape=(40, 40)).assign_coords(coords)


def test_folders_globs_and_lists(folder, scans):
    files = sorted(folder.iterdir())
    for source in (
        folder,
        str(folder),
        folder / "*.nc",
        folder.parent,
        files[::-1],
        folder.glob("*"),
        [folder, *files],
    ):
        assert_array_equal(open_radar(source), scans)
    assert_array_equal(open_radar([scans[2:], scans[0], files[1]]), scans)


def test_opening_twice_changes_nothing(mapped):
    once = open_radar(mapped)
    xr.testing.assert_identical(open_radar(once), once)
    assert np.shares_memory(open_radar(once, last=2), once)
    for altered in (once[::-1], once[:, ::-1], once[:, :, ::-1], once.copy(data=once.where(once != 0, -32))):
        xr.testing.assert_identical(open_radar(altered), once)


def test_files_with_no_times_follow_one_another_by_number(tmp_path, scans):
    for number, scan in enumerate(scans, start=8):
        scan.drop_vars("time").to_netcdf(tmp_path / f"scan_{number}.nc")
    with pytest.warns(NowcastWarning, match="order of their names"):
        found = open_radar(tmp_path, step_minutes=5, start="2024-06-01T12:00")
    assert_array_equal(found, scans)
    assert_array_equal(found.time, scans.time)


def test_two_products_in_one_folder_are_not_mixed(tmp_path, write_hdf5, odim, refusal, dbz):
    write_hdf5(tmp_path / "a.h5", odim)
    odim["dataset1/data1/what"]["quantity"] = "RATE"
    write_hdf5(tmp_path / "b.h5", odim)
    assert "mixed products" in refusal(open_radar, tmp_path)
    with pytest.warns(NowcastWarning, match="passed over"):
        assert_array_equal(open_radar(tmp_path, variable="DBZH")[0], dbz)


def test_stray_files_in_a_folder_are_passed_over(folder, scans):
    for name in ("README.txt", ".DS_Store", "._radar 202406011200.nc", "radar 202406011220.nc.part", "a.png"):
        (folder / name).write_text("not radar")
    (folder / "older").mkdir()
    scans[:, :5].to_netcdf(folder / "older" / "other grid.nc")
    nowcast = scans.expand_dims(member=2).assign_coords(forecast_reference_time=scans.time[0].values)
    nowcast.to_dataset().assign_attrs(source="bayes_stcar 1").to_netcdf(folder / "nowcast.nc")
    scans[0].rename("terrain").assign_attrs(units="m").to_netcdf(folder / "terrain.nc")
    with pytest.warns(NowcastWarning, match="passed over .*terrain.nc"):
        assert_array_equal(open_radar(folder), scans)


@pytest.mark.parametrize("length", [0, 3000])
def test_a_damaged_file_is_refused_unless_it_is_not_needed(folder, scans, refusal, length):
    damaged = folder / "radar 202406011210.nc"
    damaged.write_bytes(damaged.read_bytes()[:length])
    assert list(catalogue(folder).unreadable) == [str(damaged)]
    for options in ({}, {"last": 2}, {"at": "2024-06-01T12:10"}):
        assert refusal(open_radar, folder, **options).startswith(f"{damaged}: ")
    assert_array_equal(open_radar(folder, at="2024-06-01T12:05"), scans[:2])
    assert_array_equal(open_radar(folder, last=1), scans[3:])


def test_only_the_scans_asked_for_are_read(folder, scans):
    listed = catalogue(folder)
    assert_array_equal(listed.times, scans.time)
    os.remove(listed.files[0])  # noqa: PTH107
    os.remove(listed.files[3])  # noqa: PTH107
    assert_array_equal(open_radar(listed, at="2024-06-01T12:10", last=2), scans[1:3])


def test_a_remembered_header_is_dropped_when_its_file_changes(folder, scans, monkeypatch):
    monkeypatch.setattr(readers, "_SETTLED_SECONDS", -1)
    first = catalogue(folder)
    assert catalogue(folder).entries[0][0] is first.entries[0][0]
    scans[:2].to_netcdf(first.files[0])
    assert len(catalogue(folder)) == 5


def test_mixed_grids_name_the_file(folder, scans, refusal):
    scans[0].assign_coords(x=scans.x.copy(data=scans.x + 1000)).to_netcdf(
        path := folder / "radar 202406011200.nc"
    )
    assert refusal(open_radar, folder).startswith(f"{path}: mixed grids")
    assert_array_equal(open_radar(folder, last=3), scans[1:])


def test_mixed_projections(mapped, refusal):
    moved = mapped[2:].assign_coords(crs=((), 0, pyproj.CRS("+proj=aeqd +lon_0=11 +lat_0=5").to_cf()))
    assert "projection differs" in refusal(open_radar, [mapped[:2], moved])


def test_duplicates_keep_the_most_complete_in_any_order(scans):
    partial = scans[1].where(scans.x > scans.x[8])
    for source in ([scans, partial], [partial, scans]):
        with pytest.warns(NowcastWarning, match="duplicate"):
            assert_array_equal(open_radar(source), scans)


def test_issue_time(make_scans, refusal):
    scans = make_scans(minutes=(0, 5, 10.1, 15))
    for at in (
        "2024-06-01T12:10",
        "202406011210",
        "2024-06-01 14:10+02:00",
        np.datetime64("2024-06-01T12:10:30"),
    ):
        assert_array_equal(open_radar(scans, at=at), scans[:3])
    with pytest.warns(NowcastWarning, match="latest before is 2024-06-01T12:05"):
        assert_array_equal(open_radar(scans, at="2024-06-01T12:09"), scans[:2])
    assert "before the first scan" in refusal(open_radar, scans, at="2024-06-01T11:00")
    assert "too long before" in refusal(open_radar, scans, at="2024-06-02T12:00")
    for unclear in ("06/01/2024 12:10", "12:10", "soon"):
        assert "is not a time" in refusal(open_radar, scans, at=unclear)


def test_blank_scans_at_the_end_do_not_count_towards_last(scans):
    scans[-1] = np.nan
    assert_array_equal(open_radar(scans, last=2), scans[1:])


def test_bbox_in_grid_coordinates_and_in_degrees(mapped):
    expected = mapped[:, 10:20, 20:31]
    degrees = (10, 5, 10 + 11 / 110.77, 5 + 10 / 111.19)
    for source in (mapped, mapped[:, ::-1, ::-1]):
        for bbox, units in (((0, 0, 11, 10), "km"), ((0, 0, 11_000, 10_000), "m"), (degrees, None)):
            found = open_radar(source, bbox=bbox, bbox_units=units)
            assert_array_equal(found, expected)
            assert_array_equal(found.x, expected.x)
    assert open_radar(mapped, bbox=(-15, -15, -5, -5)).shape == (4, 10, 10)
    assert open_radar(mapped, bbox=(-170, -80, 170, 80), bbox_units="degrees").shape == mapped.shape


def test_bbox_refusals(mapped, scans, refusal):
    assert "`bbox_units='km'`" in refusal(open_radar, mapped, bbox=(0, 0, 11, 10))
    assert "longitude 9.82 to 10.18" in refusal(open_radar, mapped, bbox=(100, 50, 101, 51))
    assert "no projection" in refusal(open_radar, scans, bbox=(4, 51, 6, 53))
    assert "WEST SOUTH EAST NORTH" in refusal(open_radar, mapped, bbox=(5, 0, 0, 5))


@pytest.mark.parametrize(("west", "box_west"), [(270, -90), (-90, 270), (179.5, 179.5)])
def test_bbox_in_either_range_of_longitude(scans, west, box_west):
    longitude = west + np.arange(16) / 10
    longitude = (longitude + 180) % 360 - 180 if west == 179.5 else longitude
    data = scans.rename(x="lon", y="lat").assign_coords(lon=longitude, lat=41.1 - np.arange(12) / 10)
    assert_array_equal(open_radar(data, bbox=(box_west + 0.2, 40, box_west + 0.9, 40.5)), scans[:, 6:, 2:10])


def test_coarsening_keeps_rain_and_leaves_out_missing_pixels(scans, as_rate):
    found = open_radar(scans, coarsen=3)
    expected = as_rate(scans).coarsen(y=3, x=3, boundary="trim").mean()
    expected[:, 0, 0] = np.nan  # Six of its nine pixels are missing.
    assert_allclose(as_rate(found), expected, rtol=1e-5)
    assert_allclose(found.x, expected.x)
    assert_allclose(
        as_rate(open_radar(scans, coarsen=2))[:, 0, 1], as_rate(scans)[:, :2, 3].mean("y"), rtol=1e-5
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"coarsen": 0}, "`coarsen`"),
        ({"coarsen": 7}, "under 2 pixels"),
        ({"last": 0}, "last"),
        ({"units": "furlongs"}, "`units`"),
        ({"pixel_km": -1}, "`pixel_km`"),
        ({"pixel_km": 5}, "disagrees"),
        ({"step_minutes": 0}, "`step_minutes`"),
    ],
)
def test_impossible_options(scans, refusal, options, cause):
    assert cause in refusal(open_radar, scans, **options)


def test_inputs_that_are_not_radar(tmp_path, refusal):
    assert "no radar files" in refusal(open_radar, tmp_path)
    assert "no such file" in refusal(open_radar, tmp_path / "a.nc")
    assert "no file matches" in refusal(open_radar, tmp_path / "*.nc")
    (tmp_path / "a.nc").write_text("<html>")
    assert "is not ODIM" in refusal(open_radar, tmp_path / "a.nc")
    assert "not radar input" in refusal(open_radar, 7)


def test_too_many_scans_for_memory(scans, refusal, monkeypatch):
    monkeypatch.setattr(read_request, "MAX_VALUES", scans.size - 1)
    assert "size limit" in refusal(open_radar, scans)
    assert len(open_radar(scans, last=3)) == 3
