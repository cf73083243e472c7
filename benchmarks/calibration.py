"""Simulation-based calibration: draw parameters from the prior, simulate, fit, and rank the truth.

    python benchmarks/calibration.py paper [--simulations 200] [--broken]
    python benchmarks/calibration.py multiscale --dry 0.7 0.95

The exit status is 1 unless every checked variable passes. `--broken` fits with a wrong likelihood, and
must fail.

A model joins with a module `calibration_<model>.py` beside this one, whose generator
`trials(count, sampler, seed, broken)` yields `(truth, estimate, draws)` for each simulation: a
Dataset of the true values, the point estimate with `<name>_se`, and the sampler's `Draws`. The module
names its `CHECKED` variables, and may set its own `SAMPLER`, `COVERAGE` and `UNIFORM`.
"""

import argparse
import importlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from bayes_stcar.sampling.nuts import Sampler

SAMPLER = Sampler(chains=1, tune=200, draws=297)
RANKED_DRAWS, BINS = 99, 10
FALSE_ALARM = 0.01
COVERAGE, UNIFORM = (0.85, 0.95), True


def outcomes(truth: xr.Dataset, estimate: xr.Dataset, posterior: xr.Dataset) -> Iterator[dict]:
    """One row for each element of each variable of one simulation."""
    for name, true in truth.items():
        draws = posterior[name].transpose("chain", "draw", *true.dims).values.reshape(-1, true.size)
        # Ranks are uniform only among draws that are nearly independent.
        ranks = (draws[:: len(draws) // RANKED_DRAWS][:RANKED_DRAWS] < true.values.ravel()).sum(axis=0)
        low, high = np.quantile(draws, [0.05, 0.95], axis=0)
        point_covers = np.full(true.size, np.nan)
        if f"{name}_se" in estimate:
            error = np.abs(estimate[name].transpose(*true.dims).values - true.values)
            point_covers = 1.0 * (error <= stats.norm.ppf(0.95) * estimate[f"{name}_se"].values).ravel()
        for element, value in enumerate(true.values.ravel()):
            yield {
                "variable": name,
                "element": element,
                "rank": ranks[element],
                "bayes": low[element] <= value <= high[element],
                "mle": point_covers[element],
            }


def summarise(rows: pd.DataFrame, coverage: tuple[float, float], uniform: bool) -> pd.DataFrame:
    """Each variable's least p-value for uniform ranks, corrected for its elements, and its coverage."""

    def p_value(ranks: pd.Series) -> float:
        return stats.chisquare(np.bincount(ranks * BINS // (RANKED_DRAWS + 1), minlength=BINS)).pvalue

    p_values = rows.groupby(["variable", "element"], sort=False)["rank"].agg(p_value)
    by_variable = p_values.groupby("variable", sort=False)
    table = pd.DataFrame({"elements": by_variable.size()})
    table["p_uniform"] = (by_variable.min() * table["elements"]).clip(upper=1)
    table[["bayes_coverage", "mle_coverage"]] = rows.groupby("variable")[["bayes", "mle"]].mean()
    table["passes"] = table["bayes_coverage"].between(*coverage)
    if uniform:
        table["passes"] &= table["p_uniform"] > FALSE_ALARM / len(table)
    return table


def main() -> None:
    models = [
        path.stem.removeprefix("calibration_") for path in Path(__file__).parent.glob("calibration_*.py")
    ]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("model", choices=models)
    parser.add_argument("--simulations", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--broken", action="store_true", help="fit with a wrong likelihood")
    parser.add_argument(
        "--dry", type=float, nargs=2, help="the range of the share of dry pixels (multiscale)"
    )
    args = parser.parse_args()

    module = importlib.import_module(f"calibration_{args.model}")
    sampler = getattr(module, "SAMPLER", SAMPLER)
    rows, diverged, options = [], 0, {"dry": args.dry} if args.dry else {}
    for truth, estimate, draws in module.trials(args.simulations, sampler, args.seed, args.broken, **options):
        rows += outcomes(truth, estimate, draws.posterior)
        diverged += bool(draws.convergence.divergences)
    table = summarise(
        pd.DataFrame(rows), getattr(module, "COVERAGE", COVERAGE), getattr(module, "UNIFORM", UNIFORM)
    )
    table["passes"] = table["passes"].astype("boolean").where(table.index.isin(module.CHECKED))
    print(table.to_string(float_format="%.3g"))
    print(f"{args.simulations} simulations, {diverged} with a divergence")
    if not table["passes"].all():
        raise SystemExit("not calibrated")
    print("calibrated")


if __name__ == "__main__":
    main()
