"""Time and peak memory of the reference job, as ratios to pysteps STEPS in the same run.

    python benchmarks/speed.py EVENT.nc [--continent FOLDER] [--repeats 3]

The reference job forecasts 24 members and 12 steps from the first twelve scans of EVENT.nc, which should
have 480 x 480 pixels. Run it on an idle machine. It needs the `benchmark` extra, and Linux or macOS.
"""

import argparse
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import xarray as xr

HERE = Path(__file__).resolve().parent
HISTORY = 12


@dataclass(frozen=True)
class Run:
    seconds: float
    peak_gib: float
    printed: str


def measure(words: Sequence[object], env: dict[str, str] | None = None) -> Run:
    """Run Python with these arguments, in a process of its own."""
    start = time.perf_counter()
    command = [sys.executable, *map(str, words)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=os.environ | (env or {})) as child:
        printed = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"failed: {' '.join(command)}")
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Run(time.perf_counter() - start, peak_bytes / 2**30, printed)


def typical(runs: Sequence[Run]) -> Run:
    """The median time and the highest peak."""
    return Run(statistics.median(run.seconds for run in runs), max(run.peak_gib for run in runs), "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("event", type=Path, help="CF NetCDF with reflectivity(time, y, x) in dBZ")
    parser.add_argument("--continent", type=Path, help="a folder of continental composites to time as well")
    parser.add_argument("--repeats", type=int, default=3, help="runs of which the median is shown")
    parser.add_argument("--model", default="multiscale")
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    print(f"{platform.platform()}, {os.cpu_count()} cores, {args.workers} workers, the {args.model} model\n")

    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        scans, output = folder / "scans.nc", folder / "nowcast.nc"
        with xr.open_dataset(args.event) as event:
            event.isel(time=slice(HISTORY)).to_netcdf(scans)
        # Caches of its own make the first run a true first run, and leave the user's alone.
        caches = {
            "BAYES_STCAR_CACHE": str(folder / "graphs"),
            "NUMBA_CACHE_DIR": str(folder / "numba"),
            "PYTENSOR_FLAGS": f"base_compiledir={folder / 'pytensor'}",
        }
        shared = ["--model", args.model, "--workers", args.workers]

        def nowcast(source: Path, *more: object) -> Run:
            words = ["-m", "bayes_stcar", "nowcast", source, "-o", output, "--seed", 1, "--quiet"]
            return measure([*words, *shared, *more], caches)

        peer = [HERE / "steps_peer.py", scans, folder / "steps.nc", "--workers", args.workers]
        peer_runs = [measure(peer) for _ in range(args.repeats)]
        steps = typical(peer_runs)
        steps_cycle = statistics.median(float(run.printed.split()[-1]) for run in peer_runs)

        def row(job: str, run: Run, peer_seconds: float | None = steps.seconds) -> None:
            ratio = f"{peer_seconds / run.seconds:.1f}" if peer_seconds else ""
            print(f"| {job} | {run.seconds:.1f} | {ratio} | {run.peak_gib:.2f} |", flush=True)

        print("| Job | Seconds | Times as fast as STEPS | Peak GiB |\n|---|---|---|---|")
        row("STEPS, whole command", steps)
        row("STEPS, file in to file out", Run(steps_cycle, steps.peak_gib, ""), steps_cycle)
        row("First-ever run, nothing compiled", nowcast(scans))
        whole = typical([nowcast(scans) for _ in range(args.repeats)])
        row("Whole command", whole)
        point = typical([nowcast(scans, "--method", "mle") for _ in range(args.repeats)])
        row("Whole command, `--method mle`", point)
        notes = [f"The reference job's file has {output.stat().st_size / 1e6:.0f} MB."]

        # A fair cycle has seen the scans before it, and has not seen the new one.
        live = measure(
            [HERE / "speed_live.py", args.event, "--cycles", 3 + 3 * args.repeats, *shared], caches
        )
        cycle = float(live.printed.split()[-1])
        row("A live cycle, file in to file out", Run(cycle, live.peak_gib, ""), steps_cycle)

        if args.continent:
            continent = nowcast(args.continent)
            row("Whole command, continent", continent, None)
            with xr.open_dataset(output) as file:
                notes += [
                    f"The continent takes {continent.seconds / steps.seconds:.2f} times as long as STEPS's "
                    f"reference job, for a file of {output.stat().st_size / 1e6:.0f} MB.",
                    f"Over all regions: {file.divergences} divergences, R-hat <= {file.max_rhat:.3f}, "
                    f"bulk ESS >= {file.min_ess:.0f}.",
                ]
    print("", *notes, sep="\n")


if __name__ == "__main__":
    main()
