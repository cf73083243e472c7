"""The Fourier modes of a padded tile, which diagonalise a CAR that has a direction."""

import math
from functools import cached_property, lru_cache
from typing import Self

import cv2
import numpy as np
from scipy import fft

from bayes_stcar.models.multiscale.constants import MOST_STRETCH
from bayes_stcar.models.multiscale.scales import Scales


def frequencies(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Those of the modes, down and across, in cycles a pixel. They broadcast to the modes' shape."""
    return fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])


def transform(field: np.ndarray) -> np.ndarray:
    """The complex modes of a periodic float32 field with an even number of columns."""
    return fft.rfft2(field, norm="forward")


def restore(modes: np.ndarray) -> np.ndarray:
    """The inverse of `transform`. It overwrites `modes`."""
    return fft.irfft(fft.ifft(modes, axis=0, norm="forward", overwrite_x=True), norm="forward")


class Waves:
    """The modes of a periodic grid that holds a tile of `scales` in its top left corner.

    Args:
        shape: The periodic grid. Its sides are even.
        coarsening: How many of the tile's pixels one pixel of this grid spans, along each axis.

    Attributes:
        level: Each mode's place in the tables of `scales`.
        level_share: The share of all modes that is at each level.
        cosine, sine: Those of twice the direction along which a mode's crests run, from east to north.
    """

    def __init__(self, scales: Scales, shape: tuple[int, ...], coarsening: int = 1) -> None:
        self.scales, self.shape = scales, shape
        self._frequencies = [along / coarsening for along in frequencies(shape)]
        down, across = (
            2 * np.sin(np.pi * along) / km
            for along, km in zip(self._frequencies, scales.pixel_km, strict=True)
        )
        squared = down**2 + across**2
        squared[0, 0] = squared.ravel()[1:].min()
        self.level = scales.level_of(np.sqrt(squared))
        self.cosine = ((down**2 - across**2) / squared).astype(np.float32)
        self.sine = (2 * down * across / squared).astype(np.float32)
        # The columns between the first and the last stand for their complex conjugates too.
        copies = np.full(squared.shape, 2.0)
        copies[:, [0, -1]], copies[0, 0] = 1, 0
        self.level_share = np.bincount(self.level.ravel(), copies.ravel(), len(scales.level_km)) / math.prod(
            shape
        )

    @classmethod
    @lru_cache(maxsize=4)
    def around(cls, scales: Scales) -> Self:
        """The waves of a tile, shared between calls. The padding keeps its opposite edges apart."""
        return cls(scales, tuple(_fast_side(side * (1 + 1 / 16)) for side in scales.shape))

    @cached_property
    def coarse(self) -> Self:
        """The waves of the same area on pixels twice as wide."""
        return type(self)(self.scales, tuple(side // 2 for side in self.shape), 2)

    def coarsened(self, modes: np.ndarray) -> np.ndarray:
        """The modes that `coarse` has, moved so that its pixels lie in the middle of four of these."""
        rows, columns = self.coarse.level.shape
        down, across = self.coarse.turns((0.5, 0.5))
        return np.r_[modes[: rows // 2, :columns], modes[-rows // 2 :, :columns]] * down[:, None] * across

    def turns(self, shift: tuple[float, ...]) -> list[np.ndarray]:
        """The factors by row and by column that give the modes of a field read `shift` pixels further on."""
        pairs = zip(self._frequencies, shift, strict=True)
        return [np.exp(2j * np.pi * along.ravel() * pixels).astype(np.complex64) for along, pixels in pairs]

    def by_level(self, table: np.ndarray) -> np.ndarray:
        """Each mode's value in a table by level, as float32."""
        return cv2.LUT(self.level, table.astype(np.float32))

    def directional(self, east: np.ndarray, northeast: np.ndarray) -> np.ndarray:
        """What a stretch, given by level, does to each mode's variance. The mean over directions is 1."""
        constant, by_cosine, by_sine = map(self.by_level, precision_terms(east, northeast))
        return 1 / (constant - by_cosine * self.cosine - by_sine * self.sine)

    def padded(self, tile: np.ndarray) -> np.ndarray:
        """A tile on the periodic grid, with padding that joins its opposite edges smoothly."""
        field = np.empty(self.shape, np.float32)
        field[: len(tile), : tile.shape[1]] = tile
        for lines, side in ((field[: len(tile)].T, tile.shape[1]), (field, len(tile))):
            gap = len(lines) - side
            rising = np.sin(np.pi / 2 * (np.arange(gap, dtype=np.float32)[:, None] + 0.5) / max(gap, 1)) ** 2
            lines[side:] = (1 - rising) * lines[side - gap : side][::-1] + rising * lines[:gap][::-1]
        return field

    def to_modes(self, tile: np.ndarray) -> np.ndarray:
        return transform(self.padded(tile))

    def even_noise(self, random: np.random.Generator) -> np.ndarray:
        """The modes of white noise of mean 0 and variance 1, in which every wave has the same size."""
        modes = transform(random.random(self.shape, np.float32) - np.float32(0.5))
        modes /= (abs(modes) + np.float32(1e-20)) * np.float32(math.sqrt(math.prod(self.shape)))
        modes[0, 0] = 0
        return modes


def _fast_side(least: float) -> int:
    unit = 16 if least > 128 else 4
    return unit * fft.next_fast_len(math.ceil(least / unit), real=True)


def precision_terms(east: np.ndarray, northeast: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With these a, b and c, a stretched CAR has the precision κ² (a − b cos 2θ − c sin 2θ)."""
    size = np.maximum(np.hypot(east, northeast), 1e-6)
    held = np.minimum(size, MOST_STRETCH)
    return np.cosh(held), np.sinh(held) * east / size, np.sinh(held) * northeast / size
