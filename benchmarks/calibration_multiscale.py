"""Trials of the multiscale model for `calibration.py`: whole scans from `simulate`, fitted by `fit`.

The fit is given the true motion and nothing else. The broken fit is told that the weakest echo is at
1 dBZ, after the dry pixels were set to just under the real threshold. So it takes them at face value.
"""

import warnings
from collections.abc import Iterator

import numpy as np

import bayes_stcar
from bayes_stcar.fitting.fit import record_of
from bayes_stcar.models.multiscale.inference.likelihood import BY_SCALE
from bayes_stcar.sampling.draws import Draws

SIZE, PIXEL_KM, VELOCITY_KMH = 128, 2.0, (48.0, 24.0)
SAMPLER = bayes_stcar.Sampler(chains=1, tune=300, draws=594)
CHECKED = list(BY_SCALE)
REPORTED = ["coefficient_drift", "innovation_drift", "activity_persistence", "unevenness"]
REPORTED += ["amount_trend", "amount_scatter", "core_decay"]
# The statistics are estimates whose errors are only roughly known, so ranks need not be exactly uniform.
COVERAGE, UNIFORM = (0.80, 0.97), False
THRESHOLD_DBZ, FITTED_SCANS = bayes_stcar.Multiscale().threshold_dbz, 4


def trials(
    count: int, sampler: bayes_stcar.Sampler, seed: int, broken: bool, dry: tuple[float, float] = (0.1, 0.4)
) -> Iterator[tuple]:
    """Fit `count` sequences in whose latest scans the share of dry pixels is within `dry`."""
    random = np.random.default_rng(seed)
    while count:
        truth = bayes_stcar.simulate(
            size=SIZE,
            pixel_km=PIXEL_KM,
            velocity_kmh=VELOCITY_KMH,
            wet_share=1 - random.uniform(*dry),
            seed=int(random.integers(2**31)),
        )
        scans = truth["reflectivity"]
        if not dry[0] <= (scans[-FITTED_SCANS:] < THRESHOLD_DBZ).mean() <= dry[1]:
            continue
        with warnings.catch_warnings(action="ignore", category=bayes_stcar.NowcastWarning):
            fit = bayes_stcar.fit(
                scans.clip(min=THRESHOLD_DBZ - 1) if broken else scans,
                model=bayes_stcar.Multiscale(threshold_dbz=1 if broken else THRESHOLD_DBZ),
                motion=truth[["u", "v"]],
                sampler=sampler,
                seed=int(random.integers(2**31)),
            )
        count -= 1
        # The simulation is wider than the scans, so its bands lie at slightly other wavelengths.
        truth = truth[CHECKED + REPORTED]
        at = np.log(fit.estimate["scale_km"].values)
        logged = ["memory_minutes", "innovation_db"]
        truth = truth.assign(np.log(truth[logged])).assign_coords(scale_km=np.log(truth["scale_km"]))
        truth = truth.interp(scale_km=at.clip(*truth["scale_km"].values[[0, -1]]))
        truth = truth.assign(np.exp(truth[logged]))
        yield (
            truth,
            fit.estimate,
            Draws(record_of(fit).posterior, record_of(fit).sample_stats, fit.convergence),
        )
