"""The known cell, through each layout that a CF file of forecasts can have."""

from dataclasses import replace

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
        assert "`guidance_variable`" in refusal(cell.supplied, guidance=run[others])
    assert "'tp'" in refusal(cell.supplied, guidance=run, guidance_variable="rain")
    assert "several" in refusal(cell.supplied, guidance=run.assign(apcp=run["tp"]))


def test_units_that_are_absent_or_wrong(cell, refusal):
    run = cell.on_degrees(HOURS, "step").drop_attrs()
    assert "`guidance_units`" in refusal(cell.supplied, guidance=run)
    assert "`guidance_units`" in refusal(cell.supplied, guidance=run, guidance_units="K")
    for units in ("mm", "mm/1h"):
        cell.check(cell.supplied(guidance=run, guidance_units=units), MIDDLES, 60)
    found = cell.supplied(guidance=run, guidance_units="m")
    assert not found.predictors and "not weather" in found.warnings[0]


def scaled(run, share, **attrs):
    return (share * run["tp"]).assign_attrs(units="mm", **attrs)


@pytest.mark.parametrize("bucket_mm", [-1, 2])
def test_the_parts_of_wrf_are_added_once(tmp_path, cell, bucket_mm):
    run, dims = cell.on_degrees(HOURS), ("Time", "south_north", "west_east")
    parts = {
        "RAINC": (0.3, "ACCUMULATED TOTAL CUMULUS PRECIPITATION"),
        "RAINSH": (0.2, "ACCUMULATED SHALLOW CUMULUS PRECIPITATION"),
        "RAINNC": (0.5, "ACCUMULATED TOTAL GRID SCALE PRECIPITATION"),
        "SNOWNC": (0.4, "ACCUMULATED TOTAL GRID SCALE SNOW AND ICE"),
        "PREC_ACC_NC": (0.1, "ACCUMULATED GRID SCALE PRECIPITATION OVER prec_acc_dt PERIODS OF TIME"),
    }
    data = xr.Dataset(attrs={"SIMULATION_START_DATE": "2024-06-01_06:00:00", "BUCKET_MM": bucket_mm})
    for name, (share, words) in parts.items():
        data[name] = dims, share * run["tp"].values, {"units": "mm", "description": words}
    if bucket_mm > 0:
        data["I_RAINNC"] = dims, (data["RAINNC"].values // bucket_mm).astype("i4")
        data["RAINNC"].values %= bucket_mm
    data["Times"] = "Time", np.array([f"2024-06-01_{6 + hour:02}:00:00" for hour in HOURS], "S19")
    for name, mesh, way in zip(
        ("XLONG", "XLAT"), np.meshgrid(run.longitude, run.latitude), ("east", "north"), strict=True
    ):
        data.coords[name] = dims, np.stack([mesh] * len(HOURS)), {"units": f"degree_{way}"}
    data.to_netcdf(tmp_path / "wrfout")
    found = cell.supplied(guidance=tmp_path / "wrfout")
    cell.check(found, MIDDLES, 60)
    assert sorted(found.attrs["guidance"].split()) == ["+", "+", "RAINC", "RAINNC", "RAINSH", "in", "wrfout"]


@pytest.mark.parametrize("apart", [False, True], ids=["one file", "a file each"])
@pytest.mark.parametrize(
    "shares",
    [
        {"cp": 0.4, "lsp": 0.6, "snowfall": 0.3},
        {"cp": 0.4, "lsp": 0.4, "tp": 1},
        {"RAIN_GSP": 0.4, "RAIN_CON": 0.2, "SNOW_GSP": 0.2, "SNOW_CON": 0.1, "GRAU_GSP": 0.1},
        {"rainfall_amount": 0.7, "snowfall_amount": 0.3, "convective_precipitation": 0.5, "snow_depth": 2},
        {"stratiform_precipitation_amount": 0.5, "convective_precipitation_amount": 0.5},
    ],
    ids=" ".join,
)
def test_parts_are_added_unless_another_variable_holds_them(tmp_path, cell, shares, apart):
    run = cell.on_degrees(HOURS)
    data = xr.Dataset({name: scaled(run, share) for name, share in shares.items()})
    for names in [[name] for name in shares] if apart else [list(shares)]:
        data[names].to_netcdf(tmp_path / f"{names[0]}.nc")
    cell.check(cell.supplied(guidance=tmp_path), MIDDLES, 60)


def test_large_scale_rain_alone_is_warned_of(cell):
    (said,) = cell.supplied(guidance=cell.on_degrees(HOURS).rename(tp="RAINNC")).warnings
    assert "no convective part" in said


@pytest.mark.parametrize("kind", ["total", "total with bounds", "step"])
def test_rain_from_before_the_run_is_not_in_its_first_hour(cell, kind):
    run = cell.on_degrees(HOURS, kind.split()[0])
    run["tp"].values[: 1 if kind == "step" else None] += 30 if "total" in kind else 1e-3 + run["tp"].values[1]
    if "bounds" in kind:
        run["time_bnds"] = ("time", "nv"), cell.time(np.transpose([0 * HOURS, HOURS]))
    found = cell.supplied(cell.scans_at(0.5), guidance=run)
    cell.check(found, np.arange(0, 481, 60), 60, issue_hours=0.5)


@pytest.mark.parametrize("bucket", [1, 3, 6, 100])
def test_values_tell_the_period_of_a_mean_rate(cell, bucket):
    run = cell.on_degrees(HOURS[1:], "step")
    hourly = run["tp"].values.copy()
    run["tp"].values[:] = [hourly[hour // bucket * bucket : hour + 1].mean(0) / 3600 for hour in range(9)]
    run["tp"].attrs = {"units": "kg m-2 s-1", "GRIB_stepType": "avg"}
    found = cell.supplied(guidance=run)
    assert "no time bounds" in found.warnings[0]
    cell.check(replace(found, warnings=found.warnings[1:]), MIDDLES, 60)


@pytest.mark.parametrize("apart", [False, True], ids=["centres within", "a grid file"])
def test_cells_with_no_rows_and_columns(tmp_path, cell, refusal, apart):
    cells = cell.on_degrees(HOURS, step=0.025).stack(ncells=("longitude", "latitude"))
    cells = cells.isel(ncells=np.random.default_rng(0).permutation(cells.sizes["ncells"]))
    centres = {
        name: ("cell" if apart else "ncells", np.radians(cells[axis].values), {"units": "radian"})
        for name, axis in (("clon", "longitude"), ("clat", "latitude"))
    }
    days = ("time", 20240601 + (6 + HOURS) / 24, {"units": "day as %Y%m%d.%f"})
    run = xr.Dataset(
        {"tot_prec": (("time", "ncells"), cells["tp"].values, {"units": "kg m-2"})}, {"time": days}
    )
    (run if apart else run.assign_coords(centres)).to_netcdf(path := tmp_path / "run.nc")
    if apart:
        assert "clat and clon" in refusal(cell.supplied, guidance=path)
        xr.Dataset(centres).to_netcdf(tmp_path / "icon_grid_0047.nc")
    cell.check(cell.supplied(guidance=path), MIDDLES, 60)
