"""The time of a table of catchments, beside that of the nowcast it is taken from.

    python benchmarks/speed_places.py EVENT.nc [--counts 1000 10000] [--repeats 3]

The nowcast is the reference job of speed.py. The catchments tile its grid, have jagged outlines of about
500 vertices, and are stored as GeoJSON. One in twenty is a basin that holds several others. Each time is
that of the whole command. Run it on an idle machine, with Linux or macOS.
"""

import argparse
import json
import resource
import statistics
import tempfile
from pathlib import Path

import numpy as np
import shapely
import xarray as xr
from speed import HISTORY, measure, typical

from bayes_stcar.grids.grid import Grid, grid_of
from bayes_stcar.grids.projection import to_lonlat

VERTICES = 500
PROJECTION = "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=25 +x_0=240000 +y_0=3200000 +ellps=WGS84"
"""Puts the event, which has no place of its own, over Finland."""


def catchments(grid: Grid, count: int) -> np.ndarray:
    """Polygons in longitude and latitude."""
    random, basins = np.random.default_rng(0), count // 20
    corners = np.array([[grid.x.min(), grid.y.min()], [grid.x.max(), grid.y.max()]]) * grid.scale
    frame, shapes = shapely.box(*corners.ravel()), []
    for number in (count - basins, basins):
        outlets = shapely.multipoints(random.uniform(*corners, (number, 2)))
        for cell in shapely.get_parts(shapely.voronoi_polygons(outlets, extend_to=frame)):
            ring, middle = (cell & frame).exterior, shapely.get_coordinates((cell & frame).centroid)
            points = shapely.get_coordinates(ring.segmentize(ring.length / VERTICES))[:-1]
            # Each vertex moves along its ray from the middle, so the outline never crosses itself.
            walk = random.normal(0, 0.01, len(points)).cumsum()
            walk -= np.linspace(0, walk[-1], len(walk))
            x, y = (middle + (points - middle) * np.exp(walk)[:, None]).T
            shapes.append(shapely.Polygon(np.column_stack(to_lonlat(grid.crs, x, y))))
    return np.array(shapes)


def write_geojson(shapes: np.ndarray, path: Path) -> None:
    with path.open("w") as file:
        file.write('{"type": "FeatureCollection", "features": [\n')
        for number, shape in enumerate(shapes):
            outline = {"type": "Polygon", "coordinates": [shapely.get_coordinates(shape).round(7).tolist()]}
            feature = {"type": "Feature", "properties": {"name": f"{number:05d}"}, "geometry": outline}
            file.write(("," if number else "") + json.dumps(feature) + "\n")
        file.write("]}\n")


def cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("event", type=Path, help="CF NetCDF with reflectivity(time, y, x) in dBZ")
    parser.add_argument("--counts", type=int, nargs="+", default=[1000, 10_000], help="numbers of catchments")
    parser.add_argument("--repeats", type=int, default=3, help="runs of which the median is shown")
    parser.add_argument("--method", default="bayes", help="of the nowcast")
    parser.add_argument("--workers", type=int, default=2, help="of the nowcast")
    args = parser.parse_args()
    seconds: list[float] = []

    def row(job: str, *words: object) -> None:
        runs, cpu = [], []
        for _ in range(args.repeats):
            before = cpu_seconds()
            runs.append(measure(["-m", "bayes_stcar", *words]))
            cpu.append(cpu_seconds() - before)
        run = typical(runs)
        seconds.append(run.seconds)
        cells = f"{run.seconds:.1f} | {run.seconds / seconds[0]:.2f} | {statistics.median(cpu):.1f}"
        print(f"| {job} | {cells} | {run.peak_gib:.2f} |", flush=True)

    with tempfile.TemporaryDirectory() as scratch:
        scans, nowcast, places, table = (Path(scratch, name) for name in ("s.nc", "n.nc", "p.json", "t.csv"))
        with xr.open_dataset(args.event) as event:
            event.isel(time=slice(HISTORY)).to_netcdf(scans)
        job = ["nowcast", scans, "-o", nowcast, "--seed", 1, "--quiet", "--method", args.method]
        job += ["--workers", args.workers, "--projection", PROJECTION]
        measure(["-m", "bayes_stcar", *job])  # A first run may have to compile.
        with xr.open_dataset(nowcast) as file:
            grid = grid_of(file)
        print("| Job | Seconds | Over the nowcast's | CPU seconds | Peak GiB |\n|---|---|---|---|---|")
        row("The nowcast", *job)
        for count in args.counts:
            write_geojson(catchments(grid, count), places)
            for quantity in ("rain-rate", "accumulation"):
                words = ["products", nowcast, "--places", places, "--quantity", quantity, "-o", table]
                row(f"{count:,} catchments, `{quantity}`", *words)


if __name__ == "__main__":
    main()
