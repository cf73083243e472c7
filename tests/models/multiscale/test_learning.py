from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import bayes_stcar
from bayes_stcar import Multiscale, Sampler
from bayes_stcar.fitting.fit import record_of
from bayes_stcar.models.multiscale.constants import DefaultPriors
from bayes_stcar.models.multiscale.data.tendencies import Tendencies
from bayes_stcar.models.multiscale.inference import collapsed, families
from bayes_stcar.models.multiscale.learning.pooling import pool
from bayes_stcar.models.multiscale.learning.population import Evidence, Family, draw_population
from bayes_stcar.models.multiscale.learning.samples import Sample
from bayes_stcar.sampling import compiled


def test_a_normal_population_has_the_posterior_that_the_exact_likelihood_gives():
    random, error = np.random.default_rng(0), 0.5
    seen = random.normal(0.6, np.hypot(0.4, error), 60)
    variance = 1 / (1 + error**-2)
    draws = [random.normal(value * variance / error**2, variance**0.5, 4000) for value in seen]
    centre, spread = draw_population(
        Evidence(Family(False), draws, (0, 1)), np.ones(60), (0, 1), 20_000, random
    )

    mean, sd = np.meshgrid(np.linspace(-1, 2, 300), np.linspace(0.01, 2, 300))
    weight = stats.norm.pdf(seen[:, None, None], mean, np.hypot(sd, error)).prod(0)
    weight *= stats.t.pdf(mean, 3, scale=6**-0.5) * stats.lognorm.pdf(sd, 0.5, scale=np.exp(-0.25) / 2**0.5)
    for found, grid in ((centre, mean), (spread, sd)):
        expected = np.average(grid, weights=weight)
        assert found.mean() == pytest.approx(expected, abs=0.005)
        assert found.std() == pytest.approx(
            np.average((grid - expected) ** 2, weights=weight) ** 0.5, rel=0.05
        )


def test_a_beta_population_has_the_beta_binomial_likelihood():
    random, trials = np.random.default_rng(0), 12
    hits = random.binomial(trials, random.beta(6, 3, 20))
    draws = [random.beta(2 + each, 2 + trials - each, 20_000) for each in hits]
    evidence, rival = Evidence(Family(True), draws, (0.5, stats.beta(2, 2).std())), stats.beta(7, 3)
    placed = np.reshape(evidence.family.placed(rival.mean(), rival.std()), (2, 1))
    gains = stats.betabinom.logpmf(hits, trials, 7, 3) - stats.betabinom.logpmf(hits, trials, 2, 2)
    weights = np.linspace(0.5, 1.5, 20)
    assert evidence.log_likelihood(*placed, weights).item() == pytest.approx(gains @ weights, abs=0.05)
    np.testing.assert_allclose(np.ravel(evidence.family.moments(*placed)), [rival.mean(), rival.std()])


def sample_of(fit):
    return Sample.all_of(record_of(fit).model, fit.estimate)[0]


def test_pooling_finds_a_population_far_from_the_defaults(quick_fit):
    """The motion's error is 30 km/h, five standard deviations of the default prior from its centre."""
    random, sample, samples = np.random.default_rng(0), sample_of(quick_fit), []
    truth = random.normal(np.log(30), 0.3, 30)
    for log_error in truth:
        variance = np.exp(2 * log_error) * random.chisquare(40) / 40
        rows = Tendencies(vectors=40.0, motion_variance=variance).rows()
        statistics = sample.statistics.assign(tendencies=("tendency", np.array(rows, float)))
        samples.append(replace(sample, statistics=statistics))
    pooled = pool(samples, seed=1)
    found = pooled.sel(parameter="motion_error_kmh")
    assert found["mean"].item() == pytest.approx(truth.mean(), abs=0.06)
    assert found["sd"].item() == pytest.approx(truth.std(), rel=0.25)
    unmeasured = pooled.sel(parameter="amount_scatter")
    assert (unmeasured["mean"], unmeasured["sd"]) == DefaultPriors().amount_scatter
    assert (found["samples"], unmeasured["samples"]) == (30, 0)


def test_a_sample_bears_only_on_what_its_scans_measure(storm, quick_fit):
    short = bayes_stcar.fit(storm, model=Multiscale(scans=3, ground_growth=False), method="mle")
    whole, few = (set(sample_of(fit).draws(DefaultPriors(), 1)) for fit in (quick_fit, short))
    assert {"third_lag_32km", "ground_share_mean"} <= whole - few
    assert {"memory_32km_minutes", "momentum_32km", "innovation_exponent"} <= few
    assert "trend_memory_minutes" not in whole


def test_the_two_numbers_of_each_family_are_pymcs():
    numbers = DefaultPriors()
    priors = families.as_priors(numbers)
    laws = {
        "momentum_32km": pm.Beta.dist(mu=numbers.momentum_32km[0], sigma=numbers.momentum_32km[1]),
        "unevenness": pm.LogNormal.dist(*numbers.unevenness),
        "memory_exponent": pm.Normal.dist(*numbers.memory_exponent),
    }
    for name, law in laws.items():
        found, expected = (pm.logp(each, 0.3).eval(mode="FAST_COMPILE") for each in (priors[name], law))
        assert found == pytest.approx(expected)
    own = {"momentum_32km": pm.Beta.dist(3, 5), "unevenness": pm.LogNormal.dist(1, tau=4)}
    own = families.as_numbers(own, numbers)
    assert own.momentum_32km == pytest.approx((3 / 8, stats.beta(3, 5).std()))
    assert own.unevenness == pytest.approx((1, 0.5))
    assert families.as_numbers({"unevenness": pm.Normal.dist(1, 1)}, numbers) is None


def test_a_prior_of_the_default_family_is_used_and_compiles_nothing(storm, monkeypatch, refusal):
    monkeypatch.setattr(collapsed, "sample", None)
    priors = {"trend_memory_minutes": pm.LogNormal.dist(2, 0.1), "momentum_32km": pm.Beta.dist(7000, 3000)}
    posterior = record_of(bayes_stcar.fit(storm, priors=priors, seed=1)).posterior
    logs = np.log(posterior["trend_memory_minutes"].values)
    assert (logs.mean(), logs.std()) == pytest.approx((2, 0.1), abs=0.01)
    assert posterior["momentum_32km"].mean() == pytest.approx(0.7, abs=0.01)
    impossible = {"unevenness": pm.LogNormal.dist(0, -1)}
    assert "unevenness is impossible" in refusal(bayes_stcar.fit, storm, priors=impossible)


def test_each_region_takes_its_own_numbers_of_a_vector_prior(monkeypatch, refusal):
    monkeypatch.setattr(collapsed, "sample", None)
    scans, model = bayes_stcar.datasets.simulated_storm(size=(96, 180), scans=3), Multiscale(region_km=90)
    fit = bayes_stcar.fit(
        scans, model=model, priors={"memory_exponent": pm.Normal.dist([1, 2], 1e-3)}, seed=1
    )
    means = record_of(fit).posterior["memory_exponent"].mean(("chain", "draw"))
    np.testing.assert_allclose(means, [1, 2], atol=1e-3)
    three = {"memory_exponent": pm.Normal.dist([1, 2, 3], 1)}
    assert "each of the 2 regions" in refusal(bayes_stcar.fit, scans, model=model, priors=three)


@pytest.mark.filterwarnings("ignore::bayes_stcar.errors.NowcastWarning")
def test_a_prior_of_another_family_compiles_once_and_follows_each_window(storm, monkeypatch):
    def fit(scans, priors):
        return record_of(bayes_stcar.fit(scans, priors=priors, seed=1, sampler=Sampler(chains=2))).posterior

    def own():
        return {"memory_exponent": pm.StudentT.dist(200, mu=1.43, sigma=0.15)}

    fit(storm, own())
    monkeypatch.setattr(compiled, "compile_graph", None)
    other = storm[:5].copy(data=(10 + (storm[:5].values - 10) / 3) * (storm[:5].values > 10))
    slow, fast = fit(other, own()), fit(other, {"memory_exponent": pm.Normal.dist(1.43, 0.15)})
    for name in ("innovation_32km_db", "memory_32km_minutes", "innovation_drift"):
        assert abs(slow[name].mean() - fast[name].mean()) < 0.25 * fast[name].std()
