"""A weather model's fields, or a covariate in any unit, in CF NetCDF, Zarr or xarray."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.files.faults import ForecastError, NotRadarError
from bayes_stcar.files.kinds import own_kind
from bayes_stcar.formats.cf import axes as cf_axes
from bayes_stcar.formats.cf import grid as cf_grid
from bayes_stcar.formats.cf import scans as cf
from bayes_stcar.formats.cf.containers import Opener
from bayes_stcar.formats.cf.mesh import Mesh
from bayes_stcar.formats.cf.variables import Group, Variable
from bayes_stcar.formats.hints import Hints
from bayes_stcar.formats.periods import duration_minutes
from bayes_stcar.formats.units import Unit
from bayes_stcar.grids.grid import Grid, check_size
from bayes_stcar.grids.regridding import Layout
from bayes_stcar.predictors import cf_times, cf_variable
from bayes_stcar.predictors.stack import NO_TIME, Stack, Wanted, span_of

_MEMBER = re.compile(
    r"number|.*reali[sz]ation.*|.*member.*|ens\d?|ens_.*|ensemble.*|eps|mem|mbr|pert.*", re.I
)
_SINCE_START = re.compile(r"(since|from) (the )?(\w+ )?(start|begin|init)|running (total|sum)")
_ACCUMULATED = re.compile(r"accum|cumulative|\bacc\b|^(tp|tot prec|apcp|rainn?c)\b")
_MAX_FIELDS = 20_000_000
_BATCH_VALUES = 1 << 24


def read(name: str, opened: Opener, wanted: Wanted) -> Stack:
    """The header of the wanted variable in a group, which `opened` opens again for the values."""
    with opened() as group:
        if kind := own_kind(group.attrs, group.variables):
            raise ForecastError(f"it is {kind} of this package")
        field, rank = cf_variable.choose(group, wanted)
        unit = _unit(field, wanted) if wanted.rain else None
        times, members = cf_times.find(group, field, name), _members(group, field)
        labels = (times.issued, times.starts, times.ends, members)
        sizes = dict(zip(field.dims, field.shape, strict=True))
        outer = {dim: size for dim, size in sizes.items() if any(dim in one.dims for one in labels)}
        if not 0 < math.prod(outer.values()) <= _MAX_FIELDS:
            raise InputError(f"{field.name!r} has {math.prod(outer.values()):,} fields")
        inner = {dim: size for dim, size in sizes.items() if dim not in outer}
        if len(inner) < 2:
            raise NotRadarError(f"{field.name!r} is not on rows and columns: put it on a regular grid first")
        plane = replace(field, dims=tuple(inner), shape=tuple(inner.values()))
        y_dim, x_dim, _ = cf_axes.dimensions(group, plane, None)
        check_size(sizes[y_dim], sizes[x_dim])
        for dim in inner.keys() - {y_dim, x_dim}:
            if sizes[dim] != 1 and not (unit and cf.is_vertical(group, dim)):
                raise InputError(
                    f"{field.name!r} has {sizes[dim]} values along {dim!r}, "
                    "which is not known as time, member, y or x: select one of them first"
                )
        layout, y_dim, x_dim = _layout(opened, group, field, y_dim, x_dim)

    issued, starts, ends, numbers = (one.set_dims(outer).values.ravel() for one in labels)
    issued, starts, ends = (one.astype("datetime64[ns]") for one in (issued, starts, ends))
    words = f"{cf_variable.words(field)} {field.text('description')} {field.text('comment')}".lower()
    how = f"{field.text('cell_methods')} {field.text('grib_steptype')}".lower()
    is_mean = bool(re.search(r"time\w*: (mean|sum)|avg", how))
    if unit is not None:
        starts = _starts(starts, ends, unit, how, says_total=bool(_SINCE_START.search(words)))
    return Stack(
        name=name,
        variable=field.name,
        rank=rank,
        unit=unit,
        layout=layout,
        issued=issued,
        starts=starts,
        ends=ends,
        members=numbers,
        read=_Values(opened, field.name, outer, y_dim, x_dim).read,
        is_mean=is_mean,
        named_total=bool(_SINCE_START.search(words) or _ACCUMULATED.search(words) or "accum" in how),
    )


def _unit(field: Variable, wanted: Wanted) -> Unit:
    if not wanted.units and (stated := cf.stated_unit(field)):
        return stated
    text = re.sub(r" of (liquid )?water( equivalent)?$", "", field.text("units", "unit"))
    return wanted.unit(text, field.name)


def _starts(starts: np.ndarray, ends: np.ndarray, unit: Unit, how: str, *, says_total: bool) -> np.ndarray:
    """Bounds belong to the time axis, and so may be there for the sake of another variable."""
    if unit.kind == "depth":
        return np.full_like(starts, NO_TIME) if says_total and len(np.unique(starts)) > 1 else starts
    if unit.kind != "rate":
        return ends
    if minutes := duration_minutes(unit.text.rpartition("/")[2]):  # As in mm/15min.
        return ends - span_of(minutes)
    return ends if re.search(r"time\w*: point|instant", how) else starts


def _members(group: Group, field: Variable) -> xr.Variable:
    def is_member(name: str) -> bool:
        axis = group.variables.get(name)
        return bool(_MEMBER.fullmatch(name) or (axis and axis.text("standard_name") == "realization"))

    labels = [one for one in group.variables.values() if is_member(one.name) and len(one.dims) <= 1]
    along = [dim for dim in field.dims if is_member(dim) or any(one.dims == (dim,) for one in labels)]
    numbers = [one for one in labels if one.dtype.kind in "iuf"]
    if along:
        count = field.shape[field.dims.index(along[0])]
        values = next((one.values() for one in numbers if one.dims == (along[0],)), np.arange(count))
        distinct = values if len(np.unique(values)) == count else np.arange(count)
        return xr.Variable(along[:1], distinct.astype(float))
    single = (float(one.values().item()) for one in numbers if math.prod(one.shape) == 1)
    return xr.Variable((), next(single, np.nan))


def _layout(opened: Opener, group: Group, field: Variable, y_dim: str, x_dim: str) -> tuple[Layout, str, str]:
    """Where the pixels are, and which dimensions turn out to be the rows and the columns."""
    group = _with_flat_mesh(group, y_dim, x_dim)
    try:
        grid, exchanged = cf_grid.grid(group, field, y_dim, x_dim, Hints())
    except InputError as error:
        if (mesh := Mesh.find(group, y_dim, x_dim)) is None:
            raise InputError(str(error).partition(": ")[0]) from error  # The advice is for radar.
        grid, exchanged = Grid.from_pixel_km(mesh.shape, (1.0, 1.0)), False
    dims = (x_dim, y_dim) if exchanged else (y_dim, x_dim)
    if grid.crs is None and (mesh := Mesh.find(group, *dims)) is not None:
        key = (Layout.of(grid).key, mesh.longitude.tobytes(), mesh.latitude.tobytes())
        return Layout(key, grid, partial(_whole_mesh, opened, *dims)), *dims
    return Layout.of(grid), *dims


def _with_flat_mesh(group: Group, y_dim: str, x_dim: str) -> Group:
    """Files that were joined along time, and WRF's, repeat their longitudes and latitudes for each time."""

    def flat(one: Variable) -> Variable:
        if len(one.dims) <= 2 or {*one.dims[-2:]} != {y_dim, x_dim} or not cf_axes.geographic_axis(one):
            return one
        first = (0,) * (len(one.dims) - 2)
        return replace(one, dims=one.dims[-2:], shape=one.shape[-2:], get=lambda key: one.get((*first, *key)))

    return Group({name: flat(one) for name, one in group.variables.items()}, group.attrs)


def _whole_mesh(opened: Opener, y_dim: str, x_dim: str) -> tuple[np.ndarray, np.ndarray]:
    with opened() as group:
        if (mesh := Mesh.find(_with_flat_mesh(group, y_dim, x_dim), y_dim, x_dim)) is None:
            raise InputError("it changed while it was read")
        return mesh.whole()


@dataclass(frozen=True)
class _Values:
    opened: Opener
    variable: str
    outer: dict[str, int]
    y_dim: str
    x_dim: str

    def read(self, indices: Sequence[int], rows: slice, columns: slice) -> Iterator[np.ndarray]:
        shape = rows.stop - rows.start, columns.stop - columns.start
        places = np.zeros((1, 0), int)
        if self.outer:
            places = np.transpose(np.unravel_index(indices, tuple(self.outer.values())))
        with self.opened() as group:
            field = group.variables[self.variable]
            packing, order = field.packing(), [*self.outer, self.y_dim, self.x_dim]
            levels = math.prod(
                size for dim, size in zip(field.dims, field.shape, strict=True) if dim not in order
            )
            for batch in _batches(places, max(_BATCH_VALUES // (levels * math.prod(shape)), 1)):
                low, high = batch.min(axis=0), batch.max(axis=0) + 1
                spans = (*map(slice, low.tolist(), high.tolist()), rows, columns)
                cuts = dict(zip(order, spans, strict=True))
                block = field.stored(tuple(cuts.get(dim, slice(None)) for dim in field.dims))
                block = np.moveaxis(block, list(map(field.dims.index, order)), [*range(len(low)), -2, -1])
                for place in batch - low:
                    yield np.fmax.reduce(packing.unpack(block[tuple(place)]).reshape(-1, *shape))


def _batches(places: np.ndarray, most: int) -> Iterator[np.ndarray]:
    """Neighbouring fields are read together, so that a chunk which spans many of them is unpacked once."""
    if np.prod(np.ptp(places, axis=0) + 1) <= min(most, 2 * len(places)):
        yield places
    else:
        for half in np.array_split(places, 2):
            yield from _batches(half, most)
