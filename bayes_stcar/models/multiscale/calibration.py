"""Constants that turn one-step fits into forecasts of an hour or two.

`benchmarks/skill_tuning.py` fits them to a folder of events and scores each event with constants
fitted to the others. They are post-processing: the likelihood knows nothing of them.
"""

from dataclasses import dataclass

import numpy as np

REFERENCE_MINUTES = 20.0
_LEADS_MINUTES = (5.0, 120.0)  # the range that the constants were fitted on


@dataclass(frozen=True)
class Calibration:
    """Each `*_trend` is the change in its constant per e-fold of lead time, from `REFERENCE_MINUTES`.

    Attributes:
        memory_gain: Multiplies the memory. Noise in the scans makes one step understate it.
        growth_gain: Multiplies the latest growth.
        ground_share: The share of the growth fixed to the ground that goes on.
        ground_in_latest: The share of it taken out of the latest growth, so as not to count twice.
        activity: The spread's exponent on the size of recent growth within 10 km.
        fine_contrast: Its exponent on the field's standard deviation within 3 km.
        broad_contrast: The same within 30 km.
        wet: The change in log spread from a dry neighbourhood of 3 km to a wet one.
        pull: How far the members' quantiles move toward those of the latest scan.
        texture: The roughness that departures aim for, relative to that of the latest scan.
    """

    memory_gain: float = 1.25
    growth_gain: float = 1.2
    ground_share: float = 0.5
    ground_in_latest: float = 0.8
    activity: float = 0.2
    activity_trend: float = -0.24
    fine_contrast: float = 0.3
    fine_contrast_trend: float = -0.1
    broad_contrast: float = 0.37
    broad_contrast_trend: float = 0.35
    wet: float = -0.45
    pull: float = 0.5
    texture: float = 0.8

    def spread_exponents(self, lead_minutes: float) -> np.ndarray:
        """The weights of the maps of `spread.local_features` in the log of the spread."""
        later = np.log(np.clip(lead_minutes, *_LEADS_MINUTES) / REFERENCE_MINUTES)
        return np.array(
            [
                self.activity + self.activity_trend * later,
                self.fine_contrast + self.fine_contrast_trend * later,
                self.broad_contrast + self.broad_contrast_trend * later,
                self.wet,
            ],
            np.float32,
        )
