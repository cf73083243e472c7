"""How often the 90% intervals of r hold the truth, when arrays average simulated pixels and overlap.

    python benchmarks/overlap_coverage.py [--simulations 300] [--overlap ignored]

The growth of each pixel is an AR(2) with a known r. Its innovations are smoothed in space, so they are
no CAR field. The scans go through `bayes_stcar.fit` with the default settings and the true motion.
The command exits with 1 unless the coverage is 85 to 95%.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

import bayes_stcar
from bayes_stcar.fitting.fit import record_of

SIDE, SCANS, SPIN_UP, STEP_SECONDS, PIXELS_EAST = 240, 7, 30, 300, 2
WIDTHS_PIXELS = (1, 3, 6, 10)


def simulate(r: np.ndarray, width: float, random: np.random.Generator) -> xr.DataArray:
    """Rain everywhere, on pixels of 1 km, that moves east and grows by about 0.5 dB a step."""
    growth = [np.zeros((SIDE, SIDE))] * 2
    for _ in range(SPIN_UP + SCANS):
        growth.append(r[0] * growth[-1] + r[1] * growth[-2] + random.standard_normal((SIDE, SIDE)))
    smooth = gaussian_filter(np.stack(growth[-SCANS:]), (0, width, width), mode="wrap")
    levels = 35 + (0.5 * smooth / smooth.std()).cumsum(axis=0)
    scans = [np.roll(level, PIXELS_EAST * scan, axis=1) for scan, level in enumerate(levels)]
    times = np.datetime64("2020-01-01", "ns") + np.arange(SCANS) * np.timedelta64(STEP_SECONDS, "s")
    metres = 1000.0 * np.arange(SIDE)
    coords = {"time": times, "y": ("y", -metres, {"units": "m"}), "x": ("x", metres, {"units": "m"})}
    return bayes_stcar.open_radar(
        xr.DataArray(scans, coords, tuple(coords), "reflectivity", {"units": "dBZ"})
    )


def trial(number: int, overlap: str) -> list[dict]:
    random, width = np.random.default_rng(number), WIDTHS_PIXELS[number % len(WIDTHS_PIXELS)]
    first, second = random.uniform(0.1, 0.85), random.uniform(-0.4, 0.3)
    r = np.array([first * (1 - second), second])
    scans = simulate(r, width, random)
    still = xr.zeros_like(scans[0]).drop_vars("time").drop_attrs(deep=False)
    motion = xr.Dataset({"u": still + 1000 * PIXELS_EAST / STEP_SECONDS, "v": still})
    settings = bayes_stcar.Paper(overlap=overlap, motion_error_kmh=0)
    fit = bayes_stcar.fit(
        scans, model=settings, motion=motion, sampler=bayes_stcar.Sampler(chains=1), seed=number
    )
    draws = record_of(fit).posterior["r"].values[0]
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    columns = {"covered": (low < r) & (r < high), "bias": draws.mean(0) - r, "sd": draws.std(0)}
    return [{"width": width, "lag": lag + 1} | {k: v[lag] for k, v in columns.items()} for lag in range(2)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--simulations", type=int, default=300)
    parser.add_argument("--overlap", choices=("thinned", "ignored"), default="thinned")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "the sampler failed")
    rows = pd.DataFrame([row for number in range(args.simulations) for row in trial(number, args.overlap)])
    for key, other in (("lag", "width"), ("width", "lag")):
        print(rows.drop(columns=other).groupby(key).mean().round(3), "\n")
    print(f"coverage {(coverage := rows['covered'].mean()):.1%}")
    raise SystemExit(not 0.85 <= coverage <= 0.95)


if __name__ == "__main__":
    main()
