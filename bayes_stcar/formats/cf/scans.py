"""Gridded radar that follows the CF conventions, closely or loosely."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.files.faults import POLAR_ADVICE, ForecastError, NotRadarError
from bayes_stcar.files.kinds import own_kind
from bayes_stcar.formats import heights
from bayes_stcar.formats.cf import axes as cf_axes
from bayes_stcar.formats.cf import grid as cf_grid
from bayes_stcar.formats.cf import leads as cf_leads
from bayes_stcar.formats.cf import period as cf_period
from bayes_stcar.formats.cf import times as cf_time
from bayes_stcar.formats.cf.variables import Group, Variable
from bayes_stcar.formats.hints import Hints
from bayes_stcar.formats.packing import Packing
from bayes_stcar.formats.scan_header import ScanHeader
from bayes_stcar.formats.units import Unit, parse_unit
from bayes_stcar.grids.grid import MAX_PIXELS, axis_units, check_size

_BATCH_VALUES = 1 << 24
"""Scans are read together up to this size, so that a chunk that spans many times is unpacked once."""

_RADAR_WORDS = re.compile(r"precip|(?<![a-z])rain|prcp|reflectivity|dbz|qpe|^(tp|pr|rr|rate|acrr)\b")
_OTHER_WORDS = re.compile(
    r"differential|\bzdr\b|\bvil\b|integrated|precipitable|snow.?depth|echo.?top|velocity|"
    r"error|uncertainty|deviation|quality|evapo|runoff"
)
_VERTICAL = re.compile(r"z\d?|.*(height|alt|lev|layer|cappi).*", re.IGNORECASE)
_PREFERENCE = ("dbz", "z", "rate", "depth")


def read(
    name: str,
    kind: str,
    opened: Callable[[], AbstractContextManager[Group]],
    hints: Hints,
    variable: str | None = None,
) -> ScanHeader:
    """The header of the radar field in a group, which `opened` opens again for the pixels."""
    with opened() as group:
        _refuse_other_kinds(group)
        field = _choose_field(group, variable or hints.variable, hints)
        unit = _unit(field, hints)
        time = cf_time.find(group, field)
        time_dim = cf_time.dimension(field, time)
        y_dim, x_dim, cautions = cf_axes.dimensions(group, field, time_dim)
        sizes = dict(zip(field.dims, field.shape, strict=True))
        check_size(sizes[y_dim], sizes[x_dim])

        spare = [dim for dim in field.dims if dim not in (time_dim, y_dim, x_dim) and sizes[dim] != 1]
        levels = [dim for dim in spare if is_vertical(group, dim)]
        others = [dim for dim in spare if dim not in levels]
        if time is None and time_dim is None and len(others) == 1 and hints.step_minutes:
            time_dim = others.pop()
        if others:
            raise InputError(
                f"{field.name!r} has {sizes[others[0]]} values along {others[0]!r}, "
                "which is not known as time, height, y or x: select one of them first"
            )
        stated, level = _heights(group, field, levels), {}
        if hints.height is not None and levels:
            level = {levels.pop(0): heights.pick(stated, hints.height)}
        depth = math.prod(sizes[dim] for dim in levels)
        if depth * sizes[y_dim] * sizes[x_dim] > 4 * MAX_PIXELS:
            raise InputError(
                f"its {depth:,} levels are past the size limit of {4 * MAX_PIXELS:,} values a scan"
            )

        times = cf_time.times(group, time, sizes[time_dim] if time_dim else 1, name, hints)
        periods = cf_period.periods(group, field, time, times) if unit.kind == "depth" else None
        try:
            leads = cf_leads.find(group, time, times, periods)
        except InputError:  # An issue time that was never filled in, as a template for scans may leave it.
            leads = None
        grid, exchanged = cf_grid.grid(group, field, y_dim, x_dim, hints)
    if exchanged:
        y_dim, x_dim = x_dim, y_dim
    if levels:
        cautions += (
            f"it has {depth} levels along {levels[0]!r}, so the maximum of each column is used; "
            "--height picks one",
        )
    pixels = _Pixels(opened, field.name, time_dim, y_dim, x_dim, depth, level)
    return ScanHeader(
        name, kind, field.name, unit, times, grid, pixels.read, periods, cautions, leads, stated
    )


def _refuse_other_kinds(group: Group) -> None:
    dims = {dim.lower() for variable in group.variables.values() for dim in variable.dims}
    conventions = str(group.attrs.get("conventions", "")).lower()
    polar = "range" in dims and (group.find("azimuth") or "azimuth" in dims)
    if polar or {"azimuth", "gate"} <= dims or ("radial" in conventions and not {"x", "y"} <= dims):
        raise NotRadarError(POLAR_ADVICE)
    if kind := own_kind(group.attrs, group.variables):
        raise ForecastError(f"it is {kind}, not observed scans")
    ours = "bayes_stcar" in str(group.attrs.get("source", ""))
    if ours and ("member" in dims or not group.find("reflectivity")):
        raise ForecastError("it is a nowcast or a fit, not observed scans")


def words_of(variable: Variable) -> str:
    return f"{variable.name} {variable.text('standard_name')} {variable.text('long_name')}".lower()


def stated_unit(variable: Variable) -> Unit | None:
    """The variable's unit, if it measures radar echo or rain. Wind is in m/s too, and terrain in m."""
    text, words = variable.text("units", "unit"), words_of(variable)
    if _OTHER_WORDS.search(words.replace("_", " ")):
        return None
    if text.lower() == "db" and re.search("reflectivity|dbz", words):
        return Unit("dbz", 1.0, text)
    unit = parse_unit(text)
    if unit is None or unit.kind in ("dbz", "z") or _RADAR_WORDS.search(words):
        return unit
    metric_rain = re.match(r"mm|milli|kg", text.lower()) and not variable.text("standard_name")
    return unit if metric_rain or (unit.kind == "rate" and unit.factor < 100) else None


def _unit(field: Variable, hints: Hints) -> Unit:
    text = field.text("units", "unit")
    if not hints.units and (stated := stated_unit(field)):
        return stated
    if not hints.units and parse_unit(text):
        raise NotRadarError(
            f"{field.name!r} in {text!r} is not described as reflectivity or rain: "
            "choose another with --variable, or confirm it with --units"
        )
    return hints.unit(text, field.name)


def _is_gridded(variable: Variable) -> bool:
    return len(variable.dims) >= 2 and variable.dtype.kind in "iuf"


def fields_of(group: Group) -> list[Variable]:
    """The gridded variables that are not the coordinates or bounds of another."""
    helpers = {
        word
        for variable in group.variables.values()
        for link in ("bounds", "coordinates", "ancillary_variables")
        for word in variable.text(link).split()
    }
    return [
        one
        for one in filter(_is_gridded, group.variables.values())
        if one.name not in helpers
        and not cf_axes.geographic_axis(one)
        and not re.search("bo?u?nds$", one.name)
    ]


def names_and_units(fields: list[Variable]) -> str:
    """The first few variables, for a message."""
    return ", ".join(f"{one.name!r} ({one.text('units', 'unit') or 'no units'})" for one in fields[:8])


def _choose_field(group: Group, wanted: str | None, hints: Hints) -> Variable:
    fields = fields_of(group)
    listed = names_and_units(fields)
    if wanted is not None:
        if (found := group.find(wanted)) and _is_gridded(found):
            return found
        raise NotRadarError(f"it has no gridded variable {wanted!r}; it has {listed or 'none'}")
    if not fields:
        raise NotRadarError("it has no gridded variable")
    kinds = [(unit.kind, one) for one in fields if (unit := stated_unit(one))]
    if hints.units and (told := parse_unit(hints.units)):
        # --units is for a variable of that kind or for one that states none, not for some other one.
        bare = [one for one in fields if not one.text("units", "unit") and _RADAR_WORDS.search(words_of(one))]
        if len(matching := [one for kind, one in kinds if kind == told.kind] or bare) == 1:
            return matching[0]
    best = min((kind for kind, _ in kinds), key=_PREFERENCE.index, default=None)
    candidates = [one for kind, one in kinds if kind == best] or fields
    if len(candidates) == 1:
        return candidates[0]
    if kinds:
        raise InputError(f"it has several radar variables: choose one with --variable from {listed}")
    raise NotRadarError(
        f"no variable has units of reflectivity or rain: use --variable and --units on {listed}"
    )


def is_vertical(group: Group, dim: str) -> bool:
    axis = group.variables.get(dim)
    marked = axis is not None and (axis.text("axis").upper() == "Z" or "positive" in axis.attrs)
    return marked or bool(_VERTICAL.fullmatch(dim))


def _heights(group: Group, field: Variable, levels: list[str]) -> tuple[heights.Height, ...]:
    """The heights along the first of several levels, which are numbered if they have no axis, or the one."""
    axes = [
        one
        for one in group.variables.values()
        if one.dtype.kind in "iuf" and (one.dims == (levels[0],) if levels else math.prod(one.shape) == 1)
    ]
    if not levels:  # The altitude of the antenna is not that of the field.
        linked = (*field.dims, *field.text("coordinates").split(), "z", "height", "level")
        axes = [one for one in axes if one.name in linked and is_vertical(group, one.name)]
    if axis := min(axes, key=lambda one: axis_units(one.text("units", "unit")) is None, default=None):
        return heights.of_axis(axis.values(), axis.text("units", "unit"))
    return heights.of_axis(range(field.shape[field.dims.index(levels[0])]), "1") if levels else ()


@dataclass(frozen=True)
class _Pixels:
    opened: Callable[[], AbstractContextManager[Group]]
    variable: str
    time_dim: str | None
    y_dim: str
    x_dim: str
    levels: int
    level: dict[str, int]

    def read(
        self, indices: Sequence[int], rows: slice, columns: slice
    ) -> Iterator[tuple[np.ndarray, Packing]]:
        shape = (rows.stop - rows.start, columns.stop - columns.start)
        batch = max(1, _BATCH_VALUES // (self.levels * math.prod(shape)))
        for first in range(0, len(indices), batch):
            wanted = list(indices[first : first + batch])
            # Unsorted times are read as one range too, unless that range is long.
            runs = [wanted] if max(wanted) - min(wanted) < batch else [[index] for index in wanted]
            for run in runs:
                # The file is closed before the yield, so an abandoned reader holds no file or lock.
                with self.opened() as group:
                    field = group.variables[self.variable]
                    block = self._block(field, slice(min(run), max(run) + 1), rows, columns)
                packing = field.packing()
                for index in run:
                    scan = block[index - min(run)].reshape(self.levels, *shape)
                    yield scan[0] if self.levels == 1 else scan, packing

    def _block(self, field: Variable, times: slice, rows: slice, columns: slice) -> np.ndarray:
        """The stored numbers as `(time, ..., y, x)`."""
        cuts = {self.time_dim: times, self.y_dim: rows, self.x_dim: columns}
        picked = {dim: slice(index, index + 1) for dim, index in self.level.items()}
        block = field.stored(tuple(cuts.get(dim, picked.get(dim, slice(None))) for dim in field.dims))
        dims: tuple[str | None, ...] = field.dims
        if self.time_dim is None:
            block, dims = block[None], (None, *dims)
        return np.moveaxis(block, [dims.index(dim) for dim in cuts], [0, -2, -1])
