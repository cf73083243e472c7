"""The life of cores: those that the scans show sink into moderate rain, and new ones take their place.

A core is the part of the latent field over a high value, the *knee*. Dying leaves the total of that
part unchanged, since the link is fitted to scans in which cores come and go all the time.
"""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from bayes_stcar.models.multiscale.constants import FEW_CORE_PIXELS, MOST_CORE_GAIN


@dataclass(frozen=True)
class Cores:
    """The cores of one region, on the coarse periodic grid.

    Attributes:
        knee: How far over the threshold a core begins. It is infinite if the link has no cores.
        seen: 1 on the air that was seen at the issue time, and 0 elsewhere.
        sd: The latent field's standard deviation.
    """

    knee: float
    seen: np.ndarray
    sd: float

    def fade(
        self, remembered: np.ndarray, noise: np.ndarray, share: float
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Take this `share` from the cores of the `remembered` field, which is measured from the threshold.

        Return what each pixel loses, and the total of the member's cores before and after the loss, in
        standard deviations times pixels. With no knee, return None.
        """
        if math.isinf(self.knee):
            return None
        over = remembered - np.float32(self.knee)
        lost = np.float32(share) * np.maximum(over, 0)
        over += noise
        means = [cv2.mean(np.maximum(field, 0), self.seen)[0] for field in (over, over - lost)]
        return lost, np.array(means) * 4 * cv2.countNonZero(self.seen) / self.sd


def core_gains(totals: np.ndarray) -> np.ndarray:
    """The factor on each member's cores that restores their total, from its two `totals (member, 2)`."""
    before, after = (totals + FEW_CORE_PIXELS).T
    return np.minimum(before / after, MOST_CORE_GAIN).astype(np.float32)
