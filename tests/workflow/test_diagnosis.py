import dataclasses

import numpy as np
import pytest
import xarray as xr

import bayes_stcar
from bayes_stcar import verify
from bayes_stcar.datasets import simulated_storm
from bayes_stcar.errors import InputError
from bayes_stcar.fitting.fit import Fit, record_of
from bayes_stcar.sampling.convergence import Convergence
from bayes_stcar.workflow import diagnosis

WHITE = np.random.default_rng(0).standard_normal((4, 60, 60))


@pytest.fixture(scope="module")
def fit():
    return bayes_stcar.fit(simulated_storm(size=96, scans=7), model="paper", method="mle", seed=1)


@pytest.fixture
def judge(monkeypatch, fit):
    """Diagnose a fit as if it had these residuals."""

    def judged(values, fit=fit):
        monkeypatch.setattr(
            diagnosis, "residuals", lambda _: xr.DataArray(values, dims=("time", "row", "column"))
        )
        monkeypatch.setattr(diagnosis, "_predictive_checks", lambda _: {})
        return verify.diagnose(fit)

    return judged


def failures(result, part="model"):
    passed = result.checks.loc[part, "passed"].dropna()
    return list(passed.index[~passed])


def test_white_noise_passes_with_gaps_and_on_a_small_grid(judge):
    for values in (WHITE, np.where(WHITE[::-1, ::-1] > 0, WHITE, np.nan), WHITE[:3, :7, :7]):
        result = judge(values)
        assert (result.fits_well, result.converged, result.advice) == (True, None, ())
        assert "passes all 6" in str(result)


@pytest.mark.parametrize(
    ("values", "check", "value", "advice"),
    [
        (1.4 * WHITE, "residual sd", 1.4, "wrong size"),
        ((WHITE + np.roll(WHITE, 1, 1)) / 2**0.5, "spatial correlation, adjacent", 0.5, "overlap"),
        ((WHITE - np.roll(WHITE, 3, 2)) / 2**0.5, "spatial correlation, further", -0.5, "overlap"),
        ((WHITE + np.roll(WHITE, 1, 0)) / 2**0.5, "temporal correlation", 0.5, "order"),
        (np.random.default_rng(0).beta(2, 5, WHITE.shape) / 0.16 - 1.786, "skewness", 0.596, "Gaussian"),
        (np.random.default_rng(0).laplace(0, 0.5**0.5, WHITE.shape), "share beyond 3 sd", 0.0144, "Gaussian"),
    ],
)
def test_each_fault_fails_its_own_check_alone(judge, values, check, value, advice):
    result = judge(values)
    assert failures(result) == [check]
    assert result.checks.loc[("model", check), "value"] == pytest.approx(value, rel=0.1)
    assert not result.fits_well
    assert check in result.verdict
    assert advice in result.advice[0] and advice in result._repr_html_()


@pytest.mark.filterwarnings("error")
def test_too_few_residuals_are_not_called_a_pass(judge):
    result = judge(np.full((1, 3, 3), np.nan))
    assert not result.fits_well
    assert "too few residuals" in result.verdict
    assert judge(WHITE[:1]).checks["passed"].isna().sum() == 1


@pytest.mark.parametrize(
    ("convergence", "wander", "failed"),
    [
        (Convergence(0, 1.002, 900), False, []),
        (Convergence(3, 1.002, 900), False, ["divergences"]),
        (Convergence(0, 1.2, 40), False, ["R-hat", "bulk ESS"]),
        (Convergence(0, 1.002, 900), True, ["BFMI"]),
    ],
)
def test_the_sampler_is_judged(judge, fit, convergence, wander, failed):
    import arviz

    energy = WHITE.reshape(4, -1).cumsum(axis=1) if wander else WHITE.reshape(4, -1)
    stats = xr.Dataset({"energy": (("chain", "draw"), energy)})
    result = judge(
        WHITE, Fit(dataclasses.replace(record_of(fit), convergence=convergence, sample_stats=stats))
    )
    assert (failures(result, "sampler"), result.converged, len(result.advice)) == (
        failed,
        not failed,
        bool(failed),
    )
    theirs = arviz.bfmi(stats["energy"]).min()
    assert result.checks.loc[("sampler", "BFMI"), "value"] == pytest.approx(float(theirs), rel=1e-3)


def test_the_overlap_of_the_papers_arrays_is_found_and_the_advice_mends_it(fit):
    overlapping = bayes_stcar.Paper(kernels=1, overlap="ignored")
    fits = bayes_stcar.fit(fit.scans, model=overlapping, method="mle"), fit
    before, after = (verify.diagnose(f).checks.loc[("model", "spatial correlation, adjacent")] for f in fits)
    assert not before["passed"]
    assert abs(after["value"]) < before["value"] / 2


@pytest.mark.filterwarnings("ignore::bayes_stcar.errors.NowcastWarning")
def test_offsets_of_whole_fields_do_not_hide_too_little_spread_within_them(fit):
    row, growth = ("model", "spread within a field"), fit.tree["observed_data"]["growth"]
    assert verify.diagnose(fit).checks.loc[row, "passed"]
    # With rho at its bound, each replicate is offset as a whole, by more than the data vary.
    draw = fit._posterior
    wrong = draw.assign(rho=0 * draw["rho"] + 0.9999, sigma=draw["sigma"] / 3, gamma=0 * draw["gamma"])
    wrong = Fit(dataclasses.replace(record_of(fit), posterior=wrong))
    replicates, result = wrong.tree["posterior_predictive"], verify.diagnose(wrong)
    assert replicates["growth"].std() > growth.std()
    assert replicates["growth_anomaly"].std() < 0.7 * fit.tree["observed_data"]["growth_anomaly"].std()
    assert not result.checks.loc[row, "passed"]
    within = growth.std("array") / replicates["growth"].std("array")
    assert result.checks.loc[row, "value"] == pytest.approx(np.exp(np.log(within).mean()).item(), rel=1e-3)


def test_advection_has_nothing_to_judge(fit):
    with pytest.raises(InputError, match="advection alone"):
        verify.diagnose(bayes_stcar.fit(fit.scans, model="cotrec"))


@pytest.mark.parametrize(
    ("name", "factor", "check"),
    [
        ("innovation_db", 3, "roughness"),
        ("amount_trend", None, "wet area"),
        ("amount_trend", None, "intense area"),
    ],
)
def test_draws_that_do_not_look_like_the_scans_fail(name, factor, check):
    right = bayes_stcar.fit(
        bayes_stcar.simulate(size=96, wet_share=0.3, seed=1)["reflectivity"], method="mle", seed=1
    )
    values = right._posterior[name] * factor if factor else 0 * right._posterior[name] + 8
    wrong = verify.diagnose(
        Fit(dataclasses.replace(record_of(right), posterior=right._posterior.assign({name: values})))
    )
    assert verify.diagnose(right).checks.loc[("model", check), "passed"]
    assert check in failures(wrong)
    assert wrong.checks.loc[("model", check), "value"] < 1
