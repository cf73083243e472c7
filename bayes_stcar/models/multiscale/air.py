"""Where the air goes during a forecast, and what is expected of air that the radar has not seen."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from bayes_stcar.motion.trajectories import lands_in, lengths, pixel_centres, remap
from bayes_stcar.radar.smoothing import blur

_COARSE_KM = 3.0
_INFLOW_PIXELS = (2.0, 6.0, 20.0, 60.0)


@dataclass(frozen=True)
class Step:
    """The air at one step. Positions are `(2, row, column)`.

    Attributes:
        source: Where the air over each pixel lay at the issue time.
        reached: Where the air that lay over each pixel then is now.
        from_outside: Where `source` is outside coverage.
        unseen_km: How far outside it is.
    """

    source: np.ndarray
    reached: np.ndarray
    from_outside: np.ndarray
    unseen_km: np.ndarray

    @cached_property
    def pixels(self) -> np.ndarray:
        """The pixel nearest to `source`, which may lie off the grid."""
        return np.rint(self.source).astype(np.int32)

    @cached_property
    def on_grid(self) -> np.ndarray:
        """The nearest that is on the grid."""
        return np.clip(self.pixels, 0, np.array(self.source.shape[1:], np.int32)[:, None, None] - 1)


class Air:
    """Paths through a motion field whose broad flow stays in place, while each echo keeps its own departure.

    Args:
        motion: `(2, row, column)` in pixels per step.
        dbz: The latest scan.
        threshold: The weakest echo that counts toward the broad flow.
        steady_km: The radius of the broad flow. With 0, all the motion stays in place.
    """

    def __init__(
        self,
        motion: np.ndarray,
        dbz: np.ndarray,
        threshold: float,
        pixel_km: tuple[float, float],
        steady_km: float,
    ) -> None:
        self._covered, self._km = ~np.isnan(dbz), np.float32(np.sqrt(np.prod(pixel_km)))
        self._gap = cv2.distanceTransform((~self._covered).view(np.uint8), cv2.DIST_L2, 5)
        steady = motion
        if steady_km:
            weight = (dbz >= threshold) + np.float32(0.01)
            steady = [blur(part * weight, steady_km, pixel_km) for part in motion] / blur(
                weight, steady_km, pixel_km
            )
        # Tracked motion is smooth, so a coarser grid follows it as well.
        size = [
            -(-side // (max(int(_COARSE_KM / km), 1) if steady_km else 1))
            for side, km in zip(dbz.shape, pixel_km, strict=True)
        ]
        self._factor = np.divide(dbz.shape, size, dtype=np.float32)[:, None, None]
        self._steady, self._own = (
            _resized(field, size, cv2.INTER_AREA) / self._factor for field in (steady, motion - steady)
        )

    def steps(self) -> Iterator[Step]:
        """The air at each step from the first, without end."""
        here, pixels = pixel_centres(self._steady.shape[1:]), pixel_centres(self._covered.shape)
        back, forward = np.zeros_like(here), np.zeros_like(here)
        while True:
            velocity = self._steady + _at(self._own, here + back - self._steady / 2)
            move = -_at(velocity, here - _at(velocity, here - velocity / 2) / 2)
            back = move + _at(back, here + move)
            forward = forward + _at(velocity, here + forward + _at(velocity, here + forward) / 2)
            source, reached = (
                pixels + _resized(shift * self._factor, self._covered.shape, cv2.INTER_LINEAR)
                for shift in (back, forward)
            )
            unseen_km = (remap(self._gap, source) + _off_grid(source)) * self._km
            yield Step(source, reached, ~lands_in(self._covered, source), unseen_km)


def carry(field: np.ndarray, source: np.ndarray) -> np.ndarray:
    """A field at `source`. Off the grid it is an average of the field nearby, the wider the further out."""
    moved, distance = remap(field, source, cv2.INTER_CUBIC), _off_grid(source)
    for radius in _INFLOW_PIXELS:
        if not (distance > radius / 3).any():
            break
        share = np.clip(distance * np.float32(1 / radius) - np.float32(1 / 3), 0, 1)
        moved += share * (remap(blur(field, radius, (1, 1)), source) - moved)
    return moved


def _off_grid(source: np.ndarray) -> np.ndarray:
    last = np.array(source.shape[1:], np.float32)[:, None, None] - 1
    return lengths(source - np.clip(source, 0, last))


def _at(vectors: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.stack([remap(part, points) for part in vectors])


def _resized(vectors: np.ndarray, shape: list[int] | tuple[int, ...], interpolation: int) -> np.ndarray:
    return np.stack([cv2.resize(part, shape[::-1], interpolation=interpolation) for part in vectors])
