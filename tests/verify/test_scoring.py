import itertools
import tracemalloc

import numpy as np
import pyproj
import pytest
import xarray as xr

from bayes_stcar.datasets import simulated_storm
from bayes_stcar.errors import InputError
from bayes_stcar.products import strips
from bayes_stcar.verify import Scoring, score_nowcast, score_table
from bayes_stcar.verify.scores import pointwise


@pytest.fixture(scope="module")
def truth():
    return simulated_storm(size=(40, 48), scans=3, seed=2).round()


@pytest.fixture
def nowcast(truth, monkeypatch):
    monkeypatch.setattr(strips, "STRIP_VALUES", 6 * 48 * 7)
    members = xr.concat([truth.roll(x=k - 1, y=2 - k) + k - 3 for k in range(6)], "member").clip(0)
    issue = truth.time.values[0] - np.timedelta64(5, "m")
    return members.assign_attrs(units="dBZ").assign_coords(forecast_reference_time=issue).to_dataset()


def test_pixel_scores_agree_with_the_scores_package(nowcast, truth):
    scores = pytest.importorskip("scores")
    ours = score_nowcast(nowcast, truth).sel(threshold=20)
    members, seen, by_time = nowcast.reflectivity.clip(15), truth.clip(15), {"preserve_dims": ["time"]}
    chance = (members > 20).mean("member")
    table = scores.categorical.BinaryContingencyManager(1.0 * (chance >= 0.5), 1.0 * (seen > 20))
    expected = {
        "crps": scores.probability.crps_for_ensemble(members, seen, "member", **by_time),
        "mse": scores.continuous.mse(members.mean("member"), seen, **by_time),
        "brier": scores.probability.brier_score(chance, 1.0 * (seen > 20), **by_time),
        "csi": table.transform(**by_time).critical_success_index(),
        "spread": np.sqrt(members.var("member", ddof=1).mean(("y", "x"))),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(ours[name], values, rtol=1e-5, err_msg=name)
    assert list(ours.lead_minutes) == [5, 10, 15]


def test_window_scores_agree_with_loops_over_windows(nowcast, truth):
    gappy = truth.where((truth.x > 12) | (truth.y > 20))
    ours = score_nowcast(nowcast, gappy)
    members, seen = nowcast.reflectivity.values, gappy.values

    def means(forecast, observed, known, side, spacing):
        corners = itertools.product(range(0, 41 - side, spacing), range(0, 49 - side, spacing))
        boxes = [np.s_[i : i + side, j : j + side] for i, j in corners]
        kept = [box for box in boxes if known[box].mean() >= 0.5]
        return np.array([[field[box][known[box]].mean() for box in kept] for field in (forecast, observed)])

    known = ~np.isnan(seen[0])
    f, o = means((members[:, 1] > 20).mean(0), seen[1] > 20, known, 5, 1)
    assert ours.fss[1, 0, 0] == pytest.approx(1 - ((f - o) ** 2).sum() / (f**2 + o**2).sum(), rel=1e-5)
    errors = [
        np.mean(np.subtract(*means(members[:, t].mean(0), seen[t], known, 19, 5)) ** 2) for t in range(3)
    ]
    np.testing.assert_allclose(ours.cumulative_mse.sel(arrays="all"), np.cumsum(errors), rtol=1e-4)


def test_heavy_arrays_are_chosen_by_the_observation(truth):
    seen = xr.zeros_like(truth[:, :19, :24])
    seen[1:, :, :19] = 40
    forecast = seen + xr.where(seen.x < 5, 19.0, 0.0)
    scores = score_nowcast(forecast.assign_attrs(units="dBZ"), seen)
    np.testing.assert_allclose(scores.cumulative_mse.T, [[12.5, 25, 37.5], [np.nan, 25, 50]])


def test_tied_ranks_are_shared_equally():
    members = np.array([[1.0, 0, 1], [2, 0, 2], [2, 0, 3]])
    counts = pointwise.rank_counts(members, np.array([2.0, 0, 4]))
    np.testing.assert_allclose(counts, [1 / 4, 1 / 3 + 1 / 4, 1 / 3 + 1 / 4, 1 / 3 + 1 / 4 + 1])


def test_a_calibrated_ensemble_is_flat_and_reliable_though_most_values_tie():
    random = np.random.default_rng(0)
    grid = simulated_storm(size=300, scans=1)
    draws = np.maximum(
        2 * (random.normal(5, 6, grid.shape) + random.normal(0, 3, (10, *grid.shape))).round(), 0
    )
    members = xr.concat([grid.copy(data=draw) for draw in draws[1:]], "member")
    scores = score_nowcast(members, grid.copy(data=draws[0])).isel(time=0, threshold=0)
    np.testing.assert_allclose(scores.rank_histogram / scores.rank_histogram.sum(), 0.1, atol=0.004)
    chance, happened = (draws[1:] > 20).mean(0), draws[0] > 20
    np.testing.assert_allclose(scores.forecast_probability, np.arange(10) / 9, atol=1e-6)
    np.testing.assert_allclose(
        scores.observed_frequency, [happened[chance == k / 9].mean() for k in range(10)]
    )
    assert scores.forecast_count.sum() == 300**2


def test_missing_outside_and_masked_pixels_are_left_out(nowcast, truth):
    expected = score_nowcast(nowcast.isel(x=slice(10, None)), truth)
    left = (nowcast.x < 10).broadcast_like(truth)
    one_missing = nowcast.where(~left | (nowcast.member > 0))
    for scores in (
        score_nowcast(one_missing, truth),
        score_nowcast(nowcast.assign(from_outside=left), truth),
        score_nowcast(nowcast, truth.where(~left)),
        score_nowcast(nowcast, truth, mask=~left),
    ):
        names = ["pixels", "crps", "brier", "csi", "rank_histogram"]
        xr.testing.assert_allclose(scores[names], expected[names])
    everything = score_nowcast(nowcast.assign(from_outside=left), truth, Scoring(include_outside=True))
    assert (everything.pixels == 40 * 48).all()


def test_scans_are_matched_through_jitter_units_and_gaps(nowcast, truth):
    expected = score_nowcast(nowcast, truth)
    metres = {name: (name, truth[name].values * 1000, {"units": "m"}) for name in "xy"}
    other = truth.assign_coords(time=truth.time + np.timedelta64(7, "s"), **metres).sortby("y")
    scores = score_nowcast(nowcast, other.isel(time=[0, 2]))
    xr.testing.assert_allclose(scores.crps, expected.crps[[0, 2]])
    assert list(score_table(scores)["cumulative_mse"].isna()) == [False, True]


@pytest.mark.filterwarnings("error")
def test_dry_weather_and_blank_scans_have_defined_scores(nowcast, truth):
    dry = score_table(score_nowcast(xr.zeros_like(nowcast), xr.zeros_like(truth)))
    assert (dry[["crps", "brier_35", "cumulative_mse"]] == 0).all(axis=None)
    assert dry[["csi_35", "fss_35_5km"]].isna().all(axis=None)
    blank = score_nowcast(nowcast, truth.where(truth.time != truth.time[1]))
    assert list(blank.crps.isnull()) == [False, True, False]


def test_other_times_grids_and_projections_are_refused(nowcast, truth):
    with pytest.raises(InputError, match="no observed scan"):
        score_nowcast(nowcast, truth.assign_coords(time=truth.time + np.timedelta64(1, "D")))
    for ours, theirs in [(nowcast, truth[:, 5:]), (nowcast.isel(x=slice(1, None, 3)), truth)]:
        with pytest.raises(InputError, match="not on the nowcast's grid"):
            score_nowcast(ours, theirs)
    zone = {code: ((), 0, pyproj.CRS.from_epsg(code).to_cf()) for code in (32634, 32635)}
    elsewhere = truth.assign_coords(crs=zone[32635]).assign_attrs(grid_mapping="crs")
    with pytest.raises(InputError, match="projections"):
        score_nowcast(nowcast.assign_coords(crs=zone[32634]), elsewhere)


def test_memory_is_linear_in_members(truth):
    members = truth.expand_dims(member=400).copy()
    score_nowcast(members[:2], truth)
    tracemalloc.start()
    score_nowcast(members, truth)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * members[:, 0].nbytes
