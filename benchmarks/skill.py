"""The skill of both models, COTREC and each part of the multiscale model, beside a tuned STEPS.

    python benchmarks/skill.py EVENTS [--only NAME...] [--scores scores.csv] [--steps-scores steps.csv]

`--scores` keeps every score, and a later run computes only what that file lacks. STEPS needs
pysteps, unless `--steps-scores` gives its scores in the same columns. The first forecast is also shown
by lead and by event.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from skill_cases import MEMBERS, Case, cases
from skill_scores import KEY, LEADS, SHARES, log_ratios

import bayes_stcar

FULL = bayes_stcar.Multiscale()
FORECASTS = {
    "multiscale": {"model": FULL},
    "multiscale-mle": {"model": FULL, "method": "mle"},
    "three-scans": {"model": replace(FULL, scans=3)},
    "three-scans-mle": {"model": replace(FULL, scans=3), "method": "mle"},
    "paper": {"model": "paper"},
    "paper-independent": {"model": bayes_stcar.Paper(independent=True)},
    "paper-mle": {"model": "paper", "method": "mle"},
    "paper-published": {"model": bayes_stcar.Paper.as_published(), "method": "mle"},
    "paper-no-pixels": {"model": bayes_stcar.Paper(pixel_level=False)},
    "paper-no-motion-error": {"model": bayes_stcar.Paper(motion_error_kmh=0)},
    "cotrec": {"model": "cotrec"},
    "independent": {"model": replace(FULL, independent=True)},
    "no-stratifying": {"model": replace(FULL, stratified=False)},
    "no-local-spread": {"model": replace(FULL, local_spread=False)},
    "no-ground-growth": {"model": replace(FULL, ground_growth=False)},
    "no-motion-error": {"model": replace(FULL, motion_error_kmh=0)},
    "cotrec-motion": {"model": replace(FULL, tracking=bayes_stcar.Tracking())},
}


def score_case(name: str, case: Case) -> pd.DataFrame:
    notes = {"forecast": name}
    if name == "steps":
        from steps_peer import steps_nowcast

        nowcast = steps_nowcast(case.history, steps=LEADS[-1], members=MEMBERS)
    else:
        fit = bayes_stcar.fit(case.history, seed=1, **FORECASTS[name])
        nowcast = fit.forecast(LEADS[-1], MEMBERS)
        if fit.convergence:
            diagnosis = bayes_stcar.workflow.diagnose(fit)
            notes |= {"converged": float(diagnosis.converged), "fits_well": float(diagnosis.fits_well)}
    return case.score(nowcast).assign(**notes).reset_index()


def report(scores: pd.DataFrame) -> None:
    """Errors and ratios as geometric means, with errors over those of STEPS. Shares are plain means."""
    scores = scores.set_index(KEY)
    logs = log_ratios(scores, scores[scores["forecast"] == "steps"])
    shares = scores.filter([*SHARES, "converged", "fits_well"])
    for level in (None, "lead", "event"):
        keys = [scores["forecast"].to_numpy(), *([level] if level else [])]
        table = np.exp(logs.groupby(keys, sort=False).mean()).join(shares.groupby(keys, sort=False).mean())
        print(
            table.loc[table.index[0][0]].round(3).to_string() if level else table.round(3).to_string(), "\n"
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
    report(pd.concat(scores[scores["forecast"] == name] for name in [*args.only, "steps"]))


if __name__ == "__main__":
    main()
