import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import bayes_stcar
from bayes_stcar import NowcastWarning, products
from bayes_stcar.verify import Scoring, score_forecasts, score_nowcast, score_table

pytestmark = pytest.mark.filterwarnings("error::bayes_stcar.NowcastWarning")


def test_pooled_scores_are_those_of_all_the_pixels_together(folder, nowcasts, scans):
    pooled = score_forecasts(folder, scans)
    assert list(pooled.forecasts) == [3, 3, 2]
    assert pooled.issue_times == 3

    # The second lead of all three, side by side with missing columns between them.
    def joined(fields, fill):
        wide = xr.concat(
            [field.reset_coords(drop=True).pad(x=(0, 2), constant_values=fill) for field in fields], "x"
        )
        return wide.assign_coords(x=("x", 1000.0 * np.arange(150), {"units": "m"}), time=scans.time[0].values)

    members = joined(
        [nowcast.reflectivity[:, 1].where(~nowcast.from_outside[1]) for nowcast in nowcasts], np.nan
    )
    whole = score_nowcast(members, joined([scans[7], scans[8], scans[11]], np.nan)).isel(time=0)
    for name in set(whole) - {"fss", "array_mse", "cumulative_mse"}:
        np.testing.assert_allclose(pooled[name][1], whole[name], rtol=1e-5, err_msg=name)


def test_a_dry_forecast_does_not_dilute_a_ratio(nowcasts, scans):
    day = np.timedelta64(1, "D")
    dry = nowcasts[0].assign(reflectivity=0 * nowcasts[0].reflectivity)
    dry = dry.assign_coords(time=dry.time.values + day, forecast_reference_time=scans.time.values[5] + day)
    calm = xr.zeros_like(scans).assign_coords(time=scans.time.values + day)
    alone, pooled = score_nowcast(nowcasts[0], scans), score_forecasts([nowcasts[0], dry], [scans, calm])
    for name in ("csi", "fss", "pod", "far"):
        np.testing.assert_allclose(pooled[name], alone[name])
    for name in ("crps", "brier"):
        np.testing.assert_allclose(pooled[name], alone[name] / 2)


def test_other_files_are_passed_over_and_damaged_ones_are_warned_of(folder, issued, scans):
    expected = score_forecasts(folder, scans)
    (folder / "places.csv").write_text("place,time\nMill,1\n")
    (folder / "latest.html").write_text("<!doctype html>")
    (folder / "watch.lock").touch()
    (folder / ".nowcast_3.part").mkdir()
    xr.testing.assert_identical(score_forecasts(folder, scans), expected)

    (folder / "cut.nc").write_bytes((folder / "nowcast_0.nc").read_bytes()[:5000])
    (folder / "empty.nc").touch()
    shutil.copy(folder / "nowcast_2.nc", folder / "z_latest.nc")
    issued[0].save(folder / "fit.nc")
    bayes_stcar.fit(scans, model="cotrec").write_forecast(folder / "nowcast_4.nc", 3, 5)
    with pytest.warns(NowcastWarning) as caught:
        xr.testing.assert_identical(score_forecasts(folder, scans), expected)
    said = [str(warning.message) for warning in caught]
    causes = ["cut.nc: it is trunc", "empty.nc: it is damaged", "it is a fit", "z_latest.nc", "want of scans"]
    assert [sum(cause in line for line in said) for cause in causes] == [1] * len(said) == [1] * 5


def test_a_forecast_whose_pixels_are_damaged_adds_nothing(folder, scans):
    h5py = pytest.importorskip("h5py")
    expected = score_forecasts([folder / "nowcast_0.nc", folder / "nowcast_2.nc"], scans)
    with h5py.File(folder / "nowcast_1.nc", "r+") as file:
        file["reflectivity"].id.write_direct_chunk((4, 2, 0, 0), b"not zlib")
    with pytest.warns(NowcastWarning, match="nowcast_1.nc: it is truncated or damaged"):
        xr.testing.assert_identical(score_forecasts(folder, scans), expected)


def test_a_damaged_scan_is_a_gap(folder, scans, tmp_path):
    (radar := tmp_path / "radar").mkdir()
    for number, scan in enumerate(scans):
        scan.to_netcdf(radar / f"{number}.nc")
    (radar / "7.nc").write_bytes((radar / "7.nc").read_bytes()[:3000])
    with pytest.warns(NowcastWarning, match="7.nc"):
        assert list(score_forecasts(folder, radar).forecasts) == [2, 2, 2]


def test_products_give_the_scores_that_they_allow(nowcasts, scans, tmp_path, refusal):
    for number, nowcast in enumerate(nowcasts):
        chosen = products.Products(quantity="rain_rate", thresholds=(1, 3), quantiles=(0.9,), mean=True)
        products.write_products(nowcast, tmp_path / f"{number}.{'zarr' if number else 'nc'}", chosen)
    stored = score_forecasts(tmp_path, scans)
    whole = score_forecasts(nowcasts, scans, Scoring(quantity="rain_rate", thresholds=(1, 3)))
    assert set(whole) - set(stored) == {"crps", "spread", "rank_histogram"}
    xr.testing.assert_allclose(stored.drop_dims("quantile"), whole[list(set(stored) & set(whole))], atol=1e-6)
    beside = score_forecasts(tmp_path, scans, against=nowcasts)
    np.testing.assert_allclose(*beside.quantile_score, rtol=1e-4)
    assert beside.crps.isnull().all("lead_minutes").values.tolist() == [True, False]
    assert "above 1 and 3 mm/h" in refusal(score_forecasts, tmp_path, scans, Scoring(thresholds=(2,)))
    assert "of rain rate, not of accumulation" in refusal(
        score_forecasts, tmp_path, scans, Scoring(quantity="accumulation")
    )


def test_the_quantile_score_agrees_with_the_scores_package(nowcasts, scans):
    scores = pytest.importorskip("scores")
    made = products.make_products(nowcasts[0], products.Products(quantiles=(0.8,)))
    ours = score_table(score_nowcast(made, scans, Scoring(include_outside=True)))
    quantile = made.reflectivity_quantile[0].clip(15)
    expected = scores.continuous.quantile_score(quantile, scans[6:9].clip(15), 0.8, preserve_dims=["time"])
    assert list(ours) == ["pixels", "quantile_score_0.8"]
    np.testing.assert_allclose(ours["quantile_score_0.8"], expected, rtol=1e-5)


def test_ensembles_of_different_sizes_pool_but_for_their_ranks(nowcasts, scans):
    mixed = [nowcasts[0], nowcasts[1].isel(member=slice(3)), nowcasts[2]]
    with pytest.warns(NowcastWarning, match="from 3 to 5 members"):
        pooled = score_forecasts(mixed, scans).isel(lead_minutes=0)
    each = [score_nowcast(nowcast, scans).isel(time=0) for nowcast in mixed]
    np.testing.assert_allclose(pooled.brier * pooled.pixels, sum(one.brier * one.pixels for one in each))
    np.testing.assert_allclose(pooled.rank_histogram, each[0].rank_histogram + each[2].rank_histogram)


def test_memory_does_not_grow_with_the_folder(tmp_path):
    storm = bayes_stcar.datasets.simulated_storm(size=160, scans=4)
    nowcast = bayes_stcar.fit(storm[:3], model="cotrec").forecast(1, 2)

    def peak(count):
        for day in np.arange(count).astype("timedelta64[D]"):
            times = {name: nowcast[name].variable + day for name in ("time", "forecast_reference_time")}
            nowcast.assign_coords(times).to_netcdf(tmp_path / f"nowcast_{day.astype(int)}.nc")
            storm[3].assign_coords(time=times["time"][0]).to_netcdf(tmp_path / f"scan_{day.astype(int)}.nc")
        tracemalloc.start()
        assert score_forecasts(tmp_path / "nowcast_*", tmp_path / "scan_*").issue_times == count
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(1)
    few = peak(2)
    assert peak(10) - few < 8 * storm[0].nbytes / 2


@pytest.mark.parametrize("name", ["nowcast.nc", "nowcast.zarr", "products.nc"])
def test_the_files_of_the_first_release_are_scored(name):
    released = Path(__file__).resolve().parents[3] / "shared" / "released" / "0.1"
    if not released.is_dir():
        pytest.skip("the files in ../shared/released are absent")
    members = bayes_stcar.open_nowcast(released / name.replace("products", "nowcast")).reflectivity.load()
    seen = members[0].reset_coords(drop=True)
    expected = (((members > 20).mean("member") - (seen > 20)) ** 2).where(members.notnull().all("member"))
    scores = score_forecasts(released / name, seen, Scoring(include_outside=True))
    np.testing.assert_allclose(scores.brier.sel(threshold=20), expected.mean(("y", "x")), rtol=1e-6)
    if name != "products.nc":
        rain = score_forecasts(released / name, seen, Scoring(quantity="accumulation"))
        assert (rain.crps > 0).all()


@pytest.mark.parametrize("option", ["last", "at", "pixel_size"])
def test_an_option_that_reading_does_not_take_is_named(storm, quick_fit, refusal, option):
    nowcast = quick_fit.forecast(steps=1, members=1)
    assert f"not {option!r}" in refusal(score_forecasts, nowcast, storm, reading={option: 1})


def test_a_forecast_in_degrees_east_is_scored_against_scans_in_degrees_west(storm):
    def placed(data, west):
        x, y = west + 0.01 * np.arange(64), 40 - 0.01 * np.arange(64)
        return data.assign_coords(
            x=("x", x, {"units": "degrees_east"}), y=("y", y, {"units": "degrees_north"})
        )

    issued = storm["time"].values[-2]
    members = (storm[-1:] + 2).expand_dims("member").assign_coords(forecast_reference_time=issued)
    east, west = (score_nowcast(placed(members, lon), placed(storm, -100)) for lon in (260, -100))
    assert east["crps"].item() == west["crps"].item() > 0
