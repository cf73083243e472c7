"""The rain of a whole region: the trend in its amount, and the latent level and contrast that go with it.

The amount is the mean excess of the latent field over the threshold, on the air that was seen at the
issue time. The field's constant mode has no dynamics of its own: it is whatever gives that amount.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

_MOST_CHANGE = 2.0  # in the log of the amount
_CANDIDATES, _RANKED_STEPS = 240, 6
_CONTRASTS = (0.7, 2.5)
_NEWTON_STEPS, _TOLERANCE = 8, 1e-3


@dataclass(frozen=True)
class Trend:
    """The log of the amount is a random walk with a trend. Trends fade, and new ones arise.

    Attributes:
        fading: The share of a trend that lasts a step.
        size: The standard deviation of trends, over that of the walk's steps.
        age: How many steps before the issue time the fitted trend held.
    """

    fading: float
    size: float
    age: float

    def changes(self, per_step: float, scatter: float, shocks: np.ndarray) -> np.ndarray:
        """The change in the log of the amount by each step, from standard normal `shocks (step, 2, ...)`."""
        trend, steps = per_step, []
        for index, (lasting, passing) in enumerate(shocks):
            kept = self.fading if index else self.fading ** (self.age + 1)
            trend = kept * trend + np.sqrt(1 - kept**2) * self.size * scatter * lasting
            steps.append(trend + scatter * passing)
        return _MOST_CHANGE * np.tanh(np.cumsum(steps, 0) / _MOST_CHANGE)

    def shocks(self, steps: int, share: float, random: np.random.Generator) -> np.ndarray:
        """Random shocks that move the amount further than this share of all shocks do, in a few steps."""
        candidates = random.standard_normal((max(steps, _RANKED_STEPS), 2, _CANDIDATES))
        distances = abs(self.changes(0, 0.01, candidates[:_RANKED_STEPS])[-1])
        return candidates[:steps, :, np.argsort(distances)[int(share * _CANDIDATES)]]


@dataclass(frozen=True)
class Pixels:
    """A sample of pixels whose latent values are normal, with means `margin` over the threshold."""

    margin: np.ndarray
    sd: np.ndarray

    def moments(self, shift: float) -> tuple[float, float, float]:
        """After a shift: the wet share, and the mean and the mean square of the excess."""
        score = (self.margin + shift) / self.sd
        wet, density = ndtr(score), np.exp(-(score**2) / 2) / (2 * np.pi) ** 0.5
        excess = self.sd * (score * wet + density)
        share, mean, square = (
            float(part.mean()) + 1e-12 for part in (wet, excess, self.sd * (score * excess + self.sd * wet))
        )
        return share, mean, square

    def level_for(self, amount: float) -> tuple[float, float]:
        """The shift that gives this mean excess, and the further shift that multiplies it by e."""
        shift = 0.0
        for _ in range(_NEWTON_STEPS):
            share, mean, _ = self.moments(shift)
            # The log of the excess is nearly linear in the shift, even far out in the tail.
            per_fold, folds = mean / share, np.log((amount + 1e-12) / mean)
            limit = float(self.sd.mean()) + per_fold
            shift += float(np.clip(per_fold * folds, -limit, limit))
            if abs(folds) < _TOLERANCE:
                break
        return shift, per_fold

    def contrast_for(self, amount: float, square: float) -> float:
        """The factor on the field that would give the excess this mean square too, to first order."""
        share, mean, found = self.moments(self.level_for(amount)[0])
        slope = max(2 - 2 * mean**2 / (share * found), 1e-6)
        return float(np.exp(np.clip(np.log(square / found) / slope, *np.log(_CONTRASTS))))
