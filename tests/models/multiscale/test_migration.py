"""A fit that release 0.1 saved. It holds scans, so it is kept beside the checkout and not in it."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from bayes_stcar import load_fit
from bayes_stcar.verify import diagnose


@pytest.fixture(scope="module")
def path(real_radar):
    return real_radar.parent / "released" / "0.1" / "fit-multiscale.nc"


@pytest.fixture(scope="module")
def old(path):
    return load_fit(path)


def test_the_posterior_is_whole_and_keeps_the_priors_that_it_was_drawn_with(old, path):
    with xr.open_datatree(path) as stored:
        xr.testing.assert_equal(old.tree["posterior"].to_dataset(), stored["posterior"].to_dataset())
    expected = stats.beta(11, 9).logpdf(old.tree["posterior"]["momentum_32km"])
    np.testing.assert_allclose(old.tree["log_prior"]["momentum_32km"], expected, rtol=1e-4, atol=1e-5)


def test_its_likelihood_is_the_one_that_release_gave(old):
    assert old.tree["log_likelihood"]["window"][0, 0].item() == pytest.approx(-23169.024, abs=0.01)


def test_it_is_summarised_and_diagnosed(old):
    assert "innovation_drift" in old.summary().index
    assert "ground_share" not in repr(old)
    assert 0.5 < diagnose(old).checks.loc[("model", "residual sd"), "value"] < 1.5


def test_it_forecasts_the_same_rain_after_being_saved_again(old, tmp_path):
    old.save(tmp_path / "fit.nc")
    nowcast = old.forecast(2)
    members = nowcast["reflectivity"]
    np.testing.assert_array_equal(load_fit(tmp_path / "fit.nc").forecast(2)["reflectivity"], members)
    wet = (members > 15).where(~nowcast["from_outside"]).mean(("member", "y", "x"))
    np.testing.assert_allclose(wet, [0.319, 0.335], atol=0.03)  # as release 0.1 forecast
    assert members.std("member").mean() > 0.5


@pytest.mark.parametrize("name", ["fit-multiscale.nc", "fit-mle.nc", "fit-guidance.nc"])
def test_a_fit_of_release_0_2_forecasts_the_rain_that_it_saw_and_is_saved_again(path, name, tmp_path):
    fit = load_fit(path.parents[1] / "0.2" / name)
    fit.save(tmp_path / "fit.nc")
    members = fit.forecast(2)["reflectivity"]
    np.testing.assert_array_equal(load_fit(tmp_path / "fit.nc").forecast(2)["reflectivity"], members)
    assert (members[:, 0] > 15).mean() == pytest.approx((fit.scans[-1] > 15).mean().item(), rel=0.2)
    assert diagnose(fit).checks.loc[("model", "wet area"), "passed"]
