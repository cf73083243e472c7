"""The paper's experiments on a folder of events: ρ_t and σ_t, r for q = 2, 3, 4, and MSE beside COTREC.

    python benchmarks/paper_experiments.py EVENTS... [--issues 3] [--only amazon]

Each NetCDF file in the folders EVENTS is one event. Estimates are the two steps of the model as
published, at the middle issue time. Errors are those of the expected array means, summed over
steps and issue times, as a share of advection's: above 1 is a loss.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from bayes_stcar.models.base import NothingToFitError
from bayes_stcar.models.paper import Paper, PaperModel
from bayes_stcar.motion import estimate_motion
from bayes_stcar.radar import open_radar
from bayes_stcar.radar.window import Window, make_window

HISTORY, STEPS, HEAVY_DBZ = 8, 6, 35.0
ORDERS = (2, 3, 4)
VARIANTS = {
    "as published": Paper.as_published(scans=HISTORY),
    "default": Paper(),
}


def estimates(window: Window, motion: np.ndarray) -> dict[str, str]:
    """The paper's table of ρ_t and σ_t, and its three sets of r."""
    row = {}
    for order in ORDERS:
        model = PaperModel.prepare(window, Paper.as_published(order=order, scans=HISTORY), motion)
        estimate = model.estimate()
        row[f"r, q = {order}"] = listed(estimate["r"].values, ".2f")
    return {
        "arrays fitted": f"{model.fitted.sum()} of {model.fitted.size}",
        "1 - rho": listed(1 - estimate["rho"].values, ".1e"),
        "sigma": listed(estimate["sigma"].values, ".2f"),
    } | row


def squared_errors(model: PaperModel, later: np.ndarray) -> list[dict]:
    """The model's and advection's summed squared error at each step, on arrays seen then and now."""
    now, paths = model.state["means"].values[-1], model.arrays.track(model.motion, before=0, after=STEPS)
    forecast = now + sum(model.outlook(STEPS).changes(model.estimate(), None))
    rows = []
    for step, scan in enumerate(later, start=1):
        truth = model.arrays.means(scan, paths[step])
        seen = np.isfinite(truth + now)
        # Choosing by the truth would reward any forecast that is too high.
        for arrays, chosen in (("all", seen), (f"over {HEAVY_DBZ:g} dBZ", seen & (now > HEAVY_DBZ))):
            errors = {"model": np.maximum(forecast[step - 1], 0) - truth, "cotrec": now - truth}
            rows.append(
                {"arrays": arrays, "step": step} | {k: (e[chosen] ** 2).sum() for k, e in errors.items()}
            )
    return rows


def irwgls_seconds(window: Window, motion: np.ndarray) -> float:
    """CPU time from tracked scans to the estimate, with dry arrays kept so that n is largest."""
    start = time.process_time()
    PaperModel.prepare(window, Paper.as_published(wet_dbz=-1), motion).estimate()
    return time.process_time() - start


def listed(values: np.ndarray, style: str) -> str:
    return ", ".join(format(value, style) for value in values)


def run_event(scans: xr.DataArray, issues: int) -> tuple[dict, list[dict]]:
    table, errors = {}, []
    issue_times = np.linspace(HISTORY - 1, len(scans) - STEPS - 1, issues + 2)[1:-1].round().astype(int)
    for number, issue in enumerate(issue_times):
        window = make_window(scans[: issue + 1], HISTORY)
        motion = estimate_motion(window.dbz, window.pixel_km, window.step_minutes)
        later = scans[issue + 1 : issue + 1 + STEPS].values
        try:
            if number == issues // 2:
                table = estimates(window, motion) | {
                    "IRWGLS seconds": f"{irwgls_seconds(window, motion):.1f}"
                }
            for name, settings in VARIANTS.items():
                model = PaperModel.prepare(window, settings, motion)
                errors += [row | {"variant": name} for row in squared_errors(model, later)]
        except NothingToFitError as reason:
            print(f"scan {issue} is left out: {reason}")
    return table, errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("events", type=Path, nargs="+", help="folders with one NetCDF file for each event")
    parser.add_argument("--issues", type=int, default=3, help="issue times in each event")
    parser.add_argument("--only", default="", metavar="START", help="only events whose names begin so")
    args = parser.parse_args()

    warnings.filterwarnings("ignore", "the kernels overfit")
    errors = []
    for path in sorted(path for folder in args.events for path in folder.glob(f"{args.only}*.nc")):
        scans = open_radar(path)
        if len(scans) < HISTORY + STEPS:
            print(f"{path.stem} is left out: it has fewer than {HISTORY + STEPS} scans")
            continue
        table, rows = run_event(scans, args.issues)
        print(path.stem, *(f"  {name}: {value}" for name, value in table.items()), sep="\n", flush=True)
        errors += [row | {"event": path.stem} for row in rows]
    if not errors:
        raise SystemExit("the folders hold no event that can be fitted")
    key = ["arrays", "variant", "event"]
    cumulative = pd.DataFrame(errors).groupby([*key, "step"]).sum().groupby(key).cumsum()
    print("\nCumulative MSE as a share of COTREC's")
    print((cumulative["model"] / cumulative["cotrec"]).unstack("step").round(2).to_string(na_rep="none"))


if __name__ == "__main__":
    main()
