"""Which variable of a CF file is read, and in what unit."""

import re

from bayes_stcar.errors import InputError, listed
from bayes_stcar.files.faults import AmbiguousError, NotRadarError
from bayes_stcar.formats.cf.axes import geographic_axis
from bayes_stcar.formats.cf.dates import holds_times
from bayes_stcar.formats.cf.variables import Group, Variable
from bayes_stcar.formats.rain_parts import NO_RAIN, WHOLE, Candidate, cover_of, worth_reading
from bayes_stcar.formats.units import Unit, parse_unit
from bayes_stcar.formats.wanted import Use, Wanted

_RADAR_WORDS = re.compile(r"precip|(?<![a-z])rain|prcp|reflectivity|dbz|qpe|^(tp|pr|rr|rate|acrr)\b")
_OTHER_WORDS = re.compile(
    r"differential|\bzdr\b|\bvil\b|integrated|precipitable|snow.?depth|echo.?top|velocity|"
    r"error|uncertainty|deviation|quality|evapo|runoff"
)
_TOTAL = re.compile(r"\btot(al)? ?(prec|rain)|^(tp|apcp|tprate|prate|pr|prcp|precc?)\b")
_PRECIPITATION = re.compile(r"precip|prcp|pcp|\bprec\b|\bqpf\b")
_RAIN = re.compile(r"\brain|^rr\b")
_FALLING = re.compile(r"fall|precip|accum|flux|\brate\b|\b(prec|acc|gsp|con|cp|lsp)\b")
_WRF_PARTS = ("RAINNC", "RAINC", "RAINSH")
_NOT_AN_AMOUNT = re.compile(
    r"precipitable|probab|percentile|spread|deviation|error|\btype\b|duration|column|content|mixing|"
    r"vertical|evapo|runoff|differential|echo.?top|"
    r"melt|fraction|snow.?depth|surface snow|(?<!lwe )thickness of snow"
)
_KINDS = ("depth", "rate", "dbz", "z")
_KINDS_FOR_SCANS = ("dbz", "z", "rate", "depth")
_ONLY = Candidate(WHOLE, (0,), None)


def choose(group: Group, wanted: Wanted) -> list[tuple[Variable, Candidate]]:
    """The variable, or the parts of the rain. Guidance prefers rain, and scans prefer reflectivity."""
    kinds = "biuf" if wanted.use is Use.GROUND else "iuf"
    fields, named = _fields(group, kinds), wanted.hints.variable
    if named is not None:
        if (found := group.find(named)) and _is_gridded(found, kinds):
            return [(found, _ONLY)]
        raise NotRadarError(f"it has no gridded variable {named!r}; it has {_listed(fields) or 'none'}")
    if not fields:
        raise NotRadarError("it has no gridded variable")
    if wanted.use is Use.GROUND:
        flat = [one for one in fields if sum(size > 1 for size in one.shape) == 2]
        return [(one, _ONLY) for one in flat or fields]
    if wanted.use is Use.COVARIATE:
        timed = [one for one in fields if len(one.dims) > 2] or fields
        if len(timed) > 1:
            raise InputError(f"a covariate must be one variable, and it has {_listed(fields)}")
        return [(timed[0], _ONLY)]
    ranks = {} if wanted.use is Use.GUIDANCE else _ranks_as_radar(fields, wanted)
    options = {
        one: Candidate(WHOLE, (rank,), None) for one, rank in ranks.items() if rank == min(ranks.values())
    }
    if wanted.use is Use.GUIDANCE or (wanted.use is Use.FORECAST and len(options) > 1):
        totals = [one for one in fields if _TOTAL.search(words(one)) and cover_of(words(one)) == WHOLE]
        if group.find(_WRF_PARTS[0]) and not totals:  # WRF has many other variables that are much like these.
            fields = list(filter(None, map(group.find, _WRF_PARTS)))
        as_rain = {one: role for one in fields if (role := _as_guidance(one, wanted, alone=len(fields) == 1))}
        options = as_rain or options
    if not options:
        rain = "total precipitation" if wanted.use is Use.GUIDANCE else "rain"
        raise NotRadarError(f"it has no {rain} or reflectivity, only {_listed(fields)}: {wanted.advice}")
    chosen = []
    for candidate in worth_reading(list(options.values())):
        alike = [one for one in options if options[one] == candidate]
        if len(alike) > 1:
            raise AmbiguousError(
                f"it has several variables that fit: choose with {wanted.use.value[0]} from {_listed(alike)}"
            )
        chosen.append((alike[0], candidate))
    return chosen


def unit_of(field: Variable, wanted: Wanted) -> Unit | None:
    """The user's unit or the variable's. It is None for a ground map, and a covariate that is not rain."""
    if wanted.use is Use.GROUND:
        return None
    text, stated = field.text("units", "unit"), _stated_unit(field)
    if wanted.use is Use.COVARIATE or (stated and not wanted.hints.units):
        return stated
    if wanted.use is not Use.GUIDANCE and not wanted.hints.units and parse_unit(text):
        raise NotRadarError(
            f"{field.name!r} in {text!r} is not described as reflectivity or rain: {wanted.advice}"
        )
    return wanted.unit(re.sub(r" of (liquid )?water( equivalent)?$", "", text), field.name)


def words(variable: Variable) -> str:
    """Its names, in lower case and with spaces between the words."""
    names = f"{variable.name} {variable.text('standard_name')} {variable.text('long_name', 'description')}"
    return names.lower().replace("_", " ")


def _stated_unit(variable: Variable) -> Unit | None:
    """The variable's unit, if it measures radar echo or rain. Wind is in m/s too, and terrain in m."""
    text, names = variable.text("units", "unit"), words(variable)
    if _OTHER_WORDS.search(names):
        return None
    if text.lower() == "db" and re.search("reflectivity|dbz", names):
        return Unit("dbz", 1.0, text)
    unit = parse_unit(text)
    if unit is None or unit.kind in ("dbz", "z") or _RADAR_WORDS.search(names):
        return unit
    metric_rain = re.match(r"mm|milli|kg", text.lower()) and not variable.text("standard_name")
    return unit if metric_rain or (unit.kind == "rate" and unit.factor < 100) else None


def _is_gridded(variable: Variable, kinds: str) -> bool:
    return len(variable.dims) >= 2 and variable.dtype.kind in kinds


def _fields(group: Group, kinds: str) -> list[Variable]:
    """The gridded variables that are not the coordinates or bounds of another."""
    helpers = {
        word
        for variable in group.variables.values()
        for link in ("bounds", "coordinates", "ancillary_variables")
        for word in variable.text(link).split()
    }
    return [
        one
        for one in group.variables.values()
        if _is_gridded(one, kinds)
        and one.name not in helpers
        and not geographic_axis(one)
        and not holds_times(one)
        and not re.search("bo?u?nds$", one.name)
    ]


def _listed(fields: list[Variable]) -> str:
    """The first few variables, for a message."""
    return listed(f"{one.name!r} ({one.text('units', 'unit') or 'no units'})" for one in fields)


def _ranks_as_radar(fields: list[Variable], wanted: Wanted) -> dict[Variable, int]:
    kinds = {one: unit.kind for one in fields if (unit := _stated_unit(one))}
    if told := parse_unit(wanted.hints.units or ""):
        # `units` is for a variable of that kind or for one that states none, not for some other one.
        bare = [one for one in fields if not one.text("units", "unit") and _RADAR_WORDS.search(words(one))]
        if len(matching := [one for one, kind in kinds.items() if kind == told.kind] or bare) == 1:
            return {matching[0]: 0}
    if not kinds and len(fields) == 1:
        return {fields[0]: 0}
    return {one: _KINDS_FOR_SCANS.index(kind) for one, kind in kinds.items()}


def _as_guidance(variable: Variable, wanted: Wanted, *, alone: bool) -> Candidate | None:
    """Total precipitation ranks first, then rain, then reflectivity. A depth comes before a rate."""
    names, stated = words(variable), parse_unit(variable.text("units", "unit"))
    unit, cover = stated or _stated_unit(variable) or parse_unit(wanted.hints.units or ""), cover_of(names)
    if _NOT_AN_AMOUNT.search(names):
        return None
    if unit is not None and unit.kind in ("dbz", "z"):
        is_echo = stated is not None or alone or re.search("refl|dbz", names)
        rank = 30 + 2 * _KINDS.index(unit.kind) + (not re.search("comp|max", names))
        return Candidate(NO_RAIN, (rank,), False) if is_echo else None
    if _TOTAL.search(names) or _PRECIPITATION.search(names):
        family = 0 if _TOTAL.search(names) else 1
    elif _RAIN.search(names) or (cover != WHOLE and _FALLING.search(names)):
        family = 2
    elif alone and unit and cover == WHOLE and (wanted.hints.units or _has_a_unit_of_rain(variable)):
        family = 3
    else:
        return None
    if unit is None:  # It is last, and is then refused for having no unit.
        return Candidate(NO_RAIN, (50 + family,), False) if ("large-scale", "rain") in cover else None
    return Candidate(cover, (4 * family + _KINDS.index(unit.kind),), unit.kind == "depth")


def _has_a_unit_of_rain(variable: Variable) -> bool:
    """Soil water and vapour are in kg m-2 too, so a depth that is described as anything else is not rain."""
    unit = _stated_unit(variable)
    return unit is not None and (
        unit.kind == "rate" or not variable.text("long_name", "standard_name", "description")
    )
