"""Time and memory over many cycles of `watch`.

    python benchmarks/speed_live.py EVENT.nc [--cycles 500]

The event's scans arrive one file at a time, played forwards and backwards until there are enough.
The last number printed is the median seconds of a cycle, from its file's arrival to the finished nowcast.
"""

import argparse
import itertools
import resource
import statistics
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import xarray as xr

import bayes_stcar

HISTORY = 11
WARM_CYCLES = 50


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("event", type=Path, help="CF NetCDF with reflectivity(time, y, x) in dBZ")
    parser.add_argument("--cycles", type=int, default=500)
    parser.add_argument("--model", default="multiscale")
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    if args.cycles < 2:
        parser.error("the first cycle compiles, so at least two are needed")

    seconds, resident_mb, peak_mb, warned = [], [], [], 0
    with xr.open_dataset(args.event, cache=False) as event, tempfile.TemporaryDirectory() as scratch:
        count, times = event.sizes["time"], event["time"].values
        order = itertools.cycle([*range(count), *range(count - 2, 0, -1)])
        inbox = Path(scratch, "radar")
        inbox.mkdir()

        def deliver(slot: int) -> None:
            scan = event.isel(time=[next(order)]).drop_encoding()
            scan = scan.assign_coords(time=[times[0] + slot * (times[1] - times[0])])
            scan.to_netcdf(inbox / f"{slot:05}.nc", encoding={"reflectivity": {"zlib": True}})

        for slot in range(HISTORY):
            deliver(slot)
        output = Path(scratch, "nowcasts")
        cycles = bayes_stcar.watch(
            inbox, output, model=args.model, workers=args.workers, seed=1, poll_seconds=0.01, idle_seconds=5
        )
        for slot in range(HISTORY, HISTORY + args.cycles):
            deliver(slot)
            start = time.perf_counter()
            cycle = next(cycles)
            seconds.append(time.perf_counter() - start)
            resident_mb.append(psutil.Process().memory_info().rss / 1e6)
            peak_mb.append(
                resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
                / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
            )
            warned += any("sampler" in warning for warning in cycle.warnings)
            print(f"{resident_mb[-1]:6.0f} MB  {cycle}", flush=True)
            if cycle.path is None:
                raise SystemExit("the cycle issued no nowcast")
            cycle.path.unlink()

    if len(settled := resident_mb[WARM_CYCLES:]) > 1:
        slope = np.polyfit(range(len(settled)), settled, 1)[0]
        print(
            f"Memory from cycle {WARM_CYCLES + 1} on: {min(settled):.0f} to {max(settled):.0f} MB, "
            f"with a trend of {slope:+.2f} MB a cycle"
        )
        print(f"Peak MB by cycle {WARM_CYCLES}: {peak_mb[WARM_CYCLES - 1]:.0f}; in all: {peak_mb[-1]:.0f}")
    print(f"Cycles whose sampler failed its diagnostics: {warned}")
    print(f"Seconds of the first cycle: {seconds[0]:.2f}; of the slowest after it: {max(seconds[1:]):.2f}")
    # Scans played a second time could be found in a cache, so only the first pass is timed.
    print(f"Median seconds of a cycle: {statistics.median(seconds[1 : max(count - HISTORY, 2)]):.3f}")


if __name__ == "__main__":
    main()
