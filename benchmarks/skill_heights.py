"""What other heights add to a forecast of one height.

    python benchmarks/skill_heights.py FOLDER COVARIATE...

FOLDER holds the events to forecast, each with its `.scored.npz`. A covariate is a path in which `{event}`
stands for the event's name without its last word, as in `heights/{event}-7km.nc`. Errors are geometric
means of the ratio to those with no covariate.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from skill_cases import MEMBERS, cases
from skill_scores import ERRORS, LEADS, log_ratios

import bayes_stcar


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("covariates", nargs="+")
    parser.add_argument("--method", choices=("bayes", "mle"), default="bayes")
    args = parser.parse_args()
    ratios = []
    for case in cases(args.folder):
        if (args.folder / f"{case.event}.scored.npz").exists():
            paths = [path.format(event=case.event.rpartition("-")[0]) for path in args.covariates]
            fits = (
                bayes_stcar.fit(case.history, method=args.method, seed=1, covariates=own)
                for own in (paths, [])
            )
            ratios.append(log_ratios(*(case.score(fit.forecast(LEADS[-1], MEMBERS)) for fit in fits))[ERRORS])
    for keys in (["event", "lead"], ["event"]):
        print(np.exp(pd.concat(ratios).groupby(keys).mean()).round(3).to_string(), "\n")


if __name__ == "__main__":
    main()
