"""The velocity that a given motion misses, against a known one."""

import numpy as np
import pytest
from scipy import ndimage

from bayes_stcar.motion.propagation import estimate_propagation
from bayes_stcar.radar.window import Window


def window_of(velocity, pixel_km=(1.0, 1.0), count=6):
    """Rain that moves by `velocity` pixels a step."""
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(128, 128)), 5, mode="wrap")
    moved = [ndimage.shift(field, np.multiply(velocity, step), mode="grid-wrap") for step in range(count)]
    dbz = (20 + 10 * np.array(moved) / field.std()).clip(0).astype("f4")
    return Window(dbz, np.datetime64("2024-06-01") + np.timedelta64(5, "m") * np.arange(count), 5.0, pixel_km)


def uniform(velocity):
    return np.broadcast_to(np.array(velocity, "f4")[:, None, None], (2, 128, 128)).copy()


@pytest.mark.parametrize("pixel_km", [(1.0, 1.0), (0.5, 0.5), (2.0, 1.0)])
def test_most_of_the_missing_velocity_is_found(pixel_km):
    found = estimate_propagation(window_of((1.5, -3), pixel_km), uniform((1, -2)), 10)
    # The ridge shrinks it by about a sixth.
    np.testing.assert_allclose(found.mean((1, 2)), np.array([0.5, -1]) / 1.2, rtol=0.2)


def test_the_right_motion_leaves_none_even_beside_missing_pixels():
    window = window_of((1, -2))
    window.dbz[:, 40:70, 50:90] = np.nan
    assert abs(estimate_propagation(window, uniform((1, -2)), 10)).max() < 0.01


@pytest.mark.parametrize("count", [2, 6])
def test_dry_or_too_few_scans_give_none(count):
    assert not estimate_propagation(
        window_of((1, 0), count=count), uniform((0, 0)), 10 if count == 2 else 99
    ).any()
