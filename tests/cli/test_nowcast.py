import json
import resource
import signal
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import bayes_stcar
from bayes_stcar import Paper, Tracking, load_fit
from bayes_stcar.cli import main
from bayes_stcar.datasets import simulated_storm
from bayes_stcar.fitting.recipe import Recipe

COMMAND = [sys.executable, "-B", "-m", "bayes_stcar"]
QUICK = "--method mle --steps 2 --members 3 --seed 1"


@pytest.fixture(scope="module")
def storm():
    return simulated_storm(size=64, scans=8)


@pytest.fixture(autouse=True)
def folder(storm, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    storm.to_netcdf("scans.nc")
    return tmp_path


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_the_command_gives_what_python_gives(storm, capsys):
    settings = "--model paper --order 1 --kernels 2 --difference centred --set tracking.max_speed_kmh=90"
    assert main(f"nowcast scans.nc -o out.nc --save-fit fit.nc {QUICK} {settings}".split()) == 0
    model = Paper(order=1, kernels=2, difference="centred", tracking=Tracking(max_speed_kmh=90))
    expected = bayes_stcar.fit(storm, model=model, method="mle", seed=1).forecast(2, 3)
    xr.testing.assert_identical(xr.load_dataset("out.nc"), expected)
    xr.testing.assert_identical(load_fit("fit.nc").forecast(2, 3), expected)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert "Simulating" in printed.err


def test_nothing_after_the_issue_time_is_seen(storm):
    storm[:6].to_netcdf("earlier.nc")
    assert main(f"nowcast scans.nc --at 2024-06-01T12:25 -o a.nc {QUICK}".split()) == 0
    assert main(f"nowcast earlier.nc -o b.nc {QUICK}".split()) == 0
    xr.testing.assert_identical(xr.load_dataset("a.nc"), xr.load_dataset("b.nc"))


def test_a_motion_file_a_box_and_products():
    xr.Dataset({"u": 5.0, "v": -2.0}).to_netcdf("uv.nc")
    more = "--motion uv.nc --bbox -9,0,32,48 --exceed 20 --save-fit fit.nc"
    assert main(f"nowcast scans.nc -o out.nc {QUICK} {more}".split()) == 0
    np.testing.assert_allclose(load_fit("fit.nc").motion["v"], -2, rtol=1e-6)
    assert dict(xr.load_dataset("out.nc").sizes) == {"threshold": 1, "time": 2, "y": 48, "x": 32}


def test_warnings_from_reading_and_fitting_reach_the_terminal_and_the_file(storm, capsys):
    storm.clip(max=0).to_netcdf("dry.nc")
    storm.clip(max=0).to_netcdf("copy.nc")
    assert main(["nowcast", "dry.nc", "copy.nc", "-o", "out.nc", "-q"]) == 0
    attrs = xr.load_dataset("out.nc").attrs
    duplicates, fallback = attrs["warnings"].splitlines()
    assert "duplicate" in duplicates
    assert "advection alone" in fallback
    assert (
        capsys.readouterr().err == f"bayes-stcar: warning: {duplicates}\nbayes-stcar: warning: {fallback}\n"
    )
    assert attrs["model"] == "cotrec"
    assert "tracking" in json.loads(attrs["settings"])


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("-o scans.nc", "scans.nc: cannot write the output: it is one of the inputs"),
        ("-o out.nc --save-fit scans.nc", "it is one of the inputs"),
        ("-o out.nc --motion out.nc", "it is one of the inputs"),
        ("-o new.nc --save-fit ./new.nc", "a file each"),
        ("-o absent/out.nc", "does not exist"),
        ("-o out.nc --save-fit absent/fit.nc", "does not exist"),
        ("-o .", "it is a folder"),
        ("-o out.nc --steps 0", "steps must be"),
        ("-o out.nc --steps 100000", "steps must be"),
        ("-o out.nc --members -3", "members must be"),
        ("-o out.nc --members many", "invalid int value"),
        ("-o out.nc --seed -1", "seed must be"),
        ("-o out.nc --workers 0", "workers must be"),
        ("-o out.nc --draws 0", "draws must be"),
        ("-o out.nc --target-accept nan", "--target-accept must"),
        ("-o out.nc --model steps", "invalid choice"),
        ("-o out.nc --order 2", "belongs to --model paper"),
        ("-o out.nc --model paper --order 0", "order must be"),
        ("-o out.nc --set colour=red", "no setting 'colour'"),
        ("-o out.nc --set scans=many", "same kind"),
        ("-o out.nc --set tracking=3", "same kind"),
        ("-o out.nc --set scans", "NAME=VALUE"),
        ("-o out.nc --quantiles 2", "between 0 and 1"),
        ("-o out.nc --motion scans.nc", "variables u and v"),
        ("-o out.nc --motion absent.nc", "absent.nc: no such file"),
        ("-o out.nc --scheduler tcp://127.0.0.1:0", "must end in .zarr"),
        ("", "required"),
    ],
)
def test_a_bad_request_is_one_line_before_any_work(folder, capsys, monkeypatch, words, cause):
    (folder / "out.nc").write_text("earlier")
    before = contents(folder)
    monkeypatch.setattr(Recipe, "fit", lambda *_: pytest.fail("the work began"))
    try:
        status = main(["nowcast", "scans.nc", *words.split()])
    except SystemExit as stop:
        status = stop.code
    [line] = capsys.readouterr().err.splitlines()
    assert status in (1, 2)
    assert line.startswith("bayes-stcar: error: ")
    assert cause in line
    assert contents(folder) == before


def test_bad_scans_are_one_line_that_names_the_file(storm, folder, capsys):
    storm[:2].to_netcdf("two.nc")
    storm.assign_attrs(units="K\x1b[2J\n").to_netcdf("kelvin.nc")
    (folder / "cut.nc").write_bytes((folder / "scans.nc").read_bytes()[:9000])
    for name, cause in {"two.nc": "too few scans", "kelvin.nc": "units", "cut.nc": "truncated"}.items():
        assert main(["nowcast", name, "-o", "out.nc"]) == 1
        [line] = capsys.readouterr().err.splitlines()
        assert name in line
        assert cause in line
        assert line.isprintable()
    assert not (folder / "out.nc").exists()


@pytest.mark.parametrize("room_bytes", [2_000, 100_000])
def test_a_full_disk_is_one_line_and_leaves_the_earlier_file(folder, room_bytes):
    words = ["nowcast", "scans.nc", "-o", "out.nc", "--model", "cotrec", "-q"]
    # The earlier run also fills the compile cache, which the limit would cut short.
    assert main(words) == 0
    before = contents(folder)
    run = subprocess.run(
        [*COMMAND, *words],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room_bytes, room_bytes)),
        capture_output=True,
        text=True,
    )
    [line] = run.stderr.splitlines()
    assert run.returncode == 1
    assert "out.nc: cannot write the output" in line
    assert contents(folder) == before
    assert not list(folder.glob(".*"))


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_a_kill_leaves_the_earlier_file(folder, stop):
    (folder / "out.nc").write_text("earlier")
    words = "nowcast scans.nc -o out.nc --model cotrec --members 10000 --steps 100"
    with subprocess.Popen([*COMMAND, *words.split()], stderr=subprocess.PIPE, text=True) as process:
        assert any("Simulating" in line for line in process.stderr)
        process.send_signal(stop)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode in (128 + stop, -stop)
    assert (folder / "out.nc").read_text() == "earlier"
    # Only a kill that cannot be caught leaves a partial file, and the next run sweeps it.
    assert bool(list(folder.glob(".*"))) == (stop == signal.SIGKILL)
    assert main(["nowcast", "scans.nc", "-o", "out.nc", "--model", "cotrec", "--steps", "1"]) == 0
    assert not list(folder.glob(".*"))


def test_the_point_estimate_imports_no_sampler():
    script = (
        "import sys; from bayes_stcar.cli import main; "
        f"assert main('nowcast scans.nc -o out.nc {QUICK}'.split()) == 0; print(*sys.modules)"
    )
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert not {"pymc", "pytensor", "nutpie", "arviz", "arviz_stats", "matplotlib"} & set(loaded.split())


def test_watch_logs_one_line_a_cycle(storm, folder, capsys):
    (folder / "radar").mkdir()
    storm.to_netcdf("radar/scans.nc")
    for lines in (1, 0):
        assert main(f"watch radar -o nowcasts --idle 0 --products {QUICK}".split()) == 0
        assert len(capsys.readouterr().out.splitlines()) == lines
    assert "quantile" in xr.load_dataset("nowcasts/nowcast_20240601T123500Z.nc").dims


@pytest.mark.parametrize(
    "command",
    ["", "nowcast", "products", "verify", "plot", "compare", "watch", "hindcast", "info", "convert"],
)
def test_every_command_has_help(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([*command.split(), "--help"])
    assert f"usage: bayes-stcar {command}" in capsys.readouterr().out


def test_every_public_name_imports():
    assert all(getattr(bayes_stcar, name) for name in bayes_stcar.__all__)
