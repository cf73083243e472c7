"""Every Python example in the docs runs, page by page, on a small simulated storm."""

import itertools
import json
import re
from pathlib import Path

import h5py
import matplotlib.pyplot
import numpy as np
import pyproj
import pytest
import xarray
from pysteps.utils import transformation

import bayes_stcar
from bayes_stcar.radar import ZR, dbz_to_rate

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE))
}
SIDE = 64
# The workflow's page promises to serve both models.
CASES = [*((page, "multiscale") for page in EXAMPLES), ("workflow.md", "paper")]


def write_composites(folder, scans, lon, lat):
    """The scans as ODIM files, centred on a place."""
    folder.mkdir()
    projection = f"+proj=laea +lat_0={lat} +lon_0={lon} +units=m +ellps=WGS84"
    where = {"projdef": projection, "xsize": SIDE, "ysize": SIDE, "xscale": 1000.0, "yscale": 1000.0}
    where["UL_lon"], where["UL_lat"] = pyproj.Proj(projection)(-500 * SIDE, 500 * SIDE, inverse=True)
    for scan in scans:
        date, time = scan["time"].dt.strftime("%Y%m%d %H%M%S").item().split()
        with h5py.File(folder / f"{date}{time}.h5", "w") as file:
            file["dataset1/data1/data"] = np.where(scan > 0, 2 * scan + 64, 0).astype(np.uint8)
            packing = {"quantity": "DBZH", "gain": 0.5, "offset": -32.0, "nodata": 255, "undetect": 0}
            what = {"object": "COMP", "date": date, "time": time}
            for group, attrs in {"what": what, "where": where, "dataset1/data1/what": packing}.items():
                file.require_group(group).attrs.update(attrs)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The files that the examples name."""
    folder, storm = tmp_path_factory.mktemp("docs"), bayes_stcar.datasets.simulated_storm(size=SIDE, scans=18)
    write_composites(folder / "radar", storm, 5.5, 52.0)
    write_composites(folder / "archive", storm, 23.76, 61.5)
    bayes_stcar.fit(folder / "archive", method="mle", seed=1).write_forecast(folder / "nowcast.nc", 3, 4)
    place = {"lat": np.linspace(50, 54, 81), "lon": np.linspace(3, 8, 101)}
    hills = xarray.DataArray(np.outer(*(np.sin(9 * along) for along in place.values())), place, name="height")
    hills.to_netcdf(folder / "terrain.nc")
    square = [[23.7, 61.45], [23.85, 61.45], [23.85, 61.55], [23.7, 61.55], [23.7, 61.45]]
    shapes = {"Lake": ("Polygon", [square]), "Tampere": ("Point", [23.76, 61.5])}
    features = [
        {"type": "Feature", "properties": {"name": name}, "geometry": {"type": kind, "coordinates": points}}
        for name, (kind, points) in shapes.items()
    ]
    (folder / "places.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return folder


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("page", "model"), CASES)
def test_the_examples_of_a_page_run(page, model, folder, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(folder)
    watch = bayes_stcar.watch
    monkeypatch.setattr(
        bayes_stcar, "watch", lambda *args, **options: itertools.islice(watch(*args, **options), 1)
    )
    scans = bayes_stcar.open_radar("radar")
    rain = dbz_to_rate(scans.values[-3:], ZR())
    metadata = {
        "unit": "mm/h",
        "accutime": 5,
        "yorigin": "upper",
        "cartesian_unit": "m",
        "xpixelsize": 1e3,
        "ypixelsize": 1e3,
    }
    metadata |= {
        "x1": 0,
        "y1": 0,
        "x2": 1e3 * SIDE,
        "y2": 1e3 * SIDE,
        "timestamps": scans["time"].values[-3:],
    }
    precip, metadata = transformation.dB_transform(rain, metadata | {"transform": None}, 0.1, -15.0)
    names = {"bayes_stcar": bayes_stcar, "xarray": xarray, "scans": scans, "array": rain}
    names |= {"precip": precip, "metadata": metadata, "velocity": np.ones((2, SIDE, SIDE))}
    if any(re.search(r"\bfit\b", example) for example in EXAMPLES[page]):
        names["fit"] = bayes_stcar.fit(scans, model=model, seed=1)
    for number, example in enumerate(EXAMPLES[page], start=1):
        exec(compile(example, f"{page}, example {number}", "exec"), names)
    matplotlib.pyplot.close("all")


def test_the_examples_are_found():
    fences = sum(
        page.read_text("utf-8").count("```python") for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    )
    assert sum(map(len, EXAMPLES.values())) == fences > 10
