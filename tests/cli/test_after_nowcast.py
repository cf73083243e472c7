"""The commands that read a nowcast: products, verify and plot."""

import io
import shlex

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image

import bayes_stcar
from bayes_stcar.cli import main
from bayes_stcar.datasets import simulated_storm


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, storm = tmp_path_factory.mktemp("after"), simulated_storm(size=64, scans=10)
    storm.to_netcdf(folder / "scans.nc")
    storm[:7].to_netcdf(folder / "earlier.nc")
    fit = bayes_stcar.fit(storm[:7, :48, 8:], model=bayes_stcar.Paper(kernels=3), method="mle", seed=1)
    fit.write_forecast(folder / "nowcast.nc", steps=4, members=4)
    return folder


@pytest.fixture
def run(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


@pytest.fixture
def members(folder):
    return xr.load_dataset(folder / "nowcast.nc").reflectivity


def test_products_writes_the_usual_maps_or_those_asked_for(run, members):
    assert run("products nowcast.nc -o usual.nc")[0] == 0
    usual = xr.load_dataset("usual.nc")
    np.testing.assert_allclose(usual.reflectivity_quantile.sel(quantile=0.5), members.median("member"))
    assert list(usual.threshold) == [20, 35]
    assert run("products nowcast.nc -o rain.nc --quantity rain-rate --rain-zr 300 1.4 --mean")[0] == 0
    rate = ((10 ** (members / 10) / 300) ** (1 / 1.4)).where(members != 0, 0)
    np.testing.assert_allclose(xr.load_dataset("rain.nc").rain_rate_mean, rate.mean("member"), rtol=1e-4)


def test_products_prints_a_series(run, members):
    out = run("products nowcast.nc --area 40 40 60 60 --statistic max --exceed 40 --quantiles 0.5")[1]
    table = pd.read_csv(io.StringIO(out), index_col="time")
    peak = members.sel(x=slice(40, 60), y=slice(60, 40)).max(("y", "x"))
    np.testing.assert_allclose(table["reflectivity_dBZ_q0.5"], peak.median("member"))
    np.testing.assert_allclose(table["probability_reflectivity_dBZ_above_40"], (peak > 40).mean("member"))
    assert table.index[0] == "2024-06-01T12:35:00Z"
    assert run("products nowcast.nc --point 50.5 50.5 --each-member -o point.csv")[0] == 0
    np.testing.assert_array_equal(
        pd.read_csv("point.csv").filter(like="member").T, members.sel(x=50.5, y=50.5)
    )


def test_verify_scores_the_observed_leads_of_a_cropped_nowcast(run):
    status, out, _ = run("verify nowcast.nc scans.nc --thresholds 25 --scales 8 -o scores.csv")
    with bayes_stcar.open_nowcast("nowcast.nc") as nowcast:
        wanted = bayes_stcar.verify.score_nowcast(nowcast, xr.load_dataarray("scans.nc")[7:, :48, 8:])
    np.testing.assert_allclose(pd.read_csv("scores.csv")["crps"], wanted.crps, rtol=1e-5)
    assert status == 0
    assert all(words in out for words in ("fss_25_8km", "Rank histogram", "at 1 of the valid times"))
    run("verify nowcast.nc scans.nc -o scores.nc")
    xr.testing.assert_allclose(xr.load_dataset("scores.nc"), wanted)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ("--leads 10", "nowcast.png"),
        ("--point 50 50 --observed scans.nc", "nowcast-fan.png"),
        ("--kind rank-histogram --observed scans.nc -o ranks.png", "ranks.png"),
    ],
)
def test_plot_writes_a_picture(run, options, name):
    assert run(f"plot nowcast.nc {options}")[:2] == (0, f"{name}\n")
    with Image.open(name) as picture:
        assert np.asarray(picture.convert("L")).std() > 10


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("products nowcast.nc", "-o OUT.nc"),
        ("products nowcast.nc -o nowcast.nc", "never overwritten"),
        ("products scans.nc -o out.nc", "scans.nc: not a nowcast"),
        ("products nowcast.nc -o out.nc --quantiles 90", "between 0 and 1"),
        ("products nowcast.nc -o out.csv --point 900 0", "outside the grid"),
        ("products nowcast.nc -o out.nc --point 50 50", "CSV"),
        ("verify nowcast.nc earlier.nc -o out.csv", "earlier.nc: no observed scan"),
        ("verify nowcast.nc scans.nc --coarsen 2", "scans.nc: the scans are not on the nowcast's grid"),
        ("verify nowcast.nc scans.nc -o scans.nc", "never overwritten"),
        ("plot nowcast.nc -o out.txt", "must end in"),
        ("plot nowcast.nc -o out.png --leads 7", "5, 10, 15, 20"),
        ("plot nowcast.nc --kind skill", "needs --observed"),
        ("plot nowcast.nc --kind members --threshold 3", "does not apply"),
        ("compare earlier.nc --model paper --steps 6 -q", "holding back 6"),
        ("compare scans.nc --model cotrec -q", "no parameters"),
    ],
)
def test_bad_requests_give_one_line_and_no_file(run, folder, line, cause):
    before = set(folder.iterdir())
    status, _, error = run(line)
    assert (status, error.count("\n")) == (1, 1)
    assert cause in error
    assert set(folder.iterdir()) == before
