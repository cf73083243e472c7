import subprocess
import sys

import numpy as np
import pymc as pm
import pytest

import bayes_stcar
from bayes_stcar import Multiscale, Sampler
from bayes_stcar.datasets import simulated_storm
from bayes_stcar.models.multiscale.likelihood import PARAMETERS


@pytest.fixture(scope="module")
def fit():
    return bayes_stcar.fit(simulated_storm(size=96, scans=6), seed=1)


def test_the_posterior_agrees_with_least_squares_where_modes_are_many(fit):
    assert not fit.convergence.faults()
    fine = {"scale_km": slice(0, 3)}
    for name in ("momentum", "innovation_db"):
        draws = fit._posterior[name].isel(fine)
        gap = draws.mean(("chain", "draw")) - fit.estimate[name].isel(fine)
        assert (abs(gap) < draws.std(("chain", "draw"))).all()


def test_the_graph_holds_the_numpy_likelihood(fit):
    draw, graph = fit._posterior.isel(chain=[0], draw=[7]), fit.pymc_model()
    potential = graph["scans"].eval(
        {graph[name]: draw[name].values[0, 0] for name in PARAMETERS}, mode="FAST_COMPILE"
    )
    assert potential == pytest.approx(
        sum(term.sum().item() for term in fit._model.log_likelihood(draw).values())
    )


def test_replicates_surround_the_observed_growth(fit):
    observed, replicates = fit._model.observed(), fit._model.replicate(fit._posterior, 0)
    scores = (observed - replicates.mean(("chain", "draw"))) / replicates.std(("chain", "draw"))
    for name in observed:
        assert 0.4 < np.sqrt((scores[name] ** 2).mean()) < 1.6


def test_residuals_have_unit_variance(fit):
    assert fit._model.residuals(fit._posterior).std() == pytest.approx(1, abs=0.1)


def test_a_prior_can_be_replaced(fit):
    graph = fit._model.pymc_model({"memory_exponent": pm.Normal.dist(3, 0.01)})
    assert pm.logp(graph["memory_exponent"], 3.0).eval(mode="FAST_COMPILE") == pytest.approx(
        np.log(100 / np.sqrt(2 * np.pi))
    )


def test_regions_are_sampled_apart_and_joined():
    scans = simulated_storm(size=(96, 180), scans=5)
    fit = bayes_stcar.fit(scans, model=Multiscale(region_km=90), sampler=Sampler(chains=2), seed=1)
    innovation = fit._posterior["innovation_db"]
    assert innovation.dims == ("chain", "draw", "region", "scale_km")
    np.testing.assert_allclose(
        innovation.mean(("chain", "draw"))[:, :3], fit.estimate["innovation_db"][:, :3], rtol=0.03
    )
    assert fit.tree["prior"]["memory_minutes"].sizes["region"] == 2


def test_another_process_draws_the_same_posterior_without_compiling(fit):
    program = (
        "import sys, bayes_stcar as b;"
        "fit = b.fit(b.datasets.simulated_storm(size=96, scans=6), seed=1);"
        "print(fit._posterior['momentum'].sum().item(), 'pymc' in sys.modules)"
    )
    total, imported = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert float(total) == fit._posterior["momentum"].sum().item()
    assert imported == "False"
