"""The Fourier modes of a padded tile, which diagonalise a CAR that has a direction.

Modes are real arrays of the grid's shape, in OpenCV's packed layout: along a row, the real and the
imaginary part of each wave by turns. The first and last columns are packed in that way downward.
"""

import math
from functools import lru_cache
from typing import Self

import cv2
import numpy as np
from scipy import fft

from bayes_stcar.models.multiscale.scales import Scales

MOST_STRETCH = 2.2
"""The log of the greatest ratio between a feature's length and its width."""


def frequencies(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Those of each packed mode, down and across, in cycles a pixel."""
    rows, columns = shape
    down = np.repeat(fft.fftfreq(rows)[:, None], columns, 1)
    down[:, [0] if columns % 2 else [0, -1]] = ((np.arange(rows) + 1) // 2 / rows)[:, None]
    return down, (np.arange(columns) + 1) // 2 / columns


def transform(field: np.ndarray) -> np.ndarray:
    """The packed modes of a periodic float32 field, which is overwritten."""
    return cv2.dft(field, field, cv2.DFT_SCALE)


def restore(modes: np.ndarray) -> np.ndarray:
    """The inverse of `transform`. It overwrites `modes`."""
    return cv2.idft(modes, modes, cv2.DFT_REAL_OUTPUT)


class Waves:
    """The modes of a periodic grid that holds a tile of `scales` in its top left corner.

    Attributes:
        shape: The periodic grid. Its sides are even.
        level: Each mode's place in the tables of `scales`.
        level_share: The share of all modes that is at each level.
        cosine, sine: Those of twice the direction along which a mode's crests run, from east to north.
        by_wave: `level`, `cosine` and `sine`, with one column for a wave's two parts.
    """

    def __init__(self, scales: Scales, padding: float) -> None:
        self.shape = tuple(_fast_side(side * (1 + padding)) for side in scales.shape)
        down, across = (
            2 * np.sin(np.pi * along) / km
            for along, km in zip(frequencies(self.shape), scales.pixel_km, strict=True)
        )
        squared = down**2 + across**2
        squared[0, 0] = squared.ravel()[1:].min()
        self.level = scales.level_of(np.sqrt(squared))
        self.cosine = ((down**2 - across**2) / squared).astype(np.float32)
        self.sine = (2 * down * across / squared).astype(np.float32)
        columns = np.r_[0, 1 : self.shape[1] : 2]
        self.by_wave = [table.take(columns, 1) for table in (self.level, self.cosine, self.sine)]
        self.level_share = np.bincount(self.level.ravel()[1:], None, len(scales.level_km)) / self.level.size

    @classmethod
    @lru_cache(maxsize=4)
    def around(cls, scales: Scales) -> Self:
        """The waves of a tile, shared between calls. The padding keeps its opposite edges apart."""
        return cls(scales, padding=1 / 16)

    def by_level(self, table: np.ndarray) -> np.ndarray:
        """Each mode's value in a table by level, as float32."""
        return cv2.LUT(self.level, table.astype(np.float32))

    def directional(self, east: np.ndarray, northeast: np.ndarray) -> np.ndarray:
        """What a stretch, given by level, does to each mode's variance. The mean over directions is 1."""
        constant, by_cosine, by_sine = map(self.by_level, precision_terms(east, northeast))
        return 1 / (constant - by_cosine * self.cosine - by_sine * self.sine)

    def to_modes(self, tile: np.ndarray) -> np.ndarray:
        """The modes of a tile, which the padding joins smoothly round the grid."""
        field = np.empty(self.shape, np.float32)
        field[: len(tile), : tile.shape[1]] = tile
        for lines, side in ((field[: len(tile)].T, tile.shape[1]), (field, len(tile))):
            gap = len(lines) - side
            rising = np.sin(np.pi / 2 * (np.arange(gap, dtype=np.float32)[:, None] + 0.5) / max(gap, 1)) ** 2
            lines[side:] = (1 - rising) * lines[side - gap : side][::-1] + rising * lines[:gap][::-1]
        return transform(field)

    def even_noise(self, random: np.random.Generator) -> np.ndarray:
        """The modes of white noise of mean 0 and variance 1, in which every wave has the same size."""
        signs = 2 * random.integers(2, size=self.shape, dtype=np.int8) - 1
        signs[0, 0] = 0
        return signs * np.float32(math.sqrt(0.5 / signs.size))


def _fast_side(least: float) -> int:
    unit = 16 if least > 128 else 2
    return unit * fft.next_fast_len(math.ceil(least / unit), real=True)


def precision_terms(east: np.ndarray, northeast: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With these a, b and c, a stretched CAR has the precision κ² (a − b cos 2θ − c sin 2θ)."""
    size = np.maximum(np.hypot(east, northeast), 1e-6)
    held = np.minimum(size, MOST_STRETCH)
    return np.cosh(held), np.sinh(held) * east / size, np.sinh(held) * northeast / size
