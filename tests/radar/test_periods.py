"""The period of an accumulation. The scans are 5 minutes apart, so any other period shows in the values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

MINUTE = np.timedelta64(1, "m")


@pytest.fixture
def rain(scans, as_rate):
    """The scans as the rain of so many minutes."""

    def make(minutes, **attrs):
        return (
            (as_rate(scans) * minutes / 60)
            .drop_attrs(deep=False)
            .assign_attrs(units="mm", **attrs)
            .to_dataset(name="rain")
        )

    return make


@pytest.mark.parametrize(
    ("words", "minutes"),
    [
        ("hourly rainfall", 60),
        ("Half-hourly precipitation", 30),
        ("quarter-hourly radar rainfall", 15),
        ("3-hourly accumulation", 180),
        ("Daily precipitation sum", 1440),
        ("WSR-88D one-hour precipitation", 60),
        ("twenty-four hour rainfall", 1440),
        ("10min_precipitation_amount", 10),
        ("1.5 h accumulation, updated every 5 minutes", 90),
        ("precipitation accumulated over 15 minutes", 15),
        ("rain in the last hour", 60),
        ("Rainfall amount (10 min)", 10),
        ("hourly sum of 10-minute rainfall", 60),
    ],
)
def test_words_that_name_the_period(opened, rain, scans, words, minutes):
    found, said = opened(rain(minutes, long_name=words))
    assert_allclose(found, scans, atol=1e-4)
    assert not said


@pytest.mark.parametrize(
    "attrs",
    [
        *(
            {"long_name": words}
            for words in (
                "WSR-88D rainfall accumulation",
                "2D precipitation",
                "rainfall of the 1990s",
                "precipitation, updated every 15 minutes",
                "rainfall adjusted with hourly gauges",
                "rainfall adjusted to daily totals",
                "precipitation on a 30 second grid",
                "sub-hourly precipitation",
                "sum of 1-minute rainfall",
                "1/2 hour rainfall",
                "forty-five minute rainfall",
                "hourly rainfall and 24 h total",
                "precipitation with 2 hour latency",
            )
        ),
        {"cell_methods": "time: sum (interval: 1 minute)"},
        {"period": "2010 to 2020, 365 days a year"},
        {"accumulation_period": 10},
        {"accumulation_period": "-10 min"},
    ],
    ids=str,
)
def test_other_words_leave_the_step_and_a_warning(opened, rain, scans, attrs):
    found, said = opened(rain(5, **attrs))
    assert_allclose(found, scans, atol=1e-4)
    assert "5 minutes between scans" in said


@pytest.mark.parametrize(
    "attrs",
    [
        *(
            {"accumulation_period": text}
            for text in ("PT1H30M", "P0DT5400S", "01:30:00", "1 hour 30 minutes", "1.5h")
        ),
        {"accumulation_interval": 5400, "accumulation_interval_units": "s"},
        {"accumulation_period_minutes": 90},
        {"accutime": 90.0},
    ],
    ids=str,
)
def test_a_real_duration_outweighs_words(opened, rain, scans, attrs):
    for data in (
        rain(90, long_name="hourly rain", **attrs),
        rain(90, long_name="hourly rain").assign_attrs(attrs),
    ):
        assert_allclose(opened(data)[0], scans, atol=1e-4)


def test_start_and_end_times_about_a_middle_time(opened, rain, scans):
    data, times = rain(20, long_name="hourly rain"), scans.time.values
    data = data.assign(start_time=("time", times - 10 * MINUTE), end_time=("time", times + 10 * MINUTE))
    assert_allclose(opened(data)[0], scans, atol=1e-4)


def test_a_period_for_each_scan(opened, rain, scans):
    minutes = scans.time.copy(data=[5, 10, 20, 60])
    data = rain(minutes).assign(accumulation_period=(60 * minutes).drop_attrs().assign_attrs(units="s"))
    assert_allclose(opened(data)[0], scans, atol=1e-4)


def test_the_coverage_of_a_file_is_the_period_of_a_lone_scan_only(opened, refusal, rain, scans):
    coverage = {"time_coverage_start": "2024-06-01T11:45:00Z", "time_coverage_end": "2024-06-01T12:15:00Z"}
    assert_allclose(opened(rain(30).assign_attrs(coverage).isel(time=[3]))[0], scans[3:], atol=1e-4)
    assert_allclose(opened(rain(5).assign_attrs(coverage))[0], scans, atol=1e-4)
    cut_from_a_day = rain(5).assign_attrs(coverage, time_coverage_start="2024-05-31T12:15").isel(time=[3])
    assert "`units='mm/5min'`" in refusal(opened, cut_from_a_day)


@pytest.mark.parametrize(
    "tags",
    [
        {"accumulation_time": "PT20M"},
        {"start_time": "2024-06-01T11:40", "end_time": "2024-06-01T12:00"},
        {"long_name": "WSR-88D 20-minute rainfall"},
    ],
)
def test_geotiff_periods(opened, write_tiff, dbz, as_rate, tags):
    path = write_tiff(as_rate(dbz) / 3, "202406011200.tif", tags=tags, units=["mm"])
    assert_allclose(opened(path)[0][0], dbz, atol=1e-4)


def test_an_odim_day_may_end_at_24(opened, tmp_path, write_hdf5, odim, dbz, as_rate):
    odim["what"] |= {"date": "20231231", "time": "240000"}
    odim["dataset1/what"] = {
        "startdate": "20231231",
        "starttime": "234500",
        "enddate": "20231231",
        "endtime": "240000",
    }
    odim["dataset1/data1/what"], odim["dataset1/data1/data"] = {"quantity": "ACRR"}, as_rate(dbz) / 4
    found, _ = opened(write_hdf5(tmp_path / "a.h5", odim))
    assert found.time[0] == np.datetime64("2024-01-01T00:00")
    assert_allclose(found[0], dbz, atol=1e-4)
