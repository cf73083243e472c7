"""The autoregression of one region's modes, run forward at the posterior's centre and at draws from it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayes_stcar.models.multiscale.data.statistics import REGRESSORS
from bayes_stcar.models.multiscale.forecast import kernels
from bayes_stcar.models.multiscale.forecast.noise import Noise
from bayes_stcar.models.multiscale.forecast.waves import Waves, precision_terms, restore, transform
from bayes_stcar.models.multiscale.inference.likelihood import (
    DYNAMICS,
    STRETCH,
    coefficients,
    degrees_of_freedom,
)
from bayes_stcar.models.multiscale.scales import Scales

type Values = Mapping[str, np.ndarray]

# Where a composite repeats a stale scan, the fitted drift is so large that its tails would explode.
_MOST_DRIFT, _MOST_FACTOR = 0.35, 3.0


@dataclass(frozen=True)
class Forcing:
    """What every path of a region shares at one step.

    Attributes:
        centre: The modes of the path with no innovations.
        ground: The modes of the growth fixed to the ground that the air is now over.
        ground_shift: How far the ground has moved under the air, in rows and columns.
        activity: The expected size of the innovations over the periodic grid; 1 in typical rain.
        left: By band, the share of the innovations' size that guidance leaves.
    """

    centre: np.ndarray
    ground: np.ndarray
    ground_shift: tuple[int, ...]
    activity: np.ndarray
    left: np.ndarray


def tables(scales: Scales, values: Values, step_minutes: float) -> list[np.ndarray]:
    """The coefficients by level. They vary smoothly between bands, since steps between them would ring."""
    smooth = {name: scales.interpolate(values[name]) for name in DYNAMICS}
    smooth["memory_minutes"] = np.exp(scales.interpolate(np.log(values["memory_minutes"])))
    return coefficients(smooth, step_minutes)


class Centre:
    """The path with no innovations, from the modes of each lag, latest first.

    Attributes:
        latest: The modes now.
        variance: By level, what the innovations so far add to the variance of a mode.
        active: The part of `variance` that still follows the activity seen at the issue time.
    """

    def __init__(self, modes: list[np.ndarray], scales: Scales, values: Values, step_minutes: float) -> None:
        self._lags, self._waves = modes, Waves.around(scales)
        self._tables = tables(scales, values, step_minutes)
        size = scales.innovation_table(values["innovation_db"])
        self._response = [size, np.zeros_like(size), np.zeros_like(size)]
        self.variance, self.active = np.zeros_like(size), np.zeros_like(size)
        self.latest = self._lags[0]
        # The share of a mode's variance that is new in a step is the product of 1 − (partial correlation)².
        first, second, third, _ = self._tables
        momentum = -(second + third * first) / (1 - third**2)
        correlation = (first - third * momentum) / (1 + momentum)
        renewed = (1 - correlation**2) * (1 - momentum**2) * (1 - third**2)
        self._stationary = size**2 / np.maximum(renewed, 1e-12)

    @property
    def remembered(self) -> np.ndarray:
        """By level, the share of a mode's variance that dates from before the issue time."""
        return np.clip(1 - self.variance / self._stationary, 0, 1)

    def start(self) -> np.ndarray:
        """The lags as a `Path` takes them."""
        return kernels.shortened(np.stack(self._lags))

    def advance(self, ground: np.ndarray, activity_fading: float) -> None:
        self.latest = np.zeros_like(ground)
        for table, modes in zip(self._tables, (*self._lags, ground), strict=True):
            self.latest += self._waves.by_level(table) * modes
        self.latest[0, 0] = self._lags[0][0, 0]
        self._lags = [self.latest, *self._lags[:-1]]
        self.variance = self.variance + self._response[0] ** 2
        self.active = activity_fading * self.active + self._response[0] ** 2
        following = np.sum(np.multiply(self._tables[:-1], self._response), 0)
        self._response = [following, *self._response[:-1]]


class Path:
    """One posterior draw's path, with random innovations.

    Args:
        lags: What `Centre.start` gives.
        stretch_drift: How far the stretch strays from the posterior's.

    Attributes:
        unseen_shift: How far this path rolls the pattern of unseen air, which all paths share.
    """

    def __init__(
        self,
        lags: np.ndarray,
        scales: Scales,
        values: Values,
        step_minutes: float,
        noise: Noise,
        stretch_drift: float,
        random: np.random.Generator,
    ) -> None:
        self._lags, self._oldest = lags, len(lags) - 1
        self._owns_lags = False
        self._scales, self._waves, self._values, self._random = scales, Waves.around(scales), values, random
        self._noise = noise
        stretch = np.array([values[name] for name in STRETCH])
        stretch = stretch + stretch_drift * random.standard_normal((2, 1))
        direction = precision_terms(*scales.interpolate(stretch))
        columns = [*tables(scales, values, step_minutes), np.zeros_like(direction[0]), *direction]
        self._table = np.column_stack(columns).astype(np.float32)
        self.unseen_shift = tuple(random.integers(self._waves.shape).tolist())

    def advance(self, forcing: Forcing) -> np.ndarray:
        """Take a step, and return the departure from the centre on the periodic grid."""
        if not self._owns_lags:  # Copied here, since steps are taken in several threads.
            self._lags, self._owns_lags = self._lags.copy(), True
        modes = transform(self._noise.draw(forcing.ground_shift, forcing.activity))
        self._table[:, REGRESSORS] = self._innovation_size(forcing.left)
        fields = (modes, forcing.ground, forcing.centre)
        kernels.advance(self._lags, self._oldest, *fields, *self._waves.by_wave, self._table)
        self._oldest = (self._oldest - 1) % len(self._lags)
        return restore(modes)

    def _innovation_size(self, left: np.ndarray) -> np.ndarray:
        """This step's, by level. Drift in the coefficients acts as a further innovation of known size."""
        coefficient_drift, innovation_drift = (
            min(float(self._values[name]), _MOST_DRIFT) for name in ("coefficient_drift", "innovation_drift")
        )
        freedom = degrees_of_freedom(innovation_drift)
        factor = np.minimum(
            np.sqrt(freedom / self._random.chisquare(freedom, len(self._scales.km))), _MOST_FACTOR
        )
        factor *= np.sqrt(1 + REGRESSORS * coefficient_drift**2)
        return self._scales.innovation_table(self._values["innovation_db"] * factor * left)
