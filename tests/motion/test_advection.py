import numpy as np
import pytest
import xarray as xr

from bayes_stcar import InputError
from bayes_stcar.datasets import simulated_storm
from bayes_stcar.motion import departures, sample, translate
from bayes_stcar.motion.advection import Advector
from bayes_stcar.motion.labelled import from_velocity, to_velocity


def rotation(rate):
    rows, columns = np.indices((101, 101), "f4") - 50
    return rate * np.array([-columns, rows])


def uniform(down, right, shape=(30, 40)):
    return np.broadcast_to(np.array([down, right], "f4")[:, None, None], (2, *shape))


def test_trajectories_follow_a_circle_and_come_back():
    start = np.array([[50.0], [80.0]])
    end = translate(start, rotation(0.05), 10)
    np.testing.assert_allclose(end[:, 0], [50 - 30 * np.sin(0.5), 50 + 30 * np.cos(0.5)], atol=0.02)
    np.testing.assert_allclose(translate(end, rotation(0.05), -10), start, atol=0.02)


def test_departures_are_the_inverse_translation():
    *_, last = departures(rotation(0.05), 6)
    np.testing.assert_allclose(last[:, 50, 80], [50 + 30 * np.sin(0.3), 50 + 30 * np.cos(0.3)], atol=0.02)


def test_sampling_is_exact_on_a_plane_and_missing_off_it():
    field = np.add.outer(2 * np.arange(10.0), np.arange(10.0))
    field[8, 8] = np.nan
    values = sample(field, np.array([[2.5, 8.1, -1.0], [3.25, 7.9, 4.0]]))
    np.testing.assert_allclose(values, [8.25, np.nan, np.nan], atol=1e-5)


def test_sampling_takes_more_points_than_one_opencv_row():
    points = np.random.default_rng(0).integers(0, 10, (2, 40_001))
    field = np.arange(100.0).reshape(10, 10)
    np.testing.assert_array_equal(sample(field, points), field[*points])


def test_air_from_outside_is_flagged_and_never_dry():
    field = np.random.default_rng(0).uniform(20, 40, (300, 40)).astype("f4")
    advector = Advector(uniform(0, 4, field.shape), np.ones(field.shape, bool))
    moved = advector.advect(field, 2)
    np.testing.assert_allclose(moved[:, 12:], field[:, :-12], atol=1e-3)
    np.testing.assert_array_equal(advector.from_outside(2), np.indices(field.shape)[1] < 12)
    assert np.isnan(moved[:, :9]).all()
    assert (moved[:, 9:12] >= 20).all()


def test_steps_may_be_asked_for_in_any_order():
    advector = Advector(uniform(0, 2), np.ones((30, 40), bool))
    assert [int(advector.from_outside(step)[0].sum()) for step in (3, 0, 5, 1)] == [8, 2, 12, 4]


def test_velocity_is_in_metres_per_second_along_x_and_y():
    scans = simulated_storm(size=(30, 40), scans=1)
    velocity = to_velocity(uniform(-1.5, 3), scans, 5)
    np.testing.assert_allclose([velocity["u"].mean(), velocity["v"].mean()], [10, 5], rtol=1e-5)
    coarse_and_flipped = velocity.isel(x=slice(None, None, 7), y=slice(None, None, -3)).transpose("x", "y")
    for given in (velocity, coarse_and_flipped, xr.Dataset({"u": 10.0, "v": 5.0})):
        np.testing.assert_allclose(from_velocity(given, scans, 5), uniform(-1.5, 3), rtol=1e-5)


@pytest.mark.parametrize(
    ("velocity", "cause"),
    [
        (xr.Dataset({"u": 1.0}), "u and v"),
        (xr.Dataset({"u": ((), 1.0, {"units": "furlongs"}), "v": 1.0}), "furlongs"),
        (xr.Dataset({"u": ("x", [1.0, 2.0]), "v": 1.0}), "2 points along x"),
        (xr.Dataset({"u": ("x", [1.0, 2.0]), "v": 1.0}, {"x": [-9e9, -8e9]}), "does not overlap"),
        (xr.Dataset({"u": np.nan, "v": 1.0}), "no finite value"),
    ],
)
def test_unusable_motion_is_named(velocity, cause):
    with pytest.raises(InputError, match=cause):
        from_velocity(velocity, simulated_storm(size=16, scans=1), 5)
