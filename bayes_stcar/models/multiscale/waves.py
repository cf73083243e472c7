"""The Fourier modes of a padded tile, which diagonalise a CAR that has a direction."""

from functools import lru_cache
from typing import Self

import cv2
import numpy as np
from scipy import fft

from bayes_stcar.models.multiscale.scales import Scales

MOST_STRETCH = 2.2
"""The log of the greatest ratio between a feature's length and its width."""


class Waves:
    """The modes of a real FFT on a periodic grid that holds a tile of `scales` in its top left corner.

    Attributes:
        shape: The periodic grid.
        level: Each mode's place in the tables of `scales`.
        level_share: The share of all modes that is at each level.
        cosine, sine: Those of twice the direction along which a mode's crests run, from east to north.
    """

    def __init__(self, scales: Scales, padding: float) -> None:
        self.shape = tuple(fft.next_fast_len(round(side * (1 + padding)), real=True) for side in scales.shape)
        down = 2 * np.sin(np.pi * fft.fftfreq(self.shape[0]))[:, None] / scales.pixel_km[0]
        across = 2 * np.sin(np.pi * fft.rfftfreq(self.shape[1])) / scales.pixel_km[1]
        squared = down**2 + across**2
        squared[0, 0] = squared.ravel()[1:].min()
        self.level = scales.level_of(np.sqrt(squared))
        self.cosine = ((down**2 - across**2) / squared).astype(np.float32)
        self.sine = (2 * down * across / squared).astype(np.float32)
        # The first and last columns hold both of each conjugate pair, and the others only one.
        copies = np.full(squared.shape, 2.0)
        copies[:, [0] if self.shape[1] % 2 else [0, -1]] = 1
        copies[0, 0] = 0
        self.level_share = np.bincount(self.level.ravel(), copies.ravel(), len(scales.level_km))
        self.level_share /= np.prod(self.shape)

    @classmethod
    @lru_cache(maxsize=4)
    def around(cls, scales: Scales) -> Self:
        """The waves of a tile, shared between calls. The padding keeps its opposite edges apart."""
        return cls(scales, padding=1 / 8)

    def by_level(self, table: np.ndarray) -> np.ndarray:
        """Each mode's value in a table by level, as float32."""
        return cv2.LUT(self.level, table.astype(np.float32))

    def directional(self, east: np.ndarray, northeast: np.ndarray) -> np.ndarray:
        """What a stretch, given by level, does to each mode's variance. The mean over directions is 1."""
        constant, by_cosine, by_sine = map(self.by_level, precision_terms(east, northeast))
        return 1 / (constant - by_cosine * self.cosine - by_sine * self.sine)

    def to_modes(self, tiles: np.ndarray) -> np.ndarray:
        """The modes of `tiles (..., row, column)`, which the padding joins smoothly round the grid."""
        for axis, side in zip((-2, -1), self.shape, strict=True):
            tiles = np.moveaxis(tiles, axis, -1)
            gap = side - tiles.shape[-1]
            rising = np.sin(np.pi / 2 * (np.arange(gap, dtype=np.float32) + 0.5) / max(gap, 1)) ** 2
            bridge = (1 - rising) * tiles[..., : -gap - 1 : -1] + rising * tiles[..., :gap][..., ::-1]
            tiles = np.moveaxis(np.concatenate([tiles, bridge], -1), -1, axis)
        return self.of_periodic(tiles)

    def of_periodic(self, fields: np.ndarray) -> np.ndarray:
        """The modes of fields on the whole periodic grid."""
        return np.ascontiguousarray(fft.rfft2(fields, norm="ortho"))

    def to_pixels(self, modes: np.ndarray) -> np.ndarray:
        """The field on the whole periodic grid."""
        return fft.irfft2(modes, self.shape, norm="ortho")

    def random_phases(self, random: np.random.Generator) -> np.ndarray:
        """The modes of white noise, each scaled to size 1, and 0 for the constant mode."""
        modes = self.of_periodic(random.random(self.shape, np.float32))
        modes[0, 0] = 0
        return modes / np.maximum(np.abs(modes), np.float32(1e-12))


def precision_terms(east: np.ndarray, northeast: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With these a, b and c, a stretched CAR has the precision κ² (a − b cos 2θ − c sin 2θ)."""
    size = np.maximum(np.hypot(east, northeast), 1e-6)
    held = np.minimum(size, MOST_STRETCH)
    return np.cosh(held), np.sinh(held) * east / size, np.sinh(held) * northeast / size
