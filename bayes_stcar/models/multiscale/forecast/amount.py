"""The amount of rain in a region: its course in time, and the level of the latent field that gives it.

The amount is the mean excess of the latent field over the threshold, on the air that was seen at the
issue time. The field's constant mode has no dynamics of its own: it is whatever gives that amount.
"""

import math
from dataclasses import dataclass

import numpy as np

from bayes_stcar.models.multiscale.constants import MOST_AMOUNT_CHANGE, Constants
from bayes_stcar.models.multiscale.forecast import loops
from bayes_stcar.models.multiscale.forecast.dynamics import Values

_CANDIDATES, _RANKED_STEPS = 240, 6
_SAMPLED_WET_PIXELS, _MOST_STRIDE = 1000, 15
_BINS, _BINS_PER_SD = 2048, 64


class Course:
    """The log of the amount under one set of parameters: a random walk with a trend, drawn back to normal.

    Args:
        amount_db: The amount at the issue time.
        age: How many steps before the issue time the fitted trend held.
    """

    def __init__(
        self, values: Values, amount_db: float, age: float, step_minutes: float, constants: Constants
    ) -> None:
        self._trend, self._scatter = values["amount_trend"] * step_minutes / 60, values["amount_scatter"]
        self._fading, self._age = math.exp(-step_minutes / values["trend_memory_minutes"]), age
        self._size, self._return = constants.trend_size, constants.amount_return(step_minutes)
        self._normal = constants.below_normal(amount_db)

    def changes(self, shocks: np.ndarray) -> np.ndarray:
        """The change in the log of the amount by each step, from standard normal `shocks (step, 2, ...)`."""
        change = self._walk(shocks, self._trend, self._normal)
        return MOST_AMOUNT_CHANGE * np.tanh(change / MOST_AMOUNT_CHANGE)

    def shocks(self, steps: int, quantile: float, random: np.random.Generator) -> np.ndarray:
        """Random shocks whose absolute effect, after a few steps, is at this quantile of all such effects."""
        candidates = random.standard_normal((max(steps, _RANKED_STEPS), 2, _CANDIDATES))
        distances = abs(self._walk(candidates[:_RANKED_STEPS], 0, 0)[-1])
        return candidates[:steps, :, np.argsort(distances)[int(quantile * _CANDIDATES)]]

    def _walk(self, shocks: np.ndarray, trend: np.ndarray | float, normal: float) -> np.ndarray:
        change, changes = np.zeros(shocks.shape[2:]), []
        for index, (lasting, passing) in enumerate(shocks):
            kept = self._fading if index else self._fading ** (self._age + 1)
            trend = kept * trend + np.sqrt(1 - kept**2) * self._size * self._scatter * lasting
            change = change + self._return * (normal - change) + trend + self._scatter * passing
            changes.append(change)
        return np.array(changes)


@dataclass(frozen=True)
class Sample:
    """The pixels of a periodic grid over which a region's amount is measured.

    Attributes:
        places: Their flat indices.
        amount_db: Their amount at the issue time.
        sd: The latent field's standard deviation, which sets how finely a level is found.
    """

    places: np.ndarray
    amount_db: float
    sd: float

    @classmethod
    def of(cls, margin: np.ndarray, seen: np.ndarray, sd: float) -> "Sample":
        """From the latent field less the threshold. The more rain there is, the fewer pixels are needed."""
        wet = int(np.count_nonzero(seen & (margin > 0)))
        stride = min(wet // _SAMPLED_WET_PIXELS + 1, _MOST_STRIDE) if wet else seen.size + 1
        while math.gcd(stride, seen.shape[1]) > 1:  # or else it would keep to the same columns
            stride += 1
        places = np.flatnonzero(seen)[::stride].astype(np.uint32)
        return cls(places, float(margin.take(places).clip(0).sum()) / max(len(places), 1), sd)

    def level(
        self, base: np.ndarray, slow: np.ndarray, noise: np.ndarray, gain: float, change: float
    ) -> float:
        """The shift of `base + slow + gain * noise` that changes the log of the amount by `change`.

        `base` has a value for each of `places`, and the other two are whole fields.
        """
        if not self.amount_db:
            return 0.0
        counts, per_db = np.zeros(_BINS, np.int32), np.float32(_BINS_PER_SD / self.sd)
        loops.tally(base, slow.ravel(), noise.ravel(), np.float32(gain), self.places, per_db, counts)
        # The amount over the lower edge of each bin, from the top down.
        wet = np.cumsum(counts[::-1]) / len(self.places)
        amounts = (np.cumsum(wet) - wet / 2) / per_db
        return float(
            np.interp(self.amount_db * math.exp(change), amounts, np.arange(_BINS) + 1 - _BINS / 2) / per_db
        )
