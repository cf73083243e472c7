"""Members of the multiscale model, in blocks of 24: twelve pairs with opposite noise, or all independent."""

import itertools
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import cv2
import numpy as np

from bayes_stcar.models.base import Sink
from bayes_stcar.models.multiscale.data.link import Link
from bayes_stcar.models.multiscale.forecast import loops
from bayes_stcar.models.multiscale.forecast.assembly import MEMBERS, assemble
from bayes_stcar.models.multiscale.forecast.cores import core_gains
from bayes_stcar.models.multiscale.forecast.outlook import Lead, Outlook
from bayes_stcar.models.multiscale.forecast.path import Path
from bayes_stcar.models.multiscale.forecast.region_outlook import RegionOutlook, Share
from bayes_stcar.radar.byte_codes import MISSING, pack
from bayes_stcar.runtime.memory import release_memory

_ENTRIES, _STRIPS = 2**14, 8


@dataclass(frozen=True)
class _Family:
    """The members that share a posterior draw: a pair, or one alone.

    Attributes:
        paths: One for each region.
        shifts: `(member, step, 2)`: the error in position, in rows and columns.
    """

    draw: int
    paths: list[Path]
    shifts: np.ndarray


class Members:
    """A stratified block is simulated whole, so a member does not depend on how many were asked for."""

    block_size = MEMBERS

    def __init__(self, outlook: Outlook, seed: int) -> None:
        self._outlook, self._seed, settings = outlook, seed, outlook.settings
        self._family_size = 1 if settings.independent else 2
        self._stratified = settings.stratifies
        link = Link.stored(outlook.state)
        dbz, per_db = link.table(_ENTRIES - 1)
        self._table = pack(np.r_[np.float32(0), dbz])
        knee = min(link.latent_of(outlook.constants.core_dbz), link.latent[-1]) - link.threshold
        self._scale = np.array([1 / loops.STEPS_PER_DB, link.threshold, per_db, knee], np.float32)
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
        outlook, (height, width), size = self._outlook, self._outlook.regions.grid, self._family_size
        count = -(-(MEMBERS if self._stratified else len(members)) // size)
        seed = np.random.SeedSequence(self._seed, spawn_key=(members.start // self.block_size,))
        block, *randoms = (np.random.Generator(np.random.SFC64(own)) for own in seed.spawn(1 + count))
        departures = np.empty((count, size, height, width), np.int16)
        # Each row of a member's departures makes way for that row of its reflectivity, a byte a pixel.
        codes = departures.reshape(-1, height, width).view(np.uint8)

        with ThreadPoolExecutor(workers) as pool:
            fitted = outlook.start(block, pool)
            families = self._families(fitted, block, randoms, pool)
            shifts = np.concatenate([family.shifts for family in families])
            first = members.start // size
            leads = outlook.leads(fitted, {first + at: own.draw for at, own in enumerate(families)}, pool)
            leads = _one_ahead(pool, leads) if outlook.keeps_ahead else leads
            sent: Iterator[None] = iter(())
            for step in range(outlook.steps):
                if not outlook.keeps_ahead:
                    release_memory()
                lead = next(leads)  # Meanwhile the pool sends the step before.
                list(sent)
                self._from_outside[step] = np.packbits(lead.from_outside)
                variance, gains = _depart(lead, families, departures, self._stratified, pool)
                self._assemble(lead, shifts[:, step], departures, variance, gains, codes, pool)
                del lead, variance
                sent = pool.map(sink, members, itertools.repeat(step), codes[..., :width])
            list(sent)

    def _families(
        self,
        fitted: list[RegionOutlook],
        block: np.random.Generator,
        randoms: list[np.random.Generator],
        pool: Executor,
    ) -> list[_Family]:
        # These quantiles set the posterior draw, the motion error's size and direction, and each amount.
        outlook, size = self._outlook, self._family_size
        quantiles = block.random((len(randoms), 3 + len(fitted)))
        if self._stratified:
            quantiles = (block.permuted(np.indices(quantiles.shape)[0], axis=0) + quantiles) / len(randoms)
        draws = outlook.draws_at(quantiles[:, 0])

        def family(draw: int, own: np.ndarray, random: np.random.Generator) -> _Family:
            (length, turn), amounts = own[1:3], own[3:]
            normal = np.sqrt(-2 * np.log1p(-length)) * np.array([np.sin(np.pi * turn), np.cos(np.pi * turn)])
            km = outlook.position_error_km(draw)[:, None]
            error = random.choice([-1, 1]) * normal * km / outlook.window.pixel_km
            paths = [
                region.path(draw, size, outlook.steps, amount, random)
                for region, amount in zip(fitted, amounts, strict=True)
            ]
            return _Family(draw, paths, np.array([error, -error][:size]))

        return list(pool.map(family, draws, quantiles, randoms))

    def _assemble(
        self,
        lead: Lead,
        shifts: np.ndarray,
        departures: np.ndarray,
        variance: np.ndarray,
        gains: np.ndarray,
        codes: np.ndarray,
        pool: Executor,
    ) -> None:
        """Fill `codes` with the members, for each of which the central forecast moves by its `shifts`."""
        grid = np.array(lead.mean.shape)
        shifts = np.rint(shifts).clip(-grid, grid).astype(int)
        down, across = margins = np.abs(shifts).max(0).tolist()
        mean = cv2.copyMakeBorder(lead.mean, down, down, across, across, cv2.BORDER_REPLICATE)
        in_place = lead.addition.in_place if lead.addition else mean[:0]
        fields = (
            mean,
            (margins - shifts).astype(np.uint64),
            in_place,
            departures.reshape(-1, *grid),
            variance,
        )
        link = (gains, self._scale, self._table, self._floor)
        edges = np.linspace(0, grid[0], _STRIPS + 1).astype(int).tolist()
        list(pool.map(partial(assemble, *fields, self._stratified, *link, codes), edges[:-1], edges[1:]))


def _depart(
    lead: Lead, families: list[_Family], departures: np.ndarray, stratified: bool, pool: Executor
) -> tuple[np.ndarray, np.ndarray]:
    """Fill `departures` with each member's distance from the central forecast.

    Return the variance at each pixel of the part that is opposite within a pair, and the factor on each
    member's cores. Like the link, that factor serves the whole grid.
    """
    departures[:], variance = 0, np.zeros_like(lead.mean)
    cores = np.zeros((*departures.shape[:2], 2))
    for region, share in enumerate(_one_ahead(pool, lead.shares)):
        paths = [family.paths[region] for family in families]
        means = np.stack(list(pool.map(Path.remember, paths, itertools.repeat(share.forcing))))
        # Twelve draws are too few to have the posterior's centre, so a stratified block is moved onto it.
        means += share.forcing.centre - means.mean(0) if stratified else share.forcing.constant
        noise = float(np.mean(list(pool.map(partial(_add, share), paths, means, departures, cores))))
        gain, unseen_gain, *_ = share.gains
        variance[share.box] += gain**2 * noise * share.variance
        variance[share.box] += unseen_gain**2 * share.unseen_variance
    if lead.addition:
        for index, family in enumerate(departures):
            shared, opposite = lead.addition.departure(index)
            variance += opposite**2 / len(departures)
            for departure, sign in zip(family, (1, -1), strict=False):
                added = (shared + sign * opposite) * loops.STEPS_PER_DB
                departure[:] = np.rint(departure + added).clip(-32767, 32767)
    return variance, core_gains(cores.reshape(-1, 2))


def _add(share: Share, path: Path, mean: np.ndarray, departures: np.ndarray, cores: np.ndarray) -> float:
    """Add one region's part to a family's `departures` and `cores`, and return its noise's mean square."""
    own = path.advance(share.forcing, mean)
    cores += own.cores
    unseen, corner = own.noise if share.unseen is None else share.unseen, (span.start for span in share.box)
    fields = (own.noise.ravel(), unseen, path.unseen_shift, own.slow.reshape(len(departures), -1), own.levels)
    loops.gather(*fields, share.places, share.gains, departures, *corner)
    return cv2.norm(own.noise, cv2.NORM_L2SQR) / own.noise.size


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
