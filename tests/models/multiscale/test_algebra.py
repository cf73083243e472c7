import numpy as np
import pytest
from scipy import stats

from bayes_stcar.models.multiscale.estimators import least_squares, maximum_likelihood
from bayes_stcar.models.multiscale.likelihood import coefficients, log_likelihood
from bayes_stcar.models.multiscale.regions import Regions
from bayes_stcar.models.multiscale.scales import Scales, to_modes, to_pixels
from bayes_stcar.models.multiscale.statistics import Regressions, band_products


def path_laplacian(size):
    neighbours = np.eye(size, k=1) + np.eye(size, k=-1)
    return np.diag(neighbours.sum(1)) - neighbours


def test_the_modes_diagonalise_the_dense_car_precision():
    shape, (height, width) = (9, 12), (1.0, 2.0)
    precision = (
        np.kron(path_laplacian(9), np.eye(12)) / height**2 + np.kron(np.eye(9), path_laplacian(12)) / width**2
    )
    basis = to_modes(np.eye(108).reshape(108, *shape)).reshape(108, 108)
    diagonal = basis.T @ precision @ basis
    np.testing.assert_allclose(diagonal, np.diag(np.diag(diagonal)), atol=1e-12)

    scales = Scales(shape, (height, width))
    for band in range(len(scales.km)):
        variance = 1 / np.diag(diagonal)[scales.band.ravel() == band]
        np.testing.assert_allclose(
            scales.relative_sd[scales.band == band] ** 2, variance / variance.mean(), 1e-5
        )


def test_band_products_on_coarse_grids_equal_sums_over_modes():
    scales = Scales((90, 100), (1.0, 1.0))
    fields = 300 * np.random.default_rng(0).normal(size=(3, 90, 100))
    products, counts = band_products(scales, fields, np.ones((90, 100), bool))
    np.testing.assert_allclose(counts, scales.counts)
    for band, product in enumerate(products):
        white = to_modes(fields)[:, scales.band == band] / scales.relative_sd[scales.band == band]
        np.testing.assert_allclose(product, white @ white.T / 9000, rtol=1e-4)


def test_the_likelihood_is_a_dense_multivariate_t():
    random = np.random.default_rng(1)
    count, innovation, drift, freedom = 25, 0.8, 0.2, 0.5 / 0.3**2
    lags = random.multivariate_normal([0, 0], [[4, 3], [3, 4]], count)
    latest = lags @ [0.9, -0.2] + random.normal(size=count)
    columns = np.column_stack([latest, lags])
    data = Regressions.of((columns.T @ columns / count)[None, None], np.array([[count]]))
    values = {
        "memory_minutes": np.array([20.0]),
        "momentum": np.array([0.3]),
        "innovation_db": np.array([innovation]),
        "coefficient_drift": np.array(drift),
        "innovation_drift": np.array(0.3),
    }
    shape = innovation**2 * (np.eye(count) + drift**2 * lags @ np.linalg.inv(lags.T @ lags / count) @ lags.T)
    dense = stats.multivariate_t(lags @ [1.3 * np.exp(-0.25), -0.3], shape, freedom).logpdf(latest)
    assert log_likelihood(data, values, 5.0).item() == pytest.approx(dense)


def test_both_point_estimates_recover_simulated_parameters():
    random = np.random.default_rng(2)
    scales = Scales((96, 96), (1.0, 1.0))
    truth = {
        "memory_minutes": 3 * scales.km,
        "momentum": np.linspace(-0.1, 0.6, len(scales.km)),
        "innovation_db": np.linspace(3, 1, len(scales.km)),
    }
    first, second = (
        part[scales.band] for part in coefficients(truth["memory_minutes"], truth["momentum"], 5.0)
    )
    sd = (truth["innovation_db"] * np.sqrt(96**2 / scales.counts))[scales.band] * scales.relative_sd
    modes = [np.zeros((96, 96))] * 2
    for _ in range(200):
        modes.append(first * modes[-1] + second * modes[-2] + sd * random.normal(size=sd.shape))
    fields = to_pixels(np.array(modes[:-6:-1]))
    by_scan = [band_products(scales, fields[lag : lag + 3], np.ones((96, 96), bool)) for lag in range(3)]
    products, counts = map(np.array, zip(*by_scan, strict=True))

    estimate = least_squares(products, counts, scales.km, 5.0)
    joint = maximum_likelihood(Regressions.of(products, counts), estimate, 5.0)
    for name, true in truth.items():
        known = slice(0, 4)
        assert (estimate[f"{name}_se"][:2] < 0.05 * np.maximum(true[:2], 1)).all()
        for found in (estimate, joint):
            assert (abs(found[name] - true)[known] < 3.5 * estimate[f"{name}_se"][known]).all()
    assert estimate["coefficient_drift"] < 0.05


@pytest.mark.parametrize("grid", [(97, 61), (700, 333), (145, 1201)])
def test_regions_blend_with_no_seam(grid):
    regions = Regions(grid, (1.0, 1.0), 100.0)
    field = np.random.default_rng(0).normal(size=grid).astype("f4")
    blended, variance = np.zeros((2, *grid), "f4")
    for region in range(len(regions.boxes)):
        regions.add(blended, region, regions.cut(field, region))
        share = np.zeros(grid, "f4")
        regions.add(share, region, 1.0, noise=True)
        variance += share**2
        assert max(abs(np.diff(share, axis=axis)).max() for axis in (0, 1)) < 0.2
    np.testing.assert_allclose(blended, field, atol=1e-5)
    np.testing.assert_allclose(variance, 1, atol=1e-5)
