"""One parameter at one level among the messages of a GRIB file."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.files.content import File
from bayes_stcar.files.faults import NotRadarError
from bayes_stcar.formats import heights, timeline
from bayes_stcar.formats.grib import messages, parameters
from bayes_stcar.formats.grib.grid import grid_of_message
from bayes_stcar.formats.grib.messages import Keys, Place
from bayes_stcar.formats.grib.parameters import PARAMETERS, Parameter
from bayes_stcar.formats.periods import duration_minutes
from bayes_stcar.formats.stack import NO_TIME, Stack, span_of
from bayes_stcar.formats.units import parse_unit
from bayes_stcar.formats.wanted import Use, Wanted
from bayes_stcar.grids.pixel_layout import Layout

_UNIT_SECONDS = {0: 60, 1: 3600, 2: 86400, 10: 3 * 3600, 11: 6 * 3600, 12: 12 * 3600, 13: 1}
"""WMO code table 4.4."""
_MEAN, _SUM = 0, 1
"""WMO code table 4.10."""
_ENSEMBLE_MEANS = (0, 1, 6)
"""WMO code table 4.7. The others are spreads and the like."""
_OBSERVATION = 8
"""WMO code table 4.3."""
_HEIGHT_SURFACES = (103, 102)
"""WMO code table 4.5: metres above the ground, and above the sea."""
_LOCAL = 192
_FOR_GUIDANCE = tuple(dict.fromkeys(((0, 1, 8), (0, 1, 52), (0, 1, 7), (0, 1, 65), *PARAMETERS)))


@dataclass(frozen=True)
class _Field:
    place: Place
    parameter: Parameter
    variable: str
    units: str
    rank: tuple[float, ...]
    height: heights.Height | None
    issued: np.datetime64
    start: np.datetime64
    end: np.datetime64
    member: float
    grid_digest: str


def read_grib(name: str, file: File, wanted: Wanted) -> list[Stack]:
    """The header of the wanted parameter, at the wanted height or else at its lowest level."""
    fields, present = [], dict[Parameter, None]()
    with file.open() as stream:
        for place, key in messages.fields_in(stream):
            present[parameter := parameters.of(key)] = None
            if (field := _field(place, parameter, key, wanted)) is not None:
                fields.append(field)
    listed = ", ".join(map(parameters.name, list(present)[:8])) + " and more" * (len(present) > 8)
    if wanted.use is Use.COVARIATE and len(present) > 1:
        raise InputError(f"a covariate must be one variable, and it has {listed}")
    if wanted.hints.variable is None and wanted.use is not Use.COVARIATE:
        # The unit that the user gives may be that of a file's only parameter, whatever its number.
        fields = [one for one in fields if one.rank[0] < np.inf or (wanted.hints.units and len(present) == 1)]
    if not fields and wanted.hints.variable is not None:
        raise NotRadarError(f"it has no parameter {wanted.hints.variable!r}; it has {listed}")
    if not fields:
        lack = f"its GRIB parameter {listed} is not known as reflectivity or rain"
        if wanted.use is Use.GUIDANCE:
            lack = f"it has no total precipitation or reflectivity, only {listed}"
        raise NotRadarError(f"{lack}: {wanted.advice}")
    best = min(fields, key=lambda one: one.rank)
    return [_stack(name, file, [one for one in fields if one.parameter == best.parameter], wanted)]


def _stack(name: str, file: File, fields: list[_Field], wanted: Wanted) -> Stack:
    levels = tuple(sorted({one.height for one in fields if one.height is not None}))
    if wanted.hints.height is not None:
        height = levels[heights.pick(levels, wanted.hints.height)]
        fields = [one for one in fields if one.height == height]
    best = min(fields, key=lambda one: one.rank)
    fields = [one for one in fields if one.rank == best.rank]
    if any(one.grid_digest != best.grid_digest for one in fields):
        raise InputError("mixed grids: its messages are on different grids")
    with messages.keys_at(file, best.place) as key:
        grid = grid_of_message(key)
    if wanted.use is Use.COVARIATE:
        unit = parse_unit(best.units) if best.parameter in PARAMETERS else None
    else:
        unit = wanted.unit(best.units, best.variable)
    ends = np.array([one.end for one in fields])
    minutes = unit and duration_minutes(unit.text.rpartition("/")[2])  # As in mm/15min.
    return Stack(
        name=name,
        format="GRIB2",
        variable=best.variable,
        rank=best.rank,
        unit=unit,
        layout=Layout.of(grid),
        issued=np.array([one.issued for one in fields]),
        times=ends,
        starts=ends - span_of(minutes) if minutes else np.array([one.start for one in fields]),
        ends=ends,
        members=np.array([one.member for one in fields]),
        read=partial(messages.read_values, file, [one.place for one in fields], grid.shape),
        heights=levels,
        named_total=True,
    )


def _field(place: Place, parameter: Parameter, key: Keys, wanted: Wanted) -> _Field | None:
    """The description of a message, unless it is not of the named variable or is no amount."""
    named, derived = wanted.hints.variable, key("derivedForecast")
    if named and not (
        parameters.is_called(parameter, named) or named.lower() == str(key("shortName", str)).lower()
    ):
        return None
    if not (key("probabilityType") is key("percentileValue") is None and derived in (None, *_ENSEMBLE_MEANS)):
        return None
    order = _FOR_GUIDANCE if wanted.use is Use.GUIDANCE else tuple(PARAMETERS)
    preference = order.index(parameter) if parameter in order else np.inf
    variable, units = PARAMETERS.get(parameter, (parameters.name(parameter), ""))
    if not units and named and wanted.use is not Use.SCANS:
        units = key("units", str) or ""
    elif not units and max(parameter) >= _LOCAL and key("shortName", str) == "tp":
        preference, variable, units = order.index((0, 1, 8)), "tp", key("units", str)  # ECMWF's, in metres.
    issued, start, end, process = _times(key)
    if process == _SUM:
        units = units.replace("**", "").removesuffix(" s-1")  # A rate that has been accumulated.
    elif process is None and (unit := parse_unit(wanted.hints.units or units)) and unit.kind == "depth":
        start = NO_TIME  # A depth in the template of an instant does not say since when.
    manner = {_SUM: 0, _MEAN: 1, None: 2}.get(process, 3) + 4 * (derived is not None)
    level, member = key("level") or 0, key("perturbationNumber")
    height = heights.of_axis(level, "m")[0] if key("typeOfFirstFixedSurface") in _HEIGHT_SURFACES else None
    return _Field(
        place,
        parameter,
        variable,
        units,
        (preference, *parameter, manner, level),
        height,
        end if key("typeOfGeneratingProcess") == _OBSERVATION else issued,
        start,
        end,
        np.nan if member is None else member,
        key("md5GridSection", str),
    )


def _times(key: Keys) -> tuple[np.datetime64, np.datetime64, np.datetime64, int | None]:
    """The reference time, the start and end of the period, and the statistic over it if there is one."""

    def time(suffix: str) -> np.datetime64:
        fields = (key(part + suffix) or 0 for part in ("year", "month", "day", "hour", "minute", "second"))
        return timeline.to_time("{}-{:02}-{:02}T{:02}:{:02}:{:02}".format(*fields))

    def span(count: str, unit: str) -> np.timedelta64:
        return (key(count) or 0) * _UNIT_SECONDS.get(key(unit), 0) * timeline.SECOND

    issued = time("")
    if not key("yearOfEndOfOverallTimeInterval"):
        valid = issued + span("forecastTime", "indicatorOfUnitOfTimeRange")
        return issued, valid, valid, None
    end = time("OfEndOfOverallTimeInterval")
    start = end - span("lengthOfTimeRange", "indicatorOfUnitForTimeRange")
    return issued, start, end, key("typeOfStatisticalProcessing")
