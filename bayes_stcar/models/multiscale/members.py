"""Members of the multiscale model, in blocks of twelve mirrored pairs."""

import itertools
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial

import cv2
import numpy as np
from scipy.special import ndtri

from bayes_stcar.models.base import Sink
from bayes_stcar.models.multiscale import kernels
from bayes_stcar.models.multiscale.dynamics import Path
from bayes_stcar.models.multiscale.matching import TABLE_DBZ
from bayes_stcar.models.multiscale.outlook import Lead, Outlook
from bayes_stcar.models.multiscale.regions import Regions
from bayes_stcar.models.multiscale.scales import to_pixels
from bayes_stcar.motion.trajectories import remap

PAIRS = 12
_TABLE_SIZE = 2048
_LARGE_GRID = 2**22


class Members:
    """A block is always simulated whole, so a member does not depend on how many were asked for."""

    block_size = 2 * PAIRS

    def __init__(
        self,
        outlook: Outlook,
        regions: Regions,
        threshold_dbz: float,
        stratified: bool,
        steps: int,
        seed: int,
    ) -> None:
        self._outlook, self._regions, self._threshold = outlook, regions, np.float32(threshold_dbz)
        self._stratified, self._steps, self._seed = stratified, steps, seed

    def from_outside(self, step: int) -> np.ndarray:
        return self._outlook.advector.from_outside(step)

    def run(self, members: range, sink: Sink, workers: int) -> None:
        block = members.start // self.block_size
        seeds = np.random.SeedSequence(self._seed, spawn_key=(block,)).spawn(PAIRS)
        generators = [np.random.Generator(np.random.SFC64(seed)) for seed in seeds]
        shifts = np.array([random.standard_normal(2) for random in generators], np.float32)
        paths = [
            self._outlook.paths(int(random.integers(self._outlook.draw_count)), random)
            for random in generators
        ]
        quantiles = quantile_table(block) if self._stratified else np.empty(0, np.float32)
        departures = np.empty((PAIRS, *self._regions.grid), np.float32)
        pairs = [members[first : first + 2] for first in range(0, len(members), 2)]

        with ThreadPoolExecutor(workers) as pool:
            leads = self._outlook.leads(self._steps)
            # Working a step ahead keeps both threads busy, but a continent has no room for two steps.
            if departures[0].size < _LARGE_GRID:
                leads = _one_ahead(pool, leads)
            for step in range(self._steps):
                lead = next(leads)
                variances = list(pool.map(partial(self._depart, lead), paths, departures))
                self._shape(pool, departures, lead, np.mean(variances, 0).tolist(), shifts, quantiles)
                list(pool.map(partial(self._send, sink, lead, step), pairs, departures))
                del lead

    def _depart(self, lead: Lead, paths: list[Path], departure: np.ndarray) -> list[float]:
        """Fill `departure` with one pair's distance from the mean, and give its variance by region."""
        departure[:] = 0
        variances = []
        for region, path, centre, texture in zip(
            self._outlook.fitted, paths, lead.centres, lead.textures, strict=True
        ):
            modes = path.advance(centre, texture)
            variances.append(cv2.norm(modes, cv2.NORM_L2SQR) / modes.size)
            self._regions.add(departure, region, to_pixels(modes), noise=True)
        return variances

    def _shape(
        self,
        pool: Executor,
        departures: np.ndarray,
        lead: Lead,
        variances: list[float],
        shifts: np.ndarray,
        quantiles: np.ndarray,
    ) -> None:
        spread = self._outlook.spread(lead.gain, lead.slopes, variances)
        shape = partial(
            kernels.shape_departures, departures, lead.gain, lead.slopes, shifts, spread, quantiles
        )
        edges = np.linspace(0, len(spread), 9).astype(int).tolist()
        list(pool.map(lambda rows: shape(*rows), itertools.pairwise(edges)))

    def _send(self, sink: Sink, lead: Lead, step: int, pair: range, departure: np.ndarray) -> None:
        # Interpolating would smooth away the finest detail, which here is random and has no place to keep.
        moved = remap(departure, lead.arrival.source, cv2.INTER_NEAREST, cv2.BORDER_REFLECT)
        per_db = np.float32(1 / TABLE_DBZ[1])
        for member, sign in zip(pair, np.array([1, -1], np.float32), strict=False):
            field = np.zeros_like(moved)
            for (rows, columns), shares, correction in zip(
                self._regions.boxes, self._regions.shares, lead.corrections, strict=True
            ):
                corner = (int(rows.start), int(columns.start))
                kernels.add_corrected(lead.mean, moved, sign, correction, per_db, corner, *shares, field)
            kernels.censor(field.ravel(), self._threshold, lead.arrival.unknown.ravel())
            sink(member, step, field)


def _one_ahead(pool: Executor, leads: Iterator[Lead]) -> Iterator[Lead]:
    coming = pool.submit(next, leads, None)
    while (lead := coming.result()) is not None:
        coming = pool.submit(next, leads, None)
        yield lead


def quantile_table(block: int) -> np.ndarray:
    """Standard normal quantiles by rank above the centre, from 0 to `PAIRS`.

    The first block takes the middle of each of its 24 slices of probability. Later ones take other
    points of the slices, in van der Corput's order, so a large ensemble resolves the tails.
    """
    digits = f"{block + 1:b}"
    offset = int(digits[::-1], 2) / 2 ** len(digits) - 0.5
    ranks = np.minimum(np.linspace(0, PAIRS, _TABLE_SIZE), PAIRS - 0.5)
    return ndtri(0.5 + (ranks + offset * np.minimum(2 * ranks, 1)) / (2 * PAIRS)).astype(np.float32)
