"""Time and peak memory of the whole command at ten times the pixels, the members and the steps.

    python benchmarks/speed_scaling.py EVENT.nc

The larger grid repeats the event's first twelve scans side by side. Run it on an idle machine.
"""

import argparse
import math
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from speed import HISTORY, measure, typical

FACTOR = 10


def enlarged(scans: xr.Dataset) -> xr.Dataset:
    sizes = {axis: round(scans.sizes[axis] * math.sqrt(FACTOR)) for axis in ("y", "x")}
    repeated = scans.isel({axis: np.arange(size) % scans.sizes[axis] for axis, size in sizes.items()})
    for axis, size in sizes.items():
        first, second = scans[axis].values[:2]
        repeated[axis] = (axis, first + (second - first) * np.arange(size), scans[axis].attrs)
    return repeated.drop_encoding()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("event", type=Path, help="CF NetCDF with reflectivity(time, y, x) in dBZ")
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()

    with tempfile.TemporaryDirectory() as scratch, xr.open_dataset(args.event) as event:
        small, large, output = (Path(scratch, name) for name in ("small.nc", "large.nc", "nowcast.nc"))
        scans = event.isel(time=slice(HISTORY)).load()
        scans.to_netcdf(small)
        enlarged(scans).to_netcdf(large, encoding={"reflectivity": {"zlib": True}})
        command = [
            "-m",
            "bayes_stcar",
            "nowcast",
            "-o",
            output,
            "--seed",
            1,
            "--quiet",
            "--workers",
            args.workers,
        ]
        measure([*command, small])  # This fills the compile cache.
        reference = typical([measure([*command, small]) for _ in range(3)])
        jobs = {
            "The reference job": None,
            "Ten times the pixels": [large],
            "Ten times the members": [small, "--members", 24 * FACTOR],
            "Ten times the steps": [small, "--steps", 12 * FACTOR],
        }
        print("| Job | Seconds | Ratio | Peak GiB | Ratio |\n|---|---|---|---|---|")
        for job, words in jobs.items():
            run = measure([*command, *words]) if words else reference
            print(
                f"| {job} | {run.seconds:.1f} | {run.seconds / reference.seconds:.1f} "
                f"| {run.peak_gib:.2f} | {run.peak_gib / reference.peak_gib:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
