import numpy as np
import pytest
import xarray as xr

from bayes_stcar.car.autoregression import damped, partial_autocorrelations, predictors
from bayes_stcar.models.paper.data.basis import kernel_basis, kernel_centres, kernel_modes
from bayes_stcar.models.paper.data.growth import accumulate, growth_of
from bayes_stcar.models.paper.forecast.process import Future, Parameters


def test_predictors_solve_yule_walker(dense):
    r = np.array([1.082, -0.513, 0.347, -0.206])
    coefficients, inflation = predictors(partial_autocorrelations(r, 4), 4, 6)
    for known in range(6):
        expected, variance = dense.predictor(r, known)
        np.testing.assert_allclose(coefficients[known], np.pad(expected, (0, 4 - len(expected))))
        assert inflation[known] == pytest.approx(variance)


def test_only_an_explosive_autoregression_is_damped():
    np.testing.assert_array_equal(damped(np.array([1.5, -0.6])), [1.5, -0.6])
    assert np.abs(np.roots([1, *-damped(np.array([0.9, 0.4]))])).max() < 1


def test_kernels_sit_on_clusters_and_carry_a_plane():
    clusters = np.array([[0.0, 0.0], [0.0, 90.0], [70.0, 20.0]])
    points = (clusters[:, None] + [[-1, 0], [1, 0], [0, 2], [0, -2]]).reshape(-1, 2)
    assert sorted(kernel_centres(points, 3).tolist()) == clusters.tolist()
    basis = kernel_basis(np.array([[-10.0, 20.0]]), np.zeros((1, 2)), 10.0)
    np.testing.assert_allclose(basis[0], np.exp(-2.5) * np.array([1, 2, 1]))


def test_repeated_kernels_leave_spare_modes(small):
    basis, graph = np.tile(small.design.basis, 2), small.design.graphs[0]
    modes, eigenvalues = kernel_modes(basis, graph)
    patterns = basis @ modes
    expected = np.diag((1 - 0.7 * eigenvalues) * np.repeat([1, 0], 6))
    np.testing.assert_allclose(patterns.T @ (graph.precision(0.7) @ patterns), expected, atol=1e-9)


def test_likelihood_agrees_with_dense_algebra(small, dense):
    got = Parameters.of(**small.truth).log_likelihood(small.stats)
    np.testing.assert_allclose(got, dense.log_likelihood(small.design, **small.truth), atol=5e-3)


def test_residuals_are_the_whitened_dense_errors(small, dense):
    design = small.design
    for time, white in enumerate(Parameters.of(**small.truth).residuals(design)):
        mean, covariance = dense.conditional(design, design.growth, time, **small.truth)
        root = np.linalg.cholesky(np.linalg.inv(covariance))
        np.testing.assert_allclose(white, root.T @ (design.growth[time] - mean), atol=1e-8)


def test_replicates_follow_the_dense_conditionals(large, dense):
    growth = Parameters.of(**large.truth).replicate(large.design, np.random.default_rng(0))
    for time, field in enumerate(growth):
        mean, covariance = dense.conditional(large.design, growth, time, **large.truth)
        assert (field - mean) @ np.linalg.solve(covariance, field - mean) / 576 == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("span", [1, 2])
def test_accumulation_undoes_differencing(span):
    means = np.random.default_rng(0).standard_normal((6, 3))
    np.testing.assert_allclose(accumulate(means[:3], growth_of(means, span)[3 - span :], span), means[3:])


class Impulse:
    """A generator whose whole stream is zero but for one value, which reads off a linear map."""

    def __init__(self, place):
        self.place, self.used = place, 0

    def standard_normal(self, shape):
        start, self.used = self.used, self.used + int(np.prod(shape))
        return 1.0 * (np.arange(start, self.used) == self.place).reshape(shape)


@pytest.mark.parametrize("span", [1, 2])
def test_forecast_moments_agree_with_dense_algebra(small, dense, span):
    graphs, patterns = small.design.graphs[:4], small.design.basis[:, :2]
    means = np.random.default_rng(0).uniform(10, 40, (2 + span, 36))
    rho, r, sigma, scale = [0.6, 0.9], [0.7, -0.2], 1.3, 0.5
    draw = xr.Dataset(
        {"rho": ("time", rho), "sigma": ("time", [9, sigma]), "r": ("lag", r), "gamma_scale": scale}
    )
    future = Future(means, span, graphs, patterns, -2.0, np.arange(2))

    b = [dense.b(graph, value) for graph, value in zip(graphs, [*rho, 0.9, 0.9], strict=True)]
    growth = list((means[span:] - means[:-span]) / span)
    for t in (2, 3):
        growth.append(np.linalg.solve(b[t], r[0] * b[t - 1] @ growth[-1] + r[1] * b[t - 2] @ growth[-2]))
    noise = [sigma**2 * dense.covariance(graphs[t], 0.9) + scale**2 * patterns @ patterns.T for t in (2, 3)]
    carried = r[0] * np.linalg.solve(b[3], b[2])
    if span == 1:
        mean, carried = means[-1] + growth[2] + growth[3], carried + np.eye(36)
    else:
        mean = means[-1] + 2 * growth[3]

    expected = future.simulate(draw, None)[1]
    root = np.array([future.simulate(draw, Impulse(place))[1] - expected for place in range(2 * 38)])
    np.testing.assert_allclose(expected, mean)
    np.testing.assert_allclose(
        root.T @ root, span**2 * (carried @ noise[0] @ carried.T + noise[1]), atol=1e-9
    )
