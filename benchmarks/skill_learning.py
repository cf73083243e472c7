"""What priors learned from one archive gain on a later one, and what learning them costs.

    python benchmarks/skill_learning.py EARLIER.nc LATER.nc [--keep priors.nc]

The later archive is forecast as in `skill_seasons.py`, with the learned priors and with the defaults.
Each error is summed over the cases and leads, and divided by that of the defaults.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from skill_scores import SEASON_ERRORS
from skill_seasons import cases, score_case

import bayes_stcar

WINDOWS = {"12 scans": "multiscale", "3 scans": "three-scans"}


def learn(archive: Path, output: Path) -> None:
    """Run the command in a process of its own, and print its time and its peak memory."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "bayes_stcar", "learn", archive, "-o", output, "--seed", "1"]
    subprocess.run(command, check=True)
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    peak_mb = used.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    seconds = f"{time.perf_counter() - start:.0f} s, {used.ru_utime + used.ru_stime:.0f} s of CPU"
    print(f"Learning took {seconds}, and {peak_mb:.0f} MB at the peak\n", flush=True)


def ratios(learned: pd.DataFrame, default: pd.DataFrame) -> pd.Series:
    """From a row of errors for each case: the ratio of their sums, and its standard error over the cases."""
    ratio = learned.sum() / default.sum()
    error = (learned - ratio * default).std() * np.sqrt(len(default)) / default.sum()
    return ratio.map("{:.3f}".format) + error.map(" ± {:.3f}".format)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("earlier", type=Path, help="the archive to learn from")
    parser.add_argument("later", type=Path, help="the archive to forecast")
    parser.add_argument("--keep", type=Path, help="where to save the priors")
    args = parser.parse_args()

    with tempfile.TemporaryDirectory() as folder:
        learn(args.earlier, path := args.keep or Path(folder, "priors.nc"))
        rivals = {"learned": bayes_stcar.load_priors(path), "default": None}
    errors = {
        (window, rival, issue): score_case(name, scans, priors=priors)[SEASON_ERRORS].sum()
        for issue, scans in cases(args.later)
        for window, name in WINDOWS.items()
        for rival, priors in rivals.items()
    }
    if not errors:
        raise SystemExit(f"{args.later}: it has no case to forecast")
    table = pd.DataFrame(errors).T.sort_index()
    rows = {window: ratios(*(table.loc[window].loc[rival] for rival in rivals)) for window in WINDOWS}
    print(f"Errors in {len(table) // 4} cases, over those of the default priors")
    print(pd.DataFrame(rows).T.to_string())


if __name__ == "__main__":
    main()
