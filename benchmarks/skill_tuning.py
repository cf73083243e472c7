"""Estimate the multiscale model's default priors and constants, and judge them on radars left out.

    python benchmarks/skill_tuning.py EVENTS priors
    python benchmarks/skill_tuning.py EVENTS constants [--only NAME...] [--one-per-event]

It prints the estimates, which belong in `models/multiscale/constants.py`. Each is made again without
each group of events, and judged on that group against the value that is shipped.
"""

import argparse
import multiprocessing
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import fields, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from skill_cases import MEMBERS, Case, cases, group_of
from skill_scores import ERRORS, LEADS, log_ratios

import bayes_stcar
from bayes_stcar.fitting.fit import record_of
from bayes_stcar.models.multiscale import MultiscaleModel
from bayes_stcar.models.multiscale.constants import Constants, DefaultPriors
from bayes_stcar.models.multiscale.hierarchy import FAMILIES
from bayes_stcar.models.multiscale.learning.pooling import Run, numbers_of, pool
from bayes_stcar.models.multiscale.learning.population import Evidence, Family
from bayes_stcar.models.multiscale.learning.samples import Sample

SHIPPED = Constants()
TUNED = [field.name for field in fields(Constants) if isinstance(field.default, int | float)]
FORECAST_ONLY = ("calm", "contrast_km", "patch_widths", "steady_flow_km")
FACTORS = {"dry_depth": (0.75, 1.25), "dry_lag_pull": (0, 1.5), "calm": (0, 2), "steady_flow_km": (0, 3)}
FACTORS["core_dbz"] = (0.9, 1.1)
OTHER_FACTORS = (0.5, 2)


def measure(case: Case) -> list[tuple[str, Sample]]:
    """What `bayes-stcar learn` keeps of a cycle, with the case's group."""
    record = record_of(bayes_stcar.fit(case.history, method="mle"))
    samples = Sample.all_of(record.model, record.estimate) if record.model.headline else []
    return [(group_of(case.event), sample) for sample in samples]


def balanced(measured: list[tuple[str, Sample]]) -> list[Sample]:
    """The samples, weighted so that every group counts the same."""
    sizes = Counter(group for group, _ in measured)
    return [replace(sample, weight=len(measured) / len(sizes) / sizes[group]) for group, sample in measured]


def evidence_gains(priors: DefaultPriors, samples: list[Sample]) -> pd.DataFrame:
    """The change in each sample's log evidence when one shipped prior is replaced by that of `priors`."""
    rows = []
    for sample in samples:
        rows.append({})
        for name, draws in sample.draws(SHIPPED.priors, seed=1).items():
            evidence = Evidence(Family(FAMILIES[name] == "Beta"), [draws], getattr(SHIPPED.priors, name))
            placed = np.reshape(evidence.family.placed(*getattr(priors, name)), (2, 1))
            rows[-1][name] = evidence.log_likelihood(*placed, np.ones(1)).item()
    return pd.DataFrame(rows)


def estimate_priors(measured: list[tuple[str, Sample]], run: Run) -> pd.DataFrame:
    """`held_out_gain` is the mean of `evidence_gains`, under priors learned without the sample's group."""
    gains = []
    for held_out in sorted({group for group, _ in measured}):
        others = balanced([pair for pair in measured if pair[0] != held_out])
        own = [sample for group, sample in measured if group == held_out]
        gains.append(evidence_gains(numbers_of(pool(others, 1, run)), own))
    table = pool(balanced(measured), 1, run)[["mean", "sd"]].to_dataframe()
    table[["shipped_mean", "shipped_sd"]] = [getattr(SHIPPED.priors, name) for name in table.index]
    return table.assign(held_out_gain=pd.concat(gains).mean())


def score_candidates(names: list[str], case: Case) -> pd.DataFrame:
    """The log of each error with one constant changed, over that with all as shipped."""

    def scores(constants: Constants, fit: bayes_stcar.Fit | None) -> tuple[bayes_stcar.Fit, pd.DataFrame]:
        MultiscaleModel.constants = constants
        fit = fit or bayes_stcar.fit(case.history, seed=1)
        return fit, case.score(fit.forecast(LEADS[-1], MEMBERS, workers=1))

    (fit, shipped), rows = scores(SHIPPED, None), []
    for name in names:
        now = getattr(SHIPPED, name)
        for value in (now, *(type(now)(now * factor) for factor in FACTORS.get(name, OTHER_FACTORS))):
            changed = shipped
            if value != now:
                _, changed = scores(replace(SHIPPED, **{name: value}), fit if name in FORECAST_ONLY else None)
            labels = {"constant": name, "value": value, "group": group_of(case.event)}
            rows.append(labels | log_ratios(changed, shipped)[ERRORS].mean().to_dict())
    return pd.DataFrame(rows)


def estimate_constants(logs: pd.DataFrame) -> pd.DataFrame:
    """The best value is that with the least mean of all errors. `held_out` is that mean on unseen groups."""
    rows = {}
    for name, trials in logs.assign(error=logs[ERRORS].mean(axis=1)).groupby("constant", sort=False):
        errors, best = [], trials.groupby("value")["error"].mean().idxmin()
        for group, held_out in trials.groupby("group"):
            chosen = trials[trials["group"] != group].groupby("value")["error"].mean().idxmin()
            errors += held_out.loc[held_out["value"] == chosen, "error"].tolist()
        rows[name] = {"shipped": getattr(SHIPPED, name), "best": best, "held_out": np.exp(np.mean(errors))}
    return pd.DataFrame.from_dict(rows, "index")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("events", type=Path, help="a folder of NetCDF files, one for each event")
    parser.add_argument("what", choices=["priors", "constants"])
    parser.add_argument("--only", nargs="+", choices=TUNED, default=TUNED, metavar="NAME")
    parser.add_argument("--one-per-event", action="store_true", help="take only each event's last issue time")
    args = parser.parse_args()

    chosen = list(cases(args.events))
    if args.one_per_event:
        chosen = list({case.event: case for case in chosen}.values())
    if len({group_of(case.event) for case in chosen}) < 2:
        raise SystemExit(f"{args.events}: leaving a group of events out needs at least two groups")
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as workers:
        if args.what == "priors":
            measured = [pair for pairs in workers.map(measure, chosen) for pair in pairs]
            print(estimate_priors(measured, workers.map).round(3).to_string())
            return
        results = pd.concat(workers.map(partial(score_candidates, args.only), chosen), ignore_index=True)
    print(np.exp(results.groupby(["constant", "value"], sort=False)[ERRORS].mean()).round(3).to_string())
    print(estimate_constants(results).round(3).to_string())


if __name__ == "__main__":
    main()
