"""The level of pixels, on scans whose detail has a known memory."""

import dataclasses

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, uniform_filter

from bayes_stcar.models.paper import Paper, PaperModel
from bayes_stcar.models.paper.forecast.texture import Texture, with_intensities
from bayes_stcar.radar.window import Window

MEMORY, SHAPE, SPEED = 0.7, (160, 180), 2


@pytest.fixture(scope="module")
def scans():
    """Eleven scans whose pixels are an AR(1) with a standard deviation of 3 dB, moving east."""
    random, fields = np.random.default_rng(0), []
    noise = gaussian_filter(random.standard_normal((11, *SHAPE)), (0, 1, 1), mode="wrap")
    for new in 3 * noise / noise.std():
        fields.append(MEMORY * fields[-1] + (1 - MEMORY**2) ** 0.5 * new if fields else new)
    return np.stack([30 + np.roll(field, SPEED * time, 1) for time, field in enumerate(fields)]).astype("f4")


def prepare(scans, **settings):
    times = np.datetime64("2020-01-01", "ns") + np.arange(7) * np.timedelta64(5, "m")
    motion = np.stack([np.zeros(SHAPE), np.full(SHAPE, SPEED)]).astype("f4")
    return PaperModel.prepare(Window(scans[:7], times, 5.0, (1.0, 1.0)), Paper(**settings), motion)


def members_of(model, count, steps):
    fields = np.empty((count, steps, *SHAPE), "f4")

    def sink(member, step, field):
        fields[member, step] = field

    model.simulator(model.estimate().expand_dims(["chain", "draw"]), steps, 0).run(range(count), sink, 1)
    return fields


def test_the_memory_of_the_detail_is_recovered(scans):
    estimate = prepare(scans).estimate()
    assert estimate["pixel_memory"] == pytest.approx(MEMORY, abs=3 * estimate["pixel_memory_se"].item())
    assert estimate["pixel_memory_se"] < 0.015
    assert estimate["pixel_sigma"] == pytest.approx((1 - MEMORY**2) ** 0.5, abs=0.04)


def test_the_level_calibrates_the_pixels(scans):
    def outside(**settings):
        members = members_of(prepare(scans, motion_error_kmh=0, **settings), 24, 4)[..., 10:]
        truth = scans[7:, :, 10:]
        return ((truth < members.min(0)) | (truth > members.max(0))).mean()

    # With twelve opposite pairs, the truth is outside when it is the largest of 13 in size.
    assert outside() == pytest.approx(1 / 13, abs=0.025)
    assert outside(pixel_level=False) > 0.5


def test_new_detail_has_the_closed_form_size_and_the_scans_texture(scans):
    latest = scans[6]
    texture = Texture(latest, np.ones(SHAPE, bool), prepare(scans).arrays)
    detail, changes = (
        latest - uniform_filter(latest, 19, mode="mirror"),
        texture.changes(0.6, 0.5, np.random.default_rng(0)),
    )
    for lead in (1, 2, 3):
        expected, noise = next(changes)
        np.testing.assert_allclose(expected, (0.6**lead - 1) * detail, atol=1e-3)
        assert noise.std() == pytest.approx(detail.std() * 0.5 * ((1 - 0.36**lead) / 0.64) ** 0.5, rel=0.05)
    neighbours = [np.corrcoef(field[1:].ravel(), field[:-1].ravel())[0, 1] for field in (noise, detail)]
    assert neighbours[0] == pytest.approx(neighbours[1], abs=0.02)


def test_intensities_are_restored_in_order_and_dry_pixels_stay_dry():
    random = np.random.default_rng(0)
    field = np.r_[np.zeros(5000), random.uniform(1, 20, 5000)].astype("f4")
    wanted = np.r_[np.zeros(3000), random.uniform(10, 50, 7000)].astype("f4")
    matched = with_intensities(field, field, wanted)
    assert not matched[:5000].any()
    assert (np.diff(matched[field.argsort()]) >= 0).all()
    np.testing.assert_allclose(np.sort(matched)[5000:], np.sort(wanted)[5000:], atol=0.3)


def test_the_error_of_the_motion_moves_each_pair_apart(scans):
    model = prepare(scans, pixel_level=False, motion_error_kmh=24.0)
    marked = model.window.dbz.copy()
    marked[-1, 80, 60] = 90
    members = members_of(
        dataclasses.replace(model, window=dataclasses.replace(model.window, dbz=marked)), 120, 2
    )
    places = np.array([np.unravel_index(np.nanargmax(field), SHAPE) for field in members[:, 1]])
    errors = places - [80, 60 + 2 * SPEED]
    np.testing.assert_array_equal(errors[::2], -errors[1::2])
    # 24 km/h is 4 pixels in 10 minutes.
    assert errors.std() == pytest.approx(4, rel=0.2)


def test_arrays_of_one_pixel_have_no_level_of_pixels(scans):
    model = prepare(scans, array_pixels=1, spacing_pixels=6)
    assert model.pixels.names == ("motion_error_kmh",)
    assert np.isfinite(members_of(model, 1, 1)[..., 10:]).all()
