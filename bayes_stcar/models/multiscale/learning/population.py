"""The population of cycles: a posterior for the centre and the spread of one variable among them.

In each cycle the variable is a draw from its default family, with an unknown centre and spread. A
cycle's likelihood for those two is the mean, over its posterior draws under an interim prior, of the
population's density divided by the interim prior's. With two unknowns, a grid gives their posterior.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import betaln, expit, log_expit, logit

from bayes_stcar.models.multiscale.inference.families import beta_moments, beta_shapes

type Pair = tuple[float, float]

_LOG_SCALE_SD = 0.5
"""The prior standard deviation of the log of the spread."""
_FREEDOM = 3
"""The prior of the centre is a Student's t. Under a normal one, a radar that is far from the defaults
would be explained by a huge spread around them."""
_BINS, _POINTS, _ZOOMS = 512, 41, 3
_REACH, _NEGLIGIBLE = 5.0, 12.0
"""The first grid spans this many prior standard deviations, and later ones this fall in log density."""
_CYCLES_AT_ONCE = 500
_EDGE = 1e-12


@dataclass(frozen=True)
class Family:
    """A default family, as a location and a scale on an unbounded axis: the logit, for a Beta variable."""

    is_beta: bool

    def unbounded(self, values: np.ndarray) -> np.ndarray:
        return logit(np.clip(values, _EDGE, 1 - _EDGE)) if self.is_beta else values

    def placed(self, mean: float, sd: float) -> Pair:
        """The location and the scale of the distribution with this mean and standard deviation."""
        if not self.is_beta:
            return mean, sd
        ones, zeros = beta_shapes(mean, sd)
        return logit(mean), np.sqrt(1 / ones + 1 / zeros)

    def moments(self, location: Any, scale: Any) -> tuple[Any, Any]:
        """The inverse of `placed`."""
        return beta_moments(*self._shapes(location, scale)) if self.is_beta else (location, scale)

    def log_density(self, unbounded: np.ndarray, location: Any, scale: Any) -> np.ndarray:
        if not self.is_beta:
            return -(((unbounded - location) / scale) ** 2) / 2 - np.log(scale * np.sqrt(2 * np.pi))
        ones, zeros = self._shapes(location, scale)
        return ones * log_expit(unbounded) + zeros * log_expit(-unbounded) - betaln(ones, zeros)

    @staticmethod
    def _shapes(location: Any, scale: Any) -> tuple[Any, Any]:
        return 1 / (scale**2 * expit(-location)), 1 / (scale**2 * expit(location))


@dataclass(frozen=True)
class Evidence:
    """What the cycles say of one variable.

    Attributes:
        draws: Each cycle's posterior draws, on the scale that `DefaultPriors` describes.
        interim: The two numbers of the prior under which they were drawn.
    """

    family: Family
    draws: Sequence[np.ndarray]
    interim: Pair

    @cached_property
    def binned(self) -> tuple[np.ndarray, np.ndarray]:
        """The middles of narrow bins, and each cycle's likelihood `(cycle, bin)` times the bins' width."""
        unbounded = [self.family.unbounded(own) for own in self.draws]
        edges = np.linspace(min(map(np.min, unbounded)), max(map(np.max, unbounded)), _BINS + 1)
        middles = (edges[1:] + edges[:-1]) / 2
        shares = np.array([np.histogram(own, edges)[0] / len(own) for own in unbounded])
        interim = self.family.log_density(middles, *self.family.placed(*self.interim))
        return middles, shares * np.exp(np.minimum(-interim, 600))

    def log_likelihood(self, location: np.ndarray, scale: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of the cycles' log-likelihoods for each population, less the interim prior's."""
        middles, likelihoods = self.binned
        densities = np.exp(self.family.log_density(middles[:, None], location, scale))
        parts = (slice(first, first + _CYCLES_AT_ONCE) for first in range(0, len(weights), _CYCLES_AT_ONCE))
        return np.sum([weights[part] @ np.log(likelihoods[part] @ densities + 1e-300) for part in parts], 0)


def draw_population(
    evidence: Evidence, weights: np.ndarray, default: Pair, count: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Independent posterior draws of the population's mean and standard deviation.

    The default prior describes a cycle of any radar. Half of its variance is taken to lie between
    radars, which is the prior of the centre, and half between the cycles of one radar.
    """
    location, scale = evidence.family.placed(*default)
    prior_mean = np.array([location, np.log(scale / np.sqrt(2)) - _LOG_SCALE_SD**2])
    prior_sd = np.array([scale / np.sqrt(2), _LOG_SCALE_SD])
    low, high = prior_mean - _REACH * prior_sd, prior_mean + _REACH * prior_sd
    middles = evidence.binned[0]
    low[0], high[0] = min(low[0], middles[0]), max(high[0], middles[-1])
    for _ in range(_ZOOMS):
        axes, step = np.linspace(low, high, _POINTS, retstep=True)
        grid = np.stack(np.meshgrid(*axes.T), -1).reshape(-1, 2)
        log_posterior = evidence.log_likelihood(grid[:, 0], np.exp(grid[:, 1]), weights)
        of_location, of_scale = (((grid - prior_mean) / prior_sd) ** 2).T
        log_posterior -= (_FREEDOM + 1) / 2 * np.log1p(of_location / (_FREEDOM - 2)) + of_scale / 2
        log_posterior -= log_posterior.max()
        kept = grid[log_posterior > -_NEGLIGIBLE]
        low, high = kept.min(0) - step, kept.max(0) + step
    chances = np.exp(log_posterior)
    drawn = random.choice(grid, count, p=chances / chances.sum()) + step * random.uniform(
        -0.5, 0.5, (count, 2)
    )
    return evidence.family.moments(drawn[:, 0], np.exp(drawn[:, 1]))
