"""The same files mean the same as radar, as a covariate, as guidance and as another system's forecast."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from bayes_stcar import NowcastWarning, open_radar
from bayes_stcar.verify.reading.forecast_files import find_forecasts

HOURS = np.arange(7)
X, Y = np.arange(-119.0, 120, 2), np.arange(99.0, -100, -2)


@pytest.fixture
def hourly(cell):
    """The mm in each hour of the run, on the radar's pixels."""
    return np.array([cell.mean_km(*np.meshgrid(X, Y), hour, hour + 1) for hour in HOURS[:-1]])


@pytest.fixture
def run(cell, hourly):
    """A running total that starts above zero, with time bounds and no reference time."""
    scans = cell.scans_at()
    totals = 3 + np.concatenate([0 * hourly[:1], hourly.cumsum(axis=0)])
    coords = {"time": cell.time(HOURS), "y": scans.y, "x": scans.x, "crs": scans.crs}
    data = xr.Dataset({"precipitation": (("time", "y", "x"), totals, {"units": "mm"})}, coords)
    return data.assign(time_bnds=(("time", "nv"), cell.time(np.transpose([0 * HOURS, HOURS]))))


def assert_read_as_a_forecast(cell, source, hourly):
    covariate = cell.supplied(covariates={"model": source}).predictors.covariates["model"]
    assert_allclose(cell.to_rate(covariate.values[-1]), hourly[2], atol=0.04)
    guidance = cell.supplied(guidance=source)
    assert guidance.attrs["guidance_run"] == "2024-06-01T06:00"
    assert_allclose(cell.to_rate(guidance.predictors.guidance.dbz[0]), hourly[1:], atol=0.04)
    (stored,) = find_forecasts(source)
    with stored.opened() as forecast:
        assert stored.issued == cell.RUN and (forecast.time == cell.time(HOURS[1:])).all()
        assert_allclose(cell.to_rate(forecast.reflectivity.values[0]), hourly, atol=0.04)


@pytest.mark.parametrize(
    "name",
    ["forecast_reference_time", "reference_time", "analysis_time", "initial_time", "base_time", "reftime1"],
)
@pytest.mark.parametrize("split", [False, True], ids=["one file", "a file for each lead"])
def test_every_name_of_a_reference_time(tmp_path, cell, refusal, run, hourly, name, split):
    run = run.assign_coords({name: cell.RUN})
    for at in HOURS if split else [slice(None)]:
        run.isel(time=at).to_netcdf(tmp_path / f"{at if split else 'run'}.nc")
    assert "it is a forecast" in refusal(open_radar, tmp_path)
    assert_read_as_a_forecast(cell, tmp_path, hourly)


def test_lead_times_in_place_of_valid_times(cell, refusal, run, hourly):
    data = run.drop_vars("time_bnds").rename(time="step")
    data = data.assign_coords(step=("step", HOURS, {"units": "hours"})).assign_attrs(
        init_time="2024-06-01T06:00Z"
    )
    data = data.isel(step=slice(1, None)).copy(data={"precipitation": hourly.cumsum(axis=0)})
    assert "it is a forecast" in refusal(open_radar, data)
    with pytest.warns(NowcastWarning, match="taken as a running total"):
        assert_read_as_a_forecast(cell, data, hourly)


def test_with_no_reference_time_a_running_total_is_observed(tmp_path, cell, refusal, run, hourly):
    run.to_netcdf(path := tmp_path / "totals.nc")
    scans = open_radar(path)
    assert (scans.time == cell.time(HOURS[1:])).all()
    assert_allclose(cell.to_rate(scans.values), hourly, atol=0.04)
    covariate = cell.supplied(covariates=path).predictors.covariates["totals"]
    assert_allclose(cell.to_rate(covariate.values[-1]), hourly[2], atol=0.04)
    assert_allclose(
        cell.to_rate(cell.supplied(guidance=path).predictors.guidance.dbz[0]), hourly[1:], atol=0.04
    )
    assert "it is radar scans" in refusal(find_forecasts, path)
