"""A variable of NetCDF, Zarr or xarray that follows the CF conventions, closely or loosely."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.files.faults import POLAR_ADVICE, ForecastError, NotRadarError
from bayes_stcar.files.kinds import own_kind
from bayes_stcar.formats import heights
from bayes_stcar.formats.cf import axes, choice
from bayes_stcar.formats.cf.containers import Opener
from bayes_stcar.formats.cf.grid import grid_of_field
from bayes_stcar.formats.cf.mesh import Mesh, with_flat_mesh
from bayes_stcar.formats.cf.times import Times
from bayes_stcar.formats.cf.variables import Group, Variable
from bayes_stcar.formats.packing import Packing
from bayes_stcar.formats.periods import duration_minutes
from bayes_stcar.formats.rain_parts import Candidate
from bayes_stcar.formats.stack import NO_TIME, Stack, span_of
from bayes_stcar.formats.units import Unit
from bayes_stcar.formats.wanted import Use, Wanted
from bayes_stcar.grids.grid import MAX_PIXELS, Grid, check_sides, check_size
from bayes_stcar.grids.pixel_layout import UNPLACED, Layout

_SINCE_START = re.compile(r"(since|from) (the )?(\w+ )?(start|begin|init)|running (total|sum)")
_ACCUMULATED = re.compile(r"accum|cumulative|\bacc\b|^(tp|tot prec|apcp|rainn?c)\b")
_MAX_FIELDS = 20_000_000
_FEWEST_CELLS = 16
_BATCH_VALUES = 1 << 24
"""Fields are read together up to this size, so that a chunk that spans many of them is unpacked once."""


def read_cf(name: str, kind: str, opened: Opener, wanted: Wanted) -> list[Stack]:
    """The header of the wanted variable or of its parts. `opened` opens the group again for the values."""
    with opened() as group:
        _refuse_other_kinds(group, wanted)
        return [_stack(name, kind, opened, group, *found, wanted) for found in choice.choose(group, wanted)]


def centres_in_cf(opened: Opener, count: int) -> dict[str, np.ndarray]:
    """The longitudes, as `x`, and the latitudes, as `y`, in degrees, that a group has for so many cells."""
    with opened() as group:
        return {
            axis: one.values() * np.float64(180 / np.pi if one.text("units").startswith("rad") else 1)
            for one in group.variables.values()
            if one.shape == (count,) and (axis := axes.geographic_axis(one))
        }


def _refuse_other_kinds(group: Group, wanted: Wanted) -> None:
    dims = {dim.lower() for variable in group.variables.values() for dim in variable.dims}
    conventions = str(group.attrs.get("conventions", "")).lower()
    polar = "range" in dims and (group.find("azimuth") or "azimuth" in dims)
    if polar or {"azimuth", "gate"} <= dims or ("radial" in conventions and not {"x", "y"} <= dims):
        raise NotRadarError(POLAR_ADVICE)
    is_scans = wanted.use is Use.SCANS
    if kind := own_kind(group.attrs, group.variables):
        raise ForecastError(f"it is {kind}{', not observed scans' if is_scans else ' of this package'}")
    ours = "bayes_stcar" in str(group.attrs.get("source", ""))
    if is_scans and ours and ("member" in dims or not group.find("reflectivity")):
        raise ForecastError("it is a nowcast or a fit, not observed scans")


def _stack(
    name: str, kind: str, opened: Opener, group: Group, field: Variable, role: Candidate, wanted: Wanted
) -> Stack:
    unit, sizes, is_scans = choice.unit_of(field, wanted), field.sizes, wanted.use is Use.SCANS
    clock = Times(group, field)
    member_dims, members = ([], np.array(np.nan)) if is_scans else axes.members(group, field)
    inner = [dim for dim in field.dims if dim not in clock.dims + member_dims and sizes[dim] > 1]
    is_ground = wanted.use is Use.GROUND
    cautions: tuple[str, ...] = ()
    if wanted.takes_cells and len(inner) == 1 and sizes[inner[0]] >= _FEWEST_CELLS:
        y_dim, x_dim = "", inner[0]
    else:
        y_dim, x_dim, cautions = axes.dimensions(group, field, clock.dims + member_dims)
        (check_sides if is_ground else check_size)(sizes[y_dim], sizes[x_dim])

    spare = [
        dim for dim in field.dims if dim not in (*clock.dims, *member_dims, y_dim, x_dim) and sizes[dim] != 1
    ]
    levels = [
        dim for dim in spare if unit and wanted.use is not Use.FORECAST and axes.is_vertical(group, dim)
    ]
    others = [dim for dim in spare if dim not in levels]
    if clock.are_absent and len(others) == 1 and wanted.hints.step_minutes:
        clock.dims.append(others.pop())
    if others:
        known = "time, height" if is_scans else "time, member"
        raise InputError(
            f"{field.name!r} has {sizes[others[0]]} values along {others[0]!r}, "
            f"which is not known as {known}, y or x: select one of them first"
        )
    stated, level = axes.heights_of(group, field, levels), {}
    if wanted.hints.height is not None and levels:
        level = {levels.pop(0): heights.pick(stated, wanted.hints.height)}
    depth = math.prod(sizes[dim] for dim in levels)
    if levels and depth * sizes[y_dim] * sizes[x_dim] > 4 * MAX_PIXELS:
        raise InputError(f"its {depth:,} levels are past the size limit of {4 * MAX_PIXELS:,} values a scan")
    if levels and is_scans:
        maximum = f"it has {depth} levels along {levels[0]!r}, so the maximum of each column is used"
        cautions += (f"{maximum}; `height` picks one",)

    outer = {dim: size for dim, size in sizes.items() if dim in clock.dims + member_dims}
    if not 0 < (count := math.prod(outer.values())) <= _MAX_FIELDS:
        raise InputError(
            f"its {count:,} fields are past the size limit of {_MAX_FIELDS:,}" if count else "it has no scans"
        )
    issued, times = clock.read(name, wanted)
    words = f"{choice.words(field)} {field.text('description')} {field.text('comment')}".lower()
    how = f"{field.text('cell_methods')} {field.text('grib_steptype')}".lower()
    starts, ends = _periods(clock, issued, times, unit, how, is_scans=is_scans)
    # Bounds belong to the time axis, and so may be there for the sake of another variable.
    if not is_scans and _SINCE_START.search(words) and len(np.unique(starts)) > 1 and (starts < ends).any():
        starts = np.full_like(starts, NO_TIME)
    is_mean = bool(unit and unit.kind == "rate" and re.search(r"time\w*: (mean|sum)|avg", how))
    if is_mean and np.isnat(starts).any():
        cautions += (
            f"{field.name!r} is a mean with no time bounds, so its period is inferred from its values",
        )
    layout, y_dim, x_dim = _layout(opened, group, field, y_dim, x_dim, wanted)

    def each(labels: np.ndarray) -> np.ndarray:
        return np.broadcast_to(labels, [outer.get(dim, 1) for dim in field.dims]).ravel()

    return Stack(
        name=name,
        format=kind,
        variable=field.name,
        cover=role.cover,
        cells=0 if y_dim else sizes[x_dim],
        rank=(*role.rank, *(one.value for one in stated[:1])),
        unit=unit,
        layout=layout,
        issued=each(issued),
        times=each(times),
        starts=each(starts),
        ends=each(ends),
        members=each(members),
        read=_Values(opened, field.name, outer, y_dim, x_dim, depth, level, is_ground).read,
        heights=stated,
        cautions=(*cautions, *filter(None, [clock.doubt])),
        is_mean=is_mean,
        named_total=bool(_SINCE_START.search(words) or _ACCUMULATED.search(words) or "accum" in how),
        is_forecast=clock.are_all_forecasts(times),
        origin=clock.origin() if wanted.use is Use.FORECAST else NO_TIME,
        producer=f"{group.attrs.get('title', '')} {group.attrs.get('source', '')}",
    )


def _periods(
    clock: Times, issued: np.ndarray, times: np.ndarray, unit: Unit | None, how: str, *, is_scans: bool
) -> tuple[np.ndarray, np.ndarray]:
    if unit is not None and unit.kind == "depth":
        return clock.periods(issued, times)
    if unit is None or unit.kind != "rate" or is_scans:
        return times, times
    if minutes := duration_minutes(unit.text.rpartition("/")[2]):  # As in mm/15min.
        ends = clock.periods(issued, times)[1]
        return ends - span_of(minutes), ends
    return (times, times) if re.search(r"time\w*: point|instant", how) else clock.periods(issued, times)


def _layout(
    opened: Opener, group: Group, field: Variable, y_dim: str, x_dim: str, wanted: Wanted
) -> tuple[Layout, str, str]:
    """Where the pixels are, and which dimensions turn out to be the rows and the columns."""
    if not y_dim:
        return UNPLACED, y_dim, x_dim
    group = with_flat_mesh(group, y_dim, x_dim)
    try:
        grid, exchanged = grid_of_field(group, field, y_dim, x_dim, wanted)
    except InputError:
        # What is regridded needs no more than the longitude and latitude of each pixel.
        mesh = Mesh.find(group, y_dim, x_dim) if wanted.use not in (Use.SCANS, Use.FORECAST) else None
        if mesh is None:
            raise
        grid, exchanged = Grid.from_pixel_km(mesh.shape, (1.0, 1.0)), False
    dims = (x_dim, y_dim) if exchanged else (y_dim, x_dim)
    if grid.crs is None and (mesh := Mesh.find(group, *dims)) is not None:
        check_size(*grid.shape)
        key = (Layout.of(grid).key, mesh.longitude.tobytes(), mesh.latitude.tobytes())
        return Layout(key, grid, partial(_whole_mesh, opened, *dims)), *dims
    return Layout.of(grid), *dims


def _whole_mesh(opened: Opener, y_dim: str, x_dim: str) -> tuple[np.ndarray, np.ndarray]:
    with opened() as group:
        if (mesh := Mesh.find(with_flat_mesh(group, y_dim, x_dim), y_dim, x_dim)) is None:
            raise InputError("it changed while it was read")
        return mesh.whole()


@dataclass(frozen=True)
class _Values:
    opened: Opener
    variable: str
    outer: dict[str, int]
    y_dim: str
    x_dim: str
    levels: int
    level: dict[str, int]
    flags_are_values: bool

    def read(
        self, indices: Sequence[int], rows: slice, columns: slice
    ) -> Iterator[tuple[np.ndarray, Packing]]:
        shape = rows.stop - rows.start, columns.stop - columns.start
        plane = {self.y_dim: rows, self.x_dim: columns} if self.y_dim else {self.x_dim: columns}
        places = np.zeros((len(indices), 0), int)
        if self.outer:
            places = np.transpose(np.unravel_index(indices, tuple(self.outer.values())))
        for batch in _batches(places, max(_BATCH_VALUES // (self.levels * math.prod(shape)), 1)):
            low, high = batch.min(axis=0), batch.max(axis=0) + 1
            cuts = dict(zip(self.outer, map(slice, low.tolist(), high.tolist()), strict=True)) | plane
            picked = {dim: slice(index, index + 1) for dim, index in self.level.items()} | cuts
            # The file is closed before the yield, so an abandoned reader holds no file or lock.
            with self.opened() as group:
                field = group.variables[self.variable]
                block = np.asarray(
                    field.get(key := tuple(picked.get(dim, slice(None)) for dim in field.dims))
                )
                # WRF empties a total that reaches `bucket_mm`, and counts how often it has.
                if (emptied := group.find(f"I_{field.name}")) and group.attrs.get("bucket_mm", 0) > 0:
                    block = block + group.attrs["bucket_mm"] * np.asarray(emptied.get(key))
            block = np.moveaxis(
                block, list(map(field.dims.index, cuts)), [*range(len(low)), *range(-len(plane), 0)]
            )
            packing = field.packing(flags_are_values=self.flags_are_values)
            for place in batch - low:
                stored = block[tuple(place)].reshape(self.levels, *shape)
                yield stored[0] if self.levels == 1 else stored, packing


def _batches(places: np.ndarray, most: int) -> Iterator[np.ndarray]:
    """Split fields into runs that lie close together in the file."""
    if np.prod(np.ptp(places, axis=0) + 1) <= min(most, 2 * len(places)):
        yield places
    else:
        for half in np.array_split(places, 2):
            yield from _batches(half, most)
