"""What a ground map adds when a ridge is planted in real scans, and what an irrelevant map costs.

    python benchmarks/skill_ground.py EVENTS [--events NAME...] [--models NAME...] [--method mle]

A ridge adds 6 dB to the echoes along its crest, in every scan. The irrelevant map is smooth noise, with
the scans as they are. Each figure is the CRPS with the map over the CRPS without it, as a geometric mean
over the cases.
"""

import argparse
import dataclasses
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter
from skill_cases import MEMBERS, Case, cases
from skill_scores import LEADS

import bayes_stcar
from bayes_stcar.grids.grid import pixel_km
from bayes_stcar.verify.scores.pointwise import crps

RIDGE_DB, RIDGE_KM, NOISE_KM, FLOOR_DBZ = 6.0, 10.0, 10.0, 15.0
MODELS = ("multiscale", "paper")


def trials(case: Case) -> Iterator[tuple[str, Case, np.ndarray]]:
    """The name of each trial, its scans and its map."""
    shape, sizes = case.truth.shape[1:], pixel_km(case.history)
    down, across = ((axis - axis.mean()) * km for axis, km in zip(np.indices(shape), sizes, strict=True))
    for name, distance in (("ridge, north to south", across), ("ridge, west to east", down)):
        ridge = np.exp(-((distance / RIDGE_KM) ** 2) / 2).astype(np.float32)
        history, truth = (dbz + RIDGE_DB * ridge * (dbz > 0) for dbz in (case.history.values, case.truth))
        yield name, dataclasses.replace(case, history=case.history.copy(data=history), truth=truth), ridge
    noise = np.random.default_rng(case.issue).standard_normal(shape)
    yield "irrelevant", case, gaussian_filter(noise, NOISE_KM / np.array(sizes))


def errors(case: Case, **options) -> np.ndarray:
    """The CRPS at each of `LEADS`."""
    fit = bayes_stcar.fit(case.history, seed=1, **options)
    members = fit.forecast(LEADS[-1], MEMBERS)["reflectivity"].values
    pairs = (
        (members[:, lead - 1, mask], case.truth[lead - 1, mask])
        for lead, mask in zip(LEADS, case.scored, strict=True)
    )
    return np.array([crps(*(np.fmax(dbz, FLOOR_DBZ) for dbz in pair)).mean() for pair in pairs])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, metavar="EVENTS")
    parser.add_argument("--events", nargs="+", default=["finland-front"], metavar="NAME")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS, metavar="NAME")
    parser.add_argument("--method", choices=("bayes", "mle"), default="bayes")
    args = parser.parse_args()
    warnings.simplefilter("ignore")

    logs = {}
    for case in (case for case in cases(args.folder) if case.event in args.events):
        for model in args.models:
            for name, own, ground in trials(case):
                given, alone = (
                    errors(own, model=model, method=args.method, ground=one) for one in (ground, None)
                )
                logs[model, name, case.event, case.issue] = np.log(given / alone)
    if not logs:
        raise SystemExit(f"{args.folder}: it has none of the events {', '.join(args.events)}")
    table = pd.DataFrame(logs, pd.Index(LEADS, name="step")).T.sort_index()
    print(np.exp(table).round(3).to_string(), "\n")
    print(np.exp(table.groupby(level=[0, 1]).mean()).round(3).to_string())


if __name__ == "__main__":
    main()
