import shutil
import subprocess
import sys

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import bayes_stcar
from bayes_stcar import Multiscale, NowcastWarning, Sampler, workflow
from bayes_stcar.cli import main
from bayes_stcar.datasets import simulated_storm
from bayes_stcar.fitting.fit import record_of
from bayes_stcar.fitting.recipe import Recipe
from bayes_stcar.models.multiscale.data.link import Link
from bayes_stcar.operations.feed import Feed

pytestmark = pytest.mark.filterwarnings("ignore::bayes_stcar.errors.NowcastWarning")
SHORT = {"model": Multiscale(scans=4), "seed": 1}


@pytest.fixture(scope="module")
def archive():
    """Four cycles of four scans. The second is dry."""
    scans = simulated_storm(size=64, scans=16)
    scans[4:8] = 0
    return scans


@pytest.fixture(scope="module")
def path(archive, tmp_path_factory):
    path = tmp_path_factory.mktemp("learned") / "priors.nc"
    with pytest.warns(NowcastWarning, match="only 3 cycles have rain"):
        bayes_stcar.learn(archive, path, **SHORT)
    return path


def edited(path, target, **rows):
    """A copy of the file, with other numbers for some priors."""
    dataset = xr.load_dataset(path)
    for name, (mean, sd) in rows.items():
        dataset["mean"].loc[name], dataset["sd"].loc[name] = mean, sd
    dataset.to_netcdf(target)
    return target


def test_the_command_learns_what_the_function_does(archive, path, tmp_path, capsys):
    archive.to_netcdf(scans := tmp_path / "scans.nc")
    output = tmp_path / "priors.nc"
    assert main(["learn", str(scans), "-o", str(output), "--set", "scans=4", "--seed", "1"]) == 0
    shown = capsys.readouterr()
    assert "from 3 cycles, 2024-06-01T12:00 to 2024-06-01T13:15" in shown.out
    assert "Measuring cycles" in shown.err
    xr.testing.assert_allclose(xr.load_dataset(output), xr.load_dataset(path))
    assert main(["plot", str(output)]) == 0
    assert (tmp_path / "priors.png").read_bytes().startswith(b"\x89PNG")
    assert main(["plot", str(output), "--kind", "fan"]) == 1
    assert main(["learn", str(scans), "-o", str(scans)]) == 1
    assert len(bayes_stcar.open_radar(tmp_path)) == 16


def test_cycles_are_chosen_by_period_and_count(archive, refusal):
    ends = bayes_stcar.learn(archive, cycles=2, **SHORT).dataset.attrs
    assert (ends["cycles"], ends["first_scan"][-5:], ends["last_scan"][-5:]) == (2, "12:00", "13:15")
    assert "found 1 among 2" in refusal(bayes_stcar.learn, archive, end="2024-06-01T12:35", **SHORT)
    assert "found 0 among 0" in refusal(bayes_stcar.learn, archive, start="2030-01-01", **SHORT)
    assert "only for the multiscale" in refusal(bayes_stcar.learn, archive, model="paper")


def test_fixed_priors_keep_their_defaults(archive, path, refusal):
    usual = bayes_stcar.load_priors(path).summary()["shift"]
    own = bayes_stcar.learn(archive, fixed=["unevenness"], **SHORT).summary()["shift"]
    assert usual["motion_error_kmh"] == usual["memory_exponent"] == own["unevenness"] == 0
    assert own["motion_error_kmh"] != 0 != usual["unevenness"]
    assert "no prior is named 'rho'" in refusal(bayes_stcar.learn, archive, fixed="rho")


def test_each_scan_of_a_long_archive_is_read_at_its_own_time(storm):
    scans = storm[[0] * 700, :8, :8].copy(
        data=np.broadcast_to(np.arange(700)[:, None, None] / 10, (700, 8, 8))
    )
    scans["time"] = storm["time"].values[0] + np.arange(700) * np.timedelta64(5, "m")
    stack = Feed(scans, None, Recipe().upwind(1)).stack([0, 300, 699], 699)
    np.testing.assert_allclose(stack[:, 0, 0], [0, 30, 69.9], rtol=1e-6)
    np.testing.assert_array_equal(stack["time"], scans["time"][[0, 300, 699]])


def test_a_fit_uses_the_file_scaled_to_its_field_and_keeps_it(storm, path, tmp_path):
    own = edited(path, tmp_path / "own.nc", innovation_32km_db=(-2.0, 0.001), momentum_32km=(0.6, 0.001))
    fit = bayes_stcar.fit(storm, priors=own, seed=1)
    posterior, sd = record_of(fit).posterior, Link.stored(record_of(fit).model.state).sd
    assert posterior["innovation_32km_db"].mean() == pytest.approx(np.exp(-2) * sd, rel=0.002)
    assert posterior["momentum_32km"].mean() == pytest.approx(0.6, abs=0.002)
    fit.save(tmp_path / "fit.nc")
    graph = bayes_stcar.load_fit(tmp_path / "fit.nc").pymc_model()
    drawn = pm.draw(graph["innovation_32km_db"], random_seed=1, mode="FAST_COMPILE")
    assert drawn == pytest.approx(np.exp(-2) * sd, rel=0.005)
    assert bayes_stcar.simulate(priors=own, size=32, scans=1)["momentum_32km"] == pytest.approx(
        0.6, abs=0.006
    )


def test_a_nowcast_with_learned_priors_imports_no_pymc(storm, path, tmp_path):
    storm.to_netcdf(tmp_path / "scans.nc")
    words = ["nowcast", "scans.nc", "-o", "out.nc", "--steps", "1", "--members", "2", "--priors", str(path)]
    program = f"import sys; from bayes_stcar.cli import main; print(main({words}), 'pymc' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True) == "0 False\n"
    assert "momentum_32km" in xr.load_dataset(tmp_path / "out.nc").attrs["custom_priors"]


def test_an_earlier_posterior_becomes_the_prior(storm, quick_fit, tmp_path, refusal):
    earlier = bayes_stcar.fit(storm[:8], seed=1)
    earlier.save(tmp_path / "fit.nc")
    record, table = record_of(earlier), bayes_stcar.load_priors(tmp_path / "fit.nc").summary()
    logs = np.log(record.posterior["innovation_32km_db"].values / Link.stored(record.model.state).sd)
    np.testing.assert_allclose(
        table.loc["innovation_32km_db", ["mean", "sd"]].tolist(), [logs.mean(), logs.std()]
    )
    later, plain = (bayes_stcar.fit(storm[8:], priors=priors, seed=1) for priors in (earlier, None))
    spreads = [record_of(fit).posterior["innovation_32km_db"].std() for fit in (later, plain)]
    assert spreads[0] < 0.9 * spreads[1]
    assert not later.warnings
    assert "same times" in bayes_stcar.fit(storm, priors=earlier).warnings[0]
    assert "method='bayes'" in refusal(bayes_stcar.fit, storm, priors=quick_fit)


def test_priors_of_another_resolution_give_a_warning(storm, path):
    assert (
        "1 km every 5 min, and these are of 1 km every 10"
        in bayes_stcar.fit(storm[::2], priors=path).warnings[0]
    )


def test_priors_that_cannot_be_used_are_refused(storm, path, tmp_path, refusal):
    assert "paper model has other parameters" in refusal(bayes_stcar.fit, storm, model="paper", priors=path)
    assert "method='bayes'" in refusal(bayes_stcar.fit, storm, method="mle", priors=path)
    assert "not list" in refusal(bayes_stcar.fit, storm, priors=[1])
    storm.to_netcdf(tmp_path / "scans.nc")
    dataset = xr.load_dataset(path)
    dataset.assign_attrs(format_version=2).to_netcdf(tmp_path / "newer.nc")
    dataset.drop_vars("sd").to_netcdf(tmp_path / "part.nc")
    edited(path, tmp_path / "wide.nc", momentum_32km=(0.5, 0.6))
    reasons = {
        "scans": "but radar scans",
        "newer": "format 2 is newer",
        "part": "damaged",
        "none": "no such file",
    }
    for name, reason in (reasons | {"wide": "no Beta prior of momentum_32km"}).items():
        assert reason in refusal(bayes_stcar.load_priors, tmp_path / f"{name}.nc")


def test_a_hindcast_resumes_only_with_the_same_numbers(storm, path, tmp_path, refusal):
    def hindcast(priors):
        options = {"steps": 1, "members": 2, "every": 9, "sampler": Sampler(chains=1, draws=50)}
        return bayes_stcar.hindcast(storm, tmp_path / "scores.csv", priors=priors, **options)

    with pytest.warns(NowcastWarning, match="flatters"):
        first = hindcast(path)
    assert first.equals(hindcast(shutil.copy(path, tmp_path / "moved.nc")))
    for other in (None, edited(path, tmp_path / "other.nc", unevenness=(-1, 0.3))):
        assert "other priors" in refusal(hindcast, other)


def test_wrong_priors_are_ranked_last(storm, path, tmp_path):
    rows = {"innovation_32km_db": (2.0, 0.01), "motion_error_kmh": (4.5, 0.01)}
    candidates = {"wrong": {"priors": edited(path, tmp_path / "wrong.nc", **rows)}, "default": {}}
    options = {
        "steps": 2,
        "issue_times": 2,
        "members": 8,
        "repeats": 2,
        "sampler": Sampler(chains=1, draws=100),
    }
    table = workflow.rank_settings(storm, candidates, seed=1, **options)
    assert list(table.index) == ["default", "wrong"]
    assert table.loc["wrong", "excess"] > 0.2 * table.loc["default", "crps"]


def test_the_plot_draws_each_prior_and_its_default(path):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    table, figure = bayes_stcar.load_priors(path).summary(), bayes_stcar.plot.priors(path)
    for ax, (name, row) in zip(figure.axes, table.iterrows(), strict=False):
        assert ax.get_title().startswith(name)
        for line, mean in zip(ax.lines, row[["default_mean", "mean"]], strict=False):
            values = np.log(line.get_xdata()) if row["family"] == "LogNormal" else line.get_xdata()
            assert np.average(values, weights=line.get_ydata()) == pytest.approx(mean, abs=0.02)
    pyplot.close(figure)
