"""Times in the names of files, and the time step across gaps."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import bayes_stcar
from bayes_stcar.cli import main
from bayes_stcar.formats.hints import Hints
from bayes_stcar.radar import catalogue, open_radar
from bayes_stcar.radar.window import make_window

BARE = {"units": "dBZ", "pixel_km": 1}
OVER_MIDNIGHT = pd.to_datetime(
    ["2024-05-31T23:45", "2024-05-31T23:55", "2024-06-01T00:00", "2024-06-01T00:05"]
)


@pytest.mark.parametrize(
    ("name", "pattern", "time"),
    [
        ("2024_06_01_12_05.tif", None, "2024-06-01T12:05"),
        ("2024.06.01 12h05.tif", None, "2024-06-01T12:05"),
        ("31-05-2024-23-50.tif", None, None),
        ("r_31-05-2024-23-50.tif.gz", "%d-%m-%Y-%H-%M", "2024-05-31T23:50"),
        ("1.6.2024 9h05.asc", "%d.%m.%Y %Hh%M", "2024-06-01T09:05"),
        ("RZC241531205VL.801", "RZC%y%j%H%M", "2024-06-01T12:05"),
        ("01JUN2024_site7_0105pm", "%d%b%Y_*_%I%M%p", "2024-06-01T13:05"),
        ("a/2024/06/01/1205.tif", "%Y/%m/%d/%H%M.tif", "2024-06-01T12:05"),
        ("2024/010620241205", "%Y/%d%m%Y%H%M", "2024-06-01T12:05"),
        ("010620241205/a.tif", "%d%m%Y%H%M", None),
        ("31052024_2400", "%d%m%Y_%H%M", "2024-06-01T00:00"),
        ("01062024_1405+0200", "%d%m%Y_%H%M%z", "2024-06-01T12:05"),
        ("01062024_1200-01062024_1205", "%d%m%Y_%H%M", "2024-06-01T12:05"),
        ("0106202412", "%d%m%Y%H%M", None),
        ("31-05-2024", "%m-%d-%Y", None),
    ],
)
def test_the_time_in_a_name(name, pattern, time):
    assert Hints.checked({"time_pattern": pattern}).named_time(name) == (time and np.datetime64(time))


@pytest.mark.parametrize("pattern", ["%H%M", "%Y%m", "%Y%m%d%Q", "%Y%m%d%", "ddmmyyyy"])
def test_a_pattern_that_gives_no_date_is_refused(scans, refusal, pattern):
    assert "`time_pattern`" in refusal(open_radar, scans, time_pattern=pattern)


def test_names_with_the_day_first(tmp_path, opened, refusal, scans):
    for time, scan in zip(OVER_MIDNIGHT, scans.values, strict=True):
        np.save(tmp_path / f"{time:%d-%m-%Y_%H%M}.npy", scan)
    assert "`time_pattern`" in refusal(open_radar, tmp_path, **BARE)
    assert "order of their names" in opened(tmp_path, step_minutes=5, **BARE)[1]
    assert "fits `time_pattern`" in refusal(
        open_radar, tmp_path, time_pattern="%Y%m%d", step_minutes=5, **BARE
    )

    output = tmp_path / "out.nc"
    options = "--units dBZ --pixel-km 1 --step-minutes 5 --time-pattern %d-%m-%Y_%H%M"
    assert main(["convert", str(tmp_path), "-o", str(output), *options.split()]) == 0
    found = xr.load_dataset(output).reflectivity
    assert_array_equal(found, scans)
    assert_array_equal(found.time, OVER_MIDNIGHT)


def test_a_pattern_prevails_over_the_time_in_the_file(tmp_path, scans):
    scans[:1].to_netcdf(tmp_path / "02062024_0900.nc")
    assert catalogue(tmp_path, time_pattern="%d%m%Y_%H%M").times == np.datetime64("2024-06-02T09:00")


def test_objects_with_no_times_keep_the_order_of_their_list(opened, scans):
    undated = [scan.drop_vars("time") for scan in scans]
    for scan, name in zip(undated, "dcba", strict=True):
        scan.encoding["source"] = name
    found, said = opened(undated, step_minutes=5)
    assert_array_equal(found, scans)
    assert not said


@pytest.mark.filterwarnings("ignore::bayes_stcar.NowcastWarning")
@pytest.mark.parametrize("count", [2, 4, 12])
@pytest.mark.parametrize("before", [2, 12])
@pytest.mark.parametrize(
    "after", [[10], [10, 20], [55], [60], [420], [422], [420, 430], [3000, 3005]], ids=str
)
def test_a_gap_does_not_change_the_step(make_scans, count, before, after):
    scans = make_scans([*range(-5 * before + 5, 5, 5), *after])
    assert make_window(open_radar(scans, last=count), count).step_minutes == 5


@pytest.mark.parametrize("gap", [420, 422])
def test_every_command_keeps_the_step_after_an_outage(tmp_path, make_scans, capsys, gap):
    scans = make_scans([*range(-25, 5, 5), gap], shape=(48, 48))
    with pytest.warns(bayes_stcar.NowcastWarning) as said:
        nowcast = bayes_stcar.fit(scans, method="mle").forecast(2, 2)
    assert_array_equal(nowcast.time - scans.time.values[-1], np.array([5, 10], "m8[m]"))
    assert any("no motion" in str(one.message) for one in said)

    depths = scans.copy(data=np.float32(scans > 0)).assign_attrs(units="mm").rename("rain")
    depths.to_netcdf(path := tmp_path / "depths.nc")
    assert main(["info", str(path)]) == 0
    assert "every 5 minutes, 83 missing\n" in capsys.readouterr().out
    assert main(["convert", str(path), "-o", str(tmp_path / "out.nc"), "--last", "2"]) == 0
    assert float(open_radar(tmp_path / "out.nc").max()) == pytest.approx(10 * np.log10(200 * 12**1.6))


def test_a_hindcast_and_a_watcher_keep_the_step_across_gaps(tmp_path, make_scans):
    scans = make_scans([*range(-35, 5, 5), 420, 430, 440], shape=(48, 48))
    options = {"model": "cotrec", "steps": 2, "members": 1}
    table = bayes_stcar.hindcast(scans, tmp_path / "a.csv", start=scans.time.values[-3], **options)
    assert table["lead_minutes"].tolist() == [10, 10]

    (folder := tmp_path / "in").mkdir()
    scans.to_netcdf(folder / "scans.nc")
    (path,) = (one.path for one in bayes_stcar.watch(folder, tmp_path / "out", idle_seconds=0, **options))
    assert_array_equal(xr.load_dataset(path).time - scans.time.values[-1], np.array([5, 10], "m8[m]"))
