import numpy as np
import pytest
from scipy import ndimage

from bayes_stcar.models.multiscale.data.censoring import Censoring
from bayes_stcar.models.multiscale.data.censoring_bias import corrected
from bayes_stcar.models.multiscale.data.link import Link
from bayes_stcar.models.multiscale.data.statistics import Bands, wetness
from bayes_stcar.models.multiscale.scales import Scales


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


def test_the_correction_gives_back_the_memory_and_size_that_filling_takes():
    latent = gaussian_fields(4)
    for lag in (2, 1, 0):
        latent[lag] = 0.8 * latent[lag + 1] + 0.6 * latent[lag]
    latent, scales, everywhere = 5 + 10 * latent, Scales((256, 256), (1.0, 1.0)), np.ones((256, 256), bool)
    ground = np.zeros((1, 256, 256), "f4")
    link = Link.of(censored(latent), 10).straightened()
    censoring = Censoring.of(np.maximum(latent[:2], 9), link, 0.6)
    fields = np.concatenate([[censoring.fill(field) for field in latent], ground])
    whole = Bands.of(scales, np.concatenate([latent, ground]), everywhere, everywhere)
    filled = Bands.of(scales, fields, everywhere, wetness(latent, 10))
    (mended,) = corrected([filled], scales, censoring, np.mean(latent < 10), 3)

    def errors(bands):
        size, cross = (bands.products[1:4, 0, lag] for lag in (0, 1))
        return abs(cross / size - 0.8).mean(), abs(np.log(size / whole.products[1:4, 0, 0])).mean()

    assert (np.array(errors(mended)) < np.array(errors(filled)) / 2).all()
