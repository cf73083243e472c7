"""The likelihood of the sufficient statistics, written once for NumPy and for PyTensor.

Each scan has its own coefficients and innovation variance in each band, which drift around the
band's. The drift is normal-inverse-gamma, so it integrates out and NUTS never sees it.
"""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.special import gammaln

from bayes_stcar.models.multiscale.statistics import Regressions

BY_SCALE = ("memory_minutes", "momentum", "innovation_db")
DRIFTS = ("coefficient_drift", "innovation_drift")
PARAMETERS = (*BY_SCALE, *DRIFTS)

_NUMPY = SimpleNamespace(exp=np.exp, log=np.log, log1p=np.log1p, gammaln=gammaln)


def coefficients(
    memory_minutes: Any, momentum: Any, step_minutes: Any, maths: Any = _NUMPY
) -> tuple[Any, Any]:
    """The AR(2) coefficients whose lag-one correlation is exp(−step / memory).

    They are stationary for every positive memory and every momentum in (−1, 1).
    """
    return maths.exp(-step_minutes / memory_minutes) * (1 + momentum), -momentum


def degrees_of_freedom(innovation_drift: Any) -> Any:
    """Those of the inverse-gamma law under which log σ has about this standard deviation."""
    return 0.5 / innovation_drift**2


def log_likelihood(
    data: Regressions, values: Mapping[str, Any], step_minutes: Any, maths: Any = _NUMPY
) -> Any:
    """The log density `(..., time, band)` of each band's modes, given the two scans before.

    `values` holds the `PARAMETERS`: `(..., band)` by scale, and `(...)` for the drifts.
    """
    memory, momentum, innovation = (values[name][..., None, :] for name in BY_SCALE)
    coefficient_drift, innovation_drift = (values[name][..., None, None] for name in DRIFTS)
    count, freedom = data.count, degrees_of_freedom(innovation_drift)
    dilution = 1 + count * coefficient_drift**2
    misfit = data.misfit(*coefficients(memory, momentum, step_minutes, maths))
    prior_squares = freedom * innovation**2
    return (
        maths.gammaln((freedom + count) / 2)
        - maths.gammaln(freedom / 2)
        - count / 2 * maths.log(np.pi * prior_squares)
        - maths.log(dilution)
        - (freedom + count) / 2 * maths.log1p(count * (data.residual + misfit / dilution) / prior_squares)
    )
