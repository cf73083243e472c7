import numpy as np
import pytest
from scipy import ndimage

from bayes_stcar.models.multiscale.constants import Constants
from bayes_stcar.models.multiscale.data.bands import Bands
from bayes_stcar.models.multiscale.data.censoring import Censoring
from bayes_stcar.models.multiscale.data.link import Link
from bayes_stcar.models.multiscale.data.pairs import Pairs
from bayes_stcar.models.multiscale.forecast.waves import Waves, restore
from bayes_stcar.models.multiscale.scales import Scales
from bayes_stcar.models.multiscale.separations import Separations

SHIFTS = np.array([[0, 0], [0, 1], [2, -2], [7, 3]])


def gaussian_fields(count, size=256):
    white = np.random.default_rng(0).normal(size=(3, count, size, size))
    fields = sum(
        r * ndimage.gaussian_filter(part, (0, r, r)) for r, part in zip((0.7, 2, 6), white, strict=True)
    )
    return ((fields - fields.mean()) / fields.std()).astype("f4")


def censored(latent):
    return np.where(latent >= 10, latent, 0)


@pytest.mark.parametrize("mean", [-20, 0, 20])
def test_the_link_finds_the_level_under_the_dry_areas(mean):
    link = Link.of(censored(mean + 15 * gaussian_fields(6)), 10)
    assert link.mean == pytest.approx(mean, abs=1.5)
    assert link.sd == pytest.approx(15, rel=0.05)


def test_the_link_undoes_a_bend_and_stops_near_the_strongest_echo():
    latent = 5 + 12 * gaussian_fields(6)
    scans = np.where(latent >= 10, 10 + 8 * np.sqrt(abs(latent - 10)), 0).astype("f4")
    link, wet = Link.of(scans, 10), latent >= 10
    assert np.corrcoef(link.to_latent(scans)[wet], latent[wet])[0, 1] > 0.999
    assert scans.max() < link.dbz.max() < scans.max() + 3.1


def test_the_fill_keeps_the_rain_and_follows_the_hidden_field():
    latent = 8 + 10 * gaussian_fields(2)
    link = Link.of(censored(latent), 10).straightened()
    seen, dry = np.maximum(latent, 9), latent[0] < 10
    filled = Censoring.of(seen, link, 1.0).fill(seen[0])
    np.testing.assert_array_equal(filled[~dry], latent[0, ~dry])
    assert filled[dry].max() < 10
    assert np.mean((filled - latent[0])[dry] ** 2) < 0.85 * latent[0, dry].var()


def test_specks_cannot_show_that_strong_echoes_are_rain():
    specks, cell = np.zeros((2, 3, 64, 64), "f4")
    specks[:, ::5, ::5] = cell[:, 20:33, 20:33] = np.linspace(12, 48, 169).reshape(13, 13)
    assert Link.of(specks, 10).dbz.max() < 22
    assert Link.of(cell, 10).dbz.max() > 48


def direct_variograms(fields):
    def one(down, across):
        here = fields[:, : 256 - down, max(-across, 0) : 256 - max(across, 0)]
        there = fields[:, down:, max(across, 0) : 256 - max(-across, 0)]
        halves = np.mean((here[:, None] - there) ** 2, (2, 3)) / 2
        return (halves + halves.T) / 2

    return np.array([one(*shift) for shift in SHIFTS])


@pytest.mark.parametrize(("mean", "tolerance"), [(60, 0.02), (5, 0.08), (-10, 0.2)])
def test_pairs_give_the_variograms_of_the_hidden_field(mean, tolerance):
    fields = gaussian_fields(2)
    fields[0] = 0.9 * fields[1] + np.sqrt(1 - 0.9**2) * fields[0]
    fields, seen = mean + 10 * fields, np.ones((256, 256), bool)
    seen[100:130, 50:200] = False
    pairs, expected = Pairs.of(np.where(seen, fields, 99).clip(0), seen), direct_variograms(fields)
    np.testing.assert_allclose(pairs.variograms(SHIFTS[:, None]), expected, rtol=tolerance, atol=1e-3)
    np.testing.assert_allclose(
        pairs.robust_variogram(SHIFTS[:, None]), expected[:, 0, 0], rtol=tolerance, atol=1e-3
    )


def test_coarse_rounding_raises_only_the_plain_variogram():
    smooth = ndimage.gaussian_filter(gaussian_fields(1), (0, 3, 3))
    smooth, seen, step = 40 + 8 * smooth / smooth.std(), np.ones((256, 256), bool), SHIFTS[1:2, None]
    true, rounded = direct_variograms(smooth)[1].item(), Pairs.of(5 * np.rint(smooth / 5), seen)
    assert rounded.variograms(step).item() > 3 * true
    assert rounded.robust_variogram(step).item() == pytest.approx(true, rel=0.15)


@pytest.mark.parametrize("pixel_km", [(1.0, 1.0), (1.1, 0.7)])
@pytest.mark.parametrize("stretch", [(0.8, 0.0), (0.0, -0.8), (-0.5, 0.5)])
def test_bands_measure_the_size_and_stretch_that_a_half_dry_field_was_drawn_with(stretch, pixel_km):
    scales = Scales((192, 192), pixel_km)
    waves, sd = Waves(scales, (192, 192)), np.interp(np.log2(scales.km), [1, 3, 4, 7], [0.4, 2, 3, 1])
    size = waves.by_level(Separations(scales).mode_sd(sd))
    size *= np.sqrt(waves.directional(*np.outer(stretch, np.ones(256))))
    field = restore(waves.even_noise(np.random.default_rng(0)) * size)
    bands = Bands.of(scales, np.stack([field.clip(0)] * 5), np.ones((192, 192), bool), Constants())
    np.testing.assert_allclose(np.sqrt(bands.products[2:5, 0, 0]), sd[2:5], rtol=0.12)
    np.testing.assert_allclose(bands.stretch[2:4], [stretch] * 2, atol=0.2)
