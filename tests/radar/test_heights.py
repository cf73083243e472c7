"""One height from a file that has several."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from bayes_stcar import NowcastWarning, open_radar
from bayes_stcar.cli import main


def volume(scans, values=(500, 3000, 7000), units="m"):
    shares = xr.DataArray([1, 0.5, 0.25], {"z": ("z", list(values), {"units": units} if units else {})})
    return (scans * shares).assign_attrs(scans.attrs).rename("reflectivity")


@pytest.mark.parametrize("height", [3, 3.0, 3000, "3", "3km", "3000 m", "9843 ft"])
@pytest.mark.parametrize(
    ("values", "units"), [((500, 3000, 7000), "m"), ((0.5, 3, 7), "km"), ((7e3, 3e3, 0), ""), ((1, 3, 5), "")]
)
def test_km_or_metres(scans, height, values, units):
    assert_allclose(open_radar(volume(scans, values, units), height=height), scans / 2)


def test_levels_in_another_unit(scans, refusal):
    pressures = volume(scans, (925, 700, 500), "hPa")
    for height in (700, "700 hPa"):
        assert_allclose(open_radar(pressures, height=height), scans / 2)
    assert "925, 700, 500 hPa" in refusal(open_radar, pressures, height="700 m")


def test_refusals_list_the_heights(scans, refusal):
    assert "no height 2 km; it has 0.5, 3, 7 km" in refusal(open_radar, volume(scans), height=2000)
    assert "states no heights" in refusal(open_radar, scans, height=2)
    assert "such as 3" in refusal(open_radar, volume(scans), height="low")


def test_a_file_for_each_height(tmp_path, scans, refusal):
    for at in range(3):
        volume(scans).isel(z=at).to_netcdf(tmp_path / f"level{at}.nc")
    for source in (tmp_path, sorted(tmp_path.iterdir())):
        assert_allclose(open_radar(source, height=7), scans / 4)
    assert "it has 3 km" in refusal(open_radar, tmp_path / "level1.nc", height=7)


def test_grib_levels(tmp_path, message):
    levels = [
        message(np.full((12, 16), km * 10), (209, 9, 0), typeOfFirstFixedSurface=102, level=km * 1000)
        for km in (1, 3)
    ]
    (tmp_path / "levels.grib2").write_bytes(b"".join(levels))
    assert_allclose(open_radar(tmp_path / "levels.grib2", height=3), 30)
    assert_allclose(open_radar(tmp_path / "levels.grib2"), 10)


def test_odim_levels(tmp_path, write_hdf5):
    content = {"what": {"object": "IMAGE", "date": "20240601", "time": "120000"}}
    content["where"] = {"xscale": 1000.0, "yscale": 1000.0}
    for km in (1, 2):
        content[f"dataset{km}/what"] = {"product": "CAPPI", "prodpar": 1000.0 * km, "quantity": "DBZH"}
        content[f"dataset{km}/data1/data"] = np.full((12, 16), 10 * km, np.uint8)
    write_hdf5(tmp_path / "cappi.h5", content)
    with pytest.warns(NowcastWarning, match="lacks a projection"):
        assert_allclose(open_radar(tmp_path / "cappi.h5", height=2), 20)


def test_info_lists_them(tmp_path, scans, capsys):
    volume(scans).to_netcdf(tmp_path / "volume.nc")
    main(["info", str(tmp_path / "volume.nc"), "--height", "3km"])
    assert "heights     0.5, 3, 7 km; 3 km is read" in capsys.readouterr().out
