import gzip

import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bayes_stcar.radar import open_radar


def marshall_palmer(rate):
    return 10 * np.log10(200 * rate**1.6)


@pytest.mark.parametrize(("product", "precision", "minutes", "rate"), [("RY", -2, 5, 12), ("RW", -1, 60, 10)])
def test_depths_and_their_flags(tmp_path, radolan, product, precision, minutes, rate):
    stored = np.zeros((900, 900), "<u2")
    stored[0, :5] = 100, 0x1000 + 100, 0x2000 + 2500, 0x8000 + 2490, 0x4000 + 100
    (path := tmp_path / "a").write_bytes(
        gzip.compress(radolan(stored, product, "2024-12-31T23:50", precision, minutes))
    )
    found = open_radar(path)
    assert_allclose(found[0, 0, :6], [marshall_palmer(rate)] * 2 + [np.nan] * 3 + [0], atol=1e-4)
    assert not found[0, 1:].any()
    assert found.time[0] == np.datetime64("2024-12-31T23:50")


@pytest.mark.parametrize(
    ("product", "precision", "dtype", "numbers"),
    [("RX", 0, "u1", (145, 0, 249, 250)), ("WN", -1, "<u2", (1450, 0, 0x8000 + 2490, 0x2000 + 2500))],
)
def test_reflectivity_and_its_flags(tmp_path, radolan, product, precision, dtype, numbers):
    stored = np.zeros((900, 900), dtype)
    stored[-1, :4] = numbers
    (path := tmp_path / "a").write_bytes(radolan(stored, product, precision=precision))
    assert_array_equal(open_radar(path)[0, -1, :4], [40, 0, np.nan, np.nan])


@pytest.mark.parametrize(
    ("shape", "version", "south_west"),
    [
        ((900, 900), 3, (3.5889, 46.9526)),
        ((1100, 900), 3, (4.6759, 46.1929)),
        ((1500, 1400), 2, (2.3419, 43.9336)),
        ((900, 900), 5, (3.604383, 46.953615)),
        ((1200, 1100), 5, (3.566995, 45.696425)),
    ],
)
def test_grids_have_the_corners_that_dwd_publishes(tmp_path, radolan, shape, version, south_west):
    (path := tmp_path / "a").write_bytes(radolan(np.zeros(shape, "u1"), "RX", precision=0, version=version))
    found = open_radar(path)
    corner = pyproj.Proj(found.crs.crs_wkt)(found.x.values[0] - 500, found.y.values[-1] - 500, inverse=True)
    assert_allclose(corner, south_west, atol=1e-3 if shape == (1100, 900) else 1e-4, rtol=0)


def test_a_forecast_is_passed_over(opened, tmp_path, radolan):
    for lead in (0, 5):
        stored = np.full((900, 900), 100 * (not lead), "<u2")
        (tmp_path / str(lead)).write_bytes(radolan(stored, "RV", more=f"VV {lead:03}MF 00000008"))
    found, said = opened(tmp_path)
    assert_allclose(found, np.full((1, 900, 900), marshall_palmer(12)), atol=1e-4)
    assert "a forecast" in said


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
def test_refusals(tmp_path, radolan, refusal, compress):
    stored, path = np.zeros((900, 900), "<u2"), tmp_path / "a"
    for content, cause in (
        (radolan(stored)[:-1], "truncated"),
        (radolan(stored, "RE"), "RE is not known as reflectivity or rain"),
        (radolan(stored[:20, :20]), "`pixel_km`"),
    ):
        path.write_bytes(compress(content))
        assert cause in refusal(open_radar, path)
