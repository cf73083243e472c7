"""Choosing a model's settings or priors by predicting later scans.

Pointwise LOO would leave one array out while its neighbours, which overlap it, stay in. That
measures interpolation, and a CAR likelihood has no pointwise terms for it to reweight.
"""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.fitting.fit import Fit, record_of
from bayes_stcar.radar import open_radar
from bayes_stcar.runtime.arguments import check_size, choose_seed, whole_number
from bayes_stcar.runtime.progress import Progress, silent
from bayes_stcar.sampling.nuts import Sampler
from bayes_stcar.verify.scoring import Scoring
from bayes_stcar.workflow.candidates import labelled_candidates
from bayes_stcar.workflow.holdout import hold_back, score_rivals, skill_summary


def rank_settings(
    source: Any,
    candidates: Iterable[Any] | Mapping[str, Any],
    *,
    by: str = "crps",
    steps: int = 6,
    issue_times: int = 3,
    spacing_steps: int = 2,
    members: int = 24,
    repeats: int = 3,
    method: str | None = None,
    sampler: Sampler | None = None,
    scoring: Scoring | None = None,
    seed: int | None = None,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Fit each candidate at several issue times, and rank them by their forecasts of later scans.

    All candidates get the same scans, seeds and scored pixels. Each issue time has seeds of its own.

    Args:
        source: Anything that `open_radar` takes. The latest scans are used.
        candidates: Settings or model names, such as `[Paper(order=q) for q in (1, 2, 3)]`, or
            a mapping from labels to them. In a mapping, a candidate may also be a dict of options
            of `fit`, such as `{"priors": "priors.nc"}`, or a function from scans to a `Fit`.
        by: The column that ranks them: `crps`, `mse`, `array_mse` or `brier_<threshold>`.
        steps: Time steps forecast from each issue time.
        issue_times: How many issue times. The last is `steps` before the latest scan.
        spacing_steps: Time steps between issue times.
        repeats: Ensembles drawn from each fit. Their scatter measures the noise of the simulation.
        method: That of `fit`. It is `"mle"`, which is faster, unless some candidate has priors.

    Returns:
        A row for each candidate, best first, with its mean scores, `excess` (how far its score
        lies above the best), `excess_se` (the standard error of that paired difference),
        `simulation_se` (the part of it that more members or repeats would remove) and `wins`
        (issue times at which it was best). Nearby issue times share weather, which `excess_se`
        cannot allow for.
    """
    labelled = labelled_candidates(candidates, method, sampler or Sampler())
    scoring, report = scoring or Scoring(), progress or silent
    errors = ["crps", "mse", "array_mse", *(f"brier_{threshold:g}" for threshold in scoring.thresholds_dbz)]
    if by not in errors:
        raise InputError(f"by must be one of {', '.join(errors)}, not {by!r}")
    check_size(steps, members)
    count = whole_number("issue_times", issue_times, 1, 10_000)
    whole_number("repeats", repeats, 2, 10_000)
    held = steps + whole_number("spacing_steps", spacing_steps, 1, 10_000) * np.arange(count)[::-1]
    scans = open_radar(source, last=max(each.scans_wanted for each in labelled.values()) + int(held[0]))
    seeds = np.random.default_rng(choose_seed(seed)).integers(2**32, size=(count, repeats)).tolist()

    def skill_of(fits: Mapping[str, Fit], own_seed: int) -> xr.Dataset:
        seeded = {
            label: Fit(dataclasses.replace(record_of(each), seed=own_seed)) for label, each in fits.items()
        }
        return skill_summary(score_rivals(seeded, scans, steps=steps, members=members, scoring=scoring))

    rounds = []
    for done, (back, own_seeds) in enumerate(zip(held, seeds, strict=True)):
        report("Predicting later scans", done, count)
        history = hold_back(scans, int(back))
        fits = {label: each.fit(history, own_seeds[0]) for label, each in labelled.items()}
        rounds.append(xr.concat([skill_of(fits, own_seed) for own_seed in own_seeds], "repeat"))
    report("Predicting later scans", count, count)

    skill = xr.concat(rounds, "issue")
    scores = skill[by].dropna("issue")
    if not scores.size:
        raise InputError(f"{by} is undefined on these scans, whose scored area is too small for it")
    table = skill.mean(["issue", "repeat"]).to_dataframe().rename_axis("candidate")
    table = table.assign(**excess_over_best(scores.transpose("issue", "repeat", "forecast").values))
    return table.sort_values(by, kind="stable")


def excess_over_best(scores: np.ndarray) -> dict[str, np.ndarray]:
    """The columns that compare candidates, from `scores (issue time, repeat, candidate)`.

    The scatter between issue times holds the simulation's noise too, but with so few of them it
    is often far too small by chance. So the noise is measured apart, and added in full.
    """
    issue_times, repeats, _ = scores.shape
    excess = scores - scores[..., [scores.mean((0, 1)).argmin()]]
    by_issue = excess.mean(1)
    simulation = np.sqrt(excess.var(1, ddof=1).mean(0) / (issue_times * repeats))
    return {
        "excess": by_issue.mean(0),
        "excess_se": np.hypot(pd.DataFrame(by_issue).sem().to_numpy(), simulation),
        "simulation_se": simulation,
        "wins": (by_issue == by_issue.min(1, keepdims=True)).sum(0),
    }
