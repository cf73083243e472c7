"""Other observed fields on the pixels and times of a window. A field is decoded and regridded once."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import PurePath
from typing import Any

import numpy as np
import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.files.faults import (
    AmbiguousError,
    NotRadarError,
    OtherFormatError,
    UnknownFormatError,
    reading,
    warn,
)
from bayes_stcar.formats import readers, timeline
from bayes_stcar.formats.accumulation import Step, steps_of
from bayes_stcar.formats.hints import Hints
from bayes_stcar.formats.runs import Field, read_fields, runs_of
from bayes_stcar.formats.scan_header import ScanHeader
from bayes_stcar.formats.stack import MINUTE, span_of
from bayes_stcar.formats.units import ZR, dbz_to_rate, rate_to_dbz
from bayes_stcar.formats.wanted import Use, Wanted
from bayes_stcar.grids.grid import Grid
from bayes_stcar.grids.pixel_layout import Layout
from bayes_stcar.grids.regridding import Placement
from bayes_stcar.predictors.fields import Covariate
from bayes_stcar.predictors.listing import Listing, is_path, items_of
from bayes_stcar.radar import Catalogue, catalogue
from bayes_stcar.radar.window import Window
from bayes_stcar.runtime.held_warnings import pass_on, recorded_warnings

AS_GROUND = "give a map that is fixed to the ground with `ground`"

_OLDEST_MINUTES = 60.0
"""However seldom a covariate comes, an older field does not stand for a scan."""
_ENDINGS = re.compile(r"(\.(nc4?|cdf|zarr|h5|hdf5?|tiff?|gri?b2?|pgm|npy|tar|tgz|zip|gz|bz2|xz))+$", re.I)

type _Entry = tuple[ScanHeader, int] | Step


def named(covariates: Any, taken: Iterable[str] = (), unnamed: str = "covariate") -> dict[str, Any]:
    """One input, a list or a mapping, as a mapping with short names that are not among the `taken`."""
    if isinstance(covariates, Mapping) and not isinstance(covariates, xr.Dataset | xr.DataTree):
        pairs = [(str(name), source) for name, source in covariates.items()]
    else:
        is_one = isinstance(covariates, Catalogue) or readers.is_one_input(covariates)
        is_arrays = isinstance(covariates, list | tuple) and all(np.ndim(one) == 3 for one in covariates[:1])
        pairs = [("", one) for one in ([covariates] if is_one and not is_arrays else covariates)]
    found: dict[str, Any] = {}
    for given, source in pairs:
        if not (isinstance(source, Catalogue) or readers.is_one_input(source)):
            source = list(source)
        name = stem = " ".join(given.split()) or _name(source) or unnamed
        for count in range(2, len(pairs) + 10):
            name = f"{stem} {count}" if name in found or name in taken else name
        found[name] = source
    return found


def _name(source: Any) -> str:
    first = source.name if isinstance(source, Catalogue) else next(iter(items_of(source)), None)
    if is_path(first):
        # Of a pattern, the last part that has a word in it.
        parts = (
            _ENDINGS.sub("", re.sub(r"[*?]|\[.*\]", "", part)) for part in PurePath(str(first)).parts[::-1]
        )
        first = next((part.strip("-_. ") for part in parts if re.search(r"\w", part)), None)
    elif isinstance(first, xr.Dataset):
        first = next((name for name, one in first.data_vars.items() if one.ndim > 1), None)
    else:
        first = getattr(first, "name", None)
    return str(first or "")[-40:]


@dataclass(frozen=True)
class _Fields:
    """The fields of a source in order of time, and the reason for each file that cannot be read."""

    times: np.ndarray
    entries: tuple[_Entry, ...]
    faults: Mapping[str, str]
    radar: Catalogue | None = None


class CovariateFeed:
    """One covariate.

    Args:
        attempts: Options of `catalogue`, tried in turn until the source is read as radar.
        live: Whether files come and go, so that it is listed again at each issue time.
    """

    def __init__(self, name: str, source: Any, attempts: list[dict[str, Any]], zr: ZR, *, live: bool) -> None:
        self._name, self._source, self._zr, self._live = name, source, zr, live
        self._attempts = [{}] if isinstance(source, Catalogue) else attempts
        self._listing: Listing | None = None
        self._radar: Layout | None = None
        self._placed = lru_cache(8)(Placement)
        self._decoded: dict[_Entry, tuple[np.ndarray | None, list[str]]] = {}
        self._fields = self._list()
        if not (live or self._fields.entries):
            nothing = f"the covariate {name!r} has no fields that can be read"
            raise InputError(next(iter(self._fields.faults.values()), nothing))

    def at(self, window: Window, grid: Grid) -> Covariate | None:
        """The latest field at or before each scan, or None with a warning if it tells nothing."""
        about = f"the covariate {self._name!r}"
        if self._live:
            try:
                self._fields = self._list()
            except InputError as error:
                warn(f"{error}; {about} is left out")
                return None
        if (radar := Layout.of(grid)) != self._radar:
            self._radar, self._decoded = radar, {}
        fields, issue = self._fields, window.times[-1]
        known = np.unique(fields.times[: np.searchsorted(fields.times, issue, side="right")][-48:])
        own_step = float(np.median(np.diff(known) / MINUTE)) if len(known) > 1 else None
        step = max(window.step_minutes, min(own_step or 0, _OLDEST_MINUTES))
        oldest = span_of(step + timeline.JITTER_SECONDS / 60)

        values = np.full(window.dbz.shape, np.nan, np.float32)
        earlier, self._decoded = self._decoded, {}
        for scan, time in zip(values, window.times, strict=True):
            low, stop = np.searchsorted(fields.times, [time - oldest, time], side="right")
            for entry in reversed(fields.entries[low:stop]):
                if isinstance(entry, Step) and entry.field.issued > issue:
                    continue
                if entry not in self._decoded:
                    self._decoded[entry] = earlier.get(entry) or self._decode(entry, grid, own_step)
                if (pixels := self._decoded[entry][0]) is not None:
                    scan[:] = pixels
                    break
        pass_on(dict.fromkeys(message for _, messages in self._decoded.values() for message in messages))
        hints = Hints() if fields.radar is None else fields.radar.hints
        for path, fault in fields.faults.items():
            if (time := hints.named_time(path)) is None or window.times[0] - oldest <= time <= issue:
                warn(fault)
                break
        if np.isnan(values[-1]).all():
            warn(f"{about} is missing at the issue time, {timeline.show(issue)}, and is left out")
        elif np.nanmax(values) - np.nanmin(values) <= 1e-6 * abs(np.nanmax(values)):
            warn(f"{about} is constant, and is left out")
        elif _is_fixed([pixels for pixels, _ in self._decoded.values() if pixels is not None]):
            warn(f"{about} is the same at every time, and is left out: {AS_GROUND}")
        else:
            last = fields.entries[-1]
            return Covariate(values, is_dbz=not isinstance(last, Step) or last.field.stack.unit is not None)
        return None

    def _list(self) -> _Fields:
        """As radar if it says that it is, or else as a field in any unit, or else by the radar's options."""
        if self._listing is not None and self._listing.stacks:
            return self._as_any_unit()
        errors, empty = [], None
        for at, options in enumerate(self._attempts):
            try:
                with recorded_warnings():
                    found = catalogue(self._source, **options)
            except InputError as error:
                errors.append(error)
            else:
                fields = _Fields(found.times, found.entries, found.unreadable, found)
                is_unplaced = len(found) and found.entries[-1][0].grid.crs is None
                if len(found) and not (is_unplaced and "projection" in self._attempts[-1].keys() - options):
                    return fields
                empty = empty or fields
            if not at and not (empty and empty.entries):
                try:
                    if (fields := self._as_any_unit()).entries:
                        return fields
                    empty = empty or (fields if self._live else None)
                except InputError as error:
                    # Where the radar's reader asks for options that a covariate lacks, this says more.
                    is_clearer = not errors or isinstance(errors[0], NotRadarError | AmbiguousError)
                    if is_clearer and not (
                        errors and isinstance(error, UnknownFormatError | OtherFormatError)
                    ):
                        errors, empty = [error], None
        if empty is None:
            raise errors[0]
        return empty

    def _as_any_unit(self) -> _Fields:
        if self._listing is None:
            self._listing = Listing(self._source, Wanted(Use.COVARIATE), live=self._live)
        else:
            self._listing.refresh()
        stacks = self._listing.stacks
        if len(names := sorted({stack.variable for stack in stacks})) > 1:
            raise InputError(
                f"a covariate must be one variable, not {', '.join(names)}", file=self._listing.name
            )
        if any(len(np.unique(stack.members)) > 1 for stack in stacks):
            raise InputError("a covariate must be one field, not an ensemble", file=self._listing.name)
        if any(stack.is_depth for stack in stacks):
            steps = [step for run in runs_of(stacks) for step in steps_of(run, run.members()[:1])[0]]
        else:
            steps = [Step(Field(one, at, end, end), end) for one in stacks for at, end in enumerate(one.ends)]
        steps.sort(key=lambda step: (step.field.end, step.field.issued.astype(np.int64)))
        times = np.array([step.field.end for step in steps], "datetime64[ns]")
        return _Fields(times, tuple(steps), self._listing.faults)

    def _decode(self, entry: _Entry, grid: Grid, step: float | None) -> tuple[np.ndarray | None, list[str]]:
        """A field on the radar's pixels, unless it is blank or damaged, and its warnings."""
        about = f"the covariate {self._name!r}"
        layout = entry.field.stack.layout if isinstance(entry, Step) else _north_up(entry[0])
        try:
            with reading(about):
                placement = self._placed(layout, self._radar)
            regrid, cautions = placement.regridder(grid.shape), list(filter(None, [placement.caution]))
            if regrid is None:
                return None, [f"{about} does not overlap the radar's grid"]
            if isinstance(entry, Step):
                stack = entry.field.stack
                values = entry.rate(dict(read_fields(entry.fields, *regrid.span)).__getitem__)
                pixels = regrid(dbz_to_rate(values, self._zr) if stack.is_echo else values)
                pixels = pixels if stack.unit is None else rate_to_dbz(pixels, self._zr)
            else:
                assert self._fields.radar is not None
                (header, index), hints = entry, self._fields.radar.hints
                cautions, step = [*cautions, *header.cautions], hints.step_minutes or step
                (dbz,) = header.scans([index], regrid.span, self._zr, step, hints, cautions.append)
                pixels = rate_to_dbz(regrid(dbz_to_rate(dbz, self._zr)), self._zr)
        except InputError as error:
            return None, [str(error)]
        return None if np.isnan(pixels).all() else pixels, [f"{about}: {caution}" for caution in cautions]


def _is_fixed(fields: list[np.ndarray]) -> bool:
    return len(fields) > 1 and all(np.array_equal(one, fields[0], equal_nan=True) for one in fields[1:])


def _north_up(header: ScanHeader) -> Layout:
    """The layout of scans, which come north up however they are stored."""
    layout, mesh = Layout.of(header.grid.stored_as()), header.mesh
    if mesh is None or header.grid.crs is not None:
        return layout
    order = tuple(slice(None, None, -1 if flip else 1) for flip in (header.grid.flip_y, header.grid.flip_x))

    def turned() -> tuple[np.ndarray, np.ndarray]:
        longitude, latitude = mesh()
        return longitude[order], latitude[order]

    return replace(layout, mesh=turned)
