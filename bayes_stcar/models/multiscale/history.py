"""The scans seen from the moving air."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayes_stcar.models.multiscale.latent import fill_missing, uncensor
from bayes_stcar.models.multiscale.smoothing import blur, local_mean
from bayes_stcar.models.multiscale.statistics import TRANSITIONS
from bayes_stcar.motion import departures, sample
from bayes_stcar.radar.window import Window

_FEWEST_WET_PIXELS = 12
_ACTIVITY_KM = 10.0
_GROUND_KM = 4.0
_GROUND_DOUBT_SCANS = 4.0


@dataclass(frozen=True)
class Transition:
    """A scan and the two before it, moved to its time.

    Attributes:
        index: The scan's place in the window.
        fields: The latent fields `(3, row, column)`, latest first, with gaps filled.
        used: Where all three were seen and at least one was wet.
    """

    index: int
    fields: np.ndarray
    used: np.ndarray


class History:
    """The latent fields of a window, followed along a motion field."""

    def __init__(self, window: Window, motion: np.ndarray, threshold_dbz: float) -> None:
        self._window, self._threshold = window, threshold_dbz
        self._sources = list(departures(motion, 2))
        self._wet = [np.count_nonzero(scan >= threshold_dbz) >= _FEWEST_WET_PIXELS for scan in window.dbz]

    def transitions(self) -> Iterator[Transition]:
        """The latest runs of three scans with rain, oldest first."""
        ends = [end for end in range(2, len(self._wet)) if all(self._wet[end - 2 : end + 1])]
        for end in ends[-TRANSITIONS:]:
            fields = np.stack([self._moved(end, lag) for lag in range(3)])
            used = fields.max(0) >= self._threshold
            yield Transition(end, self._completed(fields), used)

    def latest(self) -> np.ndarray:
        """The latent field at the issue time, and one step before it on the same air."""
        end = len(self._wet) - 1
        fields = [self._moved(end, 0), np.full(self._window.dbz.shape[1:], np.nan, np.float32)]
        if self._wet[end - 1]:
            fields[1] = self._moved(end, 1)
        elif self._wet[end - 2]:
            fields[1] = (fields[0] + self._moved(end, 2)) / 2
        return self._completed(np.stack(fields))

    def ground_growth(self) -> np.ndarray:
        """The mean growth per step at each place over the window, shrunk where it was seldom seen."""
        total = np.zeros(self._window.dbz.shape[1:], np.float32)
        count = np.zeros_like(total)
        earlier = None
        for index, wet in enumerate(self._wet):
            latent = self._moved(index, 0) if wet else None
            if latent is not None and earlier is not None:
                growth = latent - sample(earlier, self._sources[0])
                seen = ~np.isnan(growth)
                total += np.where(seen, growth, 0)
                count += seen
            earlier = latent
        total, count = (blur(field, _GROUND_KM, self._window.pixel_km) for field in (total, count))
        return total / (count + np.float32(_GROUND_DOUBT_SCANS))

    def activity(self, transition: Transition) -> np.ndarray:
        """The mean squared growth of the rain near each pixel."""
        squared = (np.diff(transition.fields, axis=0) ** 2).mean(0)
        overall = float(squared[transition.used].mean()) if transition.used.any() else 0.0
        return local_mean(squared, transition.used, _ACTIVITY_KM, self._window.pixel_km, overall)

    def _moved(self, end: int, lag: int) -> np.ndarray:
        latent = uncensor(self._window.dbz[end - lag], self._threshold, self._window.pixel_km)
        return sample(latent, self._sources[lag - 1], cubic=True) if lag else latent

    def _completed(self, fields: np.ndarray) -> np.ndarray:
        """Fill the gaps in place. Growth that was not seen is zero, so it adds no false momentum."""
        growth = np.nan_to_num(np.diff(fields, axis=0), copy=False)
        fields[0] = fill_missing(fields[0], self._window.pixel_km)
        for lag in range(1, len(fields)):
            fields[lag] = fields[lag - 1] + growth[lag - 1]
        return fields
