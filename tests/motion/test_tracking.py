import numpy as np
import pytest
from scipy import ndimage

from bayes_stcar import InputError, Tracking
from bayes_stcar.motion import estimate_motion
from bayes_stcar.motion.continuity import divergence, project_divergence_free
from bayes_stcar.motion.correlation import best_shifts
from bayes_stcar.motion.vectors import Vectors

KM = (1.0, 1.0)


def texture(size=200, seed=0):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(size, size)), 2.5)
    return 25 + 7 * noise / noise.std()


def shifted(shift, count=2):
    return np.array(
        [ndimage.shift(texture(), step * np.array(shift))[40:160, 40:160] for step in range(count)]
    )


def test_the_search_finds_the_best_pearson_correlation():
    earlier, later = texture(40, 1).astype("f4"), texture(40, 2).astype("f4")
    later = 0.6 * np.roll(earlier, (2, -1), (0, 1)) + 0.4 * later
    earlier[12:15, 14:17] = np.nan
    shifts, peaks = best_shifts(earlier, later, 19, 5, (4, 4))

    def pearson(down, right):
        source, array = earlier[10 - down : 29 - down, 10 - right : 29 - right], later[10:29, 10:29]
        return np.corrcoef(source[~np.isnan(source)], array[~np.isnan(source)])[0, 1]

    best = max(((down, right) for down in range(-4, 5) for right in range(-4, 5)), key=lambda s: pearson(*s))
    assert peaks[2, 2] == pytest.approx(pearson(*best), abs=1e-4)
    np.testing.assert_allclose(shifts[:, 2, 2], best, atol=0.6)


@pytest.mark.parametrize("shift", [(0, 0), (0.4, -0.3), (-2.5, 3.7), (8.2, 7.6)])
def test_a_shift_is_recovered_to_a_fraction_of_a_pixel(shift):
    motion = estimate_motion(shifted(shift), KM, 5)
    assert np.abs(motion - np.array(shift)[:, None, None]).max() < 0.12


def test_a_rotation_is_recovered():
    degrees, field = 3.0, texture()
    scans = np.array([field, ndimage.rotate(field, degrees, reshape=False)])[:, 30:170, 30:170]
    motion = estimate_motion(scans, KM, 5, Tracking(smoothing_km=5))
    rows, columns = np.indices((140, 140)) - 69.5
    truth = np.radians(degrees) * np.array([-columns, rows])
    assert np.abs(motion - truth)[:, 25:-25, 25:-25].max() < 0.15


def test_the_search_window_comes_from_the_speed_limit():
    scans = shifted((0, 26))
    np.testing.assert_allclose(estimate_motion(scans, (0.5, 0.5), 10)[1].mean(), 26, atol=0.1)
    assert abs(estimate_motion(scans, (0.5, 0.5), 10, Tracking(max_speed_kmh=30))[1].mean() - 26) > 5


def test_dry_and_missing_areas_take_the_motion_of_the_rain():
    field = texture()
    field[:, 90:] = 0
    scans = np.array([np.roll(field, (2 * step, 3 * step), (0, 1))[40:160, 40:160] for step in range(2)])
    scans[:, :20] = np.nan
    np.testing.assert_allclose(estimate_motion(scans, KM, 5)[:, [0, -1], -1], [[2, 2], [3, 3]], atol=0.15)


def test_a_blank_scan_is_bridged():
    scans = shifted((1, 2), 3)
    scans[1] = np.nan
    np.testing.assert_allclose(estimate_motion(scans, KM, 5).mean((1, 2)), (1, 2), atol=0.05)


@pytest.mark.parametrize(
    "scans", [np.zeros((3, 40, 40)), np.full((3, 40, 40), 30.0), np.full((2, 3, 4), 30.0)]
)
def test_nothing_to_track_is_no_motion(scans):
    assert not estimate_motion(scans, KM, 5).any()


def test_outliers_are_rejected():
    shifts = np.full((2, 20, 20), 3.0, "f4")
    wrong = np.random.default_rng(0).random((20, 20)) < 0.15
    shifts[:, wrong] = -6
    weights = Vectors(shifts, np.ones((20, 20), "f4"), 9, 5).without_outliers(28, 1).weights
    assert not weights[wrong].any()
    assert weights[~wrong].min() > 0.9


def test_cotrec_is_the_constrained_least_squares_field():
    shape, pixel_km = (2, 6, 7), (1.0, 2.5)
    motion = np.random.default_rng(0).normal(size=shape)
    constraint = np.array([divergence(unit.reshape(shape)).ravel() for unit in np.eye(motion.size)]).T
    metric = np.diag(np.repeat(np.square(pixel_km), 42))
    system = np.block([[metric, constraint.T], [constraint, np.zeros((30, 30))]])
    dense = np.linalg.solve(system, np.r_[metric @ motion.ravel(), np.zeros(30)])[: motion.size]
    np.testing.assert_allclose(project_divergence_free(motion, pixel_km).ravel(), dense, atol=1e-10)


def test_divergence_matches_a_closed_form():
    rows, columns = np.indices((5, 6))
    np.testing.assert_allclose(divergence(np.array([0.3 * rows + columns, 0.2 * columns - rows])), 0.5)


def test_impossible_settings_are_named():
    with pytest.raises(InputError, match="max_speed_kmh"):
        Tracking(max_speed_kmh=0)
