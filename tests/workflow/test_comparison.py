from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image

import bayes_stcar
from bayes_stcar import Cotrec, Paper, Tracking, plot, verify
from bayes_stcar.cli import compare as command
from bayes_stcar.cli import main
from bayes_stcar.datasets import simulated_storm
from bayes_stcar.errors import InputError
from bayes_stcar.workflow.comparison import parameter_table
from bayes_stcar.workflow.holdout import hold_back
from bayes_stcar.workflow.selection import excess_over_best


@pytest.fixture(scope="module")
def storm():
    return simulated_storm(size=64, scans=10, seed=1)


@pytest.fixture(scope="module")
def compared(storm, tmp_path_factory):
    """The folder that the command wrote to, and the comparison behind it."""
    folder, results = tmp_path_factory.mktemp("compare"), []
    storm.to_netcdf(folder / "scans.nc")

    def recorded(*arguments, **options):
        results.append(verify.compare(*arguments, **options))
        return results[0]

    files = [folder / "scans.nc", "-o", folder / "figure.png", "--table", folder / "table.csv"]
    sizes = "--steps 3 --members 6 --seed 1 --draws 300 --tune 300 --chains 2 -q"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(command, "compare", recorded)
        assert main(["compare", *map(str, files), *sizes.split()]) == 0
    return folder, results[0]


def test_the_command_writes_its_table_and_figure(compared):
    folder, result = compared
    table = pd.read_csv(folder / "table.csv", index_col="parameter")
    np.testing.assert_allclose(
        table.loc["memory_minutes", "bayes"], result.parameters.loc["memory_minutes", "bayes"]
    )
    assert table.loc["crps", "cotrec"] == pytest.approx(result.skill.loc["cotrec", "crps"])
    assert all(
        word in text for word in ("shortcut", "fit_seconds") for text in (repr(result), result._repr_html_())
    )
    with Image.open(folder / "figure.png") as picture:
        assert np.asarray(picture.convert("L")).std() > 10


@pytest.mark.parametrize(
    ("values", "errors", "ends", "arrowheads"),
    [
        # On a logarithmic axis, the last interval would reach below zero if it were symmetric.
        ([2, 100], [0.2, 100], [[1.697, 2.358], [19.30, 518.0]], {}),
        ([2, 100], [0.2, 1e9], [[1.697, 2.358], [0.1, 2000]], {"v": [0.1], "^": [2000]}),
        ([2, 3], [0.2, np.inf], [[1.671, 2.329], [-9, 16]], {"v": [-9], "^": [16]}),
    ],
)
def test_the_figure_keeps_every_interval_within_its_axis(compared, values, errors, ends, arrowheads):
    table = compared[1].parameters.loc[["memory_minutes"]].iloc[:2]
    values = np.array(values, float)
    table = table.assign(
        mle=values, se=errors, joint=values, bayes=values, lower=values / 2, upper=values * 2
    )
    ax = plot.comparison(replace(compared[1], parameters=table)).axes[0]
    drawn = np.array(ax.collections[0].get_segments())[..., 1]
    np.testing.assert_allclose(drawn, ends, rtol=1e-3)
    assert ax.get_ylim()[0] < drawn.min() < drawn.max() < ax.get_ylim()[1]
    for marker in "v^":
        heads = [y for line in ax.lines if line.get_marker() == marker for y in line.get_ydata()]
        assert heads == pytest.approx(arrowheads.get(marker, []))


def test_the_fits_never_see_the_scans_that_score_them(compared, storm):
    result = compared[1]
    np.testing.assert_array_equal(result.scores.time, storm.time[7:])
    np.testing.assert_array_equal(result.bayes.scans, storm[:7])
    xr.testing.assert_allclose(result.mle.estimate, bayes_stcar.fit(storm[:7], method="mle").estimate)


def test_rivals_are_scored_on_the_same_pixels_and_both_methods_beat_advection(compared):
    result = compared[1]
    assert (result.scores.pixels == result.scores.pixels[0]).all()
    assert (result.skill.loc[["mle", "bayes"], "crps"] < 0.9 * result.skill.loc["cotrec", "crps"]).all()


def test_arviz_takes_the_tree_and_the_verdict_agrees_with_it(compared):
    import arviz

    fit = compared[1].bayes
    summary = arviz.summary(
        fit.tree, var_names=[name for name in fit._model.headline if name in fit._posterior], round_to="none"
    )
    checks = verify.diagnose(fit).checks["value"]
    assert checks["sampler", "R-hat"] == pytest.approx(summary["r_hat"].max(), abs=2e-3)
    assert checks["model", "residual sd"] == pytest.approx(1, abs=0.3)


def test_the_gap_is_split_into_shortcut_and_priors():
    lag = {"lag": [1, 2]}
    draws = np.random.default_rng(0).normal([0.5, -0.2], [0.1, 0.05], (2, 20_000, 2))
    posterior = xr.Dataset(
        {"r": (("chain", "draw", "lag"), draws), "drift": (("chain", "draw"), draws[..., 0])}, lag
    )
    estimate = xr.Dataset({"r": ("lag", [0.9, -0.2]), "r_se": ("lag", [0.3, 0.4])}, lag)
    table = parameter_table(estimate, xr.Dataset({"r": ("lag", [-0.1, 0.5])}, {"lag": [2, 1]}), posterior)
    np.testing.assert_allclose(table.loc["r", ["shortcut", "priors"]], [[4, 0], [-2, -2]], atol=0.05)
    np.testing.assert_allclose(
        table.loc[("r", "1"), ["se", "lower", "upper"]], [0.3, 0.3355, 0.6645], atol=0.004
    )
    assert table.loc["drift", ["mle", "se", "shortcut"]].isna().all(axis=None)


@pytest.mark.filterwarnings("ignore::bayes_stcar.errors.NowcastWarning")
def test_steps_are_held_back_by_time_not_by_count(storm):
    assert hold_back(storm.drop_isel(time=8), 3).time[-1] == storm.time[6]
    with pytest.raises(InputError, match="leaves 2 of the 10"):
        hold_back(storm, 8)


@pytest.mark.filterwarnings("ignore::bayes_stcar.errors.NowcastWarning")
def test_a_dry_window_has_nothing_to_compare(storm):
    with pytest.raises(InputError, match="nothing to compare"):
        verify.compare(xr.zeros_like(storm), steps=2)


def test_a_tracker_too_slow_for_the_storm_is_ranked_last():
    storm = simulated_storm(size=96, scans=8, velocity_kmh=(120, 0))
    slow = Cotrec(tracking=Tracking(max_speed_kmh=5.0))
    table = verify.rank_settings(storm, [slow, Cotrec()], steps=2, issue_times=2, members=1)
    assert list(table.index) == ["tracking.max_speed_kmh=150.0", "tracking.max_speed_kmh=5.0"]
    assert list(table["wins"]) == [2, 0]
    np.testing.assert_allclose(table["excess"], table["crps"] - table["crps"].iloc[0])
    assert table["excess"].iloc[1] > 2 * table["excess_se"].iloc[1] > 0


def test_a_ranking_is_the_mean_of_forecasts_from_earlier_scans(storm):
    candidates = {"q1": Paper(order=1, scans=4), "q2": Paper(scans=4)}
    options = {"issue_times": 2, "spacing_steps": 3, "repeats": 2, "seed": 4}
    table = verify.rank_settings(storm, candidates, by="array_mse", steps=2, members=3, **options)
    seeds = np.random.default_rng(4).integers(2**32, size=(2, 2))
    fits = (bayes_stcar.fit(storm[:end], model=candidates["q1"], method="mle") for end in (5, 8))
    errors = [
        verify.score_nowcast(fit.forecast(2, 3, seed), storm).array_mse[:, 0].mean()
        for fit, own in zip(fits, seeds, strict=True)
        for seed in own
    ]
    assert table.loc["q1", "array_mse"] == pytest.approx(np.mean(errors))
    assert table["excess_se"].iloc[1] > table["simulation_se"].iloc[1] > 0
    with pytest.raises(InputError, match="two different"):
        verify.rank_settings(storm, [Paper(), "paper"])


def test_simulation_noise_is_not_evidence_against_a_candidate():
    random = np.random.default_rng(0)
    tables = [excess_over_best(random.standard_normal((3, 3, 2))) for _ in range(2000)]
    excess, error, noise = (
        np.array([table[name].max() for table in tables]) for name in ("excess", "excess_se", "simulation_se")
    )
    assert np.mean(noise**2) == pytest.approx(2 / 9, rel=0.05)
    assert np.mean(excess > 2 * error) < 0.05
    assert np.mean(excess > 4 * error) < 0.003
    worse = excess_over_best(random.standard_normal((3, 3, 2)) + np.array([0, 5]))
    assert worse["excess"][1] > 4 * worse["excess_se"][1]
