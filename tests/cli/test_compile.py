import os
import subprocess
import sys

import pytest

from bayes_stcar.cli import main
from bayes_stcar.datasets import simulated_storm


def test_after_compile_a_nowcast_and_its_products_compile_nothing(tmp_path):
    cache, scans = tmp_path / "cache", tmp_path / "scans.nc"
    env = os.environ | {"NUMBA_CACHE_DIR": str(cache), "BAYES_STCAR_CACHE": str(cache)}

    def cache_after(*words):
        subprocess.run([sys.executable, "-m", "bayes_stcar", *map(str, words)], env=env, check=True)
        return {path: path.stat().st_mtime_ns for path in cache.rglob("*") if path.is_file()}

    compiled = cache_after("compile", "multiscale")
    assert any("compiled_density" in path.name for path in compiled)
    storm = simulated_storm(size=(101, 290), scans=5, seed=4)
    storm.where(storm["x"] > storm["x"][9]).to_netcdf(scans)
    options = ["--steps", 3, "--set", "region_km=100", "--quantity", "accumulation", "--exceed", 1]
    assert cache_after("nowcast", scans, "-o", tmp_path / "chances.nc", *options) == compiled


def test_an_unknown_part_is_named_with_those_that_exist(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["compile", "steps"])
    assert "steps is not one of multiscale, paper, weights" in capsys.readouterr().err
