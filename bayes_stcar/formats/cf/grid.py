"""The grid of a CF field, from its axes, projections, longitudes and latitudes held against each other."""

import re

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.formats.cf import axes
from bayes_stcar.formats.cf.mesh import Mesh
from bayes_stcar.formats.cf.projection import Stated, holders, stated_in_file, stated_in_text
from bayes_stcar.formats.cf.variables import Group, Variable
from bayes_stcar.formats.hints import Hints
from bayes_stcar.formats.wanted import Use, Wanted
from bayes_stcar.grids import projection
from bayes_stcar.grids.grid import AxisUnits, Grid

type _Units = tuple[AxisUnits, float]

_NWC_SAF_EDGES = ("gdal_xgeo_up_left", "gdal_xgeo_low_right", "gdal_ygeo_up_left", "gdal_ygeo_low_right")


def grid_of_field(group: Group, field: Variable, y_dim: str, x_dim: str, wanted: Wanted) -> tuple[Grid, bool]:
    """The field's grid, and whether its y and x dimensions turn out to be the other way round."""
    shape, hints = (field.sizes[y_dim], field.sizes[x_dim]), wanted.hints
    x, y = axes.coordinate(group, x_dim), axes.coordinate(group, y_dim)
    units = _stated_units(x, y, hints) if x and y else None
    if hints.projection:
        accounts, fault = [stated_in_text("`projection`", hints.projection)], None
    else:
        axis_metres = 1.0 if units is None else units[0][1] * (1000 if units[0][0] == "km" else 1)
        accounts, fault = stated_in_file(group, field, axis_metres)

    if x and y:
        grids = _on_axes(x, y, units, accounts, told=hints.projection is not None)
    else:
        grids = _on_transform(group, field, shape, accounts)
    mesh = None if grids and (hints.projection or hints.extent) else Mesh.find(group, y_dim, x_dim)
    if mesh is not None:
        return _by_mesh(mesh, grids, accounts)
    if grids:
        (source, first), *others = grids.items()
        for other_source, other in others:
            if not first.same_projection(other):
                doubt = (
                    f"its {source} is used, but its {other_source} puts it elsewhere; `projection` settles it"
                )
                return first.doubted(doubt), False
        return first.doubted(fault), False

    lack = f"{x.name!r} and {y.name!r} have no units of m, km or degrees" if x and y else "it has no x and y"
    if wanted.use is not Use.SCANS:
        raise InputError(lack)
    sized = hints.grid(shape, lack)
    if x and y:
        order = Grid.from_centres(x.values(), y.values(), "m", None)
        # Numbered rows count down from the top.
        flip_y = order.flip_y and not y_dim.lower().startswith("row")
        sized = sized.stored_as(flip_x=order.flip_x, flip_y=flip_y)
    return sized, False


def _stated_units(x: Variable, y: Variable, hints: Hints) -> tuple[_Units, _Units] | None:
    x_units, y_units = axes.units(x) or axes.units(y), axes.units(y) or axes.units(x)
    if x_units is None or y_units is None:
        return None
    if (x_units[0] == "degrees") != (y_units[0] == "degrees"):
        raise InputError(f"{x.name!r} is in {x_units[0]} but {y.name!r} is in {y_units[0]}")
    # The user's pixel size may show that metres are km. That has to be known before the false origin is read.
    if hints.pixel_km and x_units == y_units == ("m", 1.0):
        step = np.ptp(x.values().astype(np.float64)) / (x.shape[0] - 1)
        if np.isclose(step, hints.pixel_km[1], rtol=0.02):
            return ("km", 1.0), ("km", 1.0)
    return x_units, y_units


def _on_axes(
    x: Variable, y: Variable, stated: tuple[_Units, _Units] | None, accounts: list[Stated], *, told: bool
) -> dict[str, Grid]:
    """The grid in each projection that suits the axes, by where the file has that projection."""
    along_x, along_y = (one.values().astype(np.float64) for one in (x, y))

    def build(units: tuple[_Units, _Units], crs: projection.GridMapping | None) -> Grid:
        (kind, x_factor), (other, y_factor) = units
        y_factor *= {("m", "km"): 1000.0, ("km", "m"): 0.001}.get((kind, other), 1.0)
        return Grid.from_centres(along_x * x_factor, along_y * y_factor, kind, crs)

    grids: dict[str, Grid] = {}
    for account in accounts:
        units, doubt = stated or (account.units and (account.units, account.units)), account.doubt
        if x.text("units").lower().startswith("rad") and "perspective_point_height" in account.crs:
            units = (("m", float(account.crs["perspective_point_height"])),) * 2  # A satellite's scan angles.
        elif units and (units[0][0] == "degrees") != account.in_degrees:
            if told and account.in_degrees:
                units = (("degrees", 1.0),) * 2
            elif not account.in_degrees and np.abs(along_y).max() > 90.001:
                units = (account.units or ("m", 1.0),) * 2
                doubt = f"its axes cannot be in degrees, and are read in the {units[0][0]} of its projection"
            else:
                continue  # It describes other coordinates than these.
        if units:
            grids.setdefault(account.source, build(units, account.crs).doubted(doubt))
    return grids or ({"axes": build(stated, None)} if stated else {})


def _on_transform(
    group: Group, field: Variable, shape: tuple[int, ...], accounts: list[Stated]
) -> dict[str, Grid]:
    """The grid of a file that has no axes, from NWC SAF's edges or GDAL's GeoTransform."""
    if not accounts:
        return {}
    account = accounts[0]
    kind, factor = account.units or ("degrees" if account.in_degrees else "m", 1.0)
    transforms = [one.attrs.get("geotransform") for one in holders(group, field)]
    transforms += [group.attrs.get(name) for name in ("geotransform", "gdal_geotransform_table")]
    transform = next((one for one in transforms if one is not None), None)
    if "gdal_projection" in group.attrs:
        kind, factor = "m", 1.0  # Even where NWC SAF gives the Earth in km.
    if set(_NWC_SAF_EDGES) <= group.attrs.keys():
        west, east, north, south = (float(group.attrs[name]) for name in _NWC_SAF_EDGES)
        dx, dy = (east - west) / shape[1], (south - north) / shape[0]
    elif transform is not None:
        numbers = re.split(r"[\s,]+", transform) if isinstance(transform, str) else transform
        west, dx, x_skew, north, y_skew, dy = map(float, numbers)
        if x_skew or y_skew:
            raise InputError("its grid is rotated: put it north up first, as gdalwarp does")
    else:
        return {}
    placed = Grid.from_corner(
        shape, (west * factor, north * factor), (dx * factor, dy * factor), kind, account.crs
    )
    return {account.source: placed.doubted(account.doubt)}


def _by_mesh(mesh: Mesh, grids: dict[str, Grid], accounts: list[Stated]) -> tuple[Grid, bool]:
    """Longitudes and latitudes say outright where each pixel is, so they settle any disagreement."""
    for rank, (source, stated) in enumerate(grids.items()):
        if mesh.bears_out(stated):
            doubt = f"its projections disagree, and its longitudes and latitudes bear out its {source}"
            return stated.doubted(doubt if rank else None), False
    doubt = "its x and y disagree with its longitudes and latitudes, so those are used"
    for account in accounts:
        for turned, one in enumerate((mesh, mesh.transposed())):
            if (derived := one.grid_in(account.crs)) is not None:
                return derived.doubted(doubt if grids else account.doubt), bool(turned)
    upright = mesh if mesh.runs_east() else mesh.transposed()
    return upright.own_grid().doubted(doubt if grids else None), upright is not mesh
