import functools
import json

import numpy as np
import pandas as pd
import pytest

import bayes_stcar
from bayes_stcar import InputError, NowcastWarning, hindcast, open_nowcast
from bayes_stcar.cli import main
from bayes_stcar.datasets import simulated_storm
from bayes_stcar.motion import Tracking
from bayes_stcar.radar import ZR
from bayes_stcar.verify import Scoring, score_nowcast, score_table

OPTIONS = {"method": "mle", "steps": 2, "members": 3}


@pytest.fixture(scope="module")
def storm():
    return simulated_storm(size=64, scans=7)


@pytest.fixture(scope="module")
def whole(storm, tmp_path_factory):
    return hindcast(storm, tmp_path_factory.mktemp("whole") / "scores.csv", seed=1, **OPTIONS)


def counts(calls):
    return lambda stage, done, total: calls.append(done)


def test_each_issue_time_is_scored_as_a_single_run_on_earlier_scans_would_be(storm, whole):
    assert whole.groupby("issue_time").size().tolist() == [2, 2, 2, 1]
    assert whole["issue_time"].unique().tolist() == storm.indexes["time"][2:-1].tolist()
    fit = bayes_stcar.fit(storm[:5], method="mle", seed=1)
    expected = score_table(score_nowcast(fit.forecast(2, 3), storm))
    rows = whole[whole["issue_time"] == storm["time"].values[4]]
    np.testing.assert_allclose(rows[expected.columns], expected, rtol=1e-7)


def test_it_resumes_where_it_stopped_with_the_seed_that_it_drew(storm, tmp_path):
    def stop(stage, done, total):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        hindcast(storm, tmp_path / "scores.csv", progress=stop, **OPTIONS)
    resumed = hindcast(storm, tmp_path / "scores.csv", progress=counts(calls := []), **OPTIONS)
    assert calls == [2, 3, 4]
    seed = pd.read_json(tmp_path / "scores.csv.json", typ="series")["seed"]
    pd.testing.assert_frame_equal(resumed, hindcast(storm, tmp_path / "again.csv", seed=seed, **OPTIONS))


def test_forecasts_that_ran_past_the_end_are_scored_again_when_the_archive_grows(storm, whole, tmp_path):
    hindcast(storm[:5], tmp_path / "scores.csv", seed=1, **OPTIONS)
    grown = hindcast(storm, tmp_path / "scores.csv", progress=counts(calls := []), **OPTIONS)
    assert calls[0] == 1
    pd.testing.assert_frame_equal(grown, whole)


def test_other_settings_and_other_tables_are_not_mixed_in(storm, tmp_path):
    path = tmp_path / "scores.csv"
    hindcast(storm[:4], path, seed=1, **OPTIONS)
    before = path.read_text()
    for name, value in {"members": 4, "seed": 2, "model": "cotrec"}.items():
        with pytest.raises(InputError, match=f"other {name}"):
            hindcast(storm, path, **OPTIONS | {name: value})
    with pytest.raises(InputError, match="other grid"):
        hindcast(storm[:, :50], path, **OPTIONS)
    (tmp_path / "scores.csv.json").unlink()
    with pytest.raises(InputError, match="neither resumed nor overwritten"):
        hindcast(storm, path, **OPTIONS)
    assert path.read_text() == before


@pytest.mark.parametrize("kmh", [None, 4.0, 9.0])
def test_a_table_of_format_1_resumes_and_each_row_names_its_release(storm, tmp_path, kmh):
    path, record = tmp_path / "scores.csv", tmp_path / "scores.csv.json"
    hindcast(storm, path, end=storm["time"].values[3], seed=1, **OPTIONS)
    (old := pd.read_csv(path).drop(columns="release")).to_csv(path, index=False)
    settings = json.loads(record.read_text())
    settings["settings"]["motion_error_kmh"] = kmh or 4.0
    del settings["format_version"]
    record.write_text(json.dumps(settings))

    with pytest.raises(InputError, match="other settings"):
        hindcast(
            storm, path, model=bayes_stcar.Multiscale(motion_error_kmh=None if kmh == 9 else 9), **OPTIONS
        )
    table = hindcast(storm, path, model=bayes_stcar.Multiscale(motion_error_kmh=kmh), **OPTIONS)
    pd.testing.assert_frame_equal(pd.read_csv(path)[old.columns][: len(old)], old)
    assert table["release"].tolist() == 4 * ["0.1.0"] + 3 * [bayes_stcar.__version__]


@pytest.mark.parametrize(
    ("path", "other"),
    [
        (("settings", "independent"), {"model": bayes_stcar.Multiscale(independent=True)}),
        (
            ("settings", "tracking", "array_km"),
            {"model": bayes_stcar.Multiscale(tracking=Tracking(array_km=25))},
        ),
        (("scoring", "include_outside"), {"scoring": Scoring(include_outside=True)}),
        (("reading", "missing_is_dry"), {"reading": {"missing_is_dry": True}}),
        (("reading",), {"reading": {"undetect": 0}}),
    ],
)
def test_a_setting_that_a_table_does_not_record_counts_as_its_default(storm, tmp_path, path, other):
    table, record = tmp_path / "scores.csv", tmp_path / "scores.csv.json"
    first = hindcast(storm[:4], table, reading={"missing_is_dry": False, "coarsen": 1}, **OPTIONS)
    settings = json.loads(record.read_text())
    del functools.reduce(dict.get, path[:-1], settings)[path[-1]]
    record.write_text(json.dumps(settings))
    with pytest.raises(InputError, match=f"other {path[0]}"):
        hindcast(storm[:4], table, **OPTIONS | other)
    pd.testing.assert_frame_equal(hindcast(storm[:4], table, reading={"zr": ZR()}, **OPTIONS), first)


def test_a_recorded_setting_must_be_repeated_even_if_it_is_nan(storm, tmp_path):
    def run(**reading):
        return hindcast(
            storm[:4], tmp_path / "scores.csv", model="cotrec", steps=1, members=1, reading=reading
        )

    pd.testing.assert_frame_equal(run(undetect=np.nan), run(undetect=np.nan))
    with pytest.raises(InputError, match="other reading"):
        run()


def test_a_table_of_a_later_format_is_refused(storm, tmp_path):
    path, record = tmp_path / "scores.csv", tmp_path / "scores.csv.json"
    hindcast(storm[:4], path, seed=1, **OPTIONS)
    record.write_text(json.dumps(json.loads(record.read_text()) | {"format_version": 3}))
    with pytest.raises(InputError, match="format 3 is newer"):
        hindcast(storm, path, **OPTIONS)


def test_damaged_and_blank_scans_are_gaps(storm, tmp_path):
    (folder := tmp_path / "radar").mkdir()
    for index in range(7):
        storm[[index]].where(index != 3).to_netcdf(folder / f"{index}.nc")
    (folder / "5.nc").write_bytes((folder / "5.nc").read_bytes()[:3000])
    with pytest.warns(NowcastWarning, match="5.nc"):
        table = hindcast(folder, tmp_path / "scores.csv", model="cotrec", steps=2, members=1)
    minutes = table["issue_time"].dt.minute
    assert table.loc[table["crps"].notna(), "lead_minutes"].tolist() == [10, 10]
    assert minutes[table["crps"].notna()].tolist() == [10, 20]
    assert "blank" in table.loc[minutes == 15, "warnings"].item()


def test_the_command_takes_a_period_and_keeps_nowcasts(storm, tmp_path, capsys):
    storm.to_netcdf(tmp_path / "scans.nc")
    words = f"hindcast {tmp_path}/scans.nc -o {tmp_path}/scores.csv --model cotrec --steps 1 --members 1"
    assert (
        main([*words.split(), "--start", "2024-06-01T12:15", "--every", "2", "--keep", f"{tmp_path}/z"]) == 0
    )
    issued = pd.read_csv(tmp_path / "scores.csv")["issue_time"].tolist()
    assert issued == ["2024-06-01T12:15:00Z", "2024-06-01T12:25:00Z"]
    assert open_nowcast(tmp_path / "z/nowcast_20240601T122500Z.zarr")["time"] == storm["time"][-1].values
    assert "crps" in capsys.readouterr().out
    assert main([*words.split(), "--start", "2030-01-01"]) == 1
    assert "no issue time" in capsys.readouterr().err
    assert main([*words.split(), "-o", f"{tmp_path}/scores.zarr"]) == 1
    assert "CSV table" in capsys.readouterr().err


def test_a_files_name_is_no_formula_in_the_table_and_reads_back_whole(storm, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    storm[[0, 1, 3, 4, 5, 6]].to_netcdf("=1+1.nc")
    options = {"model": "cotrec", "steps": 1, "members": 1}
    hindcast("=1+1.nc", "scores.csv", end=storm["time"].values[3], **options)
    table = hindcast("=1+1.nc", "scores.csv", **options)
    assert table["warnings"][0] == "=1+1.nc: the scan at 2024-06-01T12:10 is missing or blank"
    assert pd.read_csv("scores.csv")["warnings"][0] == "'" + table["warnings"][0]
