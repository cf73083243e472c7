"""The white noise behind one path's innovations: uneven in size, and in part fixed to the ground."""

from functools import lru_cache

import cv2
import numpy as np
from scipy import fft
from scipy.special import ndtri

from bayes_stcar.models.multiscale import kernels

# Looking up 16 random bits is several times faster than drawing a normal, and reaches 4.3 σ.
_NORMALS = ndtri((np.arange(2**16) + 0.5) / 2**16).astype(np.float32)
# Past this, nearly all of a path's growth would fall in a patch or two.
_MOST_LOG_VARIANCE = 0.5


def normals(random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Standard normal values as float32."""
    count = int(np.prod(shape))
    bits = random.bit_generator.random_raw(count // 4 + 1).view(np.uint16)
    return kernels.look_up(_NORMALS, bits[:count]).reshape(shape)


def repeatable(seed: int) -> np.random.Generator:
    """For a field that is needed at every step, and costs less to draw again than to keep."""
    return np.random.Generator(np.random.SFC64(seed))


class Noise:
    """Fields of unit variance on a periodic grid that moves with the air, one for each step.

    Args:
        ground_error: The share of the variance that is error in the growth fixed to the ground.
        patch_pixels: The width of the smallest patches in which the noise is larger or smaller.
        patch_widths: How many widths of patch there are. Each is three times the last.
        unevenness, persistence: The innovation and coefficient of the log size's AR(1), at each width.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        random: np.random.Generator,
        *,
        ground_error: float,
        patch_pixels: float,
        patch_widths: int,
        unevenness: float,
        persistence: float,
    ) -> None:
        self._shape, self._random = shape, random
        self._ground_error, self._ground_seed = ground_error, int(random.integers(2**63))
        self._widths, self._unevenness, self._persistence = patch_widths, unevenness, persistence
        self._surprise = np.zeros([max(round(side / patch_pixels), 1) for side in shape], np.float32)
        self._variance = 0.0

    def draw(self, ground_shift: tuple[int, ...]) -> np.ndarray:
        """The next field. Since the issue time, the ground has moved by `ground_shift` under the air."""
        white = normals(self._random, self._shape)
        if share := self._ground_error:
            fixed = np.roll(normals(repeatable(self._ground_seed), self._shape), ground_shift, (0, 1))
            white = cv2.addWeighted(white, (1 - share) ** 0.5, fixed, share**0.5, 0)
        if self._unevenness:
            white *= cv2.resize(self._sizes(), self._shape[::-1], interpolation=cv2.INTER_NEAREST)
        return white

    def _sizes(self) -> np.ndarray:
        """Log-normal, with a mean square of one."""
        patches = self._surprise.shape
        self._surprise = self._persistence * self._surprise + normals(self._random, patches)
        self._variance = self._persistence**2 * self._variance + 1
        standard = fft.irfft2(fft.rfft2(self._surprise) * _cascade(patches, self._widths), patches)
        variance = min(self._widths * self._unevenness**2 * self._variance, _MOST_LOG_VARIANCE)
        return np.exp(standard * (variance / self._variance) ** 0.5 - variance)


@lru_cache(maxsize=4)
def _cascade(patches: tuple[int, int], widths: int) -> np.ndarray:
    """The filter that spreads the variance of white noise evenly over this many widths of patch."""
    squared = fft.fftfreq(patches[0])[:, None] ** 2 + fft.fftfreq(patches[1]) ** 2
    spectra = [np.exp(-np.pi * (9**index - 1) * squared) for index in range(widths)]
    power = np.mean([spectrum / spectrum.mean() for spectrum in spectra], 0)
    return np.sqrt(power[:, : patches[1] // 2 + 1]).astype(np.float32)
