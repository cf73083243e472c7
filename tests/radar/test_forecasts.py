"""Forecasts among the scans of a feed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bayes_stcar.radar import catalogue

MINUTE = np.timedelta64(1, "m")


@pytest.fixture
def write_odim(tmp_path, write_hdf5, odim, packed):
    """A file with the nominal time 12:00. Unless it is the scan, its image is dry."""

    def write(name, start, end, is_scan=False, **how):
        period = {"startdate": "20240601", "starttime": start, "enddate": "20240601", "endtime": end}
        content = {"dataset1/what": period, "dataset1/data1/data": packed * is_scan, "how": how}
        return write_hdf5(tmp_path / name, odim | content)

    return write


@pytest.mark.parametrize("period", [("120000", "120500"), ("120500", "120500"), ("124500", "125000")])
def test_an_odim_forecast_never_stands_in_for_the_scan(opened, tmp_path, write_odim, scans, period):
    files = [write_odim("a", *period), write_odim("b", "115500", "120000", is_scan=True)]
    for source in (tmp_path, files):
        found, said = opened(source)
        assert_array_equal(found, scans[:1])
        assert "passed over a forecast" in said


@pytest.mark.parametrize(
    ("name", "period", "how"),
    [
        ("a", ("124500", "125000"), {}),
        ("a", ("120000", "120500"), {"simulated": "True"}),
        ("composite_rv_20240601_1200_005-hd5", ("120000", "120500"), {}),
    ],
)
def test_a_forecast_alone_is_refused(opened, refusal, tmp_path, write_odim, name, period, how):
    assert "is a forecast" in refusal(opened, write_odim(name, *period, **how))
    assert not len(catalogue(tmp_path))


@pytest.mark.parametrize("period", [("120000", "120500"), ("115000", "120500"), ("120714", "120951")])
def test_a_scan_may_end_after_its_nominal_time(opened, write_odim, scans, period):
    found, said = opened(write_odim("a", *period, is_scan=True))
    assert_array_equal(found, scans[:1])
    assert not said


def test_forecasts_in_the_datasets_of_one_odim_file(opened, tmp_path, write_hdf5, odim, packed, scans):
    for number, (start, end) in enumerate(
        [("115500", "120000"), ("120000", "120500"), ("120500", "121000")], 1
    ):
        odim[f"dataset{number}/what"] = {
            "startdate": "20240601",
            "starttime": start,
            "enddate": "20240601",
            "endtime": end,
        }
        odim[f"dataset{number}/data1/what"] = odim["dataset1/data1/what"]
        odim[f"dataset{number}/data1/data"] = packed * (number == 1)
    found, said = opened(write_hdf5(tmp_path / "a", odim))
    assert_array_equal(found, scans[:1])
    assert "2 forecasts" in said


@pytest.mark.parametrize("way", ["reference time", "standard name", "lead", "attribute"])
def test_cf_scans_after_the_issue_time(opened, tmp_path, scans, way):
    data, issued = scans.to_dataset(), scans.time.values[1]
    if way == "reference time":
        data["forecast_reference_time"] = issued
    elif way == "standard name":
        data["run"] = (), issued, {"standard_name": "forecast_reference_time"}
    elif way == "lead":
        data["forecast_period"] = "time", [0, 0, 5, 10], {"units": "minutes"}
    else:
        data.attrs["forecast_reference_time"] = "2024-06-01T12:05Z"
    data.to_netcdf(tmp_path / "a.nc")
    for source in (data, tmp_path):
        found, said = opened(source)
        assert_array_equal(found, scans[:2])
        assert "2 forecasts" in said


def test_a_forecast_that_is_handed_over_as_a_data_array_is_read(opened, refusal, scans):
    member = scans.assign_coords(forecast_reference_time=scans.time.values[0] - 5 * MINUTE)
    found, said = opened(member)
    assert_array_equal(found, scans)
    assert "it is a forecast" in said
    assert "it is a forecast" in refusal(opened, member.to_dataset())


def test_an_empty_issue_time_makes_no_forecast(opened, scans):
    data = scans.to_dataset().assign(forecast_reference_time=np.datetime64("NaT", "ns"))
    assert_array_equal(opened(data)[0], scans)


def test_accumulations_that_refer_to_their_own_start_are_scans(opened, scans, as_rate):
    data = (as_rate(scans) / 12).assign_attrs(units="mm", accumulation_period="5 min").to_dataset(name="rain")
    data["forecast_reference_time"] = "time", scans.time.values - 5 * MINUTE
    found, said = opened(data)
    assert_allclose(found, scans, atol=1e-4)
    assert not said


def test_grib_forecast_steps(opened, tmp_path, message, dbz):
    parts = [message(dbz / (1 + hours), (0, 16, 5), forecastTime=hours) for hours in (0, 1, 2)]
    (tmp_path / "a").write_bytes(b"".join(parts))
    found, said = opened(tmp_path)
    assert_allclose(found, [dbz], atol=0.01)
    assert "2 forecasts" in said


def test_knmi_forecast_images(opened, tmp_path, write_hdf5, knmi, packed, scans):
    knmi["overview"] = {
        "product_group_name": "RAD_NL25_PCP_FM",
        "product_datetime_start": "01-JUN-2024;12:00:00.000",
        "product_datetime_end": "01-JUN-2024;12:05:00.000",
    }
    knmi["image2"] = knmi["image1"] | {"image_datetime_valid": "01-JUN-2024;12:05:00.000"}
    knmi["image1"]["image_datetime_valid"] = "01-JUN-2024;12:00:00.000"
    knmi["image2/calibration"], knmi["image2/image_data"] = knmi["image1/calibration"], packed * 0
    found, said = opened(write_hdf5(tmp_path / "a", knmi))
    assert_array_equal(found, scans[:1])
    assert "a forecast" in said


def test_geotiff_lead_times(opened, tmp_path, write_tiff, dbz):
    for name, lead in (("202406011200.tif", "0"), ("202406011205.tif", "300 sec")):
        write_tiff(dbz, name, tags={"GRIB_FORECAST_SECONDS": lead}, units=["dBZ"])
    found, said = opened(tmp_path)
    assert_array_equal(found, [dbz])
    assert "a forecast" in said


@pytest.mark.parametrize("length", [24, 2**32 - 24, 2**31 + 24])
@pytest.mark.parametrize("ahead", [24, 0, -24])
def test_a_grib_analysis_that_ends_at_its_reference_time(
    opened, tmp_path, message, dbz, as_rate, ahead, length
):
    keys = {"productDefinitionTemplateNumber": 8, "typeOfStatisticalProcessing": 1, "forecastTime": ahead}
    keys |= {"indicatorOfUnitForTimeRange": 1, "lengthOfTimeRange": length}
    clock = {"year": 2024, "month": 6, "day": 1, "hour": 12}
    keys |= {f"{part}OfEndOfOverallTimeInterval": number for part, number in clock.items()}
    (tmp_path / "a").write_bytes(message(24 * as_rate(dbz), (0, 1, 8), **keys))
    found, said = opened(tmp_path)
    assert_allclose(found, [dbz], atol=0.01)
    assert found.time[0] == np.datetime64("2024-06-01T12:00") and not said


def test_a_reference_time_in_a_loosely_named_attribute_only_warns(opened, scans):
    for stated, is_told in (("2024-06-01T09:00", True), ("2024-06-01T12:00", False), ("1970-01-01", False)):
        found, said = opened(scans.to_dataset().assign_attrs(reference_time=stated))
        assert_array_equal(found, scans)
        assert ("may be a forecast" in said) == is_told


def test_the_base_time_of_arm_is_no_reference_time(opened, scans):
    start = scans.time.values[0] - 60 * MINUTE
    assert_array_equal(opened(scans.to_dataset().assign(base_time=start, time_offset=scans.time))[0], scans)
