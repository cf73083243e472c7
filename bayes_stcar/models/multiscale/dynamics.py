"""The AR(2) of one region's modes, run forward at the posterior's centre and at draws from it."""

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtri

from bayes_stcar.models.multiscale import kernels
from bayes_stcar.models.multiscale.likelihood import coefficients, degrees_of_freedom
from bayes_stcar.models.multiscale.scales import Scales

type Values = Mapping[str, np.ndarray]

# Looking up 16 random bits is several times faster than drawing a normal, and reaches 4.3 σ.
_NORMALS = ndtri((np.arange(2**16) + 0.5) / 2**16).astype(np.float32)

# Where a composite repeats a stale scan, the fitted drift is so large that its tails would explode.
_MOST_DRIFT, _MOST_FACTOR = 0.35, 3.0


class Centre:
    """The path with no innovations. `modes` is `(2, row, column)`, latest first.

    Attributes:
        latest: The modes now.
        variance: What the innovations so far add to a pixel's variance, by level.
    """

    def __init__(self, modes: np.ndarray, scales: Scales, values: Values, step_minutes: float) -> None:
        self.latest, self._before = modes
        self._tables = _coefficient_tables(scales, values, step_minutes)
        size = scales.innovation_table(values["innovation_db"]) * np.sqrt(scales.level_share)
        self._response, self.variance = (size, np.zeros_like(size)), np.zeros_like(size)
        self._level = scales.level

    def advance(self) -> None:
        first, second = (table.astype(np.float32).take(self._level) for table in self._tables)
        first[0, 0], second[0, 0] = 1, 0
        self.latest, self._before = first * self.latest + second * self._before, self.latest
        now, before = self._response
        self.variance = self.variance + now**2
        self._response = (self._tables[0] * now + self._tables[1] * before, now)


class Path:
    """One draw's path: its parameters drift anew at each step, and it takes random innovations."""

    def __init__(
        self,
        modes: np.ndarray,
        scales: Scales,
        values: Values,
        step_minutes: float,
        random: np.random.Generator,
    ) -> None:
        self._latest, self._before = modes.reshape(2, -1).copy()
        self._scales, self._values, self._random = scales, values, random
        self._coefficients = _coefficient_tables(scales, values, step_minutes)

    def advance(self, centre: np.ndarray, texture: np.ndarray) -> np.ndarray:
        """Take a step, and return the departure from the modes of `centre`, times `texture` by level."""
        table = np.column_stack([*self._drifted(), texture]).astype(np.float32)
        draws = self._random.bit_generator.random_raw(self._latest.size // 4 + 1).view(np.uint16)
        level = self._scales.level.ravel()
        departure = kernels.advance(self._latest, self._before, draws, _NORMALS, level, table, centre.ravel())
        self._latest, self._before = self._before, self._latest
        return departure.reshape(centre.shape)

    def _drifted(self) -> tuple[np.ndarray, ...]:
        """This step's coefficients and innovation size, by level."""
        bands = len(self._scales.km)
        freedom = degrees_of_freedom(min(float(self._values["innovation_drift"]), _MOST_DRIFT))
        factor = np.minimum(np.sqrt(freedom / self._random.chisquare(freedom, bands)), _MOST_FACTOR)
        drift = np.minimum(self._values["coefficient_drift"] * factor, _MOST_DRIFT)
        one, two = self._scales.interpolate(drift * self._random.standard_normal((2, bands)))
        # The drift's covariance is σ² over that of the lags, here taken at their stationary law.
        first, second = self._coefficients
        correlation, size = first / (1 - second), np.sqrt(1 - second**2)
        return (
            first + size * (np.sqrt(1 - correlation**2) * one - correlation * two),
            second + size * two,
            self._scales.innovation_table(self._values["innovation_db"] * factor),
        )


def _coefficient_tables(scales: Scales, values: Values, step_minutes: float) -> tuple[np.ndarray, np.ndarray]:
    memory = np.exp(scales.interpolate(np.log(values["memory_minutes"])))
    return coefficients(memory, scales.interpolate(values["momentum"]), step_minutes)
