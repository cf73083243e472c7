"""Skill on ordinary days: forecasts from continuous radar at times set by the clock, beside a tuned STEPS.

    python benchmarks/skill_seasons.py ARCHIVES [--only NAME...] [--steps-scores steps.csv]

`ARCHIVES` is a folder of NetCDF files of scans. A file's attribute `issue_every` gives the scans between
forecasts, and 0 leaves the file out. STEPS needs pysteps, unless `--steps-scores` gives its scores in the
same columns. A dry case scores almost nothing, so scores are summed over the cases before they are divided.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from skill import FORECASTS
from skill_cases import HISTORY, MEMBERS
from skill_scores import LEADS, SEASON_BIASES, SEASON_ERRORS, season_scores

import bayes_stcar

KEY = ["archive", "issue", "lead"]
_DEFAULT_EVERY, _QUIET_DBZ, _QUIET_SHARE = 60, 30.0, 0.005


def cases(path: Path) -> Iterator[tuple[int, xr.DataArray]]:
    """Each issue time, as a scan number, with the scans before and after it. A gap puts a forecast off."""
    with xr.open_dataset(path) as archive:
        every, times, issue = (
            int(archive.attrs.get("issue_every", _DEFAULT_EVERY)),
            archive["time"].values,
            HISTORY - 1,
        )
        while every and issue + LEADS[-1] < len(times):
            span = slice(issue + 1 - HISTORY, issue + 1 + LEADS[-1])
            if np.ptp(times[span]) == np.median(np.diff(times)) * (HISTORY + LEADS[-1] - 1):
                yield issue, archive["reflectivity"][span].load()
                issue += every
            else:
                issue += 1


def score_case(name: str, scans: xr.DataArray, **options: object) -> pd.DataFrame:
    """The scores of one of `FORECASTS`, with any further options of `fit`, or those of STEPS."""
    history, minutes = scans[:HISTORY], float(np.diff(scans["time"])[0] / np.timedelta64(1, "m"))
    if name == "steps":
        from steps_peer import steps_nowcast

        nowcast = steps_nowcast(history, steps=LEADS[-1], members=MEMBERS)
    else:
        with warnings.catch_warnings(action="ignore", category=bayes_stcar.NowcastWarning):
            nowcast = bayes_stcar.fit(history, seed=1, **FORECASTS[name], **options).forecast(
                LEADS[-1], MEMBERS
            )
    latest = history.values[-1]
    quiet = np.mean(latest[~np.isnan(latest)] > _QUIET_DBZ) < _QUIET_SHARE
    rows = season_scores(nowcast["reflectivity"].values, scans.values[HISTORY:], minutes)
    return pd.DataFrame(rows).assign(forecast=name, quiet=quiet)


def report(scores: pd.DataFrame) -> None:
    """Errors over those of STEPS, and the amounts that were forecast over those that were seen."""
    peer = scores[scores["forecast"] == "steps"][KEY + SEASON_ERRORS]
    scores = scores.merge(peer, on=KEY, suffixes=("", "_steps"))
    last = scores[scores["lead"] == LEADS[-1]]
    for title, part, keys in (
        ("all steps", scores, []),
        ("the last step", last, []),
        ("the last step, quiet or not", last, ["quiet"]),
        ("the last step, by archive", last, ["archive"]),
    ):
        sums = part.groupby(["forecast", *keys], sort=False).sum(numeric_only=True)
        table = {name: sums[name] / sums[f"{name}_steps"] for name in SEASON_ERRORS}
        table |= {name: sums[name] / sums[f"{name}_seen"] for name in SEASON_BIASES}
        print(title, pd.DataFrame(table).round(3).to_string(), "", sep="\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("archives", type=Path)
    parser.add_argument(
        "--only", nargs="+", choices=FORECASTS, default=["multiscale", "independent"], metavar="NAME"
    )
    parser.add_argument("--steps-scores", type=Path)
    args = parser.parse_args()

    scores = [
        score_case(name, scans).assign(archive=path.stem, issue=issue)
        for path in sorted(args.archives.glob("*.nc"))
        for issue, scans in cases(path)
        for name in args.only + ([] if args.steps_scores else ["steps"])
    ]
    if not scores:
        raise SystemExit(f"{args.archives}: no .nc file has {HISTORY + LEADS[-1]} scans in a row")
    if args.steps_scores:
        scores.append(pd.read_csv(args.steps_scores).assign(forecast="steps"))
    report(pd.concat(scores))


if __name__ == "__main__":
    main()
