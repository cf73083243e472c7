"""Which dimensions and variables of a CF field are its rows, columns, levels and members."""

import math
import re
from collections.abc import Container

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.formats import heights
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
_VERTICAL = re.compile(r"z\d?|.*(height|alt|lev|layer|cappi).*", re.IGNORECASE)
_MEMBER = re.compile(
    r"number|.*(reali[sz]ation|member).*|(n_?)?ens(\d|_.*|emble.*)?|eps|mem|mbr|pert.*", re.I
)


def geographic_axis(variable: Variable) -> str | None:
    """`x` for a variable of true longitudes and `y` for one of latitudes."""
    names = {variable.name.lower(), variable.text("standard_name")}
    if names & {"lon", "lons", "long", "longitude", "clon"}:
        return "x"
    return "y" if names & {"lat", "lats", "latitude", "clat"} else _compass_axis(variable)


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


def dimensions(group: Group, field: Variable, outer: Container[str]) -> tuple[str, str, tuple[str, ...]]:
    """The field's y and x dimensions, and a warning if their labels disagree.

    `outer` are those of time and member. Axes that nothing identifies are taken in CF's order, y then x.
    """
    dims = [dim for dim in field.dims if dim not in outer]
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


def is_vertical(group: Group, dim: str) -> bool:
    axis = group.variables.get(dim)
    marked = axis is not None and (axis.text("axis").upper() == "Z" or "positive" in axis.attrs)
    return marked or bool(_VERTICAL.fullmatch(dim))


def heights_of(group: Group, field: Variable, levels: list[str]) -> tuple[heights.Height, ...]:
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


def members(group: Group, field: Variable) -> tuple[list[str], np.ndarray]:
    """The field's dimension of members if it has one, and their numbers along it. With none, it is NaN."""

    def is_member(name: str) -> bool:
        axis = group.variables.get(name)
        return bool(_MEMBER.fullmatch(name) or (axis and axis.text("standard_name") == "realization"))

    labels = [one for one in group.variables.values() if is_member(one.name) and len(one.dims) <= 1]
    along = [dim for dim in field.dims if is_member(dim) or any(one.dims == (dim,) for one in labels)][:1]
    numbers = [one for one in labels if one.dtype.kind in "iuf"]
    if not along:
        return [], np.array(
            next((one.values().item() for one in numbers if math.prod(one.shape) == 1), np.nan), float
        )
    count = field.sizes[along[0]]
    values = next((one.values() for one in numbers if one.dims == (along[0],)), np.arange(count))
    distinct = values if len(np.unique(values)) == count else np.arange(count)
    return along, distinct.astype(float).reshape([count if dim in along else 1 for dim in field.dims])
