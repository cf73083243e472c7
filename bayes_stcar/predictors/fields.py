"""What a model is given beside its scans, as plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Covariate:
    """Another observed field.

    Attributes:
        values: float32 `(time, row, column)` at the times and pixels of the window. NaN is missing.
        is_dbz: Whether it is reflectivity or rain, in dBZ with 0 for dry. If not, only its order matters.
    """

    values: np.ndarray
    is_dbz: bool = True


@dataclass(frozen=True)
class Guidance:
    """One run of a weather model, on cells that divide the radar's grid evenly from edge to edge.

    Attributes:
        dbz: float32 `(member, time, row, column)`, with 0 for dry and NaN for unknown.
        minutes: When each field holds, after the issue time and ascending. A mean holds at its middle.
        period_minutes: How long each field is a mean over; 0 for an instant.
    """

    dbz: np.ndarray
    minutes: np.ndarray
    period_minutes: np.ndarray


@dataclass(frozen=True)
class Predictors:
    """The covariates by name, and the guidance, of one issue time. It is false if it holds neither."""

    covariates: Mapping[str, Covariate] = field(default_factory=dict)
    guidance: Guidance | None = None

    def __bool__(self) -> bool:
        return bool(self.covariates) or self.guidance is not None
