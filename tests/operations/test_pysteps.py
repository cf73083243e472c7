import inspect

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


def test_velocity_is_columns_then_rows_and_each_lead_reaches_the_callback(rain):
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
    np.testing.assert_array_equal(np.stack(seen, axis=1), result)
    assert len(seconds) == 2


def shower(step):
    """A small cell in dBZ that moves 12 columns and -4 rows a step."""
    rows, columns = np.indices((64, 128))
    return np.maximum(45 - ((rows - 50 + 4 * step) ** 2 + (columns - 15 - 12 * step) ** 2), 0.0)


SHOWERS = np.stack([shower(step) for step in range(3)])
WIND = np.stack([np.full((64, 128), 12.0), np.full((64, 128), -4.0)])


@pytest.mark.parametrize("velocity", [WIND, None], ids=["given", "tracked"])
def test_a_lead_between_scans_has_the_rain_between_their_places(velocity):
    leads = [0.25, 1.5, 1.5, 2.7]
    [member] = forecast(SHOWERS, velocity, leads, 1, kmperpixel=1, timestep=10, units="dBZ", model="cotrec")
    for lead, field in zip(leads, member, strict=True):
        assert np.nanmax(np.abs(field - shower(2 + lead))) < (3 if velocity is WIND else 8)
        assert np.nanmax(field) > 44
        assert not np.isnan(field[:50, 40:]).any()


def test_members_of_the_default_model_keep_their_cells_between_scans():
    members = forecast(SHOWERS, WIND, [1, 1.5, 2], 4, **GRID, units="dBZ", method="mle", seed=1)
    for early, middle, late in members[:, :, :, 30:]:
        assert middle.max() > min(early.max(), late.max()) - 5
        assert np.unravel_index(middle.argmax(), middle.shape) == pytest.approx((36, 27), abs=4)


def test_positional_arguments_are_those_of_steps(dbr):
    theirs = inspect.signature(nowcasts.get_method("steps"))
    ours = inspect.signature(forecast).parameters.values()
    assert [one.name for one in ours if one.kind == one.POSITIONAL_OR_KEYWORD] == list(theirs.parameters)
    options = GRID | {"precip_thr": -10.0, "seed": 3}
    call = theirs.bind(dbr[:3], None, 1, 2, **options)
    call.apply_defaults()
    np.testing.assert_array_equal(
        forecast(*call.args, method="mle"), forecast(dbr[:3], None, 1, 2, **options, method="mle")
    )


@pytest.mark.parametrize("return_output", [True, False])
@pytest.mark.parametrize("measure_time", [True, False])
def test_what_comes_back_has_the_form_that_steps_gives(dbr, return_output, measure_time):
    def form(method, **own):
        seen = []
        options = {"return_output": return_output, "measure_time": measure_time, "callback": seen.append}
        result = method(dbr[:3], np.ones((2, 96, 96)), [0.5, 2], 2, 6, -10.0, 0.0, 1.0, 5, **options, **own)
        parts = result if isinstance(result, tuple) else [result]
        return type(result), [getattr(part, "shape", type(part)) for part in (*parts, *seen)]

    assert form(forecast, model="cotrec") == form(nowcasts.get_method("steps"))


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
