"""The scans that a model sees: evenly spaced in time, as plain arrays."""

from dataclasses import dataclass

import numpy as np

DRY_DBZ = 0.0
"""The value of a pixel with no echo. Weaker echoes are raised to it; NaN is missing."""


@dataclass(frozen=True)
class Window:
    """Evenly spaced scans that end at the issue time.

    Attributes:
        dbz: float32 `(time, row, column)`, north at the top. NaN is missing, and a scan that
            never arrived is all NaN. The last scan always holds data.
        times: `datetime64[ns]` of each scan.
        step_minutes: The time between scans.
        pixel_km: The pixel's height and width.
    """

    dbz: np.ndarray
    times: np.ndarray
    step_minutes: float
    pixel_km: tuple[float, float]
