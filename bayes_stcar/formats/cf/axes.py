"""Which dimensions and variables of a CF field are its horizontal axes."""

import re

from bayes_stcar.errors import InputError
from bayes_stcar.formats.cf.variables import Group, Variable
from bayes_stcar.grids.grid import AxisUnits, axis_units

_NAMES = {
    "x": re.compile(
        r"(n|dim_?|grid_?)?x(c|\d|_.*)?|.*_x(_.*)?|r?lon.*|.*longitude|east.*|west_east|n?col(umn)?s?"
    ),
    "y": re.compile(
        r"(n|dim_?|grid_?)?y(c|\d|_.*)?|.*_y(_.*)?|r?lat.*|.*latitude|north.*|south_north|n?rows?"
    ),
}


def geographic_axis(variable: Variable) -> str | None:
    """`x` for a variable of true longitudes and `y` for one of latitudes."""
    names = {variable.name.lower(), variable.text("standard_name")}
    if names & {"lon", "lons", "long", "longitude"}:
        return "x"
    return "y" if names & {"lat", "lats", "latitude"} else _compass_axis(variable)


def _compass_axis(variable: Variable) -> str | None:
    found = re.fullmatch(r"degrees?[_ ]?(?:(e|east)|n|north)", variable.text("units").lower())
    return found and ("x" if found[1] else "y")


def coordinate(group: Group, dim: str) -> Variable | None:
    """The variable that gives positions along a dimension, which need not share its name."""
    along = [one for one in group.variables.values() if one.dims == (dim,) and one.dtype.kind in "iuf"]
    along = [one for one in along if one.name == dim or any(_claims(one))]
    return min(along, key=lambda one: (units(one) is None, one.name != dim), default=None)


def units(axis: Variable) -> tuple[AxisUnits, float] | None:
    if text := axis.text("units", "unit"):
        return axis_units(text)
    return ("degrees", 1.0) if geographic_axis(axis) else None


def _named_axis(name: str) -> str | None:
    return next((axis for axis, pattern in _NAMES.items() if pattern.fullmatch(name.lower())), None)


def _claims(variable: Variable | None) -> list[str | None]:
    """Which axis each part of a coordinate says it is, the most telling part first."""
    if variable is None:
        return [None] * 4
    marked = variable.text("axis").lower()
    return [
        _named_axis(variable.text("standard_name")),
        _compass_axis(variable),
        marked if marked in _NAMES else None,
        geographic_axis(variable) or _named_axis(variable.name),
    ]


def dimensions(group: Group, field: Variable, time_dim: str | None) -> tuple[str, str, tuple[str, ...]]:
    """The field's y and x dimensions, and a warning if their labels disagree.

    Those that nothing identifies are taken in CF's order, y then x.
    """
    dims = [dim for dim in field.dims if dim != time_dim]
    if len(set(dims)) < max(len(dims), 2):
        raise InputError(f"{field.name!r} has the dimensions {field.dims}, and so is not a grid")
    claims = {dim: [*_claims(coordinate(group, dim)), _named_axis(dim)] for dim in dims}
    found: dict[str, str] = {}
    for said in zip(*claims.values(), strict=True):
        for dim, axis in zip(dims, said, strict=True):
            # A label that two dimensions share was copied, and tells nothing.
            if axis and said.count(axis) == 1 and axis not in found and dim not in found.values():
                found[axis] = dim
    rest = [dim for dim in dims if dim not in found.values()]
    rest.sort(key=lambda dim: (field.shape[field.dims.index(dim)] > 1, any(claims[dim])))
    x_dim = found.get("x") or rest.pop()
    y_dim = found.get("y") or rest.pop()
    if "y" in claims[x_dim][:-1] or "x" in claims[y_dim][:-1]:
        return y_dim, x_dim, (f"the labels of its axes disagree: {x_dim!r} is read as x and {y_dim!r} as y",)
    return y_dim, x_dim, ()
