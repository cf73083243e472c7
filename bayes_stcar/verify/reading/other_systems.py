"""Another system's forecast in CF NetCDF, Zarr or GRIB, read as a nowcast in dBZ on a north-up grid."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.files.faults import reading, warn
from bayes_stcar.formats import placing
from bayes_stcar.formats.accumulation import Step, steps_of
from bayes_stcar.formats.hints import Hints
from bayes_stcar.formats.rain_parts import WHOLE, lacks_convection
from bayes_stcar.formats.runs import Run, read_fields, runs_of
from bayes_stcar.formats.stack import MINUTE, Stack, span_of
from bayes_stcar.formats.timeline import JITTER_SECONDS, SECOND
from bayes_stcar.formats.units import ZR, rate_to_dbz
from bayes_stcar.grids.grid import Grid
from bayes_stcar.products.strips import DIMS, derive


def system_of(stack: Stack) -> str:
    """The name of the system that wrote a file, if it is known."""
    return "pysteps" if "pysteps" in stack.producer.lower() else ""


def with_issue_time(stack: Stack) -> Stack:
    """Give a reference time to an ensemble or a declared forecast that has none. Scans keep their NaT."""
    if not np.isnat(stack.issued).all() or not (stack.is_forecast or np.isfinite(stack.members).any()):
        return stack
    times, issued, cautions = np.unique(stack.times), stack.origin, stack.cautions
    step = times[1] - times[0] if len(times) > 1 else 60 * MINUTE
    if not (issued <= times[0] if system_of(stack) == "pysteps" else issued < times[0] <= issued + step):
        if len(times) == 1:
            raise InputError("it has no issue time: give it a forecast_reference_time")
        issued = times[0] - step
        cautions += ("it has no forecast_reference_time, so its first lead is taken as one step",)
    return replace(stack, issued=np.full_like(stack.issued, issued), cautions=cautions)


def forecasts_in(stacks: list[Stack]) -> list[Run]:
    """The runs that reach past their issue time. Each has one variable and grid, in any number of files."""
    systems: dict[Hashable, list[Stack]] = defaultdict(list)
    for stack in stacks:
        systems[stack.cover == WHOLE and stack.variable, stack.layout].append(stack)
    runs = (run for group in systems.values() for run in runs_of(group) if run.is_stated)
    return [run for run in runs if any((one.times[at] - run.began > SECOND).any() for one, at in run.parts)]


def as_nowcast(run: Run, zr: ZR, scan_minutes: float | None) -> xr.Dataset:
    """The forecast as `reflectivity(member, time, y, x)`, unread, at its valid times after the issue time.

    Args:
        zr: The relation that turns rain into reflectivity, and later back again.
        scan_minutes: The time between the radar's scans, if it is known.
    """
    first = run.stack
    with reading(first.name):
        grid = placing.settled(first.layout.grid, Hints())
    for caution in first.cautions + grid.cautions:
        warn(caution, file=first.name)
    if lacks_convection([stack.cover for stack, _ in run.parts]):
        warn(f"it has only the large-scale rain, {run.variable}, and no convective part", file=first.name)
    members = _steps(run, scan_minutes)
    times = np.array(sorted({time for steps in members for time in steps}), "datetime64[ns]")
    coords = {"member": np.arange(len(members)), "time": times, "forecast_reference_time": run.began}
    shape = (len(members), len(times), *grid.shape)
    blank = xr.DataArray(np.broadcast_to(np.float32(0), shape), grid.coordinates() | coords, DIMS)
    dbz = derive(blank, _Reflectivity(first, members, times, grid, zr).read)
    forecast = dbz.assign_attrs(units="dBZ").to_dataset(name="reflectivity")
    forecast.encoding["source"] = first.name
    return forecast


def _steps(run: Run, scan_minutes: float | None) -> list[dict[np.datetime64, Step]]:
    """The step of each member at each valid time."""
    first, members = run.stack, run.members(repeats=False)
    if len(members) < len(run.members()):
        warn("other files repeat its issue time and leads, and are passed over", file=first.name)
    is_unsaid = first.is_depth and members[0][-1].start is None
    if is_unsaid and system_of(first) == "pysteps":
        # Its depths are those of one step, which is the radar's, whichever leads were written.
        step = np.diff(np.union1d(run.ends, run.began)).min()
        if scan_minutes and (step - span_of(scan_minutes)) / SECOND > JITTER_SECONDS:
            step = span_of(scan_minutes)
            warn(
                f"pysteps states no period, so each depth is taken as the rain of the "
                f"{scan_minutes:g} minutes between scans; the attribute accutime sets another",
                file=first.name,
            )
        members = [[replace(field, start=field.end - step) for field in fields] for fields in members]
    found = [
        [step for step in steps if step.field.end - run.began > SECOND] for steps in steps_of(run, members)
    ]
    if is_unsaid and system_of(first) != "pysteps":
        taken = "a running total" if any(step.before for step in found[0]) else "one step's rain"
        warn(f"with no time bounds, each depth is taken as {taken}", file=first.name)
    ends = [run.began, *(step.field.end for step in found[0])]
    for step, earlier in zip(found[0], ends, strict=False):
        if first.is_depth and (earlier - step.start) / SECOND > JITTER_SECONDS:
            raise InputError(
                f"its depths are over {(step.field.end - step.start) / MINUTE:g} minutes and "
                "overlap: give the rain of each step, or since the issue time",
                file=first.name,
            )
    stamped = [{step.field.stack.times[step.field.index]: step for step in steps} for steps in found]
    return [{time: step for time, step in steps.items() if time - run.began > SECOND} for steps in stamped]


class _Reflectivity:
    """The members in dBZ. A depth of rain becomes the mean rate of its step, and a lacking field is NaN."""

    def __init__(
        self, stack: Stack, members: list[dict[np.datetime64, Step]], times: np.ndarray, grid: Grid, zr: ZR
    ) -> None:
        self._stack, self._members, self._times, self._grid, self._zr = stack, members, times, grid, zr
        self._doubts: set[str] = set()

    def read(self, key: tuple[slice, int, slice, slice]) -> np.ndarray:
        (member, time, y, x), grid, said = key, self._grid, set(self._doubts)
        rows, columns = (
            np.arange(size)[:: -1 if flipped else 1][part]
            for size, flipped, part in zip(grid.shape, (grid.flip_y, grid.flip_x), (y, x), strict=True)
        )
        down, across = (slice(int(index.min()), int(index.max()) + 1) for index in (rows, columns))
        steps = [steps.get(self._times[time]) for steps in self._members[member]]
        fields = [field for step in filter(None, steps) for field in step.fields]
        values = dict(read_fields(fields, down, across, self._doubts))
        for doubt in self._doubts - said:
            warn(doubt, file=self._stack.name)
        dbz = np.full((len(steps), len(rows), len(columns)), np.nan, np.float32)
        for pixels, step in zip(dbz, steps, strict=True):
            if step is not None:
                found = step.rate(values.__getitem__)[rows - down.start][:, columns - across.start]
                pixels[:] = found if self._stack.is_echo else rate_to_dbz(found.astype(float), self._zr)
        return dbz
