import bz2
import gzip

import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bayes_stcar.errors import NowcastWarning
from bayes_stcar.grids.grid import pixel_km
from bayes_stcar.radar import open_radar

WHAT, DATA = "dataset1/data1/what", "dataset1/data1/data"


@pytest.fixture
def read(tmp_path, write_hdf5):
    return lambda content, **options: open_radar(write_hdf5(tmp_path / "radar", content), **options)


def assert_first_scan(found, scans):
    assert_allclose(found, scans[:1], atol=1e-4)
    assert_array_equal(found.time, scans.time[:1])
    assert_allclose(found.x, scans.x, atol=0.1, rtol=0)
    assert_allclose(found.y, scans.y, atol=0.1, rtol=0)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda value: value,
        lambda value: np.bytes_(value + "\0") if isinstance(value, str) else np.float64(value),
        lambda value: np.array([value.encode() if isinstance(value, str) else value]),
        str,
    ],
    ids=["strings", "bytes", "arrays", "numbers as text"],
)
def test_odim_attribute_types(tmp_path, write_hdf5, odim, scans, wrap):
    assert_first_scan(open_radar(write_hdf5(tmp_path / "a.h5", odim, wrap)), scans)


@pytest.mark.parametrize("parent", ["dataset1/what", "what"])
@pytest.mark.parametrize("moved", [("gain", "nodata"), ("quantity", "gain", "offset", "nodata", "undetect")])
def test_odim_attributes_on_a_parent(read, odim, scans, parent, moved):
    odim.setdefault(parent, {}).update({key: odim[WHAT].pop(key) for key in moved})
    assert_first_scan(read(odim), scans)


def test_odim_own_attributes_win_and_where_may_be_in_the_dataset(read, odim, scans):
    odim["dataset1/what"] = {"gain": 7.0, "quantity": "QIND"}
    odim["dataset1/where"] = odim.pop("where")
    odim["what"]["object"] = "IMAGE"
    assert_first_scan(read(odim), scans)


@pytest.mark.parametrize(
    "absent", [("xscale", "xsize"), ("xscale", "yscale"), ("UL", "LR"), ("LL", "UR", "LR")]
)
def test_odim_grid_with_attributes_absent(read, odim, scans, absent):
    odim["where"] = {key: value for key, value in odim["where"].items() if not key.startswith(absent)}
    assert_first_scan(read(odim), scans)


def test_odim_corners_at_pixel_centres(read, odim, scans):
    project = pyproj.Proj(odim["where"]["projdef"])
    for corner in ("LL", "UL", "UR", "LR"):
        x, y = scans.x.values[-(corner[1] == "R")], scans.y.values[-(corner[0] == "L")]
        odim["where"][f"{corner}_lon"], odim["where"][f"{corner}_lat"] = project(x, y, inverse=True)
    assert_first_scan(read(odim), scans)


def test_odim_in_degrees_with_a_scale_in_metres(read, odim):
    odim["where"] = {"projdef": "+proj=longlat +ellps=WGS84", "xscale": 600.0, "yscale": 1100.0}
    odim["where"] |= {"LL_lon": 10.0, "LL_lat": 59.94, "UR_lon": 10.16, "UR_lat": 60.06}
    found = read(odim)
    assert_allclose([found.x[0], found.y[0]], [10.005, 60.055])
    assert_allclose(pixel_km(found), (1.112, 0.556), rtol=1e-3)


def test_odim_undetect_is_dry_whatever_it_would_decode_to(read, odim, packed, scans):
    odim[DATA], odim[WHAT]["undetect"] = np.where(packed == 0, 254, packed), 254
    assert_first_scan(read(odim), scans)


def test_odim_nan_may_be_the_mark_of_no_echo(read, odim, dbz, scans):
    odim[DATA] = np.select([np.isnan(dbz), dbz == 0], [-1, np.nan], dbz)
    odim[WHAT] = {"quantity": "DBZH", "nodata": -1, "undetect": np.nan}
    assert_first_scan(read(odim), scans)


def test_odim_one_number_for_both_marks_warns(read, odim, packed, dbz):
    odim[DATA], odim[WHAT]["nodata"] = packed % 255, 0
    with pytest.warns(NowcastWarning, match="same number"):
        assert_array_equal(read(odim)[0], np.nan_to_num(dbz))


@pytest.mark.parametrize(("quantity", "hours"), [("RATE", 1), ("ACRR", 0.25)])
def test_odim_rain_with_no_gain_or_offset(read, odim, scans, dbz, as_rate, quantity, hours):
    odim[DATA] = np.select([np.isnan(dbz), dbz == 0], [-9999000, -8888000], as_rate(dbz) * hours)
    odim[WHAT] = {"quantity": quantity, "nodata": -9999000.0, "undetect": -8888000.0}
    odim["dataset1/what"] = {"startdate": "20240601", "starttime": "114500"}
    odim["dataset1/what"] |= {"enddate": "20240601", "endtime": "120000"}
    assert_first_scan(read(odim), scans)


def test_odim_prefers_corrected_reflectivity_wherever_it_is(read, odim, packed, scans):
    odim["dataset2/data2/what"], odim["dataset2/data2/data"] = odim[WHAT], packed
    odim["dataset2/data1/what"], odim["dataset2/data1/data"] = (
        odim[WHAT] | {"quantity": "TH"},
        packed * 0 + 164,
    )
    odim[WHAT], odim[DATA] = {"quantity": "QIND"}, packed * 0
    assert_first_scan(read(odim), scans)
    assert (read(odim, variable="th") == 50).all()


def test_odim_datasets_at_several_times(read, odim, packed, scans):
    odim["dataset2/data1/what"], odim["dataset2/data1/data"] = odim[WHAT], packed * 0
    odim["dataset1/what"] = {"enddate": "20240601", "endtime": "120500"}
    odim["dataset2/what"] = {"enddate": "20240601", "endtime": "120000"}
    found = read(odim)
    assert_array_equal(found.time, scans.time[:2])
    assert_array_equal(found, [np.zeros(packed.shape), scans[0]])


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress])
def test_compressed_odim(tmp_path, write_hdf5, odim, scans, compress):
    path = write_hdf5(tmp_path / "a", odim)
    path.write_bytes(compress(path.read_bytes()))
    assert_first_scan(open_radar(path), scans)


@pytest.mark.parametrize(
    ("group", "change", "cause"),
    [
        ("what", {"object": "PVOL"}, "Py-ART or wradlib"),
        (WHAT, {"quantity": "VRADH"}, "'VRADH' is not reflectivity or rain"),
        ("where", {"projdef": "+proj=none\n\x1b[2J"}, "projection"),
    ],
)
def test_odim_refusals(read, refusal, odim, tmp_path, group, change, cause):
    odim[group] |= change
    message = refusal(read, odim)
    assert message.startswith(str(tmp_path / "radar"))
    assert cause in message


@pytest.mark.parametrize("formula", ["GEO=0.5*PV+-32.0", "GEO = 0.500000 * PV - 32", "GEO=5e-1*PV+-3.2e1"])
def test_knmi_reflectivity(read, knmi, scans, formula):
    knmi["image1/calibration"]["calibration_formulas"] = formula
    found = read(knmi)
    assert_array_equal(found, scans[:1])
    assert_array_equal(found.time, scans.time[:1])
    assert (found.x[0], found.y[0]) == (300_500, -4_000_500)
    assert found.crs.semi_major_axis == 6_378_140


def test_knmi_accumulation_uses_its_period(read, knmi, dbz, as_rate):
    knmi["image1"]["image_geo_parameter"] = "ACCUMULATED_PRECIPITATION_[MM]"
    knmi["image1/calibration"] = {
        "calibration_formulas": "GEO=0.001*PV+0.0",
        "calibration_missing_data": 65535,
    }
    knmi["image1/image_data"] = np.nan_to_num(as_rate(dbz) / 6 * 1000, nan=65535).round().astype(np.uint16)
    assert_allclose(read(knmi)[0], dbz, atol=0.15)


def test_knmi_formula_is_never_evaluated(read, refusal, knmi):
    knmi["image1/calibration"]["calibration_formulas"] = "GEO=abs(PV)"
    assert "not of the form" in refusal(read, knmi)
