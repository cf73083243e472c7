"""A fit's PyMC model in a PyMC user's hands."""

import arviz
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy.stats import norm

import bayes_stcar
from bayes_stcar import InputError, NowcastWarning, Paper, Sampler, verify

UNCOMPILED = {"compile_kwargs": {"mode": "FAST_COMPILE"}}


@pytest.fixture(scope="module", params=["paper", "multiscale"])
def fit(request, storm):
    return bayes_stcar.fit(storm, model=request.param, seed=1)


def draws_of(fit, **changes):
    posterior = fit.tree["posterior"].to_dataset().assign(changes)
    return xr.DataTree.from_dict(
        {"posterior": posterior, "sample_stats": fit.tree["sample_stats"].to_dataset()}
    )


def test_pymcs_predictive_and_likelihood_calls_give_labelled_data(fit):
    model, few = fit.pymc_model(), draws_of(fit).isel(draw=slice(10))
    name, dims = (
        ("growth", ("time", "array"))
        if fit.model == "paper"
        else ("scans", ("time", "scale_km", "scans_part"))
    )
    # The multiscale model's priors follow the size of the scans, so here they are set away from it.
    unfitted = model if fit.model == "paper" else pm.do(model, {"innovation_32km_db": 4.0})
    prior = pm.sample_prior_predictive(40, unfitted, random_seed=0, **UNCOMPILED)
    later = pm.sample_posterior_predictive(few, model, random_seed=0, progressbar=False, **UNCOMPILED)
    likelihood = pm.compute_log_likelihood(few, model=model, progressbar=False, **UNCOMPILED)[
        "log_likelihood"
    ]
    observed = later["observed_data"][name]
    errors = [
        abs(group[name] - observed).mean()
        for group in (later["posterior_predictive"], prior["prior_predictive"])
    ]
    assert later["posterior_predictive"][name].dims == ("chain", "draw", *dims)
    assert errors[0] < 0.7 * errors[1]
    assert set(likelihood.data_vars) == set(later["posterior_predictive"].data_vars)
    ours = fit._model.log_likelihood(few["posterior"].to_dataset())[name]
    np.testing.assert_allclose(likelihood[name].values.reshape(*ours.shape, -1).sum(-1), ours, atol=0.02)


def test_forecasts_follow_the_users_draws_and_survive_a_file(fit, tmp_path):
    same = fit.with_draws(draws_of(fit))
    xr.testing.assert_equal(same.forecast(2, 4), fit.forecast(2, 4))
    error = fit.tree["posterior"]["motion_error_kmh"]
    with pytest.warns(NowcastWarning, match="mine is not in the fit's model"):
        own = fit.with_draws(draws_of(fit, motion_error_kmh=20 * error, mine=error))
    spreads = [each.forecast(2, 8)["reflectivity"].std("member").mean() for each in (fit, own)]
    assert spreads[1] > 1.3 * spreads[0]
    own.save(tmp_path / "fit.nc")
    loaded = bayes_stcar.load_fit(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.forecast(2, 4), own.forecast(2, 4))
    assert "mine" in loaded.tree["posterior"]
    assert "your own" in repr(loaded) and "your own" not in repr(fit)


def test_a_variable_that_was_fixed_is_taken_from_the_constant_data(fit):
    draws = draws_of(fit)
    del draws["posterior"]["motion_error_kmh"], draws["sample_stats"]
    with pytest.raises(InputError, match="no motion_error_kmh"):
        fit.with_draws(draws)
    draws["constant_data"] = xr.Dataset({"motion_error_kmh": 7.0})
    own = fit.with_draws(draws)
    assert (own.tree["posterior"]["motion_error_kmh"] == 7).all()
    assert "BFMI" not in verify.diagnose(own).checks.loc["sampler"].index


def test_draws_that_do_not_belong_are_refused(fit):
    name, dim = ("growth", "time") if fit.model == "paper" else ("scans", "scale_km")
    posterior, model = fit.tree["posterior"].to_dataset(), fit.pymc_model()
    other = xr.Dataset({name: xr.DataArray(model.rvs_to_values[model[name]].data + 1)})
    for groups, cause in (
        ({"prior": posterior}, "group posterior"),
        ({"posterior": posterior.isel({dim: slice(1, None)})}, f"their {dim} differs"),
        ({"posterior": posterior, "observed_data": other}, f"observed {name} differs"),
        (
            {"posterior": posterior.assign(motion_error_kmh=np.nan * posterior["motion_error_kmh"])},
            "not finite",
        ),
    ):
        with pytest.raises(InputError, match=cause):
            fit.with_draws(xr.DataTree.from_dict(groups))


def test_short_chains_are_warned_of(fit):
    with pytest.warns(NowcastWarning, match="failed its diagnostics"):
        short = fit.with_draws(draws_of(fit).isel(draw=slice(20)))
    assert short.warnings != fit.warnings
    assert short.with_draws(draws_of(fit)).warnings == fit.warnings


@pytest.mark.filterwarnings("ignore::bayes_stcar.errors.NowcastWarning")
def test_prior_sensitivity_sees_priors_on_rho_sigma_and_r(storm):
    priors = {"rho": pm.Beta.dist(2, 2), "sigma": pm.LogNormal.dist(0, 1), "r": pm.Normal.dist(-0.3, 0.05)}
    fit = bayes_stcar.fit(storm, model=Paper(), priors=priors, sampler=Sampler(draws=500, chains=2), seed=1)
    r = fit.tree["posterior"]["r"]
    assert set(priors) <= set(fit.tree["log_prior"].data_vars)
    np.testing.assert_allclose(fit.tree["log_prior"]["r"], norm(-0.3, 0.05).logpdf(r))
    assert arviz.psense(fit.tree, var_names=["r"])["r"].max() > 0.05


def test_a_rho_near_one_is_readable_in_summaries(storm):
    fit = bayes_stcar.fit(storm, model=Paper(overlap="ignored", kernels=1), seed=1)
    low, high = fit.tree["posterior"]["rho"][..., 0].quantile([0.055, 0.945]).values
    assert low > 0.98
    with pd.option_context("display.max_columns", None, "display.width", 200):
        printed = str(arviz.summary(fit.tree, var_names=["one_minus_rho"])).splitlines()[1].split()
    np.testing.assert_allclose([float(text) for text in printed[3:5]], [1 - high, 1 - low], rtol=0.06)
    printed = next(line for line in repr(fit).splitlines() if line.startswith("rho[")).split()
    np.testing.assert_allclose([float(text) for text in printed[3:5]], [low, high], atol=(high - low) / 10)
