"""Other observed fields, on the pixels and times of a window."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from bayes_stcar import open_radar
from bayes_stcar.predictors.supply import Supply
from bayes_stcar.runtime.lead_time import LeadTime


def warmth(cell, hours):
    field = cell.on_degrees(hours, "rate", step=0.05)["tp"].drop_vars("forecast_reference_time")
    return (field - 40).rename("top").assign_attrs(units="degC")


@pytest.mark.parametrize("reading", [{}, {"coarsen": 3}, {"bbox": (-50, -20, 31, 60), "bbox_units": "km"}])
def test_a_field_on_the_radars_grid_is_read_as_the_scans_are(cell, reading):
    other = cell.scans_at(4, count=12)
    other[:, 30:41, 40:50] = np.nan
    found = cell.supplied(open_radar(cell.scans_at(), **reading), covariates={"3 km": other})
    covariate = found.predictors.covariates["3 km"]
    assert covariate.is_dbz and covariate.values.dtype == np.float32 and not found.warnings
    assert_allclose(covariate.values, open_radar(other, **reading)[2:6], atol=1e-3)


def test_another_unit_on_another_grid_at_other_times(tmp_path, cell):
    hours = np.arange(2.6, 4, 0.25)
    for at in range(len(hours)):
        warmth(cell, hours).isel(time=at).to_netcdf(tmp_path / f"cloud_{at}.nc")
    scans = cell.scans_at()
    found = cell.supplied(scans, covariates=[str(tmp_path / "cloud_*.nc")])
    covariate = found.predictors.covariates["cloud"]
    assert not covariate.is_dbz and not found.warnings and np.isnan(covariate.values[0]).all()
    expected = [cell.rate_km(*np.meshgrid(scans["x"], scans["y"]), hour) - 40 for hour in (2.6, 2.6, 2.85)]
    assert_allclose(covariate.values[1:], expected, atol=0.12)


def test_what_tells_nothing_is_left_out(cell):
    scans = cell.scans_at()
    covariates = {
        "stale": cell.scans_at(2.5),
        "future": cell.scans_at(3.51),
        "later run": warmth(cell, [2.9, 3]).assign_coords(forecast_reference_time=cell.time(3.1)),
        "dry": scans.copy(data=0 * scans.values),
        "far": scans.assign_coords(x=("x", scans["x"].values + 500, scans["x"].attrs)),
    }
    found = cell.supplied(scans, covariates=covariates)
    assert not found.predictors and not found.attrs
    for name in covariates:
        cause = "constant" if name == "dry" else "missing at the issue time"
        assert any(f"{name!r} is {cause}" in warning for warning in found.warnings)


def test_names_are_short_and_unique(tmp_path, cell):
    scans = cell.scans_at()
    scans.to_netcdf(tmp_path / "aloft.nc")
    found = cell.supplied(covariates=[tmp_path / "aloft.nc", tmp_path / "aloft.nc", scans, warmth(cell, [3])])
    assert found.attrs["covariates"] == "aloft, aloft 2, reflectivity, top"
    assert list(cell.supplied(covariates=tmp_path / "aloft.nc").predictors.covariates) == ["aloft"]
    assert list(cell.supplied(covariates=[scans, scans]).predictors.covariates)[1] == "reflectivity 2"


def test_bare_arrays_are_read_with_the_options_of_the_scans(cell):
    reading = {"units": "dBZ", "pixel_km": 2, "step_minutes": 10}
    values = cell.scans_at().values
    found = cell.supplied(open_radar(values, **reading), reading=reading, covariates=[values[:, ::-1]])
    assert_allclose(found.predictors.covariates["covariate"].values, values[:, ::-1], atol=1e-3)


def test_refusals(tmp_path, cell, refusal):
    (tmp_path / "notes.txt").write_text("notes")
    assert "no such file" in refusal(cell.supplied, covariates=[tmp_path / "absent.nc"])
    assert "notes.txt: it is not" in refusal(cell.supplied, covariates=[tmp_path / "notes.txt"])
    assert "no fields" in refusal(cell.supplied, covariates=[tmp_path])
    top = warmth(cell, [2, 3])
    assert "one variable" in refusal(cell.supplied, covariates=xr.Dataset({"top": top, "base": top}))
    assert "no valid times" in refusal(cell.supplied, covariates=top.isel(time=0, drop=True))


def test_a_few_other_heights_serve(cell):
    levels = xr.DataArray(np.arange(1.0, 16) / 15, {"z": ("z", np.arange(1, 16) * 1000, {"units": "m"})})
    volume = (cell.scans_at() * levels).assign_attrs(units="dBZ")
    scans = open_radar(volume, height=2)
    found = cell.supplied(scans, supply=Supply(volume, {"height": 2}, LeadTime(12, None)))
    assert list(found.predictors.covariates) == ["4 km", "6 km", "8 km", "10 km"] and not found.warnings
    assert_allclose(found.predictors.covariates["6 km"].values, volume.sel(z=6000), atol=1e-3)


def test_rain_that_has_only_longitudes_and_latitudes(cell):
    longitude, latitude = np.meshgrid(np.arange(-3, 3, 0.04), np.arange(50.5, 53.5, 0.025))
    longitude = longitude + 0.2 * (latitude - 52)
    mesh = {"lon": (("y", "x"), longitude), "lat": (("y", "x"), latitude), "time": cell.time(3)}
    rain = xr.DataArray(cell.mean(longitude, latitude, 3, 3), mesh, ("y", "x"), "rain", {"units": "mm/h"})
    found = cell.supplied(covariates=rain)
    covariate = found.predictors.covariates["rain"]
    assert covariate.is_dbz and not found.warnings
    assert_allclose(cell.to_rate(covariate.values[-1]), cell.to_rate(cell.scans_at().values[-1]), atol=0.12)


@pytest.mark.parametrize(("day", "is_told"), [("01-06-2024", True), ("31-05-2024", False)])
def test_a_damaged_file_is_dated_by_the_users_pattern(tmp_path, cell, day, is_told):
    for scan in (scans := cell.scans_at()):
        np.save(tmp_path / f"{scan['time'].values.astype('M8[s]').item():%d-%m-%Y_%H%M}.npy", scan.values)
    (tmp_path / f"{day}_0859.npy").write_bytes(b"\x93NUMPY")
    reading = {"units": "dBZ", "pixel_km": 2, "time_pattern": "%d-%m-%Y_%H%M"}
    found = cell.supplied(scans, reading=reading, covariates={"aloft": tmp_path})
    assert any("_0859.npy: it is truncated" in warning for warning in found.warnings) == is_told
