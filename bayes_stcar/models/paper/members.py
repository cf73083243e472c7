"""From forecasts of array means to members on the radar's pixels."""

from concurrent.futures import ThreadPoolExecutor

import cv2
import numpy as np
import xarray as xr

from bayes_stcar.models.base import Sink
from bayes_stcar.models.paper.lattice import Lattice
from bayes_stcar.models.paper.process import Future
from bayes_stcar.motion.advection import Advector
from bayes_stcar.motion.trajectories import fill_from_edge
from bayes_stcar.radar.window import DRY_DBZ

_HEADROOM_DB = 3.0


def member_means(future: Future, posterior: xr.Dataset, member: int, seed: int) -> np.ndarray:
    """Z `(step, array)` of one member, which depends only on the seed and its own number."""
    random = np.random.default_rng([seed, member])
    chosen = {dim: random.integers(posterior.sizes[dim]) for dim in ("chain", "draw")}
    return future.simulate(posterior.isel(chosen), random)


class Members:
    """Adds each member's change of the array means to the latest scan, and advects the sum."""

    block_size = 8

    def __init__(
        self,
        future: Future,
        posterior: xr.Dataset,
        lattice: Lattice,
        latest: np.ndarray,
        motion: np.ndarray,
        seed: int,
    ) -> None:
        self._future, self._posterior, self._lattice, self._seed = future, posterior, lattice, seed
        missing = np.isnan(latest)
        self._advector = Advector(motion, ~missing)
        self._latest = fill_from_edge(latest, missing) if missing.any() else latest
        self._headroom = self._latest.max() + np.float32(_HEADROOM_DB) - self._latest
        # The model is fitted where it rains, so its growth fades out within an array of the echo.
        echo = (self._latest > DRY_DBZ).astype(np.float32)
        self._reach = np.maximum(echo, np.clip(2 * cv2.blur(echo, lattice.side[::-1]), 0, 1) ** 2)

    def run(self, members: range, sink: Sink, workers: int) -> None:
        def change(member: int) -> np.ndarray:
            return member_means(self._future, self._posterior, member, self._seed) - self._future.means[-1]

        def send(member: int, step: int, change: np.ndarray) -> None:
            added = self._lattice.to_pixels(change) * self._reach
            # Summed growth is unbounded. Easing it toward a ceiling, unlike a cut, leaves no flat cores.
            added = np.minimum(added, 0) + self._headroom * np.tanh(np.maximum(added, 0) / self._headroom)
            moved = self._advector.advect(self._latest + added, step)
            sink(member, step, np.maximum(moved, DRY_DBZ, out=moved))

        with ThreadPoolExecutor(workers) as pool:
            changes = np.stack(list(pool.map(change, members)), axis=1)
            # Step by step, so that the members share each step's trajectories.
            for step, of_step in enumerate(changes):
                list(pool.map(send, members, [step] * len(members), of_step))

    def from_outside(self, step: int) -> np.ndarray:
        return self._advector.from_outside(step)
