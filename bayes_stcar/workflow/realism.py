"""Whether whole scans drawn from a fit look like its latest scan."""

import numpy as np

from bayes_stcar.fitting.fit import Fit, record_of
from bayes_stcar.motion.trajectories import lands_in, pixel_centres, translate
from bayes_stcar.workflow.simulation import draw_scans

MEASURES = ("wet area", "intense area", "roughness")
_DRAWS, _STEPS = 12, 3
_WET_DBZ, _INTENSE_QUANTILE, _FEWEST_WET_PIXELS = 15.0, 0.9, 100


def log_ratios(fit: Fit) -> dict[str, np.ndarray]:
    """For each of `MEASURES`, the log of its value in each draw over that in the latest scan.

    The draws are three steps on, and both are measured on the air that stays in view for that long.
    Intense rain is that over the strongest tenth of the scan's. With too little rain, the values are NaN.
    """
    model, latest = record_of(fit).model, record_of(fit).model.window.dbz[-1]
    covered = ~np.isnan(latest)
    staying = covered & lands_in(covered, translate(pixel_centres(latest.shape), model.motion, _STEPS))
    wet_dbz = max(_WET_DBZ, getattr(model.settings, "threshold_dbz", 0))
    rain = latest[staying & (latest > wet_dbz)]
    if rain.size < _FEWEST_WET_PIXELS:
        return dict.fromkeys(MEASURES, np.array([np.nan]))
    levels = wet_dbz, float(np.quantile(rain, _INTENSE_QUANTILE))
    drawn, from_outside = draw_scans(model, record_of(fit).posterior, _STEPS, _DRAWS, fit.seed)
    replicates = np.array([_measures(scans[-1], covered & ~from_outside, *levels) for scans in drawn])
    return dict(zip(MEASURES, np.log(replicates / _measures(latest, staying, *levels)).T, strict=True))


def _measures(dbz: np.ndarray, used: np.ndarray, wet_dbz: float, intense_dbz: float) -> np.ndarray:
    """The two areas, and the mean absolute difference between wet neighbours. None of them is zero."""
    wet = used & (dbz > wet_dbz)
    steps = np.r_[abs(np.diff(dbz, axis=0))[wet[1:] & wet[:-1]], abs(np.diff(dbz))[wet[:, 1:] & wet[:, :-1]]]
    areas = (np.array([wet.sum(), (used & (dbz >= intense_dbz)).sum()]) + 1) / (used.sum() + 1)
    return np.r_[areas, (steps.sum() + 1) / (steps.size + 1)]
