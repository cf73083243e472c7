"""Our own members, written as another system would write them, must get our scores."""

import warnings

import numpy as np
import pyproj
import pytest
import xarray as xr

from bayes_stcar import NowcastWarning
from bayes_stcar.radar import dbz_to_rate
from bayes_stcar.verify import Scoring, score_forecasts

pytestmark = pytest.mark.filterwarnings("error::bayes_stcar.NowcastWarning")
STEP = np.timedelta64(5, "m")
SCORINGS = [Scoring(thresholds=(25,)), Scoring(quantity="accumulation", thresholds=(0.2,))]


def assert_scored_alike(ours, theirs, scans):
    for scoring in SCORINGS:
        scores = score_forecasts(ours, scans, scoring, against=theirs)
        assert (scores.crps > 0).all()
        for name in ("pixels", "crps", "brier", "fss", "roc_area"):
            np.testing.assert_allclose(*scores[name], rtol=1e-3, err_msg=name)
    return scores


def export(nowcast, folder, unit="mm/h", origin="upper", **options):
    exporters = pytest.importorskip("pysteps.io.exporters")
    dbz = nowcast.reflectivity.values[..., :: 1 if origin == "upper" else -1, :]
    field = {"dBZ": np.where(dbz == 0, -32, dbz), "mm/h": dbz_to_rate(dbz), "mm": dbz_to_rate(dbz) / 12}[unit]
    metadata = {
        "unit": unit,
        "yorigin": origin,
        "cartesian_unit": "m",
        "x1": 0,
        "y1": 0,
        "x2": 48e3,
        "y2": 40e3,
    }
    metadata["projection"] = "+proj=laea +lat_0=60 +lon_0=25 +ellps=WGS84"
    start = nowcast.forecast_reference_time.values.astype("datetime64[s]").item()
    folder.mkdir(exist_ok=True)
    exporter = exporters.initialize_forecast_exporter_netcdf(
        str(folder), f"{start:%H%M}", start, 5, 3, (40, 48), metadata, len(field), **options
    )
    exporters.export_forecast_dataset(field if len(field) > 1 else field[0], exporter)
    exporters.close_forecast_files(exporter)
    return folder / f"{start:%H%M}.nc"


@pytest.mark.parametrize(("unit", "origin"), [("mm/h", "upper"), ("mm", "lower"), ("dBZ", "upper")])
def test_the_export_of_pysteps(nowcasts, scans, tmp_path, unit, origin):
    scores = assert_scored_alike(nowcasts[0], export(nowcasts[0], tmp_path, unit, origin), scans)
    assert list(scores.system) == ["bayes_stcar", "pysteps"]


def test_one_member_of_pysteps_is_scored_alone_from_a_file_or_from_memory(nowcasts, scans, tmp_path):
    one = nowcasts[0].isel(member=[0]).drop_vars("from_outside")
    path, expected = export(one, tmp_path), score_forecasts(one, scans)
    for source in (path, xr.load_dataset(path)):
        xr.testing.assert_allclose(score_forecasts(source, scans)[["crps", "csi"]], expected[["crps", "csi"]])


def test_both_are_scored_on_the_issue_times_leads_and_pixels_that_they_share(nowcasts, scans, tmp_path):
    for nowcast in nowcasts[1:]:
        patchy = nowcast.reflectivity.where((nowcast.y < 30e3) | (nowcast.member > 0))
        export(nowcast.assign(reflectivity=patchy), tmp_path)
    ours = [nowcast.isel(x=slice(5, 40), time=[0, 1]) for nowcast in nowcasts[:2]]
    with pytest.warns(NowcastWarning, match="left out 1 of 2") as caught:
        scores = assert_scored_alike(ours, tmp_path, scans)
    assert len(caught) == 2 * len(SCORINGS)
    assert scores.forecasts.values.tolist() == [[1, 1], [1, 1]]
    assert scores.pixels[0, 0] == (~ours[1].from_outside[0, 10:]).sum()


@pytest.fixture
def plain(nowcasts):
    """Rain in m/s with nothing of ours left in it."""
    nowcast = nowcasts[0]
    rate = dbz_to_rate(nowcast.reflectivity.values) / 3.6e6
    attrs = {"units": "m s-1", "standard_name": "lwe_precipitation_rate", "grid_mapping": "crs"}
    coords = {name: nowcast[name].variable for name in ("time", "y", "x", "crs", "forecast_reference_time")}
    return xr.Dataset({"rain": (("realization", "time", "y", "x"), rate, attrs)}, coords)


def turned(data):
    km = {axis: (axis, data[axis].values / 1000, data[axis].attrs | {"units": "km"}) for axis in "xy"}
    data = data.assign_coords(km).isel(x=slice(None, None, -1), y=slice(None, None, -1), time=[2, 0, 1])
    return data.transpose("time", "x", "realization", "y").rename(
        x="easting", y="northing", realization="ens"
    )


def seconds_ahead(data):
    return data.assign_coords(time=("time", [300, 600, 900], {"units": "seconds"})).rename(time="lead_time")


def steps_after_a_time(data):
    start = data.forecast_reference_time.values
    data = data.drop_vars("forecast_reference_time").rename(time="step", realization="number")
    return data.assign_coords(step=STEP * np.arange(1, 4), time=start)


def with_the_analysis(data):
    start = data.isel(time=[0]).assign_coords(time=[data.forecast_reference_time.values])
    return xr.concat([start, data], "time").expand_dims("forecast_reference_time")


def depths(data, running=False):
    mm = data.rain * 3e5
    mm = (mm.cumsum("time") if running else mm).assign_attrs(
        units="kg m-2", standard_name="precipitation_amount", grid_mapping="crs"
    )
    ends = data.time.values
    starts = np.full(3, ends[0] - STEP) if running else ends - STEP
    data = data.assign(rain=mm, time_bnds=(("time", "nv"), np.stack([starts, ends], axis=1)))
    return data.assign_coords(time=("time", ends))


def packed(data):
    data["rain"].encoding = {"dtype": "i4", "scale_factor": 1e-13, "_FillValue": -1}
    return data


@pytest.mark.parametrize(
    "written", [turned, seconds_ahead, steps_after_a_time, with_the_analysis, depths, "running", packed]
)
def test_other_layouts_and_units(nowcasts, scans, plain, tmp_path, written):
    (depths(plain, running=True) if written == "running" else written(plain)).to_netcdf(tmp_path / "other.nc")
    if written in ("running", packed):
        # Their rounding is too coarse to keep a value exactly at a threshold.
        scores = score_forecasts(nowcasts[0], scans, SCORINGS[1], against=tmp_path)
        np.testing.assert_allclose(*scores.crps, rtol=1e-3)
    else:
        assert list(assert_scored_alike(nowcasts[0], tmp_path, scans).system) == ["bayes_stcar", "other"]


def test_the_same_pixels_may_be_counted_from_another_origin(nowcasts, plain, scans):
    crs = pyproj.CRS("+proj=laea +lat_0=60 +lon_0=25 +ellps=WGS84 +x_0=380886.3 +y_0=-7000").to_cf()
    axes = {
        axis: plain[axis].variable.copy(data=plain[axis].values + by)
        for axis, by in (("x", 380886.3), ("y", -7000))
    }
    moved = plain.assign_coords(crs=((), 0, crs), **axes)
    assert_scored_alike(nowcasts[0], moved, scans)
    xr.testing.assert_allclose(score_forecasts(moved, scans), score_forecasts(plain, scans))


def test_what_is_guessed_is_warned_of(plain, scans):
    for data, cause in [
        (plain.drop_vars("forecast_reference_time"), "no forecast_reference_time"),
        (depths(plain).drop_vars("time_bnds"), "no time bounds"),
        (plain.assign(rain=plain.rain.where(plain.rain > 0, -15 / 3.6e6)), "dBR"),
    ]:
        with pytest.warns(NowcastWarning, match=cause):
            assert list(score_forecasts(data, scans).lead_minutes) == [5, 10, 15]


def test_one_of_several_fields_is_chosen_by_name(plain, scans, refusal):
    both = plain.assign(doubled=(2 * plain.rain).assign_attrs(plain.rain.attrs))
    assert "`forecast_variable`" in refusal(score_forecasts, both, scans)
    xr.testing.assert_equal(
        score_forecasts(both, scans, forecast_variable="rain"), score_forecasts(plain, scans)
    )


def test_what_cannot_be_compared_is_refused(nowcasts, plain, scans, refusal):
    elsewhere = pyproj.CRS.from_epsg(32635).to_cf()
    hourly = depths(plain)
    hourly["time_bnds"][:, 0] -= 11 * STEP
    for other, cause in [
        (plain.assign_coords(x=plain.x.copy(data=plain.x.values + 500)), "shares no pixels"),
        (plain.isel(x=slice(0, None, 2)), "shares no pixels"),
        (plain.assign_coords(crs=((), 0, elsewhere)), "different map projections"),
        (plain.assign_coords(time=plain.time.values + np.timedelta64(2, "m")), "shares no lead time"),
        (nowcasts[1], "share no issue time"),
        (hourly, "overlap"),
        (scans, "it is radar scans"),
    ]:
        assert cause in refusal(score_forecasts, nowcasts[0], scans, against=other)


@pytest.mark.parametrize("written", [with_the_analysis, depths, "running"])
def test_a_file_for_each_lead_and_member(scans, plain, tmp_path, written):
    data = depths(plain, running=True) if written == "running" else written(plain)
    data = data.assign_coords(realization=np.arange(data.sizes["realization"]))
    for member, lead in np.ndindex(data.sizes["realization"], data.sizes["time"]):
        data.isel(realization=member, time=lead).to_netcdf(tmp_path / f"{member}_{lead}.nc")
    expected = score_forecasts(plain, scans, SCORINGS[1]).crps
    for source in (tmp_path, sorted(tmp_path.iterdir())):
        np.testing.assert_allclose(score_forecasts(source, scans, SCORINGS[1]).crps, expected, rtol=1e-3)


def test_a_copy_of_a_forecast_adds_no_members(scans, plain):
    with pytest.warns(NowcastWarning, match="repeat its issue time"):
        xr.testing.assert_equal(score_forecasts([plain, plain], scans), score_forecasts(plain, scans))


def test_several_issue_times_in_one_file(scans, plain):
    first = steps_after_a_time(plain)
    both = xr.concat([first, first.assign_coords(time=first.time + STEP)], "time")
    assert score_forecasts(both, scans).forecasts.values.tolist() == [2, 2, 2]


@pytest.mark.parametrize("kept", [[1], [2], [0, 2]])
def test_only_some_leads_of_depths(nowcasts, scans, plain, tmp_path, kept):
    rate = Scoring(quantity="rain_rate", thresholds=(1,))
    expected = score_forecasts(plain, scans, rate).crps[kept]
    np.testing.assert_allclose(
        score_forecasts(depths(plain).isel(time=kept), scans, rate).crps, expected, rtol=1e-3
    )
    with (
        xr.open_dataset(export(nowcasts[0], tmp_path, "mm")) as exported,
        warnings.catch_warnings(record=True) as said,
    ):
        warnings.simplefilter("always")
        found = score_forecasts(exported.isel(time=kept), scans, rate).crps
    np.testing.assert_allclose(found, expected, rtol=1e-3)
    assert any("5 minutes between scans" in str(one.message) for one in said) == (0 not in kept)
