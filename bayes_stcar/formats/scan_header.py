"""What a reader learns from a header, and the one path from stored numbers to dBZ."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.files.faults import reading
from bayes_stcar.formats.accumulation import increase
from bayes_stcar.formats.heights import Height
from bayes_stcar.formats.hints import Hints
from bayes_stcar.formats.leads import Lead
from bayes_stcar.formats.packing import Packing, Reader
from bayes_stcar.formats.units import DRY_DBZ, ZR, Unit, rate_to_dbz
from bayes_stcar.grids.grid import Grid
from bayes_stcar.grids.pixel_layout import LonLat

STRONGEST_DBZ = 100.0
_PLATEAU_DBZ = 85.0
"""No storm holds one value over this across a hundredth of a scan, but an unpacked mark such as 255 does."""
_WEAKEST_DBZ = -300.0
"""Lower values, such as -999, are undeclared marks of no data."""
_ROUNDING_MM = 0.01
"""Rain this far below zero is rounding. Lower values, such as -1, are marks of no data."""
_BLOCK_PIXELS = 1 << 18

type Caution = Callable[[str], None]


@dataclass(frozen=True, eq=False)
class ScanHeader:
    """The header of one file or array. It holds no open file.

    Attributes:
        name: The path, or what stands for it in messages.
        times: `datetime64[ns]` of each scan, in stored order.
        period_minutes: For each scan of an accumulation, its length, if the product gives it.
        cautions: Warnings for whoever reads the pixels.
        leads: For each scan, whether it is a forecast, if the product gives an issue time.
        heights: All that the file states for this variable, whichever is read.
        before: For each scan of a running total, the index of the total that it is measured from, or None.
        mesh: Reads the longitude and latitude of each stored pixel, where the grid has no projection.
    """

    name: str
    format: str
    variable: str
    unit: Unit
    times: np.ndarray
    grid: Grid
    read: Reader
    period_minutes: Sequence[float] | None = None
    cautions: tuple[str, ...] = ()
    leads: Sequence[Lead] | None = None
    heights: tuple[Height, ...] = ()
    before: Sequence[int | None] | None = None
    mesh: LonLat | None = None

    def scans(
        self,
        indices: Sequence[int],
        span: tuple[slice, slice],
        zr: ZR,
        step_minutes: float | None,
        hints: Hints,
        caution: Caution,
    ) -> Iterator[np.ndarray]:
        """Yield scans in dBZ, north up. `step_minutes` stands in for an accumulation's absent period."""
        with reading(self.name):
            for (stored, stated), index in zip(self._north_up(indices, *span), indices, strict=True):
                factor = self.unit.factor
                if self.unit.kind == "depth":
                    period = step_minutes if self.period_minutes is None else self.period_minutes[index]
                    if period is None or not period > 0:
                        raise InputError("the accumulation has no period: give it as in `units='mm/5min'`")
                    factor *= 60 / period
                packing, doubt = stated.suited(stored, self.unit.kind == "dbz", hints)
                if doubt:
                    caution(doubt)
                if self.before and (earlier := self.before[index]) is not None:
                    ((first, _),) = self._north_up([earlier], *span)
                    stored, packing = self._rain_between(first, stored, packing), Packing()
                dbz = np.empty(stored.shape[-2:], np.float32)
                # Blocks keep the float64 working copies small on a continental grid.
                height = max(1, _BLOCK_PIXELS // dbz.shape[1])
                for top in range(0, len(dbz), height):
                    values = packing.unpack(stored[..., top : top + height, :])
                    values = _to_dbz(values, self.unit.kind, factor, zr)
                    dbz[top : top + height] = values if values.ndim == 2 else np.fmax.reduce(values)
                del stored
                self._drop_impossible(dbz, caution)
                if hints.missing_is_dry:
                    dbz[np.isnan(dbz)] = DRY_DBZ
                elif _hides_dry_pixels(dbz):
                    caution(
                        "a scan has missing pixels but no dry pixel: if missing means no echo, "
                        "give its number with `undetect`, or `missing_is_dry`"
                    )
                dbz[dbz <= DRY_DBZ] = DRY_DBZ
                yield dbz

    def _rain_between(self, first: np.ndarray, last: np.ndarray, packing: Packing) -> np.ndarray:
        """The depth that fell between two stored running totals, in their unit."""
        totals = [packing.unpack(stored) * self.unit.factor for stored in (first, last)]
        for total in totals:
            total[np.isneginf(total)] = 0
            total[total < -_ROUNDING_MM] = np.nan
        return increase(*totals) / self.unit.factor

    def _north_up(
        self, indices: Sequence[int], rows: slice, columns: slice
    ) -> Iterator[tuple[np.ndarray, Packing]]:
        width = len(self.grid.x)
        across_seam = columns.stop > width
        read = self.grid.stored(rows, slice(0, width) if across_seam else columns)
        for stored, packing in self.read(indices, *read):
            stored = stored[..., :: -1 if self.grid.flip_y else 1, :: -1 if self.grid.flip_x else 1]
            if across_seam:
                stored = stored[..., np.arange(columns.start, columns.stop) % self.grid.columns_around]
            yield stored, packing

    def _drop_impossible(self, dbz: np.ndarray, caution: Caution) -> None:
        if not (high := dbz > _PLATEAU_DBZ).any():
            return
        levels, counts = np.unique(dbz[high], return_counts=True)
        impossible = levels > STRONGEST_DBZ
        cause = f"{self.variable!r} read as {self.unit.text!r} reaches {levels[-1]:.4g} dBZ"
        # A few distinct numbers are undeclared marks. A spread of them is another quantity or scale.
        if impossible.sum() > 3 and counts[impossible].sum() > 0.01 * np.count_nonzero(dbz > DRY_DBZ):
            raise InputError(
                f"{cause}, which is not weather: check its scaling (`gain`, `offset`), `units` and `variable`"
            )
        if impossible.any():
            caution(f"{cause}; pixels over {STRONGEST_DBZ:g} dBZ are taken as missing")
            dbz[dbz > STRONGEST_DBZ] = np.nan
        for level in levels[~impossible & (counts > max(0.01 * dbz.size, 3))]:
            caution(f"many pixels are at {level:.4g} dBZ, which is not weather, and are taken as missing")
            dbz[dbz == level] = np.nan


def _to_dbz(values: np.ndarray, kind: str, factor: float, zr: ZR) -> np.ndarray:
    """Convert in place. Weak reflectivity keeps its value for now."""
    floor = _WEAKEST_DBZ if kind == "dbz" else -_ROUNDING_MM / max(factor, 1)
    values[(values < floor) & (values > -np.inf)] = np.nan
    if kind != "dbz":
        wet = values > 0
        linear = values[wet].astype(np.float64)
        values[wet] = 10 * np.log10(linear) if kind == "z" else rate_to_dbz(linear * factor, zr)
    return values


def _hides_dry_pixels(dbz: np.ndarray) -> bool:
    """Whether a scan with echo has missing pixels where its dry ones should be."""
    missing, weak = np.count_nonzero(np.isnan(dbz)), np.count_nonzero(dbz <= DRY_DBZ)
    if not missing or missing + weak == dbz.size:
        return False
    if not weak:
        return True
    # Dry pixels share the lowest value. A masked grid has only a tail of weak echo under 0 dBZ.
    if 2 * weak >= dbz.size - missing or np.count_nonzero(dbz == np.nanmin(dbz)) >= 0.1 * weak:
        return False
    # Echo fades towards pixels with no echo, but the edge of the coverage cuts through it.
    edge = dbz[:, 1:][np.isnan(dbz[:, :-1]) & ~np.isnan(dbz[:, 1:])]
    return bool(2 * missing >= dbz.size or np.count_nonzero(edge <= DRY_DBZ) > 0.9 * edge.size)


def plain(value: Any) -> Any:
    """An attribute as a Python value, whether it was stored as bytes or as an array of one element."""
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    elif isinstance(value, list | tuple) and len(value) == 1:
        value = value[0]
    if isinstance(value, bytes):
        value = value.split(b"\0")[0].decode(errors="replace")
    return value.strip() if isinstance(value, str) else value
