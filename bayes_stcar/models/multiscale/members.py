"""Members of the multiscale model, in blocks of twelve pairs whose random parts are opposite."""

import itertools
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import cv2
import numpy as np
from scipy.special import ndtri

from bayes_stcar.models.base import Sink
from bayes_stcar.models.multiscale import kernels
from bayes_stcar.models.multiscale.dynamics import Path
from bayes_stcar.models.multiscale.link import Link
from bayes_stcar.models.multiscale.outlook import Lead, Outlook
from bayes_stcar.models.multiscale.region_outlook import RegionOutlook

PAIRS = 12
_LARGE_GRID = 2**22
_ENTRIES = 2**16


@dataclass(frozen=True)
class _Pair:
    """What is random in two members: a path and its amounts in each region, and an error in pixels a step."""

    paths: list[tuple[Path, np.ndarray]]
    motion_error: np.ndarray
    draw: int


class Members:
    """A block is always simulated whole, so a member does not depend on how many were asked for."""

    block_size = 2 * PAIRS

    def __init__(self, outlook: Outlook, seed: int) -> None:
        self._outlook, self._seed = outlook, seed
        link = Link.stored(outlook.state)
        dbz, per_db = link.table(_ENTRIES - 1)
        self._dbz, self._scale = np.r_[np.float32(0), dbz], (np.float32(link.threshold), np.float32(per_db))
        self._never_seen = np.flatnonzero(np.all([np.isnan(scan) for scan in outlook.window.dbz], 0))
        self._quantiles = quantile_table() if outlook.settings.stratified else np.empty(0, np.float32)
        self._from_outside: dict[int, np.ndarray] = {}

    def from_outside(self, step: int) -> np.ndarray:
        if step not in self._from_outside:
            for index, air in zip(range(self._outlook.steps), self._outlook.air.steps(), strict=False):
                self._from_outside[index] = np.packbits(air.from_outside)
        grid = self._outlook.regions.grid
        return np.unpackbits(self._from_outside[step], count=int(np.prod(grid))).view(bool).reshape(grid)

    def run(self, members: range, sink: Sink, workers: int) -> None:
        fitted, grid = self._outlook.start(), self._outlook.regions.grid
        seed = np.random.SeedSequence(self._seed, spawn_key=(members.start // self.block_size,))
        block, *randoms = (np.random.Generator(np.random.SFC64(own)) for own in seed.spawn(1 + PAIRS))
        shares = block.random((PAIRS, 2 + len(fitted)))
        if self._outlook.settings.stratified:
            shares = (block.permuted(np.indices(shares.shape)[0], axis=0) + shares) / PAIRS
        pairs = [self._pair(fitted, *own) for own in zip(shares, randoms, strict=True)]
        velocities = np.array([sign * pair.motion_error for pair in pairs for sign in (1, -1)])
        departures, entries = np.empty((PAIRS, *grid), np.float32), np.empty((2 * PAIRS, *grid), np.uint16)
        strips = list(itertools.pairwise(np.linspace(0, grid[0], 9).astype(int).tolist()))

        with ThreadPoolExecutor(workers) as pool:
            leads = self._outlook.leads(fitted, [pair.draw for pair in pairs])
            # Working a step ahead keeps both threads busy, but a continent has no room for two steps.
            if departures[0].size < _LARGE_GRID:
                leads = _one_ahead(pool, leads)
            for step in range(self._outlook.steps):
                lead = next(leads)
                self._from_outside[step] = np.packbits(lead.from_outside)
                sizes = np.mean(list(pool.map(partial(_depart, lead, step), pairs, departures)), 0)
                shifts = np.rint(velocities * (step + 1)).astype(np.int64)
                variance = _variance(lead, sizes)
                if lead.addition:
                    for pair, field in enumerate(map(lead.addition.departure, range(PAIRS))):
                        departures[pair] += field
                        variance += field**2 / PAIRS
                in_place = lead.addition.in_place if lead.addition else lead.mean[:0]
                parts = (lead.mean, in_place, shifts, departures, variance, self._quantiles)
                assemble = partial(kernels.assemble, *parts, *self._scale, entries)
                list(pool.map(assemble, *zip(*strips, strict=True)))
                list(pool.map(partial(self._send, sink, step), members, entries))
                del lead, variance, parts, assemble

    def _pair(self, fitted: list[RegionOutlook], shares: np.ndarray, random: np.random.Generator) -> _Pair:
        """The uniform `shares` set the motion error's size and direction, and each region's amount."""
        outlook, (size, turn, *amounts) = self._outlook, shares
        draw = int(random.integers(len(outlook.draws[0]["momentum"])))
        normal = np.sqrt(-2 * np.log1p(-size)) * np.array([np.sin(np.pi * turn), np.cos(np.pi * turn)])
        step_km = outlook.motion_error_kmh(draw) * outlook.window.step_minutes / 60
        paths = [region.path(draw, share, random) for region, share in zip(fitted, amounts, strict=True)]
        return _Pair(paths, random.choice([-1, 1]) * normal * step_km / outlook.window.pixel_km, draw)

    def _send(self, sink: Sink, step: int, member: int, entries: np.ndarray) -> None:
        field = kernels.look_up(self._dbz, entries.ravel())
        field[self._never_seen] = np.nan
        sink(member, step, field.reshape(entries.shape))


def _depart(lead: Lead, step: int, pair: _Pair, departure: np.ndarray) -> list[tuple[float, float]]:
    """Fill `departure` with one pair's distance from the mean.

    For each region, give the mean squares of its two parts: the innovations and the change of level.
    """
    departure[:] = 0
    sizes = []
    for (path, amounts), share in zip(pair.paths, lead.shares, strict=True):
        field, level = path.advance(share.forcing), np.float32(amounts[step] * share.db_per_fold)
        sizes.append((cv2.norm(field, cv2.NORM_L2SQR) / field.size, float(level) ** 2))
        kernels.gather(field.ravel(), level, share.places, share.gain, departure[share.box])
        if share.unseen_gain is not None:
            field = path.unseen(share.forcing)
            kernels.gather(
                field.ravel(), np.float32(0), share.places, share.unseen_gain, departure[share.box]
            )
    return sizes


def _variance(lead: Lead, sizes: np.ndarray) -> np.ndarray:
    """That of the departures at each pixel, from the mean over pairs of what `_depart` gives."""
    variance = np.zeros_like(lead.mean)
    for share, (innovations, level) in zip(lead.shares, sizes.astype(np.float32), strict=True):
        variance[share.box] += share.gain**2 * (innovations * share.variance + level)
        if share.unseen_gain is not None:
            variance[share.box] += share.unseen_gain**2 * np.float32(share.unseen_variance)
    return variance


def _one_ahead(pool: Executor, leads: Iterator[Lead]) -> Iterator[Lead]:
    coming = pool.submit(next, leads, None)
    while (lead := coming.result()) is not None:
        coming = pool.submit(next, leads, None)
        yield lead


def quantile_table() -> np.ndarray:
    """Standard normal quantiles by rank, from the middle of the lowest of 24 slices to the highest's."""
    return ndtri(np.linspace(0.5, 2 * PAIRS - 0.5, 2048) / (2 * PAIRS)).astype(np.float32)
