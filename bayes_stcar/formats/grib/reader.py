"""One parameter at one level among the messages of a GRIB file."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bayes_stcar.errors import InputError, listed
from bayes_stcar.files.content import File
from bayes_stcar.files.faults import NotRadarError
from bayes_stcar.formats import heights
from bayes_stcar.formats.grib import messages, parameters
from bayes_stcar.formats.grib.grid import grid_of_message, stored_shape
from bayes_stcar.formats.grib.messages import Keys, Place
from bayes_stcar.formats.grib.parameters import PARAMETERS, PARTS, Parameter
from bayes_stcar.formats.grib.times import MEAN, SUM, times_of
from bayes_stcar.formats.periods import duration_minutes
from bayes_stcar.formats.rain_parts import NO_RAIN, WHOLE, Candidate, cover_of, worth_reading
from bayes_stcar.formats.stack import NO_TIME, Stack, span_of
from bayes_stcar.formats.units import parse_unit
from bayes_stcar.formats.wanted import Use, Wanted
from bayes_stcar.grids.pixel_layout import UNPLACED, Layout

_ENSEMBLE_MEANS = (0, 1, 6)
"""WMO code table 4.7. The others are spreads and the like."""
_OBSERVATION = 8
"""WMO code table 4.3."""
_ABOVE_GROUND, _ABOVE_SEA, _PRESSURE = 103, 102, 100
_SURFACES = (1, 8, 10, 200, _ABOVE_GROUND, _ABOVE_SEA)
"""WMO code table 4.5, in order of preference: the ground, the whole atmosphere, then heights in m."""
_GRIB1_SURFACES = {105: _ABOVE_GROUND, 103: _ABOVE_SEA, 102: 101}
_CENTRES: dict[Parameter, str] = {(0, 191, 1): "y", (0, 191, 2): "x"}
_FOR_MODELS = tuple(dict.fromkeys(((0, 1, 8), (0, 1, 52), (0, 1, 7), *PARTS, *PARAMETERS)))


@dataclass(frozen=True)
class _Field:
    place: Place
    parameter: Parameter
    units: str
    role: Candidate
    height: heights.Height | None
    issued: np.datetime64
    start: np.datetime64
    end: np.datetime64
    member: float
    grid_digest: str


def read_grib(name: str, file: File, wanted: Wanted) -> list[Stack]:
    """The header of the wanted parameter or of its parts, at the wanted height or else the lowest level."""
    fields, present = [], dict[Parameter, str]()
    with file.open() as stream:
        for place, key in messages.fields_in(stream):
            parameter = parameters.of(key)
            present[parameter] = parameters.name(parameters.meaning(parameter, key)[0])
            if (field := _field(place, parameter, key, wanted)) is not None:
                fields.append(field)
    names = listed(present.values())
    if wanted.use is Use.COVARIATE and len(present) > 1:
        raise InputError(f"a covariate must be one variable, and it has {names}")
    if wanted.hints.variable is None and wanted.use is not Use.COVARIATE:
        # The unit that the user gives may be that of a file's only parameter, whatever its number.
        fields = [
            one for one in fields if one.role.rank[0] < np.inf or (wanted.hints.units and len(present) == 1)
        ]
    if not fields and wanted.hints.variable is not None:
        raise NotRadarError(f"it has no parameter {wanted.hints.variable!r}; it has {names}")
    if not fields and wanted.use is Use.COVARIATE:
        raise InputError(f"it has only probabilities, percentiles or spreads of {names}")
    if not fields:
        lack = f"its GRIB parameter {names} is not known as reflectivity or rain"
        if wanted.use is Use.GUIDANCE:
            lack = f"it has no total precipitation or reflectivity, only {names}"
        raise NotRadarError(f"{lack}: {wanted.advice}")
    by_role = {one.role: one.parameter for one in fields}
    chosen = {by_role[role]: role for role in reversed(worth_reading(list(by_role)))}
    alike = (
        [one for one in fields if (one.parameter, one.role.manner) == (p, role.manner)]
        for p, role in chosen.items()
    )
    return [_stack(name, file, group, wanted) for group in alike]


def centres_in_grib(file: File, count: int) -> dict[str, np.ndarray]:
    """The longitudes, as `x`, and the latitudes, as `y`, that a file gives for so many cells."""
    found = {}
    with file.open() as stream:
        for place, key in messages.fields_in(stream):
            if stored_shape(key) != (1, count):
                continue
            if key("gridType", str) != "unstructured_grid":
                return {"x": key("longitudes", np.ndarray), "y": key("latitudes", np.ndarray)}
            if axis := _CENTRES.get(parameters.of(key)):
                ((values, _),) = messages.read_values(
                    file, [place], (1, count), [0], slice(None), slice(None)
                )
                found[axis] = values[0].astype(float)
    return found


def _stack(name: str, file: File, fields: list[_Field], wanted: Wanted) -> Stack:
    levels = tuple(sorted({one.height for one in fields if one.height is not None}))
    if wanted.hints.height is not None:
        height = levels[heights.pick(levels, wanted.hints.height)]
        fields = [one for one in fields if one.height == height]
    best = min(fields, key=lambda one: one.role.rank)
    fields = [one for one in fields if one.role == best.role]
    if any(one.grid_digest != best.grid_digest for one in fields):
        raise InputError("mixed grids: its messages are on different grids")
    with messages.keys_at(file, best.place) as key:
        shape = stored_shape(key)
        cells = shape[1] if shape[0] == 1 and wanted.takes_cells else 0
        layout = UNPLACED if cells else Layout.of(grid_of_message(key))
    variable = parameters.name(best.parameter)
    unit = parse_unit(best.units) if wanted.use is Use.COVARIATE else wanted.unit(best.units, variable)
    ends = np.array([one.end for one in fields])
    minutes = unit and duration_minutes(unit.text.rpartition("/")[2])  # As in mm/15min.
    return Stack(
        name=name,
        format=f"GRIB{best.place.head[7]}",
        variable=variable,
        rank=best.role.rank,
        cover=best.role.cover,
        cells=cells,
        unit=unit,
        layout=layout,
        issued=np.array([one.issued for one in fields]),
        times=ends,
        starts=ends - span_of(minutes) if minutes else np.array([one.start for one in fields]),
        ends=ends,
        members=np.array([one.member for one in fields]),
        read=partial(messages.read_values, file, [one.place for one in fields], shape),
        heights=levels,
        named_total=True,
    )


def _field(place: Place, stored: Parameter, key: Keys, wanted: Wanted) -> _Field | None:
    """The description of a message, unless it is not of the named variable or is no amount."""
    named, derived = wanted.hints.variable, key("derivedForecast")
    parameter, units = parameters.meaning(stored, key)
    is_called = not named or any(parameters.is_called(one, named) for one in (stored, parameter))
    if not (is_called or str(named).lower() == str(key("shortName", str)).lower()):
        return None
    if not (key("probabilityType") is key("percentileValue") is None and derived in (None, *_ENSEMBLE_MEANS)):
        return None
    if not units and named and wanted.use is not Use.SCANS:
        units = key("units", str) or ""
    issued, start, end, process = times_of(key)
    if process == SUM:
        units = units.replace("**", "").removesuffix(" s-1")  # A rate that has been accumulated.
    kind = unit.kind if (unit := parse_unit(wanted.hints.units or units)) else None
    if process is None and kind == "depth":
        start = NO_TIME  # A depth in the template of an instant does not say since when.

    order = tuple(PARAMETERS) if wanted.use is Use.SCANS else _FOR_MODELS
    preference = order.index(parameter) if parameter in order else np.inf
    manner = {SUM: 0, MEAN: 1, None: 2}.get(process, 3) + 4 * (derived is not None)
    cover = WHOLE
    if wanted.use in (Use.GUIDANCE, Use.FORECAST) and not named:
        cover = (
            cover_of(PARTS[parameter][2])
            if parameter in PARTS
            else NO_RAIN
            if kind in ("dbz", "z")
            else WHOLE
        )
    height, level = _level(key)
    member = key("perturbationNumber")
    return _Field(
        place,
        parameter,
        units,
        Candidate(cover, (preference, *parameter, manner, *level), kind == "depth"),
        height,
        end if key("typeOfGeneratingProcess") == _OBSERVATION else issued,
        start,
        end,
        np.nan if member is None else member,
        key("md5GridSection", str),
    )


def _level(key: Keys) -> tuple[heights.Height | None, tuple[float, ...]]:
    """The height of a message if its level is one, and a rank that differs between levels of any kind."""
    surface, level = key("typeOfFirstFixedSurface") or 0, key("level", float) or 0
    if key("edition") == 1:
        surface = _GRIB1_SURFACES.get(stated := key("indicatorOfTypeOfLevel") or 0, stated)
    preference = _SURFACES.index(surface) if surface in _SURFACES else len(_SURFACES) + surface
    height = heights.of_axis(level, "m")[0] if surface in (_ABOVE_GROUND, _ABOVE_SEA) else None
    top = key("scaledValueOfSecondFixedSurface") or 0
    return height, (preference, -level if surface == _PRESSURE else level, top)
