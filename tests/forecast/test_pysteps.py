import numpy as np
import pytest
from pysteps import motion, nowcasts, verification
from pysteps.utils import transformation

from bayes_stcar import InputError
from bayes_stcar.datasets import simulated_storm
from bayes_stcar.forecast.pysteps import forecast
from bayes_stcar.radar import ZR, dbz_to_rate

GRID = {"kmperpixel": 1.0, "timestep": 5}


@pytest.fixture(scope="module")
def rain():
    return dbz_to_rate(simulated_storm(size=96, scans=6).values, ZR())


@pytest.fixture(scope="module")
def dbr(rain):
    return transformation.dB_transform(rain, threshold=0.1, zerovalue=-15.0)[0]


def test_it_stands_in_for_steps_and_passes_pysteps_verification(dbr):
    velocity = motion.get_method("LK")(dbr[:3])
    options = GRID | {"n_cascade_levels": 6, "precip_thr": -10.0, "mask_method": "incremental", "seed": 24}
    theirs = nowcasts.get_method("steps")(dbr[:3], velocity, 3, 8, **options)
    ours = forecast(dbr[:3], velocity, 3, 8, **options, method="mle")
    assert ours.shape == theirs.shape
    assert np.nanmin(ours) == pytest.approx(np.nanmin(theirs))
    assert not ((ours > -15) & (ours < -10)).any()

    known = np.isfinite(ours[:, -1] + theirs[:, -1]).all(axis=0)
    truth = np.where(known, dbr[-1], np.nan)
    crps = verification.probscores.CRPS
    assert crps(ours[:, -1], truth) < 1.1 * crps(theirs[:, -1], truth)
    roc = verification.ROC_curve((ours[:, -1] > 0).mean(axis=0), truth, 0.0, compute_area=True)
    assert roc[-1] > 0.85


def test_velocity_is_columns_then_rows_and_leads_may_be_fractions(rain):
    velocity = np.stack([np.full((96, 96), 2.0), np.full((96, 96), -1.0)])
    seen = []
    result, *seconds = forecast(
        rain[:3],
        velocity,
        [0, 1, 1.5, 2],
        2,
        **GRID,
        units="mm/h",
        model="cotrec",
        callback=seen.append,
        measure_time=True,
    )
    np.testing.assert_allclose(result[0, 0], rain[2], rtol=1e-4)
    np.testing.assert_allclose(result[1, 3, :-2, 4:], rain[2, 2:, :-4], rtol=0.04, atol=0.04)
    low, high = np.sort(result[0, [1, 3], :-2, 4:], axis=0)
    assert ((low <= result[0, 2, :-2, 4:]) & (result[0, 2, :-2, 4:] <= high)).all()
    np.testing.assert_array_equal(np.stack(seen, axis=1), result)
    assert len(seconds) == 2


def test_uniform_rain_comes_back_as_it_went_in():
    result = forecast(
        np.full((3, 16, 16), 30.0), None, 1, 1, **GRID, units="dBZ", precip_thr=10, model="cotrec"
    )
    assert (result == 30).all()


def test_mistakes_are_named(rain, dbr):
    for precip, velocity, leads, options, cause in [
        (rain, None, 1, GRID, "give units"),
        (dbr, None, 1, {}, "kmperpixel"),
        (dbr[0], None, 1, GRID, "shape"),
        (dbr, np.zeros((2, 5, 5)), 1, GRID, "velocity"),
        (dbr, None, [2, 1], GRID, "rise"),
        (dbr, None, 1, GRID | {"n_members": 3}, "no option 'n_members'"),
    ]:
        with pytest.raises(InputError, match=cause):
            forecast(precip, velocity, leads, **options)
