"""The horizontal axes and the projection of a CF field."""

import re
from typing import Any

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.radar import projection
from bayes_stcar.radar.formats.variables import Group, Variable
from bayes_stcar.radar.grid import KM_PER_DEGREE, AxisUnits, Grid, axis_units, check_size
from bayes_stcar.radar.product import Hints

_NAMES = {
    "x": re.compile(
        r"(n|dim_?|grid_?)?x(c|\d|_.*)?|.*_x(_.*)?|r?lon.*|.*longitude|east.*|west_east|n?col(umn)?s?"
    ),
    "y": re.compile(
        r"(n|dim_?|grid_?)?y(c|\d|_.*)?|.*_y(_.*)?|r?lat.*|.*latitude|north.*|south_north|n?rows?"
    ),
}
_PROJECTION_TEXT = re.compile(r"proj=|\+init=|^epsg:\d+$|^[A-Z_]+\[|^\d{4,5}$", re.IGNORECASE)
_PROJECTION_NAMES = re.compile(r"crs(_wkt)?|spatial_ref|proj(4.*|def|_?string|ection)|epsg(_code)?")


def geographic_axis(variable: Variable) -> str | None:
    """`x` for a variable of true longitudes and `y` for one of latitudes."""
    units = variable.text("units").lower()
    names = {variable.name.lower(), variable.text("standard_name")}
    if re.fullmatch(r"degrees?[_ ]?e(ast)?", units) or names & {"lon", "lons", "long", "longitude"}:
        return "x"
    if re.fullmatch(r"degrees?[_ ]?n(orth)?", units) or names & {"lat", "lats", "latitude"}:
        return "y"
    return None


def _coordinate(group: Group, dim: str) -> Variable | None:
    """The variable that gives positions along a dimension, which need not share its name."""
    along = [one for one in group.variables.values() if one.dims == (dim,) and one.dtype.kind in "iuf"]
    along = [one for one in along if one.name == dim or _axis_of(one)]
    return min(along, key=lambda one: (_units(one) is None, one.name != dim), default=None)


def _named_axis(name: str) -> str | None:
    return next((axis for axis, pattern in _NAMES.items() if pattern.fullmatch(name.lower())), None)


def _axis_of(variable: Variable) -> str | None:
    if (axis := variable.text("axis").lower()) in ("x", "y"):
        return axis
    return (
        _named_axis(variable.text("standard_name")) or geographic_axis(variable) or _named_axis(variable.name)
    )


def dimensions(group: Group, field: Variable, time_dim: str | None) -> tuple[str, str]:
    """The field's y and x dimensions. Those that nothing identifies are taken in CF's order, y then x."""
    dims = [dim for dim in field.dims if dim != time_dim]
    if len(dims) < 2:
        raise InputError(f"{field.name!r} has the dimensions {field.dims}, and so is not a grid")
    found = {}
    for dim in dims:
        coordinate = _coordinate(group, dim)
        found[(coordinate and _axis_of(coordinate)) or _named_axis(dim)] = dim
    rest = [dim for dim in dims if dim not in (found.get("x"), found.get("y"))]
    rest.sort(key=lambda dim: field.shape[field.dims.index(dim)] > 1)
    x_dim = found.get("x") or rest.pop()
    y_dim = found.get("y") or rest.pop()
    if not found.keys() & {"x", "y"} and (mesh := _mesh(group, y_dim, x_dim)) is not None:
        down, across = (np.abs(np.diff(mesh[1], axis=axis)).mean() for axis in (0, 1))
        return (y_dim, x_dim) if down >= across else (x_dim, y_dim)
    return y_dim, x_dim


def _units(axis: Variable) -> tuple[AxisUnits, float] | None:
    if text := axis.text("units", "unit"):
        return axis_units(text)
    return ("degrees", 1.0) if geographic_axis(axis) else None


def grid(group: Group, field: Variable, y_dim: str, x_dim: str, hints: Hints) -> tuple[Grid, tuple[str, ...]]:
    """The field's grid, and warnings about it."""
    x, y = _coordinate(group, x_dim), _coordinate(group, y_dim)
    cautions: tuple[str, ...] = ()
    try:
        crs, implied = _grid_mapping(group, field)
    except InputError as error:
        crs, implied, cautions = None, None, (f"{error}, so the output has none",)

    if x and y:
        x_units, y_units = _units(x) or _units(y) or implied, _units(y) or _units(x) or implied
        if x_units and y_units:
            (units, x_factor), (other, y_factor) = x_units, y_units
            if (units == "degrees") != (other == "degrees"):
                raise InputError(f"{x.name!r} is in {units} but {y.name!r} is in {other}")
            y_factor *= {("m", "km"): 1000.0, ("km", "m"): 0.001}.get((units, other), 1.0)
            if crs and (units == "degrees") != _in_degrees(crs):
                crs = None  # It describes other coordinates than these.
            centres = x.values().astype(np.float64) * x_factor, y.values().astype(np.float64) * y_factor
            if crs:
                crs = projection.in_metres(crs, 1000 if units == "km" else x_factor)
            return Grid.from_centres(*centres, units, crs), cautions

    if (mesh := _mesh(group, y_dim, x_dim)) is not None:
        return _grid_of_mesh(*mesh, crs)
    shape = tuple(field.shape[field.dims.index(dim)] for dim in (y_dim, x_dim))
    lack = f"{x.name!r} and {y.name!r} have no units of m, km or degrees" if x and y else "it has no x and y"
    sized = hints.grid(shape, lack)
    if x and y:
        order = Grid.from_centres(x.values(), y.values(), "m", None)
        # Numbered rows count down from the top.
        sized = sized.stored_as(
            flip_x=order.flip_x, flip_y=order.flip_y and not y_dim.lower().startswith("row")
        )
    return sized, cautions


def _in_degrees(crs: projection.GridMapping) -> bool:
    return "latitude_longitude" in str(crs.get("grid_mapping_name")) or projection.is_rotated(crs)


def _grid_mapping(
    group: Group, field: Variable
) -> tuple[projection.GridMapping | None, tuple[AxisUnits, float] | None]:
    """The projection, and the unit that it implies for axes which state none."""
    marked = [
        name for name, one in group.variables.items() if {"grid_mapping_name", "crs_wkt"} & one.attrs.keys()
    ]
    linked = field.text("grid_mapping").split(":")[0].strip()
    holder = group.find(linked, *marked, "crs", "spatial_ref", "projection", "proj")
    attrs: dict[str, Any] = holder.attrs if holder else {}
    stated = _kept(attrs) if "grid_mapping_name" in attrs else None
    # Text beside CF's attributes is the fuller account: those often leave out the shape of the Earth.
    for owner in [attrs] if stated else [attrs, field.attrs, group.attrs]:
        for name in sorted(filter(_PROJECTION_NAMES.fullmatch, owner), key=lambda name: name != "crs_wkt"):
            if not _PROJECTION_TEXT.search(text := str(owner[name])):
                continue
            try:
                crs, metres = projection.from_text(text)
            except InputError:
                if stated is None:
                    raise
                del stated[name]
                continue
            if metres is None:
                return crs, ("degrees", 1.0)
            return crs, ("km", 1.0) if metres == 1000 else ("m", metres)
    return stated, None


def _kept(attrs: dict[str, Any]) -> dict[str, Any]:
    """GDAL's GeoTransform would be wrong after a flip or a cut, and the rest belongs to the old file."""
    dropped = ("_", "geotransform", "coordinates", "missing_value")
    storable = {name: value for name, value in attrs.items() if np.asarray(value).dtype.kind in "iufU"}
    return {name: value for name, value in storable.items() if not name.startswith(dropped)}


def _mesh(group: Group, y_dim: str, x_dim: str) -> tuple[np.ndarray, np.ndarray] | None:
    """Two-dimensional longitudes and latitudes as `(y, x)`."""
    found = {
        geographic_axis(one): one
        for one in group.variables.values()
        if sorted(one.dims) == sorted((y_dim, x_dim))
    }
    if not {"x", "y"} <= found.keys():
        return None
    check_size(*found["x"].shape)
    longitude, latitude = (
        np.asarray(one.values() if one.dims[0] == y_dim else one.values().T, np.float64)
        for one in (found["x"], found["y"])
    )
    return longitude, latitude


def _grid_of_mesh(
    longitude: np.ndarray, latitude: np.ndarray, crs: projection.GridMapping | None
) -> tuple[Grid, tuple[str, ...]]:
    if max(np.ptp(longitude, axis=0).max(), np.ptp(latitude, axis=1).max()) < 1e-4:
        return Grid.from_centres(longitude[0], latitude[:, 0], "degrees", None), ()
    row, column = (size // 2 for size in longitude.shape)
    if crs is not None and not _in_degrees(crs):
        x = projection.from_lonlat(crs, longitude[row], latitude[row])[0]
        y = projection.from_lonlat(crs, longitude[:, column], latitude[:, column])[1]
        return Grid.from_centres(x, y, "m", crs), ()

    def step_km(line: tuple[Any, Any]) -> complex:
        east = np.diff(np.unwrap(longitude[line], period=360)) * np.cos(np.radians(latitude[line][1:]))
        steps = KM_PER_DEGREE * (east + 1j * np.diff(latitude[line]))
        return complex(np.abs(steps).mean() * np.exp(1j * np.angle(steps.mean())))

    along_x, along_y = step_km(np.s_[row, :]), step_km(np.s_[:, column])
    sized = Grid.from_pixel_km(longitude.shape, (float(f"{abs(along_y):.3g}"), float(f"{abs(along_x):.3g}")))
    caution = "it has longitudes and latitudes but no projection, so x and y are km from the corner"
    return sized.stored_as(flip_x=along_x.real < 0, flip_y=along_y.imag > 0), (caution,)
