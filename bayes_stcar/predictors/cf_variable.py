"""Which variable of a weather model's CF file is its rain."""

import re

from bayes_stcar.errors import InputError
from bayes_stcar.files.faults import NotRadarError
from bayes_stcar.formats.cf import scans as cf
from bayes_stcar.formats.cf.times import holds_times
from bayes_stcar.formats.cf.variables import Group, Variable
from bayes_stcar.formats.units import parse_unit
from bayes_stcar.predictors.stack import Wanted

_TOTAL = re.compile(r"\btot(al)? ?(prec|rain)|^(tp|apcp|tprate|prate|pr|prcp|precc?)\b")
_PRECIPITATION = re.compile(r"precip|prcp|pcp|\bprec\b|\bqpf\b")
_RAIN = re.compile(r"\brain|^rr\b")
_PART = re.compile(
    r"convect|stratiform|large.?scale|grid.?scale|cumulus|shallow|snow|graupel|hail|\bice\b|frozen|freezing|"
    r"solid|^(cp|lsp|acpcp|ncpcp|rainn?c)\b|\b(gsp|con)\b"
)
_NOT_AN_AMOUNT = re.compile(
    r"precipitable|probab|percentile|spread|deviation|error|\btype\b|duration|column|content|mixing|"
    r"vertical|evapo|runoff|differential|echo.?top"
)
_KINDS = ("depth", "rate", "dbz", "z")


def choose(group: Group, wanted: Wanted) -> tuple[Variable, int]:
    """The variable and its rank: total precipitation first, then rain alone, then reflectivity."""
    fields = [one for one in cf.fields_of(group) if not holds_times(one)]
    listed = cf.names_and_units(fields) + (" and more" if len(fields) > 8 else "")
    if not fields:
        raise NotRadarError("it has no gridded variable")
    if wanted.variable is not None:
        if (found := group.find(wanted.variable)) in fields:
            return found, 0
        raise NotRadarError(f"it has no gridded variable {wanted.variable!r}; it has {listed}")
    if not wanted.rain:
        timed = [one for one in fields if len(one.dims) > 2] or fields
        if len(timed) > 1:
            raise InputError(f"a covariate must be one variable, and it has {listed}")
        return timed[0], 0
    ranks = {one: rank for one in fields if (rank := _rank(one, wanted, alone=len(fields) == 1)) is not None}
    if not ranks:
        raise NotRadarError(
            f"it has no total precipitation or reflectivity, only {listed}: "
            "name one with --guidance-variable and --guidance-units"
        )
    best = [one for one, rank in ranks.items() if rank == min(ranks.values())]
    if len(best) > 1:
        raise InputError(
            f"it has several rains: choose with --guidance-variable from {cf.names_and_units(best)}"
        )
    return best[0], ranks[best[0]]


def words(variable: Variable) -> str:
    """Its names, in lower case and with spaces between the words."""
    return cf.words_of(variable).replace("_", " ")


def _rank(variable: Variable, wanted: Wanted, *, alone: bool) -> int | None:
    names, stated = words(variable), parse_unit(variable.text("units", "unit"))
    unit = stated or cf.stated_unit(variable) or parse_unit(wanted.units or "")
    is_total = bool(_TOTAL.search(names))
    if _NOT_AN_AMOUNT.search(names) or (_PART.search(names) and not _covers_all(names)):
        return None
    if unit is not None and unit.kind in ("dbz", "z"):
        is_echo = stated is not None or alone or re.search("refl|dbz", names)
        return 30 + 2 * _KINDS.index(unit.kind) + (not re.search("comp|max", names)) if is_echo else None
    if is_total or _PRECIPITATION.search(names):
        family = 0 if is_total else 1
    elif _RAIN.search(names):
        family = 2
    elif alone and unit and (wanted.units or _has_a_unit_of_rain(variable)):
        family = 3
    else:
        return None
    # One with no unit is last, and is then refused for that.
    return 4 * family + _KINDS.index(unit.kind) if unit else 50 + family


def _covers_all(names: str) -> bool:
    """As in `total precipitation, convective and large-scale`, but not `total snow precipitation`."""
    is_listed = re.search(r"\b(and|plus|including)\b|\+", names) and re.search("precip", names)
    return bool(re.match(r"(tp|apcp|tot prec)\b", names) or (is_listed and "total" in names))


def _has_a_unit_of_rain(variable: Variable) -> bool:
    """Soil water and vapour are in kg m-2 too, so a depth that is described as anything else is not rain."""
    unit = cf.stated_unit(variable)
    return unit is not None and (unit.kind == "rate" or not variable.text("long_name", "standard_name"))
