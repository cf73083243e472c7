import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.graph.replace import graph_replace

import bayes_stcar
from bayes_stcar import Multiscale, Sampler
from bayes_stcar.datasets import simulated_storm
from bayes_stcar.models.multiscale.inference import compiled_density, density
from bayes_stcar.models.multiscale.inference.collapsed import build_collapsed_model, model_data
from bayes_stcar.models.multiscale.inference.likelihood import PARAMETERS
from bayes_stcar.runtime.nutpie_models import evaluate
from bayes_stcar.sampling.whitened import set_frame

UNCOMPILED = {"mode": "FAST_COMPILE"}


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


def test_the_observed_variables_hold_the_numpy_likelihood(fit):
    tree = xr.DataTree.from_dict({"posterior": fit._posterior.isel(chain=[0], draw=[7, 8])})
    terms = pm.compute_log_likelihood(
        tree, model=fit.pymc_model(), extend_inferencedata=False, progressbar=False, compile_kwargs=UNCOMPILED
    )
    assert terms["scans"].dims == ("chain", "draw", "time", "scale_km")
    totals = [
        sum(term.values.reshape(2, -1).sum(1) for term in each.data_vars.values())
        for each in (terms, fit._model.log_likelihood(tree["posterior"].to_dataset()))
    ]
    np.testing.assert_allclose(*totals)


def test_the_path_for_own_priors_has_the_same_density(fit):
    model = fit._model
    full = fit.pymc_model()
    fast = build_collapsed_model(
        model_data(model._statistics, model.window.step_minutes, model._own_constants),
        {},
        model._own_constants,
    )
    random = np.random.default_rng(0)
    point = {key: value + random.normal(0, 0.2, value.shape) for key, value in full.initial_point().items()}
    totals = [
        sum(np.sum(term) for term in each.compile_logp(sum=False, **UNCOMPILED)(point))
        for each in (fast, full)
    ]
    assert totals[0] == pytest.approx(totals[1])


@pytest.mark.parametrize(("scans", "ground"), [(9, True), (3, False)])
def test_the_compiled_density_is_that_of_pymc_and_has_the_right_gradient(scans, ground):
    storm = simulated_storm(size=64, scans=scans)
    fit = bayes_stcar.fit(storm, model=Multiscale(ground_growth=ground), method="mle")
    model, graph = fit._model, fit.pymc_model()
    data = density.pack(model._statistics, model.window.step_minutes, model._own_constants)
    variables = [graph.rvs_to_values[graph[name]] for name in (*density.OF_REGION, *density.OF_BANDS)]
    assert set(variables) == set(graph.value_vars)
    expected = pytensor.function(variables, graph.logp(sum=False), **UNCOMPILED)
    shapes = [graph.initial_point()[variable.name].shape for variable in variables]
    edges = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])

    random, centre = np.random.default_rng(0), density._start(data, fit.estimate)
    set_frame(data, centre, axes := np.triu(random.normal(0, 0.05, (edges[-1],) * 2)))
    gaps = []
    for position in random.normal(size=(6, edges[-1])) * np.linspace(0, 3, 6)[:, None]:
        parts = np.split(centre + position @ axes, edges[:-1])
        found, gradient = evaluate(compiled_density.log_density, data, position)
        gaps.append(found - sum(term.sum() for term in expected(*map(np.reshape, parts, shapes))))
        ahead, behind = (
            np.array([evaluate(compiled_density.log_density, data, near)[0] for near in position + nudges])
            for nudges in np.multiply.outer([1e-4, -1e-4], np.eye(len(position)))
        )
        np.testing.assert_allclose(gradient, (ahead - behind) / 2e-4, rtol=1e-5, atol=1e-4)
    assert np.ptp(gaps) < 1e-5


def test_the_posterior_has_the_variables_of_the_pymc_model(fit):
    graph, draw = fit.pymc_model(), fit._posterior.isel(chain=0, draw=0)
    assert set(draw.data_vars) == {variable.name for variable in graph.unobserved_RVs}
    derived = pytensor.function(graph.free_RVs, graph.deterministics, on_unused_input="ignore", **UNCOMPILED)
    values = derived(*(draw[variable.name].values for variable in graph.free_RVs))
    for variable, value in zip(graph.deterministics, values, strict=True):
        np.testing.assert_allclose(draw[variable.name], value)


def test_both_paths_draw_the_same_posterior(fit):
    own = bayes_stcar.fit(
        fit.scans, priors={"memory_exponent": pm.StudentT.dist(200, mu=1.43, sigma=0.15)}, seed=2
    )
    for name, draws in own._posterior.data_vars.items():
        fast, dims = fit._posterior[name], ("chain", "draw")
        assert (abs(draws.mean(dims) - fast.mean(dims)) < 0.2 * fast.std(dims)).all(), name
        np.testing.assert_allclose(draws.std(dims), fast.std(dims), rtol=0.25, err_msg=name)


def test_draws_of_each_observed_variable_follow_its_density():
    """Under the law that it is drawn from, the slope of a log density in a parameter has mean zero."""
    fit = bayes_stcar.fit(simulated_storm(size=96, scans=9), seed=1)  # Long enough to show cores die.
    graph, draw = fit.pymc_model(), fit._posterior.isel(chain=0, draw=0)
    for variable in graph.observed_RVs:
        parents = [graph[name] for name in PARAMETERS if graph[name] in variable.owner.inputs]
        value = variable.type()
        slopes = pt.grad(pm.logp(variable, value).sum(), parents)
        fixed = {parent: draw[parent.name].values for parent in parents}
        slope = pytensor.function([value, *parents], slopes, **UNCOMPILED)
        new = graph_replace(variable, {key: pt.as_tensor(each) for key, each in fixed.items()}, strict=False)
        scores = np.array(
            [
                np.hstack(slope(each, *fixed.values()))
                for each in pm.draw(new, 200, random_seed=0, **UNCOMPILED)
            ]
        )
        assert scores.std(0).max() > 0
        assert (np.abs(scores.mean(0)) <= 4 * scores.std(0) / 200**0.5).all(), variable.name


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
    gap = innovation.mean(("chain", "draw")) - fit.estimate["innovation_db"]
    assert (abs(gap) < innovation.std(("chain", "draw")))[:, :3].all()
    assert (np.diff(innovation.mean(("chain", "draw"))[:, :3], axis=0) < 0).all()
    assert (np.diff(fit.estimate["innovation_db"][:, :3], axis=0) < 0).all()
    assert fit.tree["prior"]["memory_minutes"].sizes["region"] == 2
    graph = fit.pymc_model()
    for variable, drawn in zip(
        graph.observed_RVs, pm.draw(graph.observed_RVs, random_seed=0, **UNCOMPILED), strict=True
    ):
        assert drawn.shape == graph.rvs_to_values[variable].data.shape
        assert len(drawn) == 2 and np.isfinite(drawn).all()


def test_another_process_draws_the_same_posterior_without_compiling(fit):
    program = (
        "import sys, bayes_stcar as b;"
        "fit = b.fit(b.datasets.simulated_storm(size=96, scans=6), seed=1);"
        "print(fit._posterior['momentum'].sum().item(), 'pymc' in sys.modules or 'arviz' in sys.modules)"
    )
    total, imported = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert float(total) == fit._posterior["momentum"].sum().item()
    assert imported == "False"
