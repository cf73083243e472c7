"""An output is in the format that its name says, or it is refused."""

import gzip
import shlex

import pytest

import bayes_stcar
from bayes_stcar import InputError
from bayes_stcar.cli import main
from bayes_stcar.datasets import simulated_storm
from bayes_stcar.fitting.recipe import Recipe
from bayes_stcar.products import write_products

FOREIGN = "grib2 grb2 h5 png json xlsx parquet npz gpkg nc.gz zarr.zip tar"
COMMANDS = {
    "nowcast scans.nc -o {}": "csv",
    "nowcast scans.nc --products -o {}": "csv",
    "nowcast scans.nc -o new.nc --save-fit {}": "csv zarr",
    "convert scans.nc -o {}": "csv zarr ZARR",
    "products nowcast.nc -o {}": "csv txt",
    "products nowcast.nc --point 9 9 -o {}": "nc nc4 zarr tsv",
    "verify nowcast.nc scans.nc -o {}": "zarr",
    "compare scans.nc --table {}": "nc zarr",
    "hindcast scans.nc -o {}": "nc nc4 zarr",
}
GEOTIFF = ("nowcast scans.nc --products -o {}", "convert scans.nc -o {}", "products nowcast.nc -o {}")


@pytest.fixture
def fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (storm := simulated_storm(size=32, scans=6)).to_netcdf("scans.nc")
    (fit := bayes_stcar.fit(storm[:4], model="cotrec")).write_forecast("nowcast.nc", 1, 2)
    return fit


@pytest.mark.parametrize("line", COMMANDS)
def test_a_command_refuses_another_formats_name_before_any_work(fit, tmp_path, capsys, monkeypatch, line):
    monkeypatch.setattr(Recipe, "fit", lambda *_: pytest.fail("the work began"))
    for ending in f"{FOREIGN} {COMMANDS[line]} {'' if line in GEOTIFF else 'tif TIFF'}".split():
        assert main(shlex.split(line.format(f"out.{ending}"))) == 1
        [error] = capsys.readouterr().err.splitlines()
        assert f"out.{ending}: " in error
    assert sorted(path.name for path in tmp_path.iterdir()) == ["nowcast.nc", "scans.nc"]


def test_python_refuses_them_too_and_keeps_the_earlier_file(fit, tmp_path):
    (earlier := tmp_path / "out.tif").write_text("earlier")
    for write in (fit.write_forecast, fit.save, lambda path: write_products(fit.forecast(1, 1), path)):
        with pytest.raises(InputError, match=r"\.tif(: cannot be| stands for) GeoTIFF.* NetCDF"):
            write(earlier)
    assert earlier.read_text() == "earlier"


@pytest.mark.parametrize("name", ["out", "out.NC", "out.nc4", "run.20240601", "out.tif.nc", "out.nc.new"])
def test_a_name_that_promises_no_other_format_gets_netcdf(fit, tmp_path, name):
    fit.write_forecast(name, 1, 1)
    assert (tmp_path / name).read_bytes().startswith(b"\x89HDF")


def test_a_table_is_compressed_if_its_name_says_so(fit, tmp_path):
    assert main(shlex.split("products nowcast.nc --point 9 9 -o out.csv.gz")) == 0
    assert gzip.decompress((tmp_path / "out.csv.gz").read_bytes()).startswith(b"time,")
