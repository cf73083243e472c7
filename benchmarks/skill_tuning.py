"""Fit the multiscale model's calibration constants, and score each event with those of the others.

    python benchmarks/skill_tuning.py EVENTS

At a pixel, stratified members are the quantiles of a censored normal law, whose mean and log spread
are close to linear in the constants. So one forecast for each constant gives the CRPS of any mix.
The pull on the quantiles and the texture are outside that law, and are not fitted here.
"""

import argparse
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import ndtr
from skill_cases import FLOOR_DBZ, LEADS, Case, cases

import bayes_stcar
from bayes_stcar.models.multiscale.calibration import Calibration

SHIPPED = Calibration()
NAMES = [field.name for field in fields(Calibration) if field.name not in ("pull", "texture")]
NUDGE, PIXELS = 0.1, 6000


def moments(fit: bayes_stcar.Fit, calibration: Calibration, pixels: list[np.ndarray]) -> np.ndarray:
    """The latent mean and log spread `(2, lead, pixel)`."""
    outlook = fit._model.outlook(fit._posterior, calibration)
    leads = (lead for step, lead in enumerate(outlook.leads(LEADS[-1]), 1) if step in LEADS)
    values = []
    for lead, chosen in zip(leads, pixels, strict=True):
        values.append([lead.mean.ravel()[chosen], np.log(lead.spread.ravel()[chosen] + 1e-3)])
    return np.swapaxes(values, 0, 1)


def linearise(case: Case) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The truth, the shipped moments and their slope in each constant, at a sample of the scored pixels."""
    random = np.random.default_rng(0)
    pixels = [random.choice(np.flatnonzero(scored), PIXELS) for scored in case.scored]
    truth = np.fmax(
        [field.ravel()[chosen] for field, chosen in zip(case.truth, pixels, strict=True)], FLOOR_DBZ
    )
    fit = bayes_stcar.fit(case.history, seed=1)
    shipped = moments(fit, SHIPPED, pixels)
    nudged = [
        moments(fit, replace(SHIPPED, **{name: getattr(SHIPPED, name) + NUDGE}), pixels) for name in NAMES
    ]
    return truth, shipped, np.stack([(values - shipped) / NUDGE for values in nudged], -1)


def log_crps(change: np.ndarray, linearised: list[tuple]) -> tuple[float, np.ndarray]:
    """The mean log CRPS over cases and leads when the constants move by `change`, and its gradient."""
    total, gradient = 0.0, np.zeros(len(change))
    for truth, shipped, slopes in linearised:
        mean, log_sd = shipped + slopes @ change
        sd = np.exp(log_sd)
        z, floor = (truth - mean) / sd, (FLOOR_DBZ - mean) / sd
        dry, density = ndtr(floor), np.exp(-np.square([z, floor]) / 2) / np.sqrt(2 * np.pi)
        by_sd = 2 * density[0] - 2 * density[1] * dry - ndtr(-np.sqrt(2) * floor) / np.sqrt(np.pi)
        by_mean = 1 - 2 * ndtr(z) + dry**2
        crps = (sd * (z * (2 * ndtr(z) - 1) - floor * dry**2 + by_sd)).sum(-1) + 1e-9
        total += np.log(crps).mean()
        gradient += np.tensordot(np.array([by_mean, by_sd * sd]) / crps[:, None], slopes, 3) / len(crps)
    return total / len(linearised), gradient / len(linearised)


def best_change(linearised: list[tuple]) -> np.ndarray:
    return minimize(log_crps, np.zeros(len(NAMES)), (linearised,), "L-BFGS-B", jac=True, tol=1e-6).x


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("events", type=Path, help="a folder of NetCDF files, one for each event")
    events: dict[str, list[tuple]] = {}
    for case in cases(parser.parse_args().events):
        events.setdefault(case.event, []).append(linearise(case))

    shipped = np.array([getattr(SHIPPED, name) for name in NAMES])
    constants = {"shipped": shipped, "all": shipped + best_change([c for e in events.values() for c in e])}
    ratios = {}
    for event, held_out in events.items():
        change = best_change([case for other in events if other != event for case in events[other]])
        constants[f"no {event}"] = shipped + change
        ratios[event] = np.exp(log_crps(change, held_out)[0] - log_crps(0 * change, held_out)[0])
    print(pd.DataFrame(constants, NAMES).round(2).to_string())
    ratios["all"] = np.exp(np.log(list(ratios.values())).mean())
    print("\nCRPS with the other events' constants, over that with the shipped ones")
    print(pd.Series(ratios).round(3).to_string())


if __name__ == "__main__":
    main()
