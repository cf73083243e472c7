"""A hindcast and a large ensemble on a Dask cluster, each beside the same job in one process.

    python benchmarks/speed_dask.py ARCHIVE... [--members 240] [--processes 2]

The hindcast forecasts every issue time of ARCHIVE, and the ensemble its last. A second cluster run of the
ensemble has a worker killed part way. The cluster is started here, on the loopback address.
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
        print("| Hindcast | Seconds | Issue times | Equal to the first |\n|---|---|---|---|")
        tables, ways = [], {"One process": {"workers": args.processes}}
        for index, (name, options) in enumerate((ways | {"Dask": {"scheduler": client}}).items()):
            start = time.perf_counter()
            tables.append(
                bayes_stcar.hindcast(
                    args.inputs, Path(scratch, f"{index}.csv"), model=args.model, seed=1, **options
                )
            )
            seconds, count = time.perf_counter() - start, tables[-1]["issue_time"].nunique()
            print(f"| {name} | {seconds:.1f} | {count} | {tables[-1].equals(tables[0])} |", flush=True)

        victims = list(client.run(os.getpid).values())[:1]

        def kill_one(stage: str, done: int, total: int) -> None:
            if 0 < done < total and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        runs = {
            "One process": {"workers": args.processes},
            "Dask": {"scheduler": client},
            "Dask, one worker killed": {"scheduler": client, "progress": kill_one},
        }
        print("\n| Ensemble | Seconds | Members that differ from the first run's |\n|---|---|---|")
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
