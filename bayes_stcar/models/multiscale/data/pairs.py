"""Variograms of the latent field, from pairs of pixels of which either may be dry.

The *excess* of the latent field over the threshold is known at every pixel: it is zero where it is
dry. For two pixels of a Gaussian field, the mean product of their excesses is a known increasing
function of their correlation. Inverting that function integrates the dry values out.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri, owens_t

from bayes_stcar.runtime.numba_cache import compiled_loop

_ROOTS = np.linspace(0, 1.3, 1301)  # of one minus the correlation
_MIDDLES = (_ROOTS[1:] + _ROOTS[:-1]) / 2
_SCORES = np.linspace(-40, 5, 4501)
_WET_PIXELS_PER_STRIDE, _LONGEST_STRIDE = 30_000, 4


def _excess_moments(score: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """The mean and mean square of a standard normal value's excess over `score`."""
    mean = np.exp(-np.square(score) / 2) / np.sqrt(2 * np.pi) - score * ndtr(-score)
    return mean, ndtr(-score) - score * mean


@dataclass(frozen=True)
class Pairs:
    """The fields of one tile, as samples of one normal law that is censored at the threshold.

    Attributes:
        excess: `(field, row, column)`. It is zero where a pixel is dry or was not seen.
        seen: 1 where all the fields were seen, and otherwise 0.
        wet_share: The share of those pixels that are wet.
        score, sd: The threshold in standard deviations over the mean, and the standard deviation in dB.
    """

    excess: np.ndarray
    seen: np.ndarray
    wet_share: float
    score: float
    sd: float

    @classmethod
    def of(cls, margin: np.ndarray, seen: np.ndarray) -> Self | None:
        """From each field less the threshold. It is None if no pixel is wet."""
        excess, count = np.maximum(margin, 0, dtype=np.float32) * seen, len(margin) * np.count_nonzero(seen)
        if not excess.any():
            return None
        wet, mean = np.count_nonzero(excess) / count, excess.sum(dtype=float) / count
        score = -ndtri(wet)
        if wet > 0.98:  # So few dry pixels say less than the spread of the wet ones.
            means, squares = _excess_moments(_SCORES)
            square = np.square(excess).sum(dtype=float) / count
            score = np.interp(square / mean**2, squares / means**2, _SCORES)
        return cls(
            excess, seen.astype(np.float32), wet, float(score), float(mean / _excess_moments(score)[0])
        )

    def variograms(self, shifts: np.ndarray) -> np.ndarray:
        """Half the mean squared difference `(separation, field, field)` between latent values."""
        # By Price's theorem, the mean product's slope in the correlation is the chance that both are wet.
        both = ndtr(-self.score) - 2 * owens_t(self.score, _MIDDLES / np.sqrt(2 - _MIDDLES**2))
        lost = np.cumsum(both * np.diff(_ROOTS**2)) / _excess_moments(self.score)[1]
        apart = self._apart(self.excess, shifts, False).clip(0)
        return (self.sd * np.interp(np.sqrt(apart), np.sqrt(np.r_[0, lost]), _ROOTS)) ** 2

    def robust_variogram(self, shifts: np.ndarray) -> np.ndarray:
        """The same for the first field, from absolute differences in place of squared ones.

        For a Gaussian field the two agree. A sharp edge or a coarse rounding raises only the other one.
        """
        slope = ndtr(-self.score * np.sqrt(2 / (2 - _MIDDLES**2))) / np.sqrt(np.pi)
        lost = np.cumsum(slope * np.diff(_ROOTS)) / _excess_moments(self.score)[0]
        apart = self._apart(self.excess[:1], shifts, True)[:, 0, 0]
        return (self.sd * np.interp(apart, np.r_[0, lost], _ROOTS)) ** 2

    def _apart(self, excess: np.ndarray, shifts: np.ndarray, absolute: bool) -> np.ndarray:
        """The squared or absolute differences of pairs, over the sum of their own squares or values."""
        wet_pixels = self.wet_share * self.seen.sum()
        stride = min(int(wet_pixels / _WET_PIXELS_PER_STRIDE) + 1, _LONGEST_STRIDE)
        shared, own = np.zeros((len(shifts), len(excess), len(excess))), np.zeros((len(shifts), len(excess)))
        _add_pairs(excess, self.seen, excess.any((0, 2)), shifts, stride, absolute, shared, own)
        return 1 - 2 * (shared + shared.mT) / np.maximum(own[:, :, None] + own[:, None], 1e-12)


@compiled_loop(nogil=True, fastmath=True, error_model="numpy")
def _add_pairs(
    excess: np.ndarray,
    seen: np.ndarray,
    wet_rows: np.ndarray,
    shifts: np.ndarray,
    stride: int,
    absolute: bool,
    shared: np.ndarray,
    own: np.ndarray,
) -> None:
    """Add the product of each pair to `shared`, and its two squares to `own`, in every `stride`-th row.

    With `absolute`, add the smaller value to `shared` and both values to `own`.
    """
    count, rows, columns = excess.shape
    for index in range(len(shifts)):
        for row in range(index % stride, rows, stride):
            down, across = shifts[index, row // stride % shifts.shape[1]]
            if row + down >= rows or not (wet_rows[row] or wet_rows[row + down]):
                continue
            top, bottom, left = np.uint64(row), np.uint64(row + down), np.uint64(max(-across, 0))
            right, width = np.uint64(max(across, 0)), np.uint64(columns - abs(across))
            for one in range(np.uint64(count)):
                total = np.float32(0)
                for x in range(width):
                    here, there = excess[one, top, left + x], excess[one, bottom, right + x]
                    here, there = (here, there) if absolute else (here * here, there * there)
                    total += here * seen[bottom, right + x] + there * seen[top, left + x]
                own[index, one] += total
                for other in range(np.uint64(count)):
                    total = np.float32(0)
                    for x in range(width):
                        here, there = excess[one, top, left + x], excess[other, bottom, right + x]
                        total += min(here, there) if absolute else here * there
                    shared[index, one, other] += total
