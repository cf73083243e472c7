import numpy as np
import pytest
from scipy import linalg, signal, stats

from bayes_stcar.models.multiscale.constants import Constants
from bayes_stcar.models.multiscale.data.bands import Bands
from bayes_stcar.models.multiscale.data.state import band_state
from bayes_stcar.models.multiscale.data.statistics import Regressions
from bayes_stcar.models.multiscale.data.tendencies import Tendencies
from bayes_stcar.models.multiscale.forecast.waves import Waves, restore
from bayes_stcar.models.multiscale.inference.estimators import least_squares, maximum_likelihood
from bayes_stcar.models.multiscale.inference.likelihood import coefficients, log_likelihood
from bayes_stcar.models.multiscale.regions import Regions
from bayes_stcar.models.multiscale.scales import Scales, to_modes, to_pixels
from bayes_stcar.models.multiscale.weighting.band_products import band_products


def bands_of(scales, fields):
    """The exact statistics of fields with no dry pixel."""
    everywhere = np.ones(scales.shape, bool)
    products, counts = band_products(scales, fields, everywhere, everywhere)
    return Bands(products, counts, np.zeros((len(scales.km), 2)), counts, 1.0)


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
    bands = bands_of(scales, fields)
    np.testing.assert_allclose(bands.counts, scales.counts)
    for band, product in enumerate(bands.products):
        white = to_modes(fields)[:, scales.band == band] / scales.relative_sd[scales.band == band]
        np.testing.assert_allclose(product, white @ white.T / 9000, rtol=1e-4)


def test_the_waves_diagonalise_a_dense_car_with_unequal_weights():
    waves, stretch = Waves(Scales((8, 10), (1.0, 1.0)), (8, 10)), 0.7
    down, across = (2 * np.eye(n) - np.roll(np.eye(n), 1, 0) - np.roll(np.eye(n), -1, 0) for n in (8, 10))
    plain = np.kron(down, np.eye(10)) + np.kron(np.eye(8), across)
    stretched = np.exp(-stretch) * np.kron(down, np.eye(10)) + np.exp(stretch) * np.kron(np.eye(8), across)
    # A filter of the modes by the ratio of the spectra turns one covariance into the other.
    wanted, given = (np.linalg.pinv(matrix, 1e-9)[13].reshape(8, 10) for matrix in (stretched, plain))
    ratio = waves.directional(np.full(256, stretch), np.zeros(256))
    np.testing.assert_allclose(restore(waves.to_modes(given) * ratio), wanted, atol=1e-6)


def test_the_coarse_waves_give_a_smooth_field_at_the_middle_of_four_pixels():
    def field(rows, columns):
        return np.cos(2 * np.pi * (3 * rows[:, None] / 24 - 2 * columns / 32) + 1).astype("f4")

    waves = Waves(Scales((24, 32), (1.0, 1.0)), (24, 32))
    found = restore(waves.coarsened(waves.to_modes(field(np.arange(24), np.arange(32)))))
    np.testing.assert_allclose(found, field(np.arange(0.5, 24, 2), np.arange(0.5, 32, 2)), atol=1e-5)


def test_the_parameters_are_the_partial_autocorrelations():
    values = {"memory_minutes": 20.0, "momentum": 0.6, "third_lag": 0.25, "ground_share": 0.0}
    response = signal.lfilter([1], np.r_[1, -np.array(coefficients(values, 5.0)[:3])], np.eye(2000)[0])
    covariance = np.array([response[lag:] @ response[: 2000 - lag] for lag in range(4)])
    partial = [linalg.solve_toeplitz(covariance[:n], covariance[1 : n + 1])[-1] for n in (1, 2, 3)]
    np.testing.assert_allclose(partial, [np.exp(-0.25), -0.6, 0.25])


@pytest.mark.parametrize("known", [[1, 1, 1, 1], [1, 1, 0, 0], [1, 1, 0, 1], [1, 1, 1, 0]])
def test_the_likelihood_is_a_dense_multivariate_t(known):
    random, used = np.random.default_rng(1), np.array(known, bool)
    count, innovation, drift, freedom = 25, 0.8, 0.2, 0.5 / (0.3**2 + 0.1**2)
    given = random.multivariate_normal(np.zeros(4), 3 + np.eye(4), count)
    latest = given @ [0.9, -0.2, 0.1, 0.3] + random.normal(size=count)
    columns = np.column_stack([latest, given * used])
    products = columns.T @ columns / count + 1e-12 * np.eye(5)
    data = Regressions.of(products[None, None], np.array([[count]]), np.array(known), size_error=0.1)
    by_band = {"memory_minutes": 20.0, "momentum": 0.3, "third_lag": 0.1, "ground_share": 0.4}
    values = {name: np.array([value]) for name, value in (by_band | {"innovation_db": innovation}).items()}
    values |= {"coefficient_drift": np.array(drift), "innovation_drift": np.array(0.3)}

    mean, given = (given * used) @ coefficients(by_band, 5.0, known[2]), given[:, used]
    shape = innovation**2 * (np.eye(count) + drift**2 * count * given @ np.linalg.pinv(given))
    dense = stats.multivariate_t(mean, shape, freedom).logpdf(latest)
    assert log_likelihood(data, values, 5.0).item() == pytest.approx(dense)


def test_both_point_estimates_recover_simulated_parameters():
    random = np.random.default_rng(2)
    scales = Scales((96, 96), (1.0, 1.0))
    truth = {
        "memory_minutes": 3 * scales.km,
        "momentum": np.linspace(-0.1, 0.6, len(scales.km)),
        "third_lag": np.linspace(0, 0.3, len(scales.km)),
        "ground_share": np.linspace(0.2, 0.6, len(scales.km)),
        "innovation_db": np.linspace(3, 1, len(scales.km)),
    }
    by_mode = np.array(coefficients(truth, 5.0))[:, scales.band]
    sd = (truth["innovation_db"] * np.sqrt(96**2 / scales.counts))[scales.band] * scales.relative_sd
    lags, by_scan = np.zeros((3, 96, 96)), []
    for _ in range(100):
        given = np.concatenate([lags, sd * random.normal(size=(1, 96, 96))])
        by_scan.append(np.stack([(by_mode * given).sum(0) + sd * random.normal(size=sd.shape), *given]))
        lags = by_scan[-1][:3]
    bands = [bands_of(scales, to_pixels(modes)) for modes in by_scan[-4:]]
    state = band_state([bands], [True] * 4, [Tendencies()], Constants(size_error=(0, 0)))
    state = state.assign_coords(scale_km=scales.km).isel(region=0)

    estimate = least_squares(state, 5.0, Constants())
    joint = maximum_likelihood(Regressions.stored(state), estimate, 5.0)
    for name, true in truth.items():
        assert (estimate[f"{name}_se"][:2] < 0.05 * np.maximum(true[:2], 1)).all()
        for found in (estimate, joint):
            assert (abs(found[name] - true)[:4] < 3.5 * estimate[f"{name}_se"][:4]).all()
    assert estimate["coefficient_drift"] < 0.05


@pytest.mark.parametrize("grid", [(97, 61), (700, 333), (145, 1201)])
def test_regions_blend_with_no_seam(grid):
    regions = Regions(grid, (1.0, 1.0), 100.0)
    field = np.random.default_rng(0).normal(size=grid).astype("f4")
    blended, total = np.zeros((2, *grid), "f4")
    for region in range(len(regions.boxes)):
        regions.add(blended, region, regions.cut(field, region))
        share = np.zeros(grid, "f4")
        box = regions.reach(region, [np.stack([np.arange(side)] * 2) for side in grid])
        share[box] = np.outer(*(regions.share_along(region, axis, np.r_[box[axis]]) for axis in (0, 1)))
        total += share
        assert max(abs(np.diff(share, axis=axis)).max() for axis in (0, 1)) < 0.2
    np.testing.assert_allclose(blended, field, atol=1e-5)
    np.testing.assert_allclose(total, 1, atol=1e-5)
