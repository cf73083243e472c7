import numpy as np
import pytest

from bayes_stcar.car import Graph
from bayes_stcar.car.factor import BandFactor, SparseFactor
from bayes_stcar.car.graph import factorise
from bayes_stcar.car.spectrum import logit_from_rho, rho_from_logit, tabulate
from bayes_stcar.errors import InputError


def test_interval_is_that_of_the_dense_eigenvalues(graph):
    eigenvalues = np.linalg.eigvals(graph.weights.toarray() / graph.degree[:, None]).real
    np.testing.assert_allclose(graph.rho_interval, (1 / eigenvalues.min(), 1 / eigenvalues.max()), rtol=1e-9)


def test_radius_and_weights():
    weights = Graph.from_points([[0, 0], [3, 4], [0, 10]], radius=10, decay=5).weights.toarray()
    np.testing.assert_allclose(weights[0], [0, np.exp(-1), 0])


@pytest.mark.parametrize("kind", [BandFactor, SparseFactor])
@pytest.mark.parametrize("logit", [-6.0, 0.3, 9.0])
def test_factors_agree_with_dense_algebra(graph, dense_precision, kind, logit):
    rho = rho_from_logit(logit, graph.rho_interval[0])
    factor, dense, identity = kind(graph.precision(rho)), dense_precision(graph, rho), np.eye(graph.size)
    root = factor.colour(identity)
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])
    np.testing.assert_allclose(dense @ factor.solve(identity), identity, atol=1e-8)
    np.testing.assert_allclose(dense @ root @ root.T, identity, atol=1e-8)


def test_whitening_undoes_colouring(graph):
    factor, noise = BandFactor(graph.precision(0.9)), np.random.default_rng(0).standard_normal(graph.size)
    np.testing.assert_allclose(factor.whiten(factor.colour(noise)), noise, atol=1e-10)


def test_spectrum_matches_dense_algebra_across_the_interval(graph, dense_precision):
    vectors = np.random.default_rng(0).standard_normal((graph.size, 2))
    spectrum = tabulate(graph, vectors)
    for rho in rho_from_logit(np.linspace(-9, 19, 15), graph.rho_interval[0]):
        dense = dense_precision(graph, rho)
        form = vectors.T @ np.linalg.solve(dense, vectors)
        tabulated = np.tensordot(1 / (1 - rho * spectrum.eigenvalues), spectrum.residues, 1)
        assert spectrum.log_determinant(rho) == pytest.approx(np.linalg.slogdet(dense)[1], abs=2e-3)
        np.testing.assert_allclose(tabulated, form, atol=2e-3 * form.max())


def test_log_determinant_at_the_papers_size():
    graph = Graph.from_points(np.indices((93, 93)).reshape(2, -1).T, radius=1.5, decay=2.0)
    spectrum = tabulate(graph)
    for rho in rho_from_logit(np.array([-7.7, -2.2, 0.6, 4.4, 9.9, 14.3]), graph.rho_interval[0]):
        exact = SparseFactor(graph.precision(rho)).log_determinant
        assert spectrum.log_determinant(rho) == pytest.approx(exact, abs=0.01)


def test_logit_round_trip():
    logits = np.linspace(-12, 12, 7)
    np.testing.assert_allclose(logit_from_rho(rho_from_logit(logits, -2.0), -2.0), logits, atol=1e-8)


def test_rho_outside_the_interval_is_refused(graph):
    for rho in (1.0, 1.001 * graph.rho_interval[0], np.nan):
        with pytest.raises(InputError, match="rho must lie between"):
            factorise(graph, rho)


@pytest.mark.parametrize(
    ("weights", "cause"),
    [
        (np.ones((2, 3)), "square"),
        (np.zeros((3, 3)), "no two nodes"),
        ([[0, -1], [-1, 0]], "not negative"),
        ([[0, np.nan], [np.nan, 0]], "finite"),
        ([[1, 1], [1, 0]], "diagonal"),
        ([[0, 1], [2, 0]], "symmetric"),
    ],
)
def test_bad_weights_are_refused(weights, cause):
    with pytest.raises(InputError, match=cause):
        Graph(weights)
