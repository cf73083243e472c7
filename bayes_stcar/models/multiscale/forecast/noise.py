"""The white noise behind one path's innovations, which is larger in some places than in others."""

from functools import lru_cache

import cv2
import numpy as np
from scipy import fft

from bayes_stcar.models.multiscale.constants import MOST_LOG_VARIANCE
from bayes_stcar.models.multiscale.forecast import loops

_POOL = 2**19


@lru_cache(maxsize=4)
def _pool(width: int) -> np.ndarray:
    """A ring of normal values with exactly no correlation at any lag, continued for `width` more.

    Each row of a field is a run of it from a random start. The rows are then independent and white,
    and cost a tenth of new random numbers.
    """
    phases = np.random.default_rng(0).random(_POOL // 2 + 1, np.float32) * np.float32(2 * np.pi)
    spectrum = np.cos(phases) + 1j * np.sin(phases)
    spectrum[[0, -1]] = 0
    return np.resize(fft.irfft(spectrum, norm="ortho"), _POOL + width)


class Noise:
    """Fields on a periodic grid that moves with the air, one for each step.

    Args:
        patch_pixels: The width of the smallest patches in which the noise is larger or smaller.
        patch_widths: How many widths of patch there are. Each is three times the last.
        unevenness, persistence: The innovation and coefficient of the log size's AR(1), at each width.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        random: np.random.Generator,
        *,
        patch_pixels: float,
        patch_widths: int,
        unevenness: float,
        persistence: float,
    ) -> None:
        self._shape, self._random = shape, random
        self._widths, self._unevenness, self._persistence = patch_widths, unevenness, persistence
        self._surprise = np.zeros([max(round(side / patch_pixels), 2) for side in shape], np.float32)
        self._variance = 0.0

    def draw(self, activity: np.ndarray, lasting: float) -> np.ndarray:
        """The next field. Its expected variance is `1 + lasting * activity`."""
        rows, columns = self._shape
        starts = self._random.integers(_POOL, size=rows, dtype=np.uint64)
        sizes = cv2.resize(self._sizes(), (columns, len(self._surprise)), interpolation=cv2.INTER_NEAREST)
        white = np.empty(self._shape, np.float32)
        loops.mix(_pool(columns), starts, activity, np.float32(lasting), sizes, white)
        return white

    def _sizes(self) -> np.ndarray:
        """Log-normal, with a mean square of one over the grid."""
        patches = self._surprise.shape
        self._surprise = self._persistence * self._surprise + self._random.standard_normal(
            patches, np.float32
        )
        self._variance = self._persistence**2 * self._variance + 1
        standard = fft.irfft2(fft.rfft2(self._surprise) * _cascade(patches, self._widths), patches)
        variance = min(self._widths * self._unevenness**2 * self._variance, MOST_LOG_VARIANCE)
        sizes = np.exp(standard * (variance / self._variance) ** 0.5)
        return sizes / np.sqrt(np.mean(sizes**2))


@lru_cache(maxsize=4)
def _cascade(patches: tuple[int, int], widths: int) -> np.ndarray:
    """The filter that spreads the variance of white noise evenly over this many widths of patch."""
    squared = fft.fftfreq(patches[0])[:, None] ** 2 + fft.fftfreq(patches[1]) ** 2
    spectra = [np.exp(-np.pi * (9**index - 1) * squared) for index in range(widths)]
    power = np.mean([spectrum / spectrum.mean() for spectrum in spectra], 0)
    return np.sqrt(power[:, : patches[1] // 2 + 1]).astype(np.float32)
