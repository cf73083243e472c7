"""`verify` on folders, rain, places and other systems."""

import json
import shlex

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_stcar
from bayes_stcar.cli import main
from bayes_stcar.datasets import simulated_storm
from bayes_stcar.products import Products
from bayes_stcar.verify import Scoring, score_forecasts, score_table


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, storm = tmp_path_factory.mktemp("verify"), simulated_storm(size=40, scans=9)
    metres = {axis: (axis, storm[axis].values * 1000, {"units": "m"}) for axis in "xy"}
    scans = bayes_stcar.open_radar(storm.assign_coords(metres), projection="+proj=laea +lat_0=60 +lon_0=25")
    for name in ("radar", "nowcasts", "rain", "rival", "empty"):
        (folder / name).mkdir()
    for number, scan in enumerate(scans):
        scan.to_netcdf(folder / "radar" / f"{number}.nc")
    for last in (4, 5, 8):
        fit = bayes_stcar.fit(scans[: last + 1], method="mle", seed=1)
        fit.write_forecast(folder / "nowcasts" / f"{last}.nc", 2, 4)
        chosen = Products(quantity="accumulation", thresholds=(0.5,))
        fit.write_forecast(folder / "rain" / f"{last}.nc", 2, 4, products=chosen)
        fit.forecast(2, 3).reflectivity.rename(member="ens").to_netcdf(folder / "rival" / f"{last}.nc")
    fit.save(folder / "fit.nc")
    (folder / "places.csv").write_text("name,lon,lat\nJärvi,25.4,60.2\n=Mill,25.5,60.15\n", "utf-8")
    return folder


@pytest.fixture
def run(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


def test_a_folder_is_pooled_and_its_table_may_be_kept_in_it(run):
    line = (
        "verify nowcasts radar --window-minutes 10 --thresholds 0.5 --rain-zr 300 1.4 -o nowcasts/scores.csv"
    )
    for _ in range(2):
        status, out, error = run(line)
        assert (status, error.count("\n")) == (0, 1)
    assert "1 of the 3 forecasts could not be scored" in error
    assert all(
        words in out for words in ("mm over 10 minutes", "roc_area_0.5mm", "Pooled over 2", "> 0.5 mm")
    )
    zr = bayes_stcar.radar.ZR(300, 1.4)
    scoring = Scoring(quantity="accumulation", window_minutes=10, thresholds=(0.5,), zr=zr)
    expected = score_table(score_forecasts("nowcasts/[45].nc", "radar", scoring))
    np.testing.assert_allclose(pd.read_csv("nowcasts/scores.csv", index_col=0), expected, rtol=1e-5)


def test_products_are_scored_as_they_were_made(run):
    status, out, _ = run("verify rain/4.nc radar")
    assert (status, "ets_0.5mm" in out, "crps" in out) == (0, True, False)


def test_one_nowcast_is_scored_in_rain_rate(run):
    status, out, _ = run("verify nowcasts/4.nc radar --quantity rain-rate")
    assert (status, "pod_5mm_h" in out, "cumulative_mse" in out) == (0, True, False)


def test_two_systems_are_scored_at_each_place(run):
    status, out, _ = run("verify nowcasts radar --against rival --places places.csv --by-place -o each.csv")
    table = pd.read_csv("each.csv")
    assert status == 0
    assert all(words in out for words in ("'Järvi':", "4 and 3 members", "other, all leads (flat is 25.0)"))
    assert list(table)[:5] == ["system", "place", "lead_minutes", "forecasts", "places"]
    assert list(table["place"][:4]) == ["Järvi", "Järvi", "'=Mill", "'=Mill"]
    assert list(table["system"]) == ["bayes_stcar"] * 4 + ["other"] * 4


def test_a_box_limits_what_is_scored(run):
    run("verify rival radar --bbox 10 10 30 20 --bbox-units km -o box.csv")
    assert list(pd.read_csv("box.csv")["pixels"]) == [2 * 200] * 2


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "options",
    [
        "nowcasts radar --against rival",
        "nowcasts radar --against rival --quantity rain-rate --places places.csv --by-place",
        "rain radar",
    ],
)
def test_stored_scores_follow_cf(run, options):
    suite = pytest.importorskip("compliance_checker.suite")
    assert run(f"verify {options} -o scores.nc")[0] == 0
    assert xr.load_dataset("scores.nc").forecasts.max() == 2
    checker = suite.CheckSuite()
    checker.load_all_available_checkers()
    with netCDF4.Dataset("scores.nc") as file:
        results, crashes = checker.run_all(file, ["cf:1.11"], skip_checks=[])["cf:1.11"]
    assert not crashes
    assert [one.msgs for one in results if one.weight == 3 and one.value[0] < one.value[1]] == []
    assert "it is a file of scores" in run("verify scores.nc radar")[2]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("radar nowcasts", "the arguments are swapped"),
        ("radar/5.nc nowcasts/4.nc", "the arguments are swapped"),
        ("radar/5.nc radar", "it is radar scans, not a nowcast, a file of products or another system's"),
        ("fit.nc radar", "fit.nc: it is a fit, not a nowcast"),
        ("places.csv radar", "places.csv: it is a table, not a nowcast"),
        ("empty radar", "empty: it is empty"),
        ("absent.nc radar", "no such file"),
        ("nowcasts/4.nc rival", "it is a forecast, not observed scans"),
        ("nowcasts rain", "it is a forecast, not observed scans"),
        ("nowcasts empty", "holds no radar files"),
        ("nowcasts radar/0.nc", "no observed scan"),
        ("nowcasts radar --coarsen 2", "not on the nowcast's grid"),
        ("nowcasts radar --by-place", "--by-place needs --places"),
        ("nowcasts radar --rain-zr 300 1.4", "Z-R relation is for rain"),
        ("rain radar --floor 10", "floor is for reflectivity"),
        ("rain radar --thresholds 2", "probabilities above 0.5 mm"),
        ("rain radar --rain-zr 300 1.4", "not of accumulation by Z = 300 R^1.4"),
        ("nowcasts radar --places places.csv -o places.csv", "never overwritten"),
        ("nowcasts radar --against rival -o rival/4.nc", "never overwritten"),
        ("nowcasts radar -o nowcasts/4.nc", "never overwritten"),
    ],
)
def test_bad_requests_give_one_line(run, line, cause):
    status, out, error = run(f"verify {line}")
    assert (status, out, error.count("\n")) == (1, "", 1)
    assert cause in error


def test_a_hindcast_resumes_a_table_that_records_only_the_first_four_settings_of_scoring(run, folder):
    line = "hindcast radar --model cotrec --steps 1 --members 1 --every 9 -q -o hindcast.csv"
    assert run(line)[0] == 0
    record = json.loads((path := folder / "hindcast.csv.json").read_text())
    first = ("thresholds_dbz", "scales_km", "floor_dbz", "include_outside")
    path.write_text(json.dumps(record | {"scoring": {name: record["scoring"][name] for name in first}}))
    assert run(f"{line} --floor 3")[0] == 1
    assert run(line)[0] == 0
