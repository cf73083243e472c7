"""The skill of both models, COTREC and each part of the multiscale model, as shares of that of STEPS.

    python benchmarks/skill.py EVENTS [--only NAME...] [--scores scores.csv] [--steps-scores steps.csv]

`--scores` keeps every score, and a later run computes only what that file lacks. STEPS needs
pysteps, unless `--steps-scores` gives its scores in the same columns.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from skill_cases import CHECKS, ERRORS, LEADS, MEMBERS, Case, cases, score

import bayes_stcar

FULL = bayes_stcar.Multiscale()
FORECASTS = {
    "multiscale": {"model": FULL},
    "multiscale-mle": {"model": FULL, "method": "mle"},
    "paper": {"model": "paper"},
    "paper-mle": {"model": "paper", "method": "mle"},
    "cotrec": {"model": "cotrec"},
    "no-stratifying": {"model": replace(FULL, stratified=False)},
    "no-local-spread": {"model": replace(FULL, local_spread=False)},
    "no-ground-growth": {"model": replace(FULL, ground_growth=False)},
    "cotrec-motion": {"model": replace(FULL, tracking=bayes_stcar.Tracking())},
}
KEY = ["event", "issue", "lead"]
TINY = 1e-4  # added to both errors, so that a case with almost no heavy rain does not rule a ratio


def score_case(name: str, case: Case) -> pd.DataFrame:
    row = {"forecast": name, "event": case.event, "issue": case.issue}
    if name == "steps":
        from steps_peer import steps_nowcast

        nowcast = steps_nowcast(case.history, steps=LEADS[-1], members=MEMBERS)
    else:
        fit = bayes_stcar.fit(case.history, seed=1, **FORECASTS[name])
        nowcast = fit.forecast(LEADS[-1], MEMBERS)
        if fit.convergence:
            row |= {key: getattr(fit.convergence, key) for key in ("divergences", "max_rhat", "min_ess")}
    members = nowcast["reflectivity"].values
    return pd.DataFrame(
        row | {"lead": lead} | score(members[:, lead - 1], truth, scored)
        for lead, truth, scored in zip(LEADS, case.truth, case.scored, strict=True)
    )


def report(scores: pd.DataFrame) -> None:
    """Errors as geometric means of the ratio to STEPS, and checks as plain means."""
    scores = scores.set_index(KEY)
    peer = scores[scores["forecast"] == "steps"]
    scores[ERRORS] = np.log((scores[ERRORS] + TINY).values / (peer[ERRORS] + TINY).loc[scores.index].values)
    table = scores.groupby("forecast", sort=False)[ERRORS + CHECKS].mean()
    table[ERRORS] = np.exp(table[ERRORS])
    print(table.round(3).to_string())
    for level in ("lead", "event"):
        by_level = scores.pivot_table("crps", "forecast", level, sort=False)
        print(f"\ncrps by {level}\n{np.exp(by_level).round(3).to_string()}")
    if "divergences" in scores:
        worst = {"divergences": "max", "max_rhat": "max", "min_ess": "min"}
        print(
            f"\nthe worst case of each sampler\n{scores.groupby('forecast', sort=False).agg(worst).dropna()}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("events", type=Path, help="a folder of NetCDF files, one for each event")
    parser.add_argument("--only", nargs="+", choices=FORECASTS, default=list(FORECASTS), metavar="NAME")
    parser.add_argument("--scores", type=Path)
    parser.add_argument("--steps-scores", type=Path)
    args = parser.parse_args()

    scores = pd.read_csv(args.scores) if args.scores and args.scores.exists() else pd.DataFrame()
    if args.steps_scores and "steps" not in set(scores.get("forecast", ())):
        scores = pd.concat([scores, pd.read_csv(args.steps_scores).assign(forecast="steps")])
    done = (
        set(zip(scores["forecast"], scores["event"], scores["issue"], strict=True)) if len(scores) else set()
    )
    for case in cases(args.events):
        for name in [*args.only, "steps"]:
            if (name, case.event, case.issue) not in done:
                scores = pd.concat([scores, score_case(name, case)])
                if args.scores:
                    scores.to_csv(args.scores, index=False)
    report(scores)


if __name__ == "__main__":
    main()
