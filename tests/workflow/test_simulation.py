import numpy as np
import pymc as pm
import pytest
import xarray as xr

import bayes_stcar
from bayes_stcar import simulate
from bayes_stcar.models.multiscale.data.tendencies import Tendencies

pytestmark = pytest.mark.filterwarnings("ignore::bayes_stcar.NowcastWarning")
STEADY = {"amount_scatter": 0.01, "unevenness": 0.01, "core_decay": 0.01}


def growth(drawn):
    return float(abs(drawn["reflectivity"].diff("time")).mean())


def test_a_seed_repeats_the_scans_and_they_have_the_rain_and_motion_asked_for():
    options = {"size": (64, 80), "scans": 4, "velocity_kmh": (25, -11), "wet_share": 0.3, "seed": 3}
    drawn = simulate(
        parameters=STEADY | {"memory_minutes": 1e4, "innovation_db": 0.1, "ground_share": 0}, **options
    )
    scans = drawn["reflectivity"].values
    assert scans.shape == (4, 64, 80)
    assert (scans >= 10).mean() == pytest.approx(0.3, abs=0.08)
    # 24 km/h east and 12 km/h south are whole pixels a step.
    np.testing.assert_allclose([drawn["u"].mean(), drawn["v"].mean()], [24 / 3.6, -12 / 3.6], rtol=1e-5)
    assert np.corrcoef(scans[0, :-1, :-2].ravel(), scans[1, 1:, 2:].ravel())[0, 1] > 0.97
    xr.testing.assert_identical(simulate(**options), simulate(**options))


def test_given_values_and_priors_decide_the_levels_under_them():
    priors = {"memory_32km_minutes": pm.Normal.dist(5000, 1)}
    drawn = simulate(parameters={"momentum_32km": 0.9}, priors=priors, size=64, scans=1, seed=0)
    assert drawn["momentum_32km"] == 0.9
    at_32km = drawn.sel(scale_km=32, method="nearest")
    assert at_32km["momentum"] > 0.75
    assert at_32km["memory_minutes"] > 1500


@pytest.mark.parametrize("wet_share", [0.8, 0.2])
def test_a_fit_of_the_scans_gives_back_their_parameters(wet_share):
    truth = {"momentum": 0.3, "third_lag": 0.0, "ground_share": 0.4}
    drawn = simulate(parameters=STEADY | truth, size=192, wet_share=wet_share, seed=0)
    estimate = bayes_stcar.fit(drawn["reflectivity"], motion=drawn[["u", "v"]], method="mle").estimate
    found, true = (values.isel(scale_km=slice(2, 4)) for values in (estimate, drawn))
    np.testing.assert_allclose(found["innovation_db"], true["innovation_db"], rtol=0.25)
    np.testing.assert_allclose(found["memory_minutes"], true["memory_minutes"], rtol=0.5)
    for name, value in truth.items():
        assert found[name].mean() == pytest.approx(value, abs=0.15)


def test_dying_cores_are_drawn_and_measured_and_new_ones_take_their_rain():
    def measured(decay):
        given = STEADY | {"core_decay": decay, "innovation_32km_db": 1.0, "memory_32km_minutes": 200}
        grid = {"size": 160, "pixel_km": 2, "velocity_kmh": (0, 0)}
        drawn = simulate(parameters=given, scans=9, wet_share=0.6, seed=2, **grid)
        fit = bayes_stcar.fit(drawn["reflectivity"], motion=drawn[["u", "v"]], method="mle")
        return Tendencies.stored(fit._model.state).core_decay.item(), drawn["reflectivity"].values[-1]

    (slow, lasting), (fast, dying) = measured(0.01), measured(2)
    # The same noise gives both much the same error, so their difference is far more exact than either.
    assert fast - slow == pytest.approx(2, rel=0.4)
    strongest = lasting > np.quantile(lasting, 0.98)
    assert np.corrcoef(dying[strongest], lasting[strongest])[0, 1] < 0.9
    assert (dying - 38).clip(0).sum() == pytest.approx((lasting - 38).clip(0).sum(), rel=0.15)
    assert np.mean(dying >= 10) == pytest.approx(np.mean(lasting >= 10), rel=0.01)


def test_the_papers_model_is_drawn_with_the_given_size_of_growth():
    given = {"rho": 0.5, "r": [0.3, 0.0], "gamma_scale": 1e-3, "pixel_memory": 0.99, "pixel_sigma": 1e-3}
    calm, wild = (
        simulate("paper", parameters=given | {"sigma": sigma}, velocity_kmh=(0, 0), scans=8, seed=1)
        for sigma in (0.1, 3)
    )
    assert (wild["sigma"] == 3).all() and wild["sigma"].dims == ("fitted_time",)
    assert growth(wild.isel(time=slice(4, None))) > 2 * growth(calm.isel(time=slice(4, None)))


@pytest.mark.parametrize("model", ["multiscale", "paper"])
def test_scans_from_a_fit_follow_its_latest_one(storm, model):
    fit = bayes_stcar.fit(storm, model=model, method="mle", seed=1)
    drawn, nowcast = simulate(fit, scans=2, seed=1), fit.forecast(2)["reflectivity"]
    xr.testing.assert_equal(drawn["time"], nowcast["time"].reset_coords(drop=True))
    assert xr.corr(drawn["reflectivity"][0], nowcast[:, 0].mean("member")) > 0.7


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"model": "cotrec"}, "nothing to simulate"),
        ({"parameters": {"rho": 0.5}}, "named 'rho'"),
        ({"parameters": {"momentum": 1.5}}, "between -1 and 1"),
        ({"parameters": {"memory_minutes": [1, 2]}}, "of the shape"),
        ({"parameters": {"third_lag_32km": np.nan}}, "third_lag_32km must lie"),
        ({"wet_share": 0}, "wet_share"),
        ({"size": 4}, "size must be"),
        ({"pixel_km": 0}, "positive"),
        ({"velocity_kmh": (1e6, 0)}, "would cross"),
    ],
)
def test_impossible_arguments_are_refused(refusal, options, said):
    assert said in refusal(simulate, **options)


def test_a_fit_refuses_values_that_would_change_nothing(refusal, quick_fit):
    assert "named 'momentum_32km'" in refusal(simulate, quick_fit, parameters={"momentum_32km": 0.5})
    assert "give priors to fit" in refusal(simulate, quick_fit, priors={"unevenness": pm.HalfNormal.dist(1)})
