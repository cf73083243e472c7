"""The autoregression of one region's modes, run forward at the posterior's centre and at draws from it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayes_stcar.models.multiscale import kernels
from bayes_stcar.models.multiscale.likelihood import DYNAMICS, STRETCH, coefficients, degrees_of_freedom
from bayes_stcar.models.multiscale.noise import Noise, normals, repeatable
from bayes_stcar.models.multiscale.scales import Scales
from bayes_stcar.models.multiscale.statistics import REGRESSORS
from bayes_stcar.models.multiscale.waves import Waves, precision_terms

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
        unseen: By level, the size that remains of the modes of air that was never seen.
        left: By band, the share of the innovations' size that guidance leaves.
    """

    centre: np.ndarray
    ground: np.ndarray
    ground_shift: tuple[int, ...]
    activity: np.ndarray
    unseen: np.ndarray
    left: np.ndarray


def tables(scales: Scales, values: Values, step_minutes: float) -> list[np.ndarray]:
    """The coefficients by level. They vary smoothly between bands, since steps between them would ring."""
    smooth = {name: scales.interpolate(values[name]) for name in DYNAMICS}
    smooth["memory_minutes"] = np.exp(scales.interpolate(np.log(values["memory_minutes"])))
    return coefficients(smooth, step_minutes)


class Centre:
    """The path with no innovations, from `modes (lag, row, column)`, latest first.

    Attributes:
        latest: The modes now.
        variance: By level, what the innovations so far add to the variance of a mode.
        active: The part of `variance` that still follows the activity seen at the issue time.
    """

    def __init__(self, modes: np.ndarray, scales: Scales, values: Values, step_minutes: float) -> None:
        self._lags, self._level = list(modes), Waves.around(scales).level
        self._tables = tables(scales, values, step_minutes)
        size = scales.innovation_table(values["innovation_db"])
        self._response = [size, np.zeros_like(size), np.zeros_like(size)]
        self.variance, self.active = np.zeros_like(size), np.zeros_like(size)
        self.latest = modes[0]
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

    def advance(self, ground: np.ndarray, activity_fading: float) -> None:
        terms = zip(self._tables, (*self._lags, ground), strict=True)
        self.latest = np.sum(
            [table.astype(np.float32).take(self._level) * modes for table, modes in terms], 0
        )
        self.latest[0, 0] = self._lags[0][0, 0]
        self._lags = [self.latest, *self._lags[:-1]]
        self.variance = self.variance + self._response[0] ** 2
        self.active = activity_fading * self.active + self._response[0] ** 2
        following = np.sum(np.multiply(self._tables[:-1], self._response), 0)
        self._response = [following, *self._response[:-1]]


class Path:
    """One posterior draw's path, with random innovations.

    Args:
        stretch_drift: How far the stretch strays from the posterior's.
    """

    def __init__(
        self,
        modes: np.ndarray,
        scales: Scales,
        values: Values,
        step_minutes: float,
        noise: Noise,
        stretch_drift: float,
        random: np.random.Generator,
    ) -> None:
        self._lags = list(modes.reshape(len(modes), -1).copy())
        self._scales, self._waves, self._values, self._random = scales, Waves.around(scales), values, random
        self._tables, self._noise = tables(scales, values, step_minutes), noise
        stretch = np.array([values[name] for name in STRETCH])
        stretch = stretch + stretch_drift * random.standard_normal((2, 1))
        self._direction = precision_terms(*scales.interpolate(stretch))
        self._unseen_seed = int(random.integers(2**63))

    def advance(self, forcing: Forcing) -> np.ndarray:
        """Take a step, and return the departure from the centre on the periodic grid."""
        waves = self._waves
        white = self._noise.draw(forcing.ground_shift)
        white *= forcing.activity
        innovation = self._coloured(waves.of_periodic(white), self._innovation_size(forcing.left))
        table = np.column_stack(self._tables).astype(np.float32)
        flat = (array.ravel() for array in (innovation, forcing.ground, forcing.centre, waves.level))
        kernels.advance(*(*self._lags, *flat, table))
        self._lags = [self._lags[-1], *self._lags[:-1]]
        return waves.to_pixels(innovation)

    def unseen(self, forcing: Forcing) -> np.ndarray:
        """What remains of one draw of the air that was never seen. It is the same draw at every step."""
        waves = self._waves
        white = normals(repeatable(self._unseen_seed), (*waves.level.shape, 2)).view(np.complex64)[..., 0]
        return waves.to_pixels(self._coloured(white * waves.part_sd, forcing.unseen))

    def _coloured(self, white: np.ndarray, size: np.ndarray) -> np.ndarray:
        table, waves = np.column_stack([size, *self._direction]).astype(np.float32), self._waves
        kernels.colour(white.ravel(), waves.level.ravel(), waves.cosine.ravel(), waves.sine.ravel(), table)
        return white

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
