"""The level of pixels: how the detail within an array changes along its path.

The detail d is a pixel's value less the mean of the array centred on it. It follows
d_t = φ d_{t−1} + κ s ε_t, where s is the local root mean square of the earlier detail.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from bayes_stcar.grids.smoothing import blur
from bayes_stcar.models.paper.data.lattice import Lattice
from bayes_stcar.models.paper.data.tracking import Tracked
from bayes_stcar.motion import sample

_LOCAL_SIDES = 0.4
# Pixels closer than this share most of their innovation, so they are not new evidence.
_LEAST_DISTANCE_PIXELS = 5
_MOST_PIXELS = 4000
_SMALLEST_SHARE, _SMALLEST_DB = 0.7, 0.05
MOST_MEMORY = 0.999


def local_size(detail: np.ndarray, arrays: Lattice) -> np.ndarray:
    """s at every pixel. Unseen pixels have no weight."""
    seen, pixel_km = np.isfinite(detail), (arrays.pixel_km[0], arrays.pixel_km[1])
    radius_km = _LOCAL_SIDES * arrays.side[0] * pixel_km[0]
    squares, share = (blur(field, radius_km, pixel_km) for field in (np.where(seen, detail**2, 0), seen))
    return np.sqrt(squares / np.maximum(share, np.float32(1e-3)))


@dataclass(frozen=True)
class Detail:
    """Pixels that lie far enough apart to be independent, each followed over one step.

    Attributes:
        before, after: d, `(pixel,)`.
        size: s, from the earlier scan alone.
    """

    before: np.ndarray
    after: np.ndarray
    size: np.ndarray

    @classmethod
    def measure(cls, dbz: np.ndarray, motion: np.ndarray, tracked: Tracked) -> Self:
        """Follow the centres of arrays through the fitted scans, where they have detail to change."""
        arrays = tracked.arrays
        stride = tuple(math.ceil(_LEAST_DISTANCE_PIXELS / step) for step in arrays.spacing)
        paths = arrays.thinned(stride).track(motion, before=len(dbz) - 1)[tracked.run]
        followed = []
        for scan, at in zip(dbz[tracked.run], paths, strict=True):
            detail = scan - arrays.box_mean(scan)
            followed.append((sample(detail, at, cubic=True), sample(local_size(detail, arrays), at)))
        steps = [(before, after, size) for (before, size), (after, _) in itertools.pairwise(followed)]
        values = np.concatenate(steps, axis=1).astype(float)
        values = values[:, np.isfinite(values).all(axis=0) & (values[2] > _SMALLEST_DB)]
        if values.size:
            # At the faint edge of an echo s is near zero, and one new cell there would decide κ.
            values = values[:, values[2] > _SMALLEST_SHARE * (values[2] ** 2).sum() / values[2].sum()]
        return cls(*values[:, :: max(math.ceil(values.shape[1] / _MOST_PIXELS), 1)])

    @classmethod
    def stored(cls, state: xr.Dataset) -> Self:
        """From a model's state."""
        return cls(*state["detail"].values)

    def variables(self) -> dict[str, Any]:
        """What the state keeps."""
        return {"detail": (("detail_part", "pixel"), np.stack([self.before, self.after, self.size]))}

    def moments(self) -> list[float]:
        """The count, then the sums of before², before × after and after², each over s²."""
        before, after = self.before / self.size, self.after / self.size
        return [len(before), before @ before, before @ after, after @ after]

    def estimate(self) -> dict[str, float]:
        """φ and κ by weighted least squares, with their standard errors."""
        count, before, cross, after = self.moments()
        memory = float(np.clip(cross / before, 0, MOST_MEMORY))
        sigma = math.sqrt(max((after - 2 * memory * cross + memory**2 * before) / count, 1e-6))
        return {
            "pixel_memory": memory,
            "pixel_memory_se": sigma / math.sqrt(before),
            "pixel_sigma": sigma,
            "pixel_sigma_se": sigma / math.sqrt(2 * count),
        }

    def replicate(self, memory: np.ndarray, sigma: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """A new `after (..., pixel)` for each φ and κ."""
        noise = random.standard_normal((*memory.shape, len(self.size)))
        return memory[..., None] * self.before + sigma[..., None] * self.size * noise


def detail_log_likelihood(moments: Any, memory: Any, sigma: Any, xp: Any = np) -> Any:
    """The log density of the detail in units of s. `xp` is NumPy or `pytensor.tensor`."""
    count, before, cross, after = moments
    squares = after - 2 * memory * cross + memory**2 * before
    return -(count * xp.log(2 * np.pi * sigma**2) + squares / sigma**2) / 2
