"""What simulated guidance adds to the radar, beside the guidance alone and STEPS blending.

    python benchmarks/skill_guidance.py EVENTS [--only NAME...] [--events NAME...] [--scores scores.csv]

It takes the middle case of each event. Errors are geometric means of the ratio to those of the radar alone.
`--scores` keeps every score, and a later run computes only what that file lacks.
"""

import argparse
import itertools
import warnings
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from simulated_guidance import QUALITIES, on_radar, simulated
from skill_cases import MEMBERS, Case, cases, group_of
from skill_scores import KEY, LEADS, log_ratios

import bayes_stcar

FORECASTS = (*QUALITIES, "middle-unaligned", "wrong-place", "wrong-day", "middle-alone")
PEERS = ("middle-steps", "wrong-place-steps")
SHOWN = ["crps", "crps_all", "basin", "intensity", "shape", "spread", "roughness", "wet_area", "rain_bias"]


def guidance_for(name: str, case: Case, scans: xr.DataArray, folder: Path) -> xr.Dataset:
    if name.startswith("wrong-place"):
        scans = scans.copy(data=scans.values[:, ::-1, ::-1])
    elif name == "wrong-day":
        paths = sorted(folder.glob("*.nc"), key=lambda path: (path.stem < case.event, path))
        other = bayes_stcar.open_radar(
            next(path for path in paths if group_of(path.stem) != group_of(case.event))
        )
        spread = (
            np.linspace(0, size - 1, count).astype(int)
            for size, count in zip(other.shape, scans.shape, strict=True)
        )
        _, rows, columns = spread
        frames = np.pad(np.arange(len(other)), (0, len(scans)), "reflect")[: len(scans)]
        scans = scans.copy(data=other.values[np.ix_(frames, rows, columns)])
    return simulated(scans, QUALITIES.get(name, QUALITIES["middle"]), zlib.crc32(case.event.encode()))


def forecast(name: str, case: Case, folder: Path) -> tuple[xr.Dataset, bool | None]:
    """The nowcast, and whether its sampler converged."""
    options: dict = {"model": bayes_stcar.Multiscale(align_guidance=not name.endswith("unaligned"))}
    if name != "radar":
        scans = bayes_stcar.open_radar(folder / f"{case.event}.nc")[: case.issue + LEADS[-1] + 1][-36:]
        options["guidance"] = guidance_for(name, case, scans, folder)
    if name.endswith(("alone", "steps")):
        coming = scans[-1 - LEADS[-1] :]
        dbz = on_radar(options["guidance"], coming)
        if name.endswith("alone"):
            return coming.copy(data=dbz)[1:].expand_dims("member").to_dataset(), None
        from steps_peer import blended_nowcast

        return blended_nowcast(case.history, dbz, MEMBERS), None
    fit = bayes_stcar.fit(case.history, seed=1, **options)
    return fit.forecast(LEADS[-1], MEMBERS), not fit.convergence.faults()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, metavar="EVENTS")
    parser.add_argument("--only", nargs="+", choices=FORECASTS + PEERS, default=FORECASTS, metavar="NAME")
    parser.add_argument("--events", nargs="+", metavar="NAME")
    parser.add_argument("--scores", type=Path)
    args = parser.parse_args()
    warnings.simplefilter("ignore")

    kept = args.scores and args.scores.exists()
    scores = pd.read_csv(args.scores) if kept else pd.DataFrame(columns=["forecast", *KEY])
    for event, own in itertools.groupby(cases(args.folder), lambda case: case.event):
        own = list(own)
        for name in ("radar", *args.only) if event in (args.events or [event]) else ():
            if not ((scores["forecast"] == name) & (scores["event"] == event)).any():
                nowcast, converged = forecast(name, case := own[len(own) // 2], args.folder)
                rows = case.score(nowcast).assign(forecast=name, converged=converged).reset_index()
                scores = pd.concat([scores, rows]) if len(scores) else rows
                if args.scores:
                    scores.to_csv(args.scores, index=False)
    scores = scores[scores["event"].isin(args.events or scores["event"])]
    scores = scores[scores["forecast"].isin(["radar", *args.only])].set_index(KEY)
    logs = log_ratios(scores, scores[scores["forecast"] == "radar"])[SHOWN].assign(
        forecast=scores["forecast"].values
    )
    print(np.exp(logs.groupby(["forecast", "lead"], sort=False).mean()).round(3).to_string(), "\n")
    last = logs.xs(LEADS[-1], level="lead").reset_index()
    print(np.exp(last.pivot(index="event", columns="forecast", values="crps")).round(2).to_string(), "\n")
    print(scores.astype({"converged": float}).groupby("forecast")["converged"].mean().dropna().to_string())


if __name__ == "__main__":
    main()
