import dataclasses
import json

import arviz as az
import netCDF4
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import bayes_stcar
from bayes_stcar import InputError, Multiscale, NowcastWarning, Paper, Sampler, Tracking, load_fit
from bayes_stcar.fitting.fit import Fit, record_of


@pytest.fixture(scope="module")
def bayes(storm):
    return bayes_stcar.fit(storm, seed=1)


@pytest.fixture(scope="module")
def fits(bayes, storm):
    tuned = Paper(order=1, difference="centred", tracking=Tracking(max_speed_kmh=90))
    return {
        "bayes": bayes,
        "multiscale": bayes_stcar.fit(storm, method="mle", seed=1),
        "paper": bayes_stcar.fit(storm, model=tuned, method="mle", seed=1),
        "cotrec": bayes_stcar.fit(storm, model="cotrec", seed=1),
    }


def test_the_default_is_the_bayesian_multiscale_model(bayes):
    assert (bayes.model, bayes.method, bayes.settings, bayes.warnings) == (
        "multiscale",
        "bayes",
        Multiscale(),
        (),
    )
    summary, attrs = bayes.summary(), bayes.forecast(1, 1).attrs
    assert attrs["max_rhat"] == pytest.approx(summary["r_hat"].max(), rel=1e-4)
    assert attrs["min_ess"] == pytest.approx(summary["ess_bulk"].min(), rel=0.02)


def test_a_sampler_that_fails_its_diagnostics_is_reported_and_recorded(storm):
    with pytest.warns(NowcastWarning, match="failed its diagnostics.*ESS") as caught:
        fit = bayes_stcar.fit(storm, sampler=Sampler(draws=20, tune=30, chains=2), seed=1)
    assert caught[0].filename == __file__
    assert fit.forecast(1, 1).attrs["warnings"] == str(caught[0].message)
    assert str(caught[0].message) in repr(fit)


@pytest.mark.filterwarnings("ignore:the sampler failed")
def test_the_recorded_seed_repeats_an_unseeded_run(storm):
    short = Sampler(draws=50, tune=50, chains=2)
    first = bayes_stcar.fit(storm, sampler=short).forecast(2, 3)
    again = bayes_stcar.fit(storm, sampler=short, seed=first.attrs["seed"]).forecast(2, 3)
    xr.testing.assert_identical(first, again)
    assert bayes_stcar.fit(storm, model="cotrec").seed != first.attrs["seed"]


@pytest.mark.parametrize("kind", ["bayes", "multiscale", "paper"])
def test_members_depend_on_the_seed_and_not_on_the_workers(fits, kind):
    one, three = (fits[kind].forecast(2, 30, seed=5, workers=workers) for workers in (1, 3))
    xr.testing.assert_identical(one, three)
    assert len(np.unique(one["reflectivity"].fillna(-1).values, axis=0)) == 30
    assert not one.equals(fits[kind].forecast(2, 30, seed=6))


@pytest.mark.parametrize("kind", ["bayes", "multiscale", "paper", "cotrec"])
def test_a_loaded_fit_is_the_fit_that_was_saved(fits, kind, tmp_path):
    fit = fits[kind]
    fit.save(tmp_path / "fit.nc")
    with xr.open_datatree(tmp_path / "fit.nc") as tree:
        assert {"posterior", "sample_stats"} <= set(tree.children)
    loaded = load_fit(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.forecast(2, 3), fit.forecast(2, 3))
    xr.testing.assert_identical(loaded.scans, fit.scans)
    assert (loaded.settings, repr(loaded)) == (fit.settings, repr(fit))
    loaded.save(tmp_path / "fit.nc")


def test_files_that_are_no_fit_of_ours_are_named(fits, tmp_path):
    for name, change in {"newer.nc": {"format_version": 5}, "edited.nc": {"settings": "{"}}.items():
        fits["cotrec"].save(tmp_path / name)
        with netCDF4.Dataset(tmp_path / name, "a") as file:
            file.setncatts(change)
    fits["cotrec"].write_forecast(tmp_path / "nowcast.nc", 1, 1)
    (tmp_path / "text.nc").write_text("radar")
    causes = {"newer.nc": "is newer", "edited.nc": "damaged", "nowcast.nc": "not a fit", "text.nc": "be read"}
    for name, cause in causes.items():
        with pytest.raises(InputError, match=f"{name}: .*{cause}"):
            load_fit(tmp_path / name)


def test_the_tree_serves_arviz_as_it_is(bayes):
    import matplotlib.pyplot as plt

    tree = bayes.tree
    assert len(az.summary(tree, var_names=["innovation_drift"])) == 1
    sensitivity = az.psense(tree, var_names=["memory_exponent"])
    assert 0 < sensitivity["memory_exponent"] < 1
    checked = next(iter(tree["observed_data"].data_vars))
    az.plot_trace(tree, var_names=["innovation_drift"])
    az.plot_energy(tree)
    for group in ("prior_predictive", "posterior_predictive"):
        az.plot_ppc_dist(tree, group=group, var_names=[checked], num_samples=3)
    plt.close("all")
    # With one term a draw, there is nothing that pointwise LOO could be run on.
    assert dict(tree["log_likelihood"].sizes) == {"chain": 4, "draw": bayes.sampler.draws}


def test_the_prior_groups_follow_the_priors_through_a_file(bayes, tmp_path):
    from scipy import stats

    priors = {"memory_exponent": pm.Gamma.dist(mu=2, sigma=0.1)}
    Fit(dataclasses.replace(record_of(bayes), priors=priors)).save(tmp_path / "fit.nc")
    tree = load_fit(tmp_path / "fit.nc").tree
    expected = stats.gamma(400, scale=1 / 200).logpdf(tree["posterior"]["memory_exponent"])
    np.testing.assert_allclose(tree["log_prior"]["memory_exponent"], expected, rtol=1e-5)
    assert float(tree["prior"]["memory_exponent"].mean()) == pytest.approx(2, abs=0.05)
    assert set(tree["log_prior"].data_vars) == set(bayes._model.prior_names) & set(
        tree["posterior"].data_vars
    )
    assert len(tree["log_prior"].data_vars) == 17


def test_a_prior_that_cannot_be_stored_is_not_swapped_for_the_default(bayes, tmp_path):
    priors = {"memory_exponent": pm.Truncated.dist(pm.Laplace.dist(1, 1), lower=0)}
    with pytest.warns(NowcastWarning, match="memory_exponent cannot be stored"):
        Fit(dataclasses.replace(record_of(bayes), priors=priors)).save(tmp_path / "fit.nc")
    loaded = load_fit(tmp_path / "fit.nc")
    assert loaded.forecast(1, 1).attrs["custom_priors"] == "memory_exponent"
    with pytest.raises(InputError, match="could not be stored"):
        loaded.pymc_model()
    with pytest.warns(NowcastWarning, match="no prior groups"):
        assert "prior" not in loaded.tree.children


def test_a_point_estimate_has_standard_errors_and_predictive_checks(fits):
    fit = fits["paper"]
    assert fit.summary().loc["r[1]"].tolist() == [fit.estimate["r"].item(), fit.estimate["r_se"].item()]
    assert fit.tree["posterior"].sizes["draw"] == 1
    assert fit.tree["posterior_predictive"]["growth"].std("draw").min() > 0


@pytest.mark.parametrize("kind", ["bayes", "paper", "cotrec"])
def test_a_fit_prints_as_text_and_as_html(fits, kind):
    fit = Fit(dataclasses.replace(record_of(fits[kind]), warnings=("<b>.nc is blank",)))
    assert f"Fit of the {fit.model} model" in repr(fit)
    assert max(map(len, repr(fit).splitlines())) <= 100
    assert "&lt;b&gt;.nc" in fit._repr_html_()
    assert ("<table" in fit._repr_html_()) == (kind != "cotrec")


def test_a_users_motion_moves_the_forecast(storm):
    two_pixels_east = xr.Dataset({"u": 2000 / 300, "v": 0.0})
    fit = bayes_stcar.fit(storm, model="cotrec", motion=two_pixels_east)
    np.testing.assert_allclose(fit.motion["u"], 2000 / 300, rtol=1e-6)
    np.testing.assert_allclose(fit.forecast(2, 1)["reflectivity"][0, 1, :, 4:], storm[-1, :, :-4], atol=0.251)


def test_a_fallback_keeps_the_tracking_settings(storm):
    with pytest.warns(NowcastWarning, match="advection alone"):
        fit = bayes_stcar.fit(storm.clip(max=0), model=Paper(tracking=Tracking(max_speed_kmh=77)))
    assert json.loads(fit.forecast(1, 1).attrs["settings"])["tracking"]["max_speed_kmh"] == 77


@pytest.mark.parametrize(
    ("scans", "options", "cause"),
    [
        ([0, 1], {}, "at least 3, and got 2"),
        ([0, 1, 1], {"model": "paper"}, "at least 3, and got 2"),
        ([0, 1, 2], {"model": "steps"}, "model must be"),
        ([0, 1, 2], {"model": Paper}, "model must be"),
        ([0, 1, 2], {"method": "map"}, "method must be"),
        ([0, 1, 2], {"seed": -1}, "`seed` must be"),
        ([0, 1, 2], {"seed": 1.5}, "`seed` must be"),
        ([0, 1, 2], {"method": "mle", "priors": {"rho": 1}}, "priors apply only"),
        ([0, 1, 2], {"priors": {"memroy": pm.Normal.dist()}}, "no prior is named 'memroy'"),
    ],
)
def test_impossible_requests_name_their_cause(storm, scans, options, cause):
    with pytest.raises(InputError, match=cause):
        bayes_stcar.fit(storm[scans], **options)
