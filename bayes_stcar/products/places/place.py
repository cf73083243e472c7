"""A named place, and what a file says of places before they are checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import shapely


@dataclass(frozen=True)
class Place:
    """A catchment, a gauge or a route.

    Attributes:
        name: Its label in tables and on maps.
        geometry: Polygons, points or lines, in degrees of longitude and latitude.
    """

    name: str
    geometry: shapely.Geometry


@dataclass(frozen=True)
class Layer:
    """The features of a file as it gives them.

    Attributes:
        geometries: None for a feature that has none.
        properties: The properties or columns of each feature.
        crs: The coordinate system, if the file names one.
    """

    geometries: Sequence[shapely.Geometry | None]
    properties: Sequence[Mapping[str, Any]]
    crs: str | None = None


def listed(names: Sequence[str], most: int = 20) -> str:
    """Names for a message, which stays one line however many there are."""
    shown = ", ".join(repr(name[:60]) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"
