"""Members of the multiscale model, in blocks of twelve pairs whose random parts are opposite."""

import itertools
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import cv2
import numpy as np

from bayes_stcar.models.base import Sink
from bayes_stcar.models.multiscale.data.link import Link
from bayes_stcar.models.multiscale.forecast import kernels
from bayes_stcar.models.multiscale.forecast.assembly import PAIRS, assemble
from bayes_stcar.models.multiscale.forecast.dynamics import Path
from bayes_stcar.models.multiscale.forecast.outlook import Lead, Outlook
from bayes_stcar.models.multiscale.forecast.region_outlook import RegionOutlook, Share
from bayes_stcar.radar.byte_codes import MISSING, pack
from bayes_stcar.runtime.memory import release_memory

_ENTRIES, _STRIPS = 2**14, 8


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
        self._table = pack(np.r_[np.float32(0), dbz])
        self._scale = np.array([1 / kernels.STEPS_PER_DB, link.threshold, per_db], np.float32)
        self._floor = np.full(outlook.regions.grid, MISSING, np.uint8)
        for scan in outlook.window.dbz:
            self._floor *= np.isnan(scan)
        self._from_outside: dict[int, np.ndarray] = {}

    def from_outside(self, step: int) -> np.ndarray:
        if step not in self._from_outside:
            for index, air in zip(range(self._outlook.steps), self._outlook.air.steps(), strict=False):
                self._from_outside[index] = np.packbits(air.from_outside)
        grid = self._outlook.regions.grid
        return np.unpackbits(self._from_outside[step], count=int(np.prod(grid))).view(bool).reshape(grid)

    def run(self, members: range, sink: Sink, workers: int) -> None:
        outlook, (height, width) = self._outlook, self._outlook.regions.grid
        seed = np.random.SeedSequence(self._seed, spawn_key=(members.start // self.block_size,))
        block, *randoms = (np.random.Generator(np.random.SFC64(own)) for own in seed.spawn(1 + PAIRS))
        departures = np.empty((PAIRS, height, width), np.int16)
        # Each row of a pair's departures makes way for that row of its two members, a byte a pixel.
        codes = departures.view(np.uint8).reshape(PAIRS, height, 2, width)

        with ThreadPoolExecutor(workers) as pool:
            fitted = outlook.start(block, pool)
            pairs = self._pairs(fitted, block, randoms)
            leads = outlook.leads(fitted, [pair.draw for pair in pairs], pool)
            leads = _one_ahead(pool, leads) if outlook.keeps_ahead else leads
            sent: Iterator[None] = iter(())
            for step in range(outlook.steps):
                if not outlook.keeps_ahead:
                    release_memory()
                lead = next(leads)  # Meanwhile the pool sends the step before.
                list(sent)
                self._from_outside[step] = np.packbits(lead.from_outside)
                variance = _depart(lead, step, pairs, departures, pool)
                shifts = [sign * pair.motion_error * (step + 1) for pair in pairs for sign in (1, -1)]
                self._assemble(lead, np.array(shifts), departures, variance, codes, pool)
                del lead, variance
                fields = (codes[pair, :, side] for pair in range(PAIRS) for side in range(2))
                sent = pool.map(sink, members, itertools.repeat(step), fields)
            list(sent)

    def _pairs(
        self, fitted: list[RegionOutlook], block: np.random.Generator, randoms: list[np.random.Generator]
    ) -> list[_Pair]:
        # These uniform values set each pair's motion error in size and direction, and each region's amount.
        outlook, shares = self._outlook, block.random((PAIRS, 2 + len(fitted)))
        if outlook.settings.stratified:
            shares = (block.permuted(np.indices(shares.shape)[0], axis=0) + shares) / PAIRS
        draws = [int(random.integers(len(outlook.draws[0]["momentum"]))) for random in randoms]
        paths = [region.paths(draws, own, randoms) for region, own in zip(fitted, shares.T[2:], strict=True)]
        pairs = []
        for index, (draw, (size, turn), random) in enumerate(zip(draws, shares[:, :2], randoms, strict=True)):
            normal = np.sqrt(-2 * np.log1p(-size)) * np.array([np.sin(np.pi * turn), np.cos(np.pi * turn)])
            step_km = outlook.motion_error_kmh(draw) * outlook.window.step_minutes / 60
            error = random.choice([-1, 1]) * normal * step_km / outlook.window.pixel_km
            pairs.append(_Pair([own[index] for own in paths], error, draw))
        return pairs

    def _assemble(
        self,
        lead: Lead,
        shifts: np.ndarray,
        departures: np.ndarray,
        variance: np.ndarray,
        codes: np.ndarray,
        pool: Executor,
    ) -> None:
        """Fill `codes` with the members, each of whose means is moved by its `shifts` in pixels."""
        grid = np.array(lead.mean.shape)
        shifts = np.rint(shifts).clip(-grid, grid).astype(int)
        down, across = margins = np.abs(shifts).max(0).tolist()
        mean = cv2.copyMakeBorder(lead.mean, down, down, across, across, cv2.BORDER_REPLICATE)
        in_place = lead.addition.in_place if lead.addition else mean[:0]
        fields = (mean, (margins - shifts).astype(np.uint64), in_place, departures, variance)
        link = (self._scale, self._table, self._floor)
        edges = np.linspace(0, grid[0], _STRIPS + 1).astype(int).tolist()
        strip = partial(assemble, *fields, bool(self._outlook.settings.stratified), *link, codes)
        list(pool.map(strip, edges[:-1], edges[1:]))


def _depart(lead: Lead, step: int, pairs: list[_Pair], departures: np.ndarray, pool: Executor) -> np.ndarray:
    """Fill `departures` with each pair's distance from the mean, and give their variance at each pixel."""
    departures[:], variance = 0, np.zeros_like(lead.mean)
    for region, share in enumerate(_one_ahead(pool, lead.shares)):
        paths = [pair.paths[region] for pair in pairs]
        innovations, level = np.mean(
            list(pool.map(partial(_add, share, step), paths, departures)), 0
        ).tolist()
        gain, unseen_gain = share.gains
        variance[share.box] += gain**2 * (innovations * share.variance + level)
        variance[share.box] += unseen_gain**2 * share.unseen_variance
    if lead.addition:
        for departure, field in zip(departures, map(lead.addition.departure, range(PAIRS)), strict=True):
            departure[:] = np.rint(departure + field * kernels.STEPS_PER_DB).clip(-32767, 32767)
            variance += field**2 / PAIRS
    return variance


def _add(share: Share, step: int, own: tuple[Path, np.ndarray], departure: np.ndarray) -> tuple[float, float]:
    """Add one region's part. Give the mean squares of its innovations and of its change of level."""
    path, amounts = own
    field, level = path.advance(share.forcing), np.float32(amounts[step] * share.db_per_fold)
    unseen, corner = field if share.unseen is None else share.unseen, (span.start for span in share.box)
    kernels.gather(
        field.ravel(), level, unseen, path.unseen_shift, share.places, share.gains, departure, *corner
    )
    return cv2.norm(field, cv2.NORM_L2SQR) / field.size, float(level) ** 2


def _one_ahead[Item](pool: Executor, items: Iterable[Item]) -> Iterator[Item]:
    """The items, each made in the pool while the one before it is used."""
    if isinstance(items, list):
        yield from items
        return
    source = iter(items)
    coming = pool.submit(next, source, None)
    while (item := coming.result()) is not None:
        coming = pool.submit(next, source, None)
        yield item
