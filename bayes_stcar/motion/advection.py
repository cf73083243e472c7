"""Carrying fields from the issue time to later steps, and knowing where the air was never seen."""

import threading
from dataclasses import dataclass

import cv2
import numpy as np

from bayes_stcar.motion.trajectories import (
    departures,
    fill_from_edge,
    lands_in,
    lengths,
    pixel_centres,
    remap,
)

# The path of the air is uncertain by about this share of its length. Air that seems to come from
# less far outside coverage may well have been inside, so it is forecast from the air nearby.
_PATH_DOUBT = 0.25
_STRIP_ROWS = 256  # keeps the temporaries of a continent small


@dataclass(frozen=True)
class Arrival:
    """The air over each pixel at one step.

    Attributes:
        source: Its position `(2, row, column)` at the issue time.
        from_outside: Where that position is outside coverage.
        unknown: Where it is outside by more than the path's uncertainty, so nothing can be said.
    """

    source: np.ndarray
    from_outside: np.ndarray
    unknown: np.ndarray


class Advector:
    """Semi-Lagrangian advection from the issue time. It is safe to share between threads.

    Args:
        motion: `(2, row, column)` in pixels per step.
        covered: Where the radar saw at the issue time.
    """

    def __init__(self, motion: np.ndarray, covered: np.ndarray) -> None:
        self._motion = np.asarray(motion, np.float32)
        self._covered = np.ascontiguousarray(covered, bool)
        self._gap = cv2.distanceTransform((~self._covered).view(np.uint8), cv2.DIST_L2, 5)
        self._lock = threading.Lock()
        self._paths = departures(self._motion, 0)
        self._reached = -1
        self._kept: dict[int, Arrival] = {}
        self._room = max(1, 2**23 // covered.size)

    def arrival(self, step: int) -> Arrival:
        """The air at a step, counted from 0. Large grids keep one step, so ask in order."""
        with self._lock:
            if step not in self._kept:
                if not 0 <= self._reached < step:
                    self._paths, self._reached = departures(self._motion, 2**31), -1
                while self._reached < step:
                    source, self._reached = next(self._paths), self._reached + 1
                if len(self._kept) == self._room:
                    self._kept.popitem()
                self._kept[step] = self._describe(source)
            return self._kept[step]

    def from_outside(self, step: int) -> np.ndarray:
        """Where the air at this step was outside coverage at the issue time."""
        return self.arrival(step).from_outside

    def advect(self, field: np.ndarray, step: int) -> np.ndarray:
        """Carry a field from the issue time to a step. It is NaN where the air is unknown."""
        field = np.asarray(field, np.float32)
        if (missing := np.isnan(field)).any():
            field = fill_from_edge(field, missing)
        arrival = self.arrival(step)
        moved = remap(field, arrival.source, cv2.INTER_CUBIC, cv2.BORDER_REFLECT)
        np.clip(moved, field.min(), field.max(), out=moved)
        moved[arrival.unknown] = np.nan
        return moved

    def _describe(self, source: np.ndarray) -> Arrival:
        outside = ~lands_in(self._covered, source)
        unknown = np.zeros_like(outside)
        last = np.array(outside.shape, np.float32)[:, None, None] - 1
        for top in range(0, len(outside), _STRIP_ROWS):
            rows = slice(top, top + _STRIP_ROWS)
            points = source[:, rows]
            beyond = remap(self._gap, points) + lengths(points - np.clip(points, 0, last))
            path = points - pixel_centres(points.shape[1:])
            path[0] -= top
            unknown[rows] = outside[rows] & (beyond > _PATH_DOUBT * lengths(path))
        return Arrival(source, outside, unknown)
