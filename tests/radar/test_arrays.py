from datetime import datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bayes_stcar.grids.grid import pixel_km
from bayes_stcar.radar import ZR, dbz_to_rate, open_radar, rate_to_dbz

DESCRIBED = {"units": "dBZ", "pixel_km": (2, 1), "step_minutes": 5}


def test_array_with_pixel_size_and_step(tmp_path, scans):
    np.save(tmp_path / "a.npy", scans.values)
    masked = np.ma.masked_array(scans.fillna(50).values, scans.isnull())
    for source in (scans.values, list(scans.values), masked, tmp_path / "a.npy"):
        found = open_radar(source, start="2024-06-01 12:00", **DESCRIBED)
        assert_array_equal(found, scans)
        assert_array_equal(found.time, scans.time)
        assert pixel_km(found) == (2, 1)


@pytest.mark.parametrize("left_out", DESCRIBED)
def test_array_asks_for_what_is_not_given(scans, refusal, left_out):
    options = DESCRIBED | {left_out: None}
    assert f"`{left_out}`" in refusal(open_radar, scans.values, **options)


def test_the_callers_array_is_left_alone(scans):
    array = scans.values - 30
    before = array.copy()
    open_radar(array, **DESCRIBED)
    assert_array_equal(array, before)


@pytest.fixture
def metadata():
    return {
        "projection": "+proj=laea +lat_0=55 +lon_0=10 +x_0=1950000 +y_0=-2100000",
        **{"x1": 1_900_000, "x2": 1_916_000, "y1": -2_024_000, "y2": -2_000_000},
        **{"xpixelsize": 1000, "ypixelsize": 2000, "cartesian_unit": "m", "yorigin": "upper"},
        **{"unit": "mm/h", "transform": None, "accutime": 5, "zerovalue": 0, "threshold": 0.1},
        **{"zr_a": 200, "zr_b": 1.6},
        "timestamps": np.array([datetime(2024, 6, 1, 12, minute) for minute in (0, 5, 10, 15)]),
    }


@pytest.mark.parametrize(
    "step", ["dB_transform", "sqrt_transform", "boxcox_transform", "to_raindepth", "to_reflectivity"]
)
def test_pysteps_pairs_after_its_own_conversions(scans, as_rate, metadata, step):
    pytest.importorskip("pysteps")
    from pysteps.utils import conversion, transformation

    convert = getattr(conversion if step.startswith("to_") else transformation, step)
    found = open_radar(convert(as_rate(scans.values), metadata))
    assert_allclose(found, scans, atol=1e-4)
    for axis in scans.dims:
        assert_array_equal(found[axis], scans[axis])


def test_pysteps_triple_with_the_origin_at_the_bottom(scans, as_rate, metadata):
    found = open_radar((as_rate(scans.values)[:, ::-1], None, metadata | {"yorigin": "lower"}))
    assert_allclose(found, scans, atol=1e-4)
    assert_array_equal(found.y, scans.y)


def test_z_r_relation(refusal):
    tropical = ZR(250, 1.2)
    assert_allclose(rate_to_dbz(np.array([0, 10, np.nan]), tropical), [0, 10 * np.log10(250) + 12, np.nan])
    assert_allclose(dbz_to_rate(np.array([0, 10 * np.log10(250) + 12, np.nan]), tropical), [0, 10, np.nan])
    assert dbz_to_rate(np.float32([30])).dtype == rate_to_dbz(np.float32([3])).dtype == np.float32
    assert "positive" in refusal(ZR, 200, 0)
