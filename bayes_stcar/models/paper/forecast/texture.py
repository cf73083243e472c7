"""New detail for a member: noise that looks like the latest scan's own, and the intensities to give it."""

from collections.abc import Iterator

import cv2
import numpy as np
from scipy import fft

from bayes_stcar.models.paper.data.detail import MOST_MEMORY, local_size
from bayes_stcar.models.paper.data.lattice import Lattice

_FAINT_DB = np.float32(0.5)
_SAMPLED_PIXELS, _LEVELS = 60_000, 1024


class Texture:
    """The detail of the latest scan, its local size, and its spectrum.

    Args:
        latest: The scan, with its unseen pixels filled.
    """

    def __init__(self, latest: np.ndarray, seen: np.ndarray, arrays: Lattice) -> None:
        self._detail = latest - cv2.blur(latest, arrays.side[::-1])
        self._size = local_size(np.where(seen, self._detail, np.nan), arrays)
        self._padded = [fft.next_fast_len(side, real=True) for side in latest.shape]
        standard = seen * self._detail / (self._size + _FAINT_DB)
        power = cv2.blur(np.abs(fft.rfft2(standard, self._padded)) ** 2, (3, 3))
        variance = fft.irfft2(power, self._padded)[0, 0]
        # White complex noise with these amplitudes gives a real field of unit variance.
        self._amplitude = np.sqrt(power * np.float32(np.prod(self._padded) / 2 / max(variance, 1e-12)))

    def changes(
        self, memory: float, sigma: float, random: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Step after step: the expected change of the detail since the issue time, and a draw about it."""
        memory, kept = min(memory, MOST_MEMORY), 1.0
        rows, columns = self._detail.shape
        modes = np.zeros(self._amplitude.shape, np.complex64)
        while True:
            modes *= np.float32(memory)
            modes += random.standard_normal((*modes.shape, 2), np.float32).view(np.complex64)[..., 0]
            kept *= memory
            noise = fft.irfft2(modes * self._amplitude, self._padded)[:rows, :columns]
            yield np.float32(kept - 1) * self._detail, noise * self._size * np.float32(sigma)


def sampled_places(region: np.ndarray) -> np.ndarray:
    """Flat indices of enough pixels of a region to give its distribution."""
    places = np.flatnonzero(region)
    return places[:: len(places) // _SAMPLED_PIXELS + 1]


def with_intensities(field: np.ndarray, own: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The field through the increasing curve that gives its sample `own` the distribution of `wanted`."""
    own, wanted = np.sort(own), np.sort(wanted)
    low, high = own[0], max(own[-1], own[0] + 1)
    # Ties take their lowest rank, so that dry pixels stay dry.
    curve = wanted[np.minimum(own.searchsorted(np.linspace(low, high, _LEVELS)), len(own) - 1)]
    level = (field - low) * np.float32((_LEVELS - 1) / (high - low))
    return curve.take(level.astype(np.intp), mode="clip")
