"""Another system's forecast in CF NetCDF or Zarr, read as a nowcast in dBZ on a north-up grid."""

import math
import re

import numpy as np
import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.files.faults import NotRadarError, reading, warn
from bayes_stcar.formats import readers
from bayes_stcar.formats.cf import axes as cf_axes
from bayes_stcar.formats.cf import grid as cf_grid
from bayes_stcar.formats.cf import times as cf_time
from bayes_stcar.formats.cf.variables import Group, Variable, attributes
from bayes_stcar.formats.hints import Hints
from bayes_stcar.formats.scan_header import ScanHeader
from bayes_stcar.formats.timeline import JITTER_SECONDS, SECOND, to_time
from bayes_stcar.formats.units import DRY_DBZ, ZR, rate_to_dbz
from bayes_stcar.products.strips import DIMS, derive

_MEMBERS = re.compile(
    r"(n_?)?(ens|ensemble|member|reali[sz]ation|number|perturbation)s?(_.*)?", re.IGNORECASE
)
_ISSUES = re.compile(r"(forecast_)?ref(erence)?_?time|(issue|init|initiali[sz]ation|analysis|base)_time")
_LEADS = re.compile(r"forecast_period|lead(_?time)?(_.*)?|step|time")
_MINUTE = np.timedelta64(1, "m")
_ROUNDING_MM_H = 0.1
"""Rain this far below zero is rounding."""


class ObservedError(NotRadarError):
    """The file holds scans."""


def read_other(stored: xr.Dataset, name: str, zr: ZR, variable: str | None = None) -> xr.Dataset:
    """The forecast as `reflectivity(member, time, y, x)`, unread, at its valid times after the issue time.

    Args:
        stored: The file as it is stored, opened with `decode_cf=False`.
        zr: The relation that turns rain into reflectivity, and later back again.
        variable: The field, if there are several.

    Raises:
        NotRadarError: It is a sound file that holds no forecast.
    """
    with reading(name):
        member = next((dim for dim in map(str, stored.dims) if _is_member(stored, dim)), None)
        stored = stored.squeeze([d for d, n in stored.sizes.items() if n == 1 and _ISSUES.fullmatch(str(d))])
        issued = _stated_issue(_group(stored))
        stored = _with_valid_times(stored, issued)
    # The reader of scans knows units, grids and periods. It takes one member for a series of scans.
    first = stored.isel({member: 0} if member else {}, drop=True)
    first.encoding, first.attrs = {"source": name}, stored.attrs | {"source": ""}
    hints = Hints(variable=variable)
    try:
        header = readers.from_memory(first, hints)
    except InputError as error:
        # `--variable` and `--units` are for the scans.
        cause = re.sub(
            r"(, or|:) (confirm|correct|give) (it|them) with --units.*| and --units", "", str(error)
        )
        raise type(error)(cause.replace("--variable", "--forecast-variable")) from error
    with reading(name):
        group = _group(first)
        field = group.variables[header.variable]
        time = cf_time.find(group, field)
        time_dim = cf_time.dimension(field, time)
        axes = cf_axes.dimensions(group, field, time_dim)[:2]
        axes = axes[::-1] if cf_grid.grid(group, field, *axes, hints)[1] else axes
        if levels := [dim for dim in field.dims if dim not in (time_dim, *axes) and first.sizes[dim] > 1]:
            raise InputError(f"{field.name!r} has several levels along {levels[0]!r}: select one first")
        if issued is None:
            issued = _implied_issue(header, group, time, is_ensemble=member is not None)
        if not (header.times - issued > SECOND).any():
            raise ObservedError("it holds radar scans, with no time after its issue time")
    for caution in header.cautions + header.grid.cautions:
        warn(f"{name}: {caution}")
    values = stored[header.variable].variable
    fields = _Fields(values, (member, time_dim, *axes), field, header, issued, _is_pysteps(group), zr)
    coords = header.grid.coordinates() | {
        "member": np.arange(values.sizes.get(member, 1)),
        "time": fields.times,
        "forecast_reference_time": issued,
    }
    shape = (values.sizes.get(member, 1), len(fields.times), *header.grid.shape)
    members = derive(xr.DataArray(np.broadcast_to(np.float32(0), shape), coords, DIMS), fields.dbz)
    forecast = members.assign_attrs(units="dBZ").to_dataset(name="reflectivity")
    forecast.encoding["source"] = name
    return forecast.assign_attrs(source="pysteps" if _is_pysteps(group) else "")


def _group(stored: xr.Dataset) -> Group:
    def described(name: str, one: xr.Variable) -> Variable:
        dtype = one.dtype if isinstance(one.dtype, np.dtype) else np.dtype(object)
        dims = tuple(map(str, one.dims))
        # The units of times that xarray has decoded may be all that tells the issue time.
        attrs = {"units": one.encoding.get("units")} | one.attrs if dtype.kind == "M" else one.attrs
        return Variable(name, dims, one.shape, dtype, attributes(attrs), lambda key: one[key].values)

    variables = {str(name): described(str(name), one) for name, one in stored.variables.items()}
    return Group(variables, attributes(stored.attrs))


def _is_pysteps(group: Group) -> bool:
    return "pysteps" in f"{group.attrs.get('title')} {group.attrs.get('source')}".lower()


def _is_member(stored: xr.Dataset, dim: str) -> bool:
    along = [one for one in stored.variables.values() if one.dims == (dim,)]
    return bool(_MEMBERS.fullmatch(dim)) or any(a.attrs.get("standard_name") == "realization" for a in along)


def _named(group: Group, names: re.Pattern[str]) -> list[Variable]:
    return [
        one
        for one in group.variables.values()
        if names.fullmatch(one.name.lower()) or names.fullmatch(one.text("standard_name"))
    ]


def _leads(group: Group) -> tuple[Variable, np.ndarray] | None:
    for one in _named(group, _LEADS):
        if len(one.dims) <= 1 and (minutes := cf_time.decode_minutes(one)) is not None:
            return one, np.round(60.0 * minutes).astype("timedelta64[s]")
    return None


def _stated_issue(group: Group) -> np.datetime64 | None:
    found = [cf_time.decode(one, one) for one in _named(group, _ISSUES) if cf_time.holds_times(one)]
    if not found and (leads := _leads(group)):
        times = [one for one in group.variables.values() if cf_time.holds_times(one) and len(one.dims) <= 1]
        # Beside lead times, a time for each of them is the valid time, and a single one is the issue time.
        found = [cf_time.decode(one, one) - leads[1] for one in times if one.dims == leads[0].dims]
        found += [cf_time.decode(one, one) for one in times if math.prod(one.shape) == 1]
    if found:
        if (count := len(np.unique(found[0]))) > 1:
            raise InputError(f"it holds {count} issue times: write each forecast to a file of its own")
        return found[0].flat[0]
    texts = [text for key, text in group.attrs.items() if _ISSUES.fullmatch(key) and isinstance(text, str)]
    return to_time(texts[0]) if texts else None


def _with_valid_times(stored: xr.Dataset, issued: np.datetime64 | None) -> xr.Dataset:
    """Give valid times to a file that has only lead times."""
    group = _group(stored)
    if (leads := _leads(group)) is None or not leads[0].dims:
        return stored
    if any(
        cf_time.holds_times(one) and one.dims == leads[0].dims
        for one in _named(group, re.compile("(valid_)?time"))
    ):
        return stored
    if issued is None:
        raise InputError(f"it has lead times in {leads[0].name!r}, but no forecast_reference_time")
    return stored.assign_coords(valid_time=(leads[0].dims, issued + leads[1]))


def _implied_issue(
    header: ScanHeader, group: Group, time: Variable | None, *, is_ensemble: bool
) -> np.datetime64:
    """pysteps gives its start only in the units of time, as in `seconds since 2024-06-01 12:00:00`."""
    times, pysteps = np.sort(header.times), _is_pysteps(group)
    if not (is_ensemble or pysteps):
        raise ObservedError("it holds radar scans, with no members and no forecast_reference_time")
    step = times[1] - times[0] if len(times) > 1 else 60 * _MINUTE
    if time is not None and " since " in (units := time.text("units").lower()):
        zero = Variable(time.name, (), (), np.dtype(int), {"units": units}, lambda _: np.array(0))
        origin = cf_time.decode(zero, time).flat[0]
        if pysteps or 0 * step < times[0] - origin <= step:
            return origin
    if len(times) == 1:
        raise InputError("it has no issue time: give it a forecast_reference_time")
    warn(f"{header.name}: it has no forecast_reference_time, so its first lead is taken as one step")
    return times[0] - step


class _Fields:
    """Stored numbers as dBZ. A depth of rain becomes the mean rate of its step."""

    def __init__(
        self,
        values: xr.Variable,
        dims: tuple[str | None, ...],
        field: Variable,
        header: ScanHeader,
        issued: np.datetime64,
        pysteps: bool,
        zr: ZR,
    ) -> None:
        self._values, self._dims, self._packing = values, dims, field.packing()
        self._header, self._zr, self._warned = header, zr, False
        order = np.argsort(header.times)
        self._order = order[header.times[order] - issued > SECOND]
        self.times = header.times[self._order]
        if len(np.unique(self.times)) < len(self.times):
            raise InputError(f"{header.name}: some of its valid times are repeated")
        self._minutes, self._running = np.diff(self.times, prepend=issued) / _MINUTE, False
        if header.unit.kind == "depth":
            self._settle_periods(pysteps)

    def _settle_periods(self, pysteps: bool) -> None:
        header, gaps = self._header, self._minutes
        if header.period_minutes is None:
            if pysteps:  # Its depths are those of one step, whichever steps were written.
                self._minutes = np.full(gaps.shape, gaps.min())
            else:
                warn(f"{header.name}: with no time bounds, each depth is one step's rain")
            return
        periods, slack = np.asarray(header.period_minutes)[self._order], JITTER_SECONDS / 60
        self._running = np.allclose(periods, gaps.cumsum(), atol=slack)
        if not self._running:
            if (periods > gaps + slack).any():
                raise InputError(
                    f"{header.name}: its depths are over {periods.max():g} minutes and overlap: give "
                    "the rain of each step, or since the issue time"
                )
            self._minutes = periods

    def dbz(self, key: tuple[slice, int, slice, slice]) -> np.ndarray:
        member, step, y, x = key
        unit, values = self._header.unit, self._read(member, step, y, x)
        if unit.kind == "dbz":
            return np.maximum(values, DRY_DBZ)
        values = np.where(np.isneginf(values), 0, values).astype(float)
        if unit.kind == "z":
            return 10 * np.log10(np.maximum(values, 1))
        rate = unit.factor * (60 / self._minutes[step] if unit.kind == "depth" else 1)
        if (marked := values * rate < -_ROUNDING_MM_H).any():
            values[marked] = np.nan
            if not self._warned:
                warn(f"{self._header.name}: rain below zero is taken as missing; convert any dBR to mm/h")
            self._warned = True
        if self._running and step:
            values -= np.maximum(self._read(member, step - 1, y, x), 0)
        return rate_to_dbz(values * rate, self._zr)

    def _read(self, member: slice, step: int, y: slice, x: slice) -> np.ndarray:
        grid = self._header.grid
        rows, columns = (
            np.arange(size)[:: -1 if flipped else 1][part]
            for size, flipped, part in zip(grid.shape, (grid.flip_y, grid.flip_x), (y, x), strict=True)
        )
        spans = [slice(index.min(), index.max() + 1) for index in (rows, columns)]
        cuts = dict.fromkeys(self._values.dims, 0) | dict(
            zip(self._dims, (member, self._order[step], *spans), strict=True)
        )
        with reading(self._header.name):
            block = self._values.isel({dim: cuts[dim] for dim in self._values.dims}).load()
        stored = block.transpose(..., *self._dims[2:]).values.reshape(
            -1, *(block.sizes[d] for d in self._dims[2:])
        )
        if str(self._values.attrs.get("_Unsigned")).lower() == "true":
            stored = stored.view(stored.dtype.str.replace("i", "u"))
        values = self._packing.unpack(stored)
        values[(values > 1e30) | ((values < -300) & (values > -np.inf))] = np.nan  # Undeclared marks.
        return values[:, rows - rows.min()][:, :, columns - columns.min()]
