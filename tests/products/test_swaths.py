"""Totals and finer steps follow the motion. The exact answers are integrals of a moving Gaussian cell."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy.special import erf

import bayes_stcar
from bayes_stcar.formats.units import dbz_to_rate, rate_to_dbz
from bayes_stcar.products import Products, accumulation, make_products, rain_rate, strips
from bayes_stcar.products.rain import accumulate_scans

ISSUE, MINUTE = np.datetime64("2024-06-01T12:00", "ns"), np.timedelta64(1, "m")
X, Y = np.arange(170.0), np.arange(110.0)[::-1]
GRID = {"y": ("y", Y, {"units": "km"}), "x": ("x", X, {"units": "km"})}
START, KM_A_MINUTE, WIDTH_KM, PEAK = (55.0, 35.0), (1.46, 0.82), 2.5, 60.0


def rate(minutes):
    x, y = np.add(START, np.multiply(KM_A_MINUTE, minutes))
    return PEAK * np.exp(-((X - x) ** 2 + (Y[:, None] - y) ** 2) / (2 * WIDTH_KM**2))


def swath(first, last):
    speed, (u, v) = np.hypot(*KM_A_MINUTE), KM_A_MINUTE
    x, y = X - START[0], Y[:, None] - START[1]
    along, across = (x * u + y * v) / speed, (y * u - x * v) / speed
    passed = np.subtract(*(erf((along - speed * t) / (WIDTH_KM * 2**0.5)) for t in (first, last)))
    return (
        PEAK / 60 * np.exp(-(across**2) / (2 * WIDTH_KM**2)) * WIDTH_KM * (np.pi / 2) ** 0.5 / speed * passed
    )


def scans(minutes):
    dbz = np.array([rate_to_dbz(rate(minute)) for minute in minutes], "f4")
    coords = GRID | {"time": ISSUE + MINUTE * np.array(minutes)}
    return xr.DataArray(dbz, coords, ("time", "y", "x"), "reflectivity", {"units": "dBZ"})


def error(found, exact):
    return float(np.abs(np.squeeze(found) - exact).sum(skipna=False) / exact.sum())


@pytest.fixture
def cell():
    """A perfect nowcast of a cell that moves at 100 km/h: seven times its width in each step."""
    nowcast = scans([10, 20, 30, 40]).expand_dims(member=[0]).to_dataset()
    motion = {
        name: (("y", "x"), np.full((len(Y), len(X)), speed * 1000 / 60), {"units": "m s-1"})
        for name, speed in zip("uv", KM_A_MINUTE, strict=True)
    }
    past = scans([0]).rename(time="past_time")
    return nowcast.assign(past_reflectivity=past, **motion).assign_coords(forecast_reference_time=ISSUE)


@pytest.fixture(scope="module")
def ragged(storm):
    """Members that differ, a motion that varies, and gaps in the coverage."""
    holed = storm.copy()
    holed[:, :9, :14] = holed[:, 30:32, 40] = np.nan
    nowcast = bayes_stcar.fit(holed, method="mle", seed=1).forecast(4, 3)
    nowcast["reflectivity"][1, 1, 20:25, 20:25] = np.nan
    return nowcast.assign(u=nowcast.u.copy(data=nowcast.u + 9 * np.sin(nowcast.y / 9)))


def test_a_fast_cell_leaves_the_exact_swath(cell):
    depth = accumulation(cell)
    assert max(error(depth[0, step], swath(0, 10 + 10 * step)) for step in range(4)) < 0.02
    assert float(depth[0, -1].sum()) == pytest.approx(swath(0, 40).sum(), rel=0.002)
    assert error(accumulation(cell.reflectivity)[0, -1], swath(0, 40)) > 0.8


def test_the_swath_holds_from_scans_through_a_fit_to_a_file(cell, tmp_path):
    fitted = bayes_stcar.fit(scans([-15, -10, -5, 0]), model="cotrec", motion=cell[["u", "v"]])
    fitted.write_forecast(tmp_path / "nowcast.nc", minutes=30, members=1)
    with bayes_stcar.open_nowcast(tmp_path / "nowcast.nc") as nowcast:
        assert error(accumulation(nowcast)[0, -1].fillna(0), swath(0, 30)) < 0.05


@pytest.mark.parametrize(("window", "step"), [(20, None), (15, None), (7, 4), (40, 2.5)])
def test_a_window_is_the_swath_of_its_minutes(cell, window, step):
    depth = accumulation(cell, window_minutes=window, output_minutes=step)
    leads = (depth.time.values - ISSUE) / MINUTE
    assert leads.tolist() == [lead for lead in np.arange(0, 40.1, step or 10) if lead >= window]
    assert max(error(depth[0, at], swath(lead - window, lead)) for at, lead in enumerate(leads)) < 0.03


def test_a_finer_step_has_the_cell_where_it_then_is(cell):
    rates = Products(quantity="rain_rate", output_minutes=4).ensemble(cell)
    assert ((rates.time.values - ISSUE) / MINUTE).tolist() == list(range(4, 41, 4))
    for at in range(10):
        assert error(rates[0, at], rate(4 + 4 * at)) < 0.05
        assert float(rates[0, at].sum()) == pytest.approx(rate(4 + 4 * at).sum(), rel=0.005)


def test_a_growing_shower_that_stands_still_gives_the_trapezoid(cell):
    rates = np.array([0.0, 6, 12, 3, 3])[:, None, None] * np.ones((len(Y), len(X)))
    cell["past_reflectivity"][:], cell["reflectivity"][:] = np.split(rate_to_dbz(rates), [1])
    cell["u"][:] = cell["v"][:] = 0
    np.testing.assert_allclose(accumulation(cell)[0, :, 5, 5], [0.5, 2, 3.25, 3.75], rtol=1e-5)
    np.testing.assert_allclose(
        accumulation(cell, output_minutes=5)[0, :3, 5, 5], [0.125, 0.5, 1.125], rtol=1e-5
    )


def test_uniform_rain_keeps_its_total_up_to_every_edge_and_gap(cell):
    cell["past_reflectivity"][:] = cell["reflectivity"][:] = rate_to_dbz(6.0)
    cell["past_reflectivity"][:, 40:70, 30:90] = cell["reflectivity"][:, :, 50:60, 60:] = np.nan
    expected = np.where(cell.reflectivity.isnull(), np.nan, np.arange(1, 5)[:, None, None])
    np.testing.assert_allclose(accumulation(cell), expected, rtol=1e-5)


def test_following_the_motion_loses_no_pixel_and_a_window_recovers_from_a_gap(ragged):
    missing = ragged.reflectivity.isnull().values
    np.testing.assert_array_equal(accumulation(ragged).isnull(), np.logical_or.accumulate(missing, axis=1))
    np.testing.assert_array_equal(
        accumulation(ragged, window_minutes=10).isnull(), missing[:, 1:] | missing[:, :-1]
    )


@pytest.mark.parametrize(
    "asked",
    [
        {"quantity": "accumulation"},
        {"quantity": "accumulation", "window_minutes": 7, "output_minutes": 2},
        {"quantity": "reflectivity", "output_minutes": 2},
    ],
    ids=str,
)
def test_strips_and_any_indexing_give_the_values_of_whole_fields(ragged, monkeypatch, asked):
    products = Products(**asked, members=True)
    whole = products.ensemble(ragged).values
    lazy = products.ensemble(ragged)
    for key in [
        np.s_[:, 2],
        np.s_[1, ::-1, 20:29, ::-3],
        np.s_[[2, 0], 1, 33, -1],
        np.s_[:, :, 5:5],
        np.s_[2, 0],
    ]:
        np.testing.assert_array_equal(lazy[key], whole[key])
    monkeypatch.setattr(strips, "STRIP_VALUES", 3 * 64 * 7)
    np.testing.assert_array_equal(make_products(ragged, products)[products.quantity], whole)


def test_totals_at_a_finer_step_never_fall_and_meet_those_of_the_radar(ragged):
    fine = accumulation(ragged, output_minutes=1).compute()
    assert fine.diff("time").min() > -1e-6
    np.testing.assert_array_equal(fine[:, 4::5], accumulation(ragged))


def test_a_nowcast_may_be_turned_over_masked_or_cut(ragged):
    whole = accumulation(ragged).compute()
    turned = accumulation(ragged.isel(y=slice(None, None, -1)).transpose("x", ...))
    np.testing.assert_allclose(turned[:, :, ::-1], whole, rtol=1e-4, atol=1e-6)
    np.testing.assert_array_equal(accumulation(ragged.where(ragged.member < 2))[:2], whole[:2])
    np.testing.assert_array_equal(accumulation(ragged.isel(x=slice(10, 54)))[..., 12:32], whole[..., 22:42])


def test_scans_are_summed_as_a_member_is(cell, refusal):
    observed = scans([0, 10, 20, 30, 40])
    np.testing.assert_array_equal(accumulate_scans(observed, cell), accumulation(cell))
    np.testing.assert_array_equal(accumulate_scans(observed, None), accumulation(cell.reflectivity))
    bridged = accumulate_scans(observed[[0, 1, 4]], cell, times=ISSUE + MINUTE * np.array([25]))
    assert error(bridged, swath(0, 25)) < 0.03
    assert "two or more" in refusal(accumulate_scans, observed[:1], cell)


@pytest.mark.parametrize("name", ["nowcast.nc", "nowcast.zarr"])
def test_a_nowcast_of_format_1_gives_the_totals_it_gave(name, refusal):
    path = Path(__file__).resolve().parents[3] / "shared" / "released" / "0.1" / name
    if not path.exists():
        pytest.skip("the files of release 0.1 in ../shared are absent")
    with bayes_stcar.open_nowcast(path) as nowcast:
        hours = np.float32(nowcast.step_minutes / 60)
        expected = np.cumsum(hours * dbz_to_rate(nowcast.reflectivity.values), axis=1)
        np.testing.assert_allclose(accumulation(nowcast), expected, rtol=1e-6)
        assert "needs the motion" in refusal(accumulation, nowcast, output_minutes=1)


def test_impossible_windows_and_steps_are_named(cell, refusal):
    assert "longer than the forecast" in refusal(accumulation, cell, window_minutes=45)
    assert "gives 0 times" in refusal(accumulation, cell, output_minutes=45)
    for bad in (0, -5, np.nan, "5", True):
        assert "`window_minutes` must be" in refusal(accumulation, cell, window_minutes=bad)
        assert "`output_minutes` must be" in refusal(Products, output_minutes=bad)
    assert "quantity accumulation" in refusal(Products, window_minutes=10)
    assert "in mm h-1" in refusal(accumulation, rain_rate(cell))
