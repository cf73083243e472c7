"""A Poisson regression with a latent STCAR field, beside the published fit of the same data.

    python benchmarks/areal_counts.py FOLDER [--non-centred] [--stationary]

FOLDER holds `glasgow.csv`, the table `pollutionhealthdata` of the R package CARBayesdata, and
`glasgow-neighbours.csv`, with the columns IZ and neighbour for zones whose borders touch.
"""

import argparse
import time
from pathlib import Path

import arviz
import numpy as np
import pandas as pd
import pymc as pm

from bayes_stcar.car import STCAR, Graph

PUBLISHED = {"jsa": (0.0570, 0.0773), "price": (-0.2357, -0.1538), "pm10": (0.0217, 0.0445)}
"""The 95% intervals in the vignette of CARBayesST."""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--non-centred", action="store_true")
    parser.add_argument("--stationary", action="store_true", help="start from the stationary law, not zero")
    args = parser.parse_args()

    data = pd.read_csv(args.folder / "glasgow.csv").set_index(["year", "IZ"]).to_xarray()
    pairs, zones = pd.read_csv(args.folder / "glasgow-neighbours.csv"), data.get_index("IZ")
    touching = np.zeros((len(zones), len(zones)))
    touching[zones.get_indexer(pairs["IZ"]), zones.get_indexer(pairs["neighbour"])] = 1
    covariates = np.stack([data[name] - data[name].mean() for name in PUBLISHED], axis=-1)

    start, dims = time.perf_counter(), ("year", "zone")
    with pm.Model(coords={"year": data["year"].values, "zone": zones, "covariate": list(PUBLISHED)}):
        log_risk = STCAR(
            "log_risk",
            Graph(np.maximum(touching, touching.T)),
            rho=pm.Uniform("rho", 0, 1),
            r=pm.Uniform("r", -1, 1),
            sigma=pm.HalfNormal("sigma"),
            mu=pm.Normal("intercept") + (covariates * pm.Normal("beta", dims="covariate")).sum(-1),
            stationary=args.stationary,
            centered=not args.non_centred,
            dims=dims,
        )
        rate = data["expected"].values * pm.math.exp(log_risk)
        pm.Poisson("admissions", rate, observed=data["observed"].values, dims=dims)
        draws = pm.sample(2000, chains=4, cores=1, random_seed=1, quiet=True)
    seconds = time.perf_counter() - start

    table = arviz.summary(draws, ["beta", "r", "rho", "sigma"], ci_prob=0.95, round_to=4)
    print(table.drop(columns=[name for name in table if name.startswith("mcse")]).to_string())
    for name, (low, high) in PUBLISHED.items():
        inside = low < table.loc[f"beta[{name}]", "mean"] < high
        print(f"{name} is {'inside' if inside else 'OUTSIDE'} the published {low} to {high}")
    worst = max(float(values.max()) for values in arviz.rhat(draws).values())
    divergences = int(draws["sample_stats"]["diverging"].sum())
    print(
        f"{seconds:.0f} s with compiling, {divergences} divergences, R-hat <= {worst:.3f} over all variables"
    )


if __name__ == "__main__":
    main()
