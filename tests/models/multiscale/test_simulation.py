"""The parts that make members, each against a closed form or a direct simulation."""

import numpy as np
import pytest
from scipy import ndimage, stats

from bayes_stcar.models.multiscale import kernels
from bayes_stcar.models.multiscale.air import Air
from bayes_stcar.models.multiscale.amount import Pixels, Trend
from bayes_stcar.models.multiscale.dynamics import Centre, Forcing, Path
from bayes_stcar.models.multiscale.likelihood import coefficients
from bayes_stcar.models.multiscale.members import quantile_table
from bayes_stcar.models.multiscale.noise import Noise
from bayes_stcar.models.multiscale.scales import Scales
from bayes_stcar.models.multiscale.waves import Waves


def noise(shape, random, **options):
    even = {"ground_error": 0, "patch_pixels": 4, "patch_widths": 3, "unevenness": 0, "persistence": 0}
    return Noise(shape, random, **even | options)


def test_paths_have_the_moments_of_an_ar3():
    scales, random = Scales((32, 32), (1.0, 1.0)), np.random.default_rng(0)
    waves = Waves.around(scales)
    dynamics = {"memory_minutes": 20, "momentum": 0.4, "third_lag": 0.2, "ground_share": 0.5}
    by_band = dynamics | {"innovation_db": 1, "stretch_east": 0, "stretch_northeast": 0}
    values = {name: np.full(len(scales.km), float(value)) for name, value in by_band.items()}
    values |= {"coefficient_drift": 1e-4, "innovation_drift": 1e-3}
    *start, ground = modes = waves.to_modes(random.normal(size=(4, 32, 32)).astype("f4"))
    centre = Centre(modes[:3], scales, values, 5.0)
    paths = [Path(modes[:3], scales, values, 5.0, noise(waves.shape, random), 0, random) for _ in range(400)]
    for _ in range(4):
        centre.advance(ground, 1)
        forcing = Forcing(centre.latest, ground, (0, 0), np.float32(1), np.zeros(256), 1)
        departures = np.array([path.advance(forcing) for path in paths])

    companion = np.vstack([coefficients(dynamics, 5.0)[:3], np.eye(3)[:2]])
    responses = np.array([np.linalg.matrix_power(companion, power)[0, 0] for power in range(4)])
    expected = np.tensordot(np.linalg.matrix_power(companion, 4)[0], start, 1) + responses.sum() * ground / 2
    np.testing.assert_allclose(centre.latest.ravel()[1:], expected.ravel()[1:], atol=1e-4)
    variance = centre.variance @ waves.level_share
    # Interpolating between bands moves their total a little.
    assert variance == pytest.approx(responses @ responses * len(scales.km), rel=0.15)
    assert np.mean(departures**2) == pytest.approx(variance, rel=0.04)


def test_uneven_noise_has_unit_variance_and_the_tails_of_a_lognormal_mixture():
    source = noise((512, 512), np.random.default_rng(0), unevenness=0.12, persistence=0.8)
    for _ in range(3):
        white = source.draw((0, 0))
    assert white.var() == pytest.approx(1, abs=0.05)
    log_variance = 3 * 0.12**2 * (1 + 0.8**2 + 0.8**4)
    assert stats.kurtosis(white, None, fisher=False) == pytest.approx(3 * np.exp(4 * log_variance), rel=0.07)


def test_error_in_the_ground_growth_stays_with_the_ground():
    source = noise((256, 256), np.random.default_rng(0), ground_error=0.3)
    first, second = source.draw((0, 0)), source.draw((2, -5))
    assert np.mean(np.roll(first, (2, -5), (0, 1)) * second) == pytest.approx(0.3, abs=0.02)
    assert np.mean(first * second) == pytest.approx(0, abs=0.02)


def test_stratifying_gives_normal_quantiles_but_leaves_the_outermost_members():
    order, signs = np.random.default_rng(0).permutation(12), np.resize([1, -1], 12)
    departures = (3.0 * signs * (order + 1)).astype("f4").reshape(12, 1, 1)
    mean, entries = np.full((1, 1), 50, "f4"), np.empty((24, 1, 1), np.uint16)
    parts = (mean, np.zeros((24, 2), np.int64), departures, np.full((1, 1), 9, "f4"), quantile_table())
    kernels.assemble(parts[0], parts[0][:0], *parts[1:], np.float32(0), np.float32(500), entries, 0, 1)
    expected = signs * np.where(order == 11, 36, 3 * stats.norm.ppf((order + 12.5) / 24))
    np.testing.assert_allclose(entries.reshape(12, 2) / 500 - 50, np.outer(expected, [1, -1]), atol=0.02)


@pytest.mark.parametrize("centre", [-20, 0, 30])
def test_level_and_contrast_restore_the_rain_of_a_damped_field(centre):
    margin = np.random.default_rng(0).normal(centre, 8, 200_000)
    excess = np.maximum(np.random.default_rng(1).normal(margin, 6), 0)
    damped = Pixels(margin / 1.1 - 3, np.full(margin.size, 6 / 1.1))
    assert damped.contrast_for(excess.mean(), np.mean(excess**2)) == pytest.approx(1.1, abs=0.025)
    assert damped.level_for(excess.mean() / 1.1)[0] == pytest.approx(3, abs=0.15)


def test_a_trend_fades_from_the_time_at_which_it_held():
    changes = Trend(fading=0.5, size=1, age=2).changes(0.08, 0.1, np.zeros((3, 2)))
    np.testing.assert_allclose(changes, [0.01, 0.015, 0.0175], rtol=1e-3)


def test_an_echo_keeps_its_own_velocity():
    column = np.broadcast_to(np.arange(200, dtype="f4"), (40, 200))
    motion = np.stack([0 * column, 3 + ndimage.gaussian_filter1d(1.0 * (abs(column - 50) < 15), 6)]).astype(
        "f4"
    )
    for steady_km, distance in ((100, 60), (0, 50)):
        steps = Air(motion, np.full((40, 200), 30, "f4"), 10, (1.0, 1.0), steady_km).steps()
        last = [next(steps) for _ in range(15)][-1]
        assert last.reached[1, 20, 50] - 50 == pytest.approx(distance, abs=2)
        assert last.source[1, 20, 50 + distance] == pytest.approx(50, abs=2)
