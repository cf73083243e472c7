import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bayes_stcar.errors import NowcastWarning
from bayes_stcar.radar import open_radar
from bayes_stcar.radar.window import make_window


@given(
    step=st.sampled_from([2, 2.5, 5, 6, 10, 15]), jitter=st.lists(st.integers(-9, 9), min_size=4, max_size=14)
)
def test_jitter_of_seconds_changes_nothing(make_scans, step, jitter):
    scans = make_scans(step * np.arange(len(jitter)) + np.divide(jitter, 60))
    window = make_window(open_radar(scans), 12)
    assert window.step_minutes == step
    assert_array_equal(window.dbz, scans[-12:])
    assert window.times[-1] == scans.time[-1]


def test_an_odd_step_is_not_rounded_away(make_scans):
    seconds = 288 * np.arange(12) + np.resize([0, 2, -1], 12)
    window = make_window(make_scans(seconds / 60), 12)
    assert (window.step_minutes, len(window.dbz)) == (4.8, 12)


@pytest.mark.parametrize(
    ("minutes", "slots"),
    [
        ((0, 5, 15, 20), [0, 1, None, 2, 3]),
        ((0, 5, 10, 20), [0, 1, 2, None, 3]),
        ((0, 10, 15, 25), [0, None, 1, 2, None, 3]),
        ((-600, 0, 5, 10), [1, 2, 3]),
    ],
)
def test_a_missing_scan_leaves_an_empty_slot(make_scans, minutes, slots):
    scans = make_scans(minutes)
    with pytest.warns(NowcastWarning, match="missing"):
        window = make_window(scans, 6)
    assert window.step_minutes == 5
    assert_array_equal(window.dbz, [scans[0] * np.nan if at is None else scans[at] for at in slots])
    assert (np.diff(window.times) == np.timedelta64(5, "m")).all()


@pytest.mark.parametrize(("extra", "warning"), [(5.05, "more than once"), (7, "off the 5-minute step")])
def test_an_extra_scan_is_left_out(make_scans, extra, warning):
    scans = make_scans((0, 5, extra, 10, 15, 20))
    scans[2, 5] = np.nan
    with pytest.warns(NowcastWarning, match=warning):
        window = make_window(scans, 6)
    assert_array_equal(window.dbz, scans.drop_isel(time=2))


def test_blank_latest_scan_moves_the_issue_time_back(scans):
    scans[-1] = np.nan
    with pytest.warns(NowcastWarning, match="issued at 2024-06-01T12:10"):
        window = make_window(open_radar(scans, last=3), 3)
    assert_array_equal(window.dbz, scans[:3])


def test_dry_scans_are_data_and_blank_ones_are_not(scans, refusal):
    assert make_window(scans.copy(data=np.zeros(scans.shape)), 3).dbz.shape == (3, 12, 16)
    assert "every pixel" in refusal(make_window, scans * np.nan, 3)


def test_one_scan_needs_a_stated_step(scans, refusal):
    assert "too few scans" in refusal(make_window, open_radar(scans[0]), 3)
    assert make_window(open_radar(open_radar(scans[0], step_minutes=10)), 3).step_minutes == 10
