import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy.stats import multivariate_normal

from bayes_stcar.car import Graph, SparseCAR
from bayes_stcar.errors import InputError

UNCOMPILED = "FAST_COMPILE"


@pytest.fixture(scope="module")
def square():
    return Graph.from_points(np.indices((4, 4)).reshape(2, -1).T, radius=1.5)


def test_logp_and_gradient_agree_with_dense_algebra(graph, dense_precision):
    value, mean = np.random.default_rng(0).standard_normal((2, graph.size))
    inputs = [pt.dvector("mu"), pt.dscalar("rho"), pt.dscalar("sigma")]
    logp = pm.logp(SparseCAR.dist(graph.weights, mu=inputs[0], rho=inputs[1], sigma=inputs[2]), value)
    function = pytensor.function(inputs, [logp, *pt.grad(logp, inputs)], mode=UNCOMPILED)
    weights, error, sigma = graph.weights.toarray(), value - mean, 0.7
    for rho in (0.99 * graph.rho_interval[0], 0.0, 0.5, 0.9999):
        precision = dense_precision(graph, rho)
        covariance = np.linalg.inv(precision)
        expected = (
            multivariate_normal(mean, sigma**2 * covariance).logpdf(value),
            precision @ error / sigma**2,
            (error @ weights @ error / sigma**2 - np.trace(covariance @ weights)) / 2,
            error @ precision @ error / sigma**3 - graph.size / sigma,
        )
        for got, wanted in zip(function(mean, rho, sigma), expected, strict=True):
            np.testing.assert_allclose(got, wanted, rtol=1e-6, atol=1e-6)


def test_draws_have_the_dense_moments_for_each_rho_of_a_batch(square, dense_precision):
    rhos = np.array([-1.5, 0.9])
    field = SparseCAR.dist(square, rho=rhos, sigma=2.0, mu=np.arange(16), size=(20_000, 2))
    draws = pm.draw(field, random_seed=0, mode=UNCOMPILED)
    for index, rho in enumerate(rhos):
        covariance = 4 * np.linalg.inv(dense_precision(square, rho))
        np.testing.assert_allclose(draws[:, index].mean(axis=0), np.arange(16), atol=0.05)
        np.testing.assert_allclose(np.cov(draws[:, index].T), covariance, atol=0.04 * covariance.max())


def test_in_a_model_with_dims_and_repeated_observations(square, dense_precision):
    observed = square.draw(0.5, size=3, seed=0)
    with pm.Model(coords={"scan": range(3), "node": range(16)}) as model:
        SparseCAR("y", square, rho=pm.Normal("rho", 0, 0.1), observed=observed, dims=("scan", "node"))
    logp = model.compile_logp(model.observed_RVs, mode=UNCOMPILED)
    dense = multivariate_normal(cov=np.linalg.inv(dense_precision(square, -1.2)))
    assert logp({"rho": -1.2}) == pytest.approx(dense.logpdf(observed).sum())
    with np.errstate(invalid="ignore"):
        assert logp({"rho": 1.1}) == logp({"rho": -5.0}) == -np.inf
    assert pm.draw(model["y"], random_seed=0, mode=UNCOMPILED).shape == (3, 16)


def test_a_mean_of_the_wrong_length_is_refused(square):
    with pytest.raises(InputError, match="16 nodes"):
        SparseCAR.dist(square, rho=0.5, mu=np.zeros(5))


def test_a_graph_for_each_field(square, dense_precision):
    graphs = [square, Graph.from_points(np.indices((2, 8)).reshape(2, -1).T, radius=2.1, decay=1.0)]
    rhos, value = np.array([0.9, 0.5]), np.random.default_rng(0).standard_normal((2, 16))
    field = SparseCAR.dist(graphs, rho=rhos)
    draws = pm.draw(SparseCAR.dist(graphs, rho=rhos, size=(20_000, 2)), random_seed=0, mode=UNCOMPILED)
    for index, logp in enumerate(pm.logp(field, value).eval(mode=UNCOMPILED)):
        covariance = np.linalg.inv(dense_precision(graphs[index], rhos[index]))
        assert logp == pytest.approx(multivariate_normal(cov=covariance).logpdf(value[index]))
        np.testing.assert_allclose(np.cov(draws[:, index].T), covariance, atol=0.04 * covariance.max())
    with pytest.raises(InputError, match="same number of nodes"):
        SparseCAR.dist([square, Graph([[0, 1], [1, 0]])], rho=0.5)
