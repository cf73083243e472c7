"""The parts that make members, each against a closed form or a direct simulation."""

import numpy as np
import pytest
from scipy import ndimage, stats

from bayes_stcar.models.multiscale.forecast import kernels
from bayes_stcar.models.multiscale.forecast.air import Air
from bayes_stcar.models.multiscale.forecast.amount import Pixels, Trend
from bayes_stcar.models.multiscale.forecast.assembly import assemble
from bayes_stcar.models.multiscale.forecast.dynamics import Centre, Forcing, Path
from bayes_stcar.models.multiscale.forecast.noise import Noise
from bayes_stcar.models.multiscale.forecast.waves import Waves
from bayes_stcar.models.multiscale.inference.likelihood import coefficients
from bayes_stcar.models.multiscale.scales import Scales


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
    *start, ground = modes = [waves.to_modes(tile) for tile in random.normal(size=(4, 32, 32))]
    centre = Centre(modes[:3], scales, values, 5.0)
    paths = [
        Path(centre.start(), scales, values, 5.0, noise(waves.shape, random), 0, random) for _ in range(400)
    ]
    for _ in range(4):
        centre.advance(ground, 1)
        forcing = Forcing(centre.latest, ground, (0, 0), np.ones(waves.shape, "f4"), 1)
        departures = np.array([path.advance(forcing) for path in paths])

    companion = np.vstack([coefficients(dynamics, 5.0)[:3], np.eye(3)[:2]])
    responses = np.array([np.linalg.matrix_power(companion, power)[0, 0] for power in range(4)])
    expected = np.tensordot(np.linalg.matrix_power(companion, 4)[0], start, 1) + responses.sum() * ground / 2
    np.testing.assert_allclose(centre.latest.ravel()[1:], expected.ravel()[1:], atol=1e-6)
    variance = centre.variance @ waves.level_share
    # Interpolating between bands moves their total a little.
    assert variance == pytest.approx(responses @ responses * len(scales.km), rel=0.15)
    assert np.mean(departures**2) == pytest.approx(variance, rel=0.04)


def test_uneven_noise_has_unit_variance_and_the_tails_of_a_lognormal_mixture():
    source = noise((512, 512), np.random.default_rng(0), unevenness=0.12, persistence=0.8)
    for _ in range(3):
        white = source.draw((0, 0), np.ones((512, 512), "f4"))
    assert white.var() == pytest.approx(1, abs=0.05)
    log_variance = 3 * 0.12**2 * (1 + 0.8**2 + 0.8**4)
    assert stats.kurtosis(white, None, fisher=False) == pytest.approx(3 * np.exp(4 * log_variance), rel=0.07)


def test_error_in_the_ground_growth_stays_with_the_ground():
    source = noise((256, 256), np.random.default_rng(0), ground_error=0.3)
    first, second = (source.draw(shift, np.ones((256, 256), "f4")) for shift in ((0, 0), (2, -5)))
    assert np.mean(np.roll(first, (2, -5), (0, 1)) * second) == pytest.approx(0.3, abs=0.02)
    assert np.mean(first * second) == pytest.approx(0, abs=0.02)


def test_noise_is_normal_and_white_at_every_scale():
    source = noise((96, 120), np.random.default_rng(0), ground_error=0.0)
    fields = np.array([source.draw((0, 0), np.ones((96, 120), "f4")) for _ in range(400)])
    assert stats.kstest(fields[0].ravel(), "norm").pvalue > 0.01
    assert np.mean(fields[1:] * fields[:-1]) == pytest.approx(0, abs=0.002)
    power = np.mean(abs(np.fft.rfft2(fields, norm="ortho")) ** 2, 0)[:, 1:-1]
    # The mean of 400 exponential values has a standard deviation of 0.05.
    assert (power.mean(), power.std()) == pytest.approx((1, 0.05), abs=0.005)
    assert power[:4, :4].mean() == pytest.approx(1, abs=0.05)


def test_short_lags_keep_modes_to_four_parts_in_a_thousand():
    parts = np.random.default_rng(0).normal(size=(5, 40)).astype("f4") * 10.0 ** np.arange(
        -20, 20, dtype="f4"
    )
    restored = kernels.lengthened(kernels.shortened(parts))
    np.testing.assert_allclose(restored, parts, rtol=2**-8)


def assembled(mean, corners, departures, variance, stratified, floor):
    """The latent members, from a table that only counts 1/500 dB."""
    out = np.empty((12, len(variance), 2, variance.shape[1]), np.uint16)
    link = (np.array([1, 0, 500], "f4"), np.arange(2**16, dtype=np.uint16), floor.astype(np.uint16))
    assemble(
        mean, corners.astype("u8"), mean[:0], departures, variance, stratified, *link, out, 0, len(variance)
    )
    return out.swapaxes(1, 2).reshape(24, *variance.shape) / 500


def test_stratifying_gives_normal_quantiles_but_leaves_the_outermost_members():
    order, signs = np.random.default_rng(0).permutation(12), np.resize([1, -1], 12)
    departures = (3 * signs * (order + 1)).astype("i2").reshape(12, 1, 1)
    mean, variance = np.full((2, 1, 1), [[[50]], [[9]]], "f4")
    members = assembled(mean, np.zeros((24, 2)), departures, variance, True, 0 * mean)
    expected = signs * np.where(order == 11, 36, 3 * stats.norm.ppf((order + 12.5) / 24))
    np.testing.assert_allclose(members.reshape(12, 2) - 50, np.outer(expected, [1, -1]), atol=0.01)


def test_members_are_the_moved_mean_and_their_departure_also_across_dry_and_missing_stretches():
    random = np.random.default_rng(0)
    mean = (random.normal(20, 5, (9, 906)) - 90 * (abs(np.arange(906) - 400) < 200)).astype("f4")
    corners, departures = random.integers(0, 7, (24, 2)), random.integers(-9, 9, (12, 3, 900), dtype="i2")
    missing = np.broadcast_to(np.arange(900) > 700, (3, 900))
    members = assembled(mean, corners, departures, np.ones((3, 900), "f4"), False, 65535 * missing)
    for member, (down, across) in enumerate(corners):
        expected = mean[down : down + 3, across : across + 900] + (-1) ** member * departures[member // 2]
        np.testing.assert_allclose(
            members[member], np.where(missing, 65535 / 500, expected.clip(0)), atol=0.003
        )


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
        assert last.reached()[1, 20, 50] - 50 == pytest.approx(distance, abs=2)
        assert last.source[1, 20, 50 + distance] == pytest.approx(50, abs=2)
