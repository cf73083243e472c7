"""The projections that a CF file states, wherever its producer has put them."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.formats.cf.variables import Group, Variable
from bayes_stcar.formats.scan_header import plain
from bayes_stcar.grids import cf_mapping_reader, projection
from bayes_stcar.grids.grid import AxisUnits

_TEXT = re.compile(r"proj=|\+init=|^(urn:.*)?(epsg|esri):+[\d.:]+$|^[A-Z_]+\[", re.IGNORECASE)
_NAMES = re.compile(
    r"(?!geospatial_).*(proj(?!ect(s?$|_))|crs|srs|wkt|epsg|spatial_ref|pe_string|grid_mapping).*"
)
_HOLDERS = ("crs", "spatial_ref", "projection", "proj", "proj4", "projection_definition", "grid_mapping")
_PY_ART_RADIUS_M = 6370997


@dataclass(frozen=True)
class Stated:
    """One account of the projection.

    Attributes:
        source: Where the file has it, for messages.
        units: The unit that it implies for axes which state none, as `axis_units` gives it.
    """

    source: str
    crs: projection.GridMapping
    units: tuple[AxisUnits, float] | None = None
    doubt: str | None = None

    @property
    def in_degrees(self) -> bool:
        return projection.in_degrees(self.crs)


def stated_in_text(source: str, text: str) -> Stated:
    crs, metres = projection.from_text(text)
    units: tuple[AxisUnits, float] = ("degrees", 1.0) if metres is None else ("m", metres)
    return Stated(source, crs, ("km", 1.0) if metres == 1000 else units, projection.doubt(text))


def holders(group: Group, field: Variable) -> list[Variable]:
    """The variables that describe the field's projection: those it links to, or else any that seem to."""
    link = field.text("grid_mapping")
    if linked := list(filter(None, map(group.find, re.findall(r"([^\s:]+):", link) or [link]))):
        return linked
    marked = [
        name
        for name, one in group.variables.items()
        if len(one.dims) < 2 and ("grid_mapping_name" in one.attrs or any(_texts(one.attrs)))
    ]
    return list(dict.fromkeys(filter(None, map(group.find, (*marked, *_HOLDERS)))))


def stated_in_file(group: Group, field: Variable, axis_metres: float) -> tuple[list[Stated], str | None]:
    """The accounts that can be read, the fullest first, and a warning if there were only others."""
    found: list[Stated] = []
    faults: list[str] = []
    owners = [one.attrs | _own_text(one) for one in holders(group, field)] + [field.attrs, group.attrs]
    for attrs in [_py_art(group), *owners]:
        # Text beside CF's attributes is the fuller account: those often leave out the shape of the Earth.
        for name, text in _texts(attrs):
            try:
                found.append(stated_in_text(name, text))
            except InputError as error:
                faults.append(str(error))
        if cf_mapping_reader.is_known(attrs):
            try:
                crs, doubt = projection.from_cf(attrs, axis_metres, found[0].crs if found else None)
                found.append(Stated("grid mapping", crs, doubt=doubt))
            except InputError as error:
                faults.append(str(error))
    if found:
        return found, None
    for attrs in owners:
        if "grid_mapping_name" in attrs and not cf_mapping_reader.is_known(attrs):
            doubt = f"its grid mapping {attrs['grid_mapping_name']!r} is not understood: give `projection`"
            return [
                Stated("grid mapping", projection.in_metres(_kept(attrs), axis_metres), None, doubt)
            ], None
    return [], f"{faults[0]}, so {projection.DROPPED}" if faults else None


def _texts(attrs: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for name in sorted(filter(_NAMES.fullmatch, attrs), key=lambda name: name != "crs_wkt"):
        value = attrs[name]
        text = str(
            value.get("wkt", "") if isinstance(value, dict) else value
        )  # GDAL's Zarr has a dictionary.
        is_code = re.fullmatch(r"\d{4,5}", text) and re.search("epsg|^[cs]rs$|^projection$", name)
        if is_code or (_TEXT.search(text) and "pyart_aeqd" not in text):
            yield name, text


def _own_text(holder: Variable) -> dict[str, Any]:
    """Some files have the projection as the value of a variable."""
    if holder.dtype.kind not in "OSU" or np.prod(holder.shape) > (10_000 if holder.dtype == "S1" else 1):
        return {}
    value = holder.values()
    return {"projection variable": plain(value.tobytes() if holder.dtype == "S1" else value)}


def _py_art(group: Group) -> dict[str, Any]:
    """Py-ART grids are azimuthal equidistant about an origin that has variables of its own."""
    named = group.find("projection")
    longitude, latitude = group.find("origin_longitude"), group.find("origin_latitude")
    if longitude and latitude and (named is None or named.text("proj") in ("", "pyart_aeqd")):
        with suppress(ValueError):
            (lon,), (lat,) = (np.unique(one.values()) for one in (longitude, latitude))
            return {"projection origin": f"+proj=aeqd +lon_0={lon} +lat_0={lat} +R={_PY_ART_RADIUS_M}"}
    return {}


def _kept(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """GDAL's GeoTransform would be wrong after a flip or a cut, and the rest belongs to the old file."""
    dropped = ("_", "geotransform", "coordinates", "missing_value", "crs_wkt", "spatial_ref")
    storable = {name: value for name, value in attrs.items() if np.asarray(value).dtype.kind in "iufU"}
    return {name: value for name, value in storable.items() if not name.startswith(dropped)}
