"""Estimate the multiscale model's default priors and constants, and judge them on radars left out.

    python benchmarks/skill_tuning.py EVENTS priors
    python benchmarks/skill_tuning.py EVENTS constants [--only NAME...] [--one-per-event]

It prints the estimates, which belong in `models/multiscale/constants.py`. Each is made again without
each group of events, and judged on that group against the value that is shipped.
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import fields, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats
from skill_cases import MEMBERS, Case, cases, group_of
from skill_scores import ERRORS, LEADS, log_ratios

import bayes_stcar
from bayes_stcar.fitting.fit import record_of
from bayes_stcar.models.multiscale import MultiscaleModel
from bayes_stcar.models.multiscale.constants import Constants
from bayes_stcar.models.multiscale.data.link import Link
from bayes_stcar.models.multiscale.hierarchy import FAMILIES

SHIPPED = Constants()
TUNED = [field.name for field in fields(Constants) if isinstance(field.default, int | float)]
FORECAST_ONLY = ("calm", "contrast_km", "patch_widths", "steady_flow_km")
FACTORS = {"dry_depth": (0.75, 1.25), "dry_lag_pull": (0, 1.5), "calm": (0, 2), "steady_flow_km": (0, 3)}
FACTORS["core_dbz"] = (0.9, 1.1)
OTHER_FACTORS = (0.5, 2)


def hyperparameter_draws(case: Case) -> pd.DataFrame:
    """Posterior draws of each variable that has a default prior: of its log, if it is log-normal."""
    fit = bayes_stcar.fit(case.history, seed=1)
    if fit.method != "bayes":
        return pd.DataFrame()
    draws = record_of(fit).posterior[list(FAMILIES)].to_dataframe().reset_index()
    logged = [name for name, family in FAMILIES.items() if family == "LogNormal"]
    draws[logged] = np.log(draws[logged])
    draws["innovation_32km_db"] -= np.log(Link.stored(record_of(fit).model.state).sd)
    labels = {"group": group_of(case.event), "case": f"{case.event} {case.issue}"}
    return draws.assign(**labels, region=draws.get("region", 0))


def pooled_prior(draws: pd.DataFrame, name: str) -> tuple[float, float]:
    """A step of empirical Bayes: the mean and deviation of all posteriors, with each group counting once."""
    mean, square = (draws[name].pow(power).groupby(draws["group"]).mean().mean() for power in (1, 2))
    return mean, np.sqrt(square - mean**2)


def log_density(values: pd.Series, name: str, mean: float, sd: float) -> np.ndarray:
    if FAMILIES[name] != "Beta":
        return stats.norm.logpdf(values, mean, sd)
    size = mean * (1 - mean) / sd**2 - 1
    return stats.beta.logpdf(values, mean * size, (1 - mean) * size)


def estimate_priors(draws: pd.DataFrame) -> pd.DataFrame:
    """`held_out_gain` is the mean change in a fit's log evidence, found by reweighting its draws."""
    rows = {}
    for name in FAMILIES:
        shipped, gains = getattr(SHIPPED.priors, name), []
        for group, held_out in draws.groupby("group"):
            prior = pooled_prior(draws[draws["group"] != group], name)
            for _, values in held_out.groupby(["case", "region"])[name]:
                change = log_density(values, name, *prior) - log_density(values, name, *shipped)
                gains.append(special.logsumexp(change) - np.log(len(change)))
        rows[name] = (*shipped, *pooled_prior(draws, name), np.mean(gains))
    return pd.DataFrame.from_dict(
        rows, "index", columns=["shipped_mean", "shipped_sd", "mean", "sd", "held_out_gain"]
    )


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
    work = hyperparameter_draws if args.what == "priors" else partial(score_candidates, args.only)
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        results = pd.concat(pool.map(work, chosen), ignore_index=True)
    if args.what == "priors":
        print(estimate_priors(results).round(3).to_string())
    else:
        print(np.exp(results.groupby(["constant", "value"], sort=False)[ERRORS].mean()).round(3).to_string())
        print(estimate_constants(results).round(3).to_string())


if __name__ == "__main__":
    main()
