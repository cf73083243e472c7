"""A large ensemble on a Dask cluster beside a local run, with and without a worker killed part way.

    python benchmarks/speed_dask.py INPUT... [--members 240] [--processes 2]

The scheduler and the worker processes are started here, on the loopback address.
"""

import argparse
import os
import signal
import tempfile
import time
from pathlib import Path

from distributed import Client, LocalCluster

import bayes_stcar


def differing_members(first: Path, second: Path) -> int:
    with bayes_stcar.open_nowcast(first) as one, bayes_stcar.open_nowcast(second) as other:
        return sum(not a.equals(b) for a, b in zip(one["reflectivity"], other["reflectivity"], strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("inputs", nargs="+")
    parser.add_argument("--members", type=int, default=240)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--model", default="multiscale")
    args = parser.parse_args()
    fit = bayes_stcar.fit(args.inputs, model=args.model, seed=1)

    with (
        tempfile.TemporaryDirectory() as scratch,
        LocalCluster(
            n_workers=args.processes, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster) as client,
    ):
        victims = list(client.run(os.getpid).values())[:1]

        def kill_one(stage: str, done: int, total: int) -> None:
            if 0 < done < total and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        runs = {
            "One process": {"workers": args.processes},
            "Dask": {"scheduler": client},
            "Dask, one worker killed": {"scheduler": client, "progress": kill_one},
        }
        print("| Run | Seconds | Members that differ from the first run's |\n|---|---|---|")
        for index, (name, options) in enumerate(runs.items()):
            path, start = Path(scratch, f"{index}.zarr"), time.perf_counter()
            fit.write_forecast(path, members=args.members, **options)
            seconds = time.perf_counter() - start
            different = differing_members(Path(scratch, "0.zarr"), path) if index else ""
            print(f"| {name} | {seconds:.1f} | {different} |", flush=True)
        if victims:
            raise SystemExit("the members made a single task, so no worker was killed: ask for more")


if __name__ == "__main__":
    main()
