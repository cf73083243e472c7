"""The known cell, through each layout that a CF file of forecasts can have."""

import numpy as np
import pyproj
import pytest
import xarray as xr

from bayes_stcar.predictors import guidance
from bayes_stcar.radar import ZR

HOURS = np.arange(10)
MIDDLES = np.arange(-90, 331, 60)
"""Of the hours from one before the first scan, 30 minutes before the issue time, to the end of the run."""


@pytest.mark.parametrize("store", ["memory", "array", "run.nc", "classic.nc", "run.zarr"])
def test_a_running_total_in_each_container(tmp_path, cell, store):
    run, path = cell.on_degrees(HOURS), tmp_path / store
    if store.endswith(".zarr"):
        pytest.importorskip("zarr")
        run.to_zarr(path, consolidated=False)
    elif store.endswith(".nc"):
        run.to_netcdf(path, format="NETCDF3_CLASSIC" if "classic" in store else "NETCDF4")
    found = cell.supplied(guidance={"memory": run, "array": run["tp"]}.get(store, path))
    cell.check(found, MIDDLES, 60)
    assert found.attrs["guidance_run"] == "2024-06-01T06:00"


@pytest.mark.parametrize("name", ["tp", "rain"])
@pytest.mark.parametrize("kind", ["total", "step", "bucket"])
@pytest.mark.parametrize("dated", [True, False])
def test_values_tell_what_a_depth_with_no_period_is(cell, kind, name, dated):
    run = cell.on_degrees(HOURS, "step" if kind == "step" else "total").rename(tp=name)
    if kind == "bucket":
        run[name].values[1:] -= run[name].values[(HOURS[1:] - 1) // 3 * 3]
    cell.check(
        cell.supplied(guidance=run if dated else run.drop_vars("forecast_reference_time")), MIDDLES, 60
    )


@pytest.mark.parametrize(("units", "factor"), [("m", 1e-3), ("kg m**-2", 1), ("m of water equivalent", 1e-3)])
def test_units_of_a_total_with_rounding_noise(cell, units, factor):
    run = cell.on_degrees(HOURS)
    noise = np.random.default_rng(0).uniform(-0.008, 0.008, run["tp"].shape)
    run["tp"] = ((run["tp"] + noise) * factor).assign_attrs(units=units)
    cell.check(cell.supplied(guidance=run), MIDDLES, 60)


def test_quarter_hours(cell):
    cell.check(cell.supplied(guidance=cell.on_degrees(np.arange(25) / 4)), np.arange(-37.5, 180, 15), 15)


@pytest.mark.parametrize("units", ["kg m-2 s-1", "dBZ", "mm6 m-3"])
def test_instants(cell, units):
    run = cell.on_degrees(HOURS, "rate")
    z = 200 * run["tp"] ** 1.6
    values = {"kg m-2 s-1": run["tp"] / 3600, "dBZ": 10 * np.log10(z), "mm6 m-3": z}[units]
    cell.check(cell.supplied(guidance=values.assign_attrs(units=units)), np.arange(-60, 361, 60), 0)


def test_rain_becomes_dbz_by_the_relation_of_the_input(cell):
    run = cell.on_degrees(HOURS, "rate")
    run["tp"].values[:] = 10
    found = cell.supplied(guidance=run, reading={"zr": ZR(300, 1.4)})
    np.testing.assert_allclose(found.predictors.guidance.dbz, 10 * np.log10(300) + 14, atol=1e-3)


@pytest.mark.parametrize("kind", ["total", "step", "mean rate", "stamped in the middle"])
def test_time_bounds(tmp_path, cell, kind):
    run = cell.on_degrees(HOURS, "total" if kind == "total" else "step")
    starts = 0 * HOURS if kind == "total" else np.maximum(HOURS - 1, 0)
    if kind == "mean rate":
        run["tp"].attrs = {"units": "mm h-1", "cell_methods": "time: mean"}
    if kind == "stamped in the middle":
        run["time"] = cell.time((starts + HOURS) / 2)
    run["time_bnds"] = ("time", "nv"), cell.time(np.transpose([starts, HOURS]))
    run["time"].attrs["bounds"] = "time_bnds"
    run.to_netcdf(tmp_path / "run.nc", encoding={"time": {"units": "minutes since 2024-01-01"}})
    cell.check(cell.supplied(guidance=tmp_path / "run.nc"), MIDDLES, 60)


@pytest.mark.parametrize("labels", ["cfgrib", "bare", "lead alone"])
def test_runs_by_steps_by_members(tmp_path, cell, labels):
    total = cell.on_degrees(HOURS)["tp"].drop_vars("forecast_reference_time").rename(time="step")
    total["step"] = HOURS.astype("timedelta64[h]").astype("timedelta64[ns]")
    runs = xr.DataArray([7, 1, 9], {"time": cell.time([-3, 0, 4])})
    members = xr.DataArray([1, 2], {"number": [0, 1]})
    data = (members * runs * total / 1000).assign_attrs(units="m").to_dataset(name="tp")
    data["tp"][:, :, 0] = np.nan  # cfgrib pads a step that has no message.
    if labels != "lead alone":
        data.coords["valid_time"] = data["time"] + data["step"]
    if labels == "cfgrib":
        data["time"].attrs["standard_name"] = "forecast_reference_time"
        data["tp"].attrs["GRIB_stepType"] = "accum"
    data.to_netcdf(tmp_path / "runs.nc")
    cell.check(cell.supplied(guidance=tmp_path / "runs.nc"), MIDDLES, 60, scales=(1, 2))


@pytest.mark.parametrize("dated", [True, False])
@pytest.mark.parametrize("split", ["step", "member", "both"])
def test_a_folder_of_runs_in_many_files(tmp_path, cell, split, dated):
    run = cell.on_degrees(np.arange(7), step=0.12)
    for hours, weight in ((0, 1), (4, 9)):
        moved = run.assign_coords(
            time=cell.time(np.arange(7) + hours), forecast_reference_time=cell.time(hours)
        )
        moved = moved if dated else moved.drop_vars("forecast_reference_time")
        for scale in (1,) if split == "step" else (1, 2):
            member = moved.assign(tp=(moved["tp"] * weight * scale).assign_attrs(units="mm"))
            for step in [slice(None)] if split == "member" else range(7):
                name = f"20240601{6 + hours:02}_{'ab'[scale - 1]}_{step if split != 'member' else ''}.nc"
                member.isel(time=step).to_netcdf(tmp_path / name)
    (tmp_path / "README").write_text("notes")
    for source in (tmp_path, str(tmp_path / "*.nc"), sorted(tmp_path.iterdir())):
        cell.check(cell.supplied(guidance=source), MIDDLES[:5], 60, (1,) if split == "step" else (1, 2))


LAMBERT = "+proj=lcc +lon_0=15 +lat_0=63 +lat_1=63 +lat_2=63 +R=6371229"
ROTATED = "+proj=ob_tran +o_proj=longlat +o_lat_p=40 +o_lon_p=0 +lon_0=10 +R=6371229"


@pytest.mark.parametrize("told", ["mapping", "mesh", "mesh and axes"])
@pytest.mark.parametrize("proj", [LAMBERT, ROTATED])
def test_projected_and_rotated_grids(cell, proj, told):
    to_map = pyproj.Transformer.from_crs("+proj=longlat +R=6371229", proj, always_xy=True)
    size, units = (5000, "m") if proj == LAMBERT else (0.05, "degrees")
    x, y = (middle + size * np.arange(-45, 50) for middle in to_map.transform(0, 52))
    longitude, latitude = to_map.transform(*np.meshgrid(x, y), direction="INVERSE")
    rain = np.array([cell.mean(longitude, latitude, hour, hour) for hour in HOURS])
    data = xr.Dataset({"rain": (("time", "y", "x"), rain, {"units": "mm/h"})}, {"time": cell.time(HOURS)})
    if told != "mesh":
        data = data.assign_coords(x=("x", x, {"units": units}), y=("y", y, {"units": units}))
    if told == "mapping":
        pole = {"grid_north_pole_latitude": 40, "grid_north_pole_longitude": -170}
        rotated = {"grid_mapping_name": "rotated_latitude_longitude", **pole}
        data["crs"] = (), 0, pyproj.CRS(proj).to_cf() if proj == LAMBERT else rotated
        data["rain"].attrs["grid_mapping"] = "crs"
    else:
        data = data.assign_coords(lon=(("y", "x"), longitude % 360), lat=(("y", "x"), latitude))
    found = cell.supplied(guidance=data.transpose("x", "time", "y"))
    cell.check(found, np.arange(-60, 361, 60), 0)
    assert np.allclose(found.predictors.guidance.dbz.shape[2:], (38, 46), rtol=0.12)


def test_a_global_grid_whose_seam_crosses_the_radar(cell):
    run = cell.on_degrees(HOURS)
    run["longitude"] = np.round(run["longitude"], 3) % 360
    run = run.sortby("longitude").reindex(longitude=np.round(np.arange(3600) / 10, 3), method="nearest")
    cell.check(cell.supplied(guidance=run), MIDDLES, 60)


def test_a_finer_grid_with_no_projection_is_averaged_as_rain(cell):
    scans = cell.scans_at().drop_vars("crs").drop_attrs(deep=False).assign_attrs(units="dBZ")
    rain = np.random.default_rng(1).gamma(0.5, 8, (10, 200, 240)) + 0.1
    axes = {"y": np.arange(-99.5, 100) * 1000, "x": np.arange(-119.5, 120) * 1000}
    coords = {"time": cell.time(HOURS)} | {name: (name, axis, {"units": "m"}) for name, axis in axes.items()}
    dbz = xr.DataArray(10 * np.log10(200 * rain**1.6), coords, attrs={"units": "dBZ"})
    found = cell.supplied(scans, guidance=dbz)
    expected = rain[2:, ::-1].reshape(-1, 100, 2, 120, 2).mean(axis=(2, 4))
    assert found.warnings == ()
    np.testing.assert_allclose(cell.to_rate(found.predictors.guidance.dbz[0]), expected, rtol=1e-3)


def test_cells_grow_to_bound_the_memory(cell, monkeypatch):
    monkeypatch.setattr(guidance, "MAX_VALUES", 3000)
    assert 2000 < cell.supplied(guidance=cell.on_degrees(HOURS)).predictors.guidance.dbz.size <= 3000


@pytest.mark.parametrize(("steps", "last"), [(12, 720), (84, 840)])
def test_twelve_hours_are_kept_or_the_lead_time(cell, steps, last):
    found = cell.supplied(guidance=cell.on_degrees(np.arange(25), "rate"), steps=steps)
    cell.check(found, np.arange(-60, last + 1, 60), 0)


def test_total_precipitation_among_other_parameters(cell, refusal):
    run = cell.on_degrees(HOURS)
    for name, units, words in [
        ("cp", "mm", "Convective precipitation"),
        ("sf", "mm", "Snowfall"),
        ("tcwv", "kg m-2", "Total column water vapour"),
        ("u10", "m s-1", "Wind"),
        ("refc", "dBZ", "Composite reflectivity"),
        ("pop", "%", "Probability of precipitation"),
    ]:
        run[name] = (2 * run["tp"]).assign_attrs(units=units, long_name=words)
    cell.check(cell.supplied(guidance=run), MIDDLES, 60)
    cell.check(cell.supplied(guidance=run, guidance_variable="cp"), MIDDLES, 60, scales=(2,))
    for others in (["cp", "tcwv"], ["tcwv"], ["u10"]):
        assert "--guidance-variable" in refusal(cell.supplied, guidance=run[others])
    assert "'tp'" in refusal(cell.supplied, guidance=run, guidance_variable="rain")
    assert "several" in refusal(cell.supplied, guidance=run.assign(apcp=run["tp"]))


def test_units_that_are_absent_or_wrong(cell, refusal):
    run = cell.on_degrees(HOURS, "step").drop_attrs()
    assert "--guidance-units" in refusal(cell.supplied, guidance=run)
    assert "--guidance-units" in refusal(cell.supplied, guidance=run, guidance_units="K")
    for units in ("mm", "mm/1h"):
        cell.check(cell.supplied(guidance=run, guidance_units=units), MIDDLES, 60)
    found = cell.supplied(guidance=run, guidance_units="m")
    assert not found.predictors and "not weather" in found.warnings[0]
