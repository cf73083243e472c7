"""A nowcast holds the scans and the motion that it started from, and a wrong file is named for what it is."""

import numpy as np
import pytest
import xarray as xr

import bayes_stcar
from bayes_stcar.cli import main
from bayes_stcar.products.product_reader import open_products


@pytest.mark.parametrize("name", [None, "nowcast.nc", "nowcast.zarr"])
@pytest.mark.parametrize("boxed", [False, True])
def test_the_latest_scans_and_the_motion_are_kept(storm, tmp_path, name, boxed):
    x, y = storm.x.values, storm.y.values
    reading = {"bbox": (x[20], y[40], x[45], y[10])} if boxed else None
    fitted = bayes_stcar.fit(storm, method="mle", reading=reading, steps=2)
    if name:
        fitted.write_forecast(tmp_path / name, 2, 2)
    nowcast = bayes_stcar.open_nowcast(tmp_path / name) if name else fitted.forecast(2, 2)
    box = {"x": nowcast.x.values, "y": nowcast.y.values}
    assert (nowcast.sizes["x"] < 64) == boxed
    np.testing.assert_array_equal(nowcast.past_time, storm.time[-6:])
    assert nowcast.past_time[-1] == nowcast.forecast_reference_time
    np.testing.assert_allclose(nowcast.past_reflectivity, storm[-6:].sel(box), atol=0.2501)
    for part in "uv":
        np.testing.assert_allclose(nowcast[part], fitted.motion[part].sel(box), atol=0.032)
    assert np.hypot(nowcast.u, nowcast.v).mean() > 1


@pytest.fixture(scope="module")
def files(storm, tmp_path_factory):
    folder = tmp_path_factory.mktemp("kinds")
    storm.to_netcdf(folder / "scans.nc")
    at = np.datetime_as_string(storm.time.values[-2], "s")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for line in (
            f"nowcast scans.nc --at {at} --model cotrec --steps 1 --members 2 -o n.nc --save-fit fit.nc",
            "products n.nc -o p.nc",
            "products n.nc -o p.zarr",
            "verify n.nc scans.nc -o scores.nc",
            "verify n.nc scans.nc -o scores.csv",
        ):
            assert main(line.split()) == 0
    (folder / "map.png").write_bytes(b"\x89PNG\r\n\x1a\n" + bytes(40))
    return folder


KINDS = {
    "n.nc": "a nowcast",
    "fit.nc": "a fit",
    "p.nc": "a file of products",
    "p.zarr": "a file of products",
    "scores.nc": "a file of scores",
    "scans.nc": "radar scans",
    "scores.csv": "a table",
    "map.png": "a picture",
}


@pytest.mark.parametrize(
    ("opener", "wanted"),
    [
        (bayes_stcar.open_nowcast, "a nowcast"),
        (bayes_stcar.load_fit, "a fit"),
        (open_products, "a file of products"),
    ],
)
def test_a_file_of_another_kind_is_named(files, refusal, opener, wanted):
    for name, kind in KINDS.items():
        if kind != wanted:
            assert f"{name}: not {wanted} but {kind}; " in refusal(opener, files / name)
    assert "but a folder" in refusal(opener, files)


def test_the_radar_reader_names_our_own_files(files, refusal):
    for name in KINDS.keys() - {"scans.nc"}:
        assert KINDS[name] in refusal(bayes_stcar.open_radar, files / name)


def test_products_open_alike_from_netcdf_and_zarr(files):
    with open_products(files / "p.nc") as netcdf, open_products(files / "p.zarr") as zarr:
        xr.testing.assert_equal(netcdf, zarr)
