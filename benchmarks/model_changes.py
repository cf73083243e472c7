"""Five changes to the paper's model: is each recovered from data that have it, and does it forecast better?

    python benchmarks/model_changes.py [--only terrain] [--seed 0]

Each pixel of a small, still grid is an array. Scans are drawn from the changed model, and fitted by
it and by the package's unchanged one. Both ensembles are scored on many true futures of those scans.
The score is the CRPS of pixels, of differences between neighbours, and of means over 4 x 4 pixels.
Only public calls are used. The row `none` changes nothing, so its ratios should be near 1.
"""

import argparse
import logging
import time
import warnings
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

import bayes_stcar
from bayes_stcar.car import STCAR, stationary_coefficients

SIDE, PIXEL_KM, SCANS, STEPS, MEMBERS, TRUTHS = 16, 5.0, 12, 3, 1000, 400
SETTINGS = bayes_stcar.Paper(
    scans=SCANS, spacing_pixels=1, array_pixels=1, pixel_level=False, motion_error_kmh=0.0, wet_dbz=-1.0
)
ROWS, COLUMNS = np.indices((SIDE, SIDE))
TERRAIN = np.sin(1.3 * COLUMNS + 0.5 * ROWS)
USUAL = {
    "rho_logit_mean": 2.5,
    "rho_logit_sd": 0.25,
    "sigma_median": 1.5,
    "sigma_log_sd": 0.1,
    "gamma_scale": 0.2,
    "r_partial": np.array([0.4, -0.2]),
}
CHANGES = {
    "none": {},
    "terrain": {"terrain_weight": 0.6},
    "heavy tails": {"nu": 2.5, "sigma_median": 0.9},
    "weights": {"rho_logit_mean": 3.5},
    "random walk": {"rho_logit_sd": 0.7},
    "kernels": {"gamma_scale": 0.7},
}
UNCOMPILED = "FAST_COMPILE"


def steep(km: np.ndarray) -> np.ndarray:
    return (PIXEL_KM / km) ** 8


def bands(points_km: np.ndarray) -> np.ndarray:
    """Kernels that are bands of growth and decay, 20 km apart."""
    phase = 2 * np.pi * points_km[:, 1] / 20
    return np.column_stack([np.sin(phase), np.cos(phase)])


def build(data, change: str, *, future: bool) -> pm.Model:
    """The paper's model with one change, and if asked its continuation."""

    def process(name, arrays, rho, sigma, **given):
        kernels = bands(arrays.points_km) if change == "kernels" else arrays.kernels
        eta = scale * pm.Normal(f"{name}_eta", shape=(len(data.coords[arrays.dims[0]]), kernels.shape[1]))
        STCAR(
            name,
            arrays.graphs(steep if change == "weights" else None),
            rho=lowest + (1 - lowest) * pm.math.sigmoid(rho),
            sigma=median * pm.math.exp(sigma_sd * sigma),
            r=r,
            mu=height * arrays.along_paths(TERRAIN) if change == "terrain" else 0.0,
            forcing=eta @ kernels.T,
            nu=nu,
            dims=arrays.dims,
            **given,
        )

    with pm.Model(coords=data.coords) as model:
        lowest = data.fitted.graphs(steep if change == "weights" else None)[-1].rho_interval[0]
        mean = pm.Normal("rho_logit_mean", 4, 4)
        rho_sd = pm.LogNormal("rho_logit_sd", np.log(0.5 if change == "random walk" else 0.25), 0.4)
        median, sigma_sd = (
            pm.LogNormal("sigma_median", 0, 1.5),
            pm.LogNormal("sigma_log_sd", np.log(0.1), 0.5),
        )
        scale = pm.LogNormal("gamma_scale", np.log(0.3), 1)
        r = pm.Deterministic(
            "r", stationary_coefficients(pm.Uniform("r_partial", -1, 1, dims="lag")), dims="lag"
        )
        height = pm.Normal("terrain_weight") if change == "terrain" else None
        nu = pm.Gamma("nu", 2, 0.1) if change == "heavy tails" else None

        steps = rho_sd * pm.Normal("rho_steps", dims="time")
        logit = mean + (steps.cumsum() if change == "random walk" else steps)
        process(
            "growth", data.fitted, logit, pm.Normal("sigma_steps", dims="time"), observed=data.fitted.growth
        )
        if future:
            steps = rho_sd * pm.Normal("future_rho_steps", dims="future_time")
            later = logit[-1] + steps.cumsum() if change == "random walk" else mean + steps
            sigma = pm.Normal("future_sigma_steps", dims="future_time")
            process(
                "future_growth", data.future, pt.concatenate([logit, later]), sigma, past=data.future.growth
            )
    return model


def fitted(growth: np.ndarray, settings, **options) -> bayes_stcar.Fit:
    dbz = 35 + np.vstack([np.zeros(SIDE**2), growth]).cumsum(0).reshape(-1, SIDE, SIDE)
    scans = bayes_stcar.open_radar(dbz, units="dBZ", pixel_km=PIXEL_KM, step_minutes=5)
    still = xr.Dataset(dict.fromkeys("uv", (("y", "x"), np.zeros((SIDE, SIDE)))))
    return bayes_stcar.fit(scans, model=settings, motion=still, **options)


def crps(members: np.ndarray, truths: np.ndarray) -> np.ndarray:
    """The mean CRPS against each truth."""
    ranks = 2 * np.arange(len(members)) + 1 - len(members)
    spread = np.tensordot(ranks, np.sort(members, axis=0), 1).mean() / len(members) ** 2
    return np.array([np.abs(members - truth).mean() for truth in truths]) - spread


VIEWS = {
    "pixels": lambda fields: fields,
    "differences": lambda fields: np.diff(fields, axis=-1),
    "areas": lambda fields: fields.reshape(-1, STEPS, SIDE // 4, 4, SIDE // 4, 4).mean((3, 5)),
}


def run(change: str, seed: int) -> None:
    start, truth, random = time.process_time(), USUAL | CHANGES[change], np.random.default_rng(seed)
    settings = replace(SETTINGS, neighbour_radius=2.5) if change == "weights" else SETTINGS
    layout = fitted(random.standard_normal((SCANS - 1, SIDE**2)), settings, method="mle").growth_data(STEPS)
    source = pm.do(build(layout, change, future=False), truth)
    growth, steps = pm.draw([source["growth"], source["rho_steps"]], random_seed=random, mode=UNCOMPILED)

    plain = fitted(growth, settings, seed=seed)
    data = plain.growth_data(STEPS)
    with build(data, change, future=False):
        draws = pm.sample(500, tune=500, chains=2, cores=1, target_accept=0.9, random_seed=seed, quiet=True)
    with build(data, change, future=True) as whole:
        options = {"random_seed": seed, "progressbar": False, "compile_kwargs": {"mode": UNCOMPILED}}
        pm.sample_posterior_predictive(
            draws, var_names=["future_growth"], predictions=True, extend_inferencedata=True, **options
        )
    own = plain.with_draws(draws)

    print(f"{change}: {own.convergence}")
    for name, value in truth.items():
        low, high = draws["posterior"][name].quantile([0.025, 0.975], ("chain", "draw")).values.round(2)
        print(f"  {name}: true {value}, 95% interval {low} to {high}")
    future = pm.do(whole, truth | {"rho_steps": steps})["future_growth"]
    later = pm.draw(future, TRUTHS, random_seed=random, mode=UNCOMPILED)
    truths = plain.scans.values[-1] + later.cumsum(1).reshape(TRUTHS, STEPS, SIDE, SIDE)
    ensembles = [fit.forecast(STEPS, MEMBERS, workers=1)["reflectivity"].values for fit in (own, plain)]
    for label, view in VIEWS.items():
        changed, unchanged = (crps(view(members), view(truths)) for members in ensembles)
        error = (changed - unchanged).std() / TRUTHS**0.5 / unchanged.mean()
        print(f"  CRPS of {label}, over the unchanged: {changed.mean() / unchanged.mean():.3f} ± {error:.3f}")
    print(f"  {time.process_time() - start:.0f} s of CPU", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=CHANGES, default=CHANGES, help="the changes to try")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", bayes_stcar.NowcastWarning)
    for change in args.only:
        run(change, args.seed)


if __name__ == "__main__":
    main()
