"""Meridians and parallels at round degrees."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from bayes_stcar.plot.mapping.map_frame import MapFrame

_STEPS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 30, 60, 90)
_POINTS = 181


@dataclass(frozen=True)
class DegreeLine:
    """A meridian or a parallel.

    Attributes:
        parts: Its shapely lines, in map units.
        tick: Where a meridian meets the bottom edge, or a parallel the left one, if it does.
    """

    label: str
    parts: Any
    tick: float | None


def graticule(frame: MapFrame, across: int, down: int) -> tuple[list[DegreeLine], list[DegreeLine]]:
    """At most about `across` meridians and `down` parallels."""
    if frame.lonlat_bounds is None:
        return [], []
    west, south, east, north = frame.lonlat_bounds
    lons, lats = np.linspace(west, east, _POINTS), np.linspace(south, north, _POINTS)
    meridians = [
        _line(frame, np.broadcast_arrays(lon, lats), _label((lon + 180) % 360 - 180, "EW"), axis=0)
        for lon in _round_values(west, east, across)
    ]
    parallels = [
        _line(frame, np.broadcast_arrays(lons, lat), _label(lat, "NS"), axis=1)
        for lat in _round_values(south, north, down)
    ]
    return meridians, parallels


def _round_values(low: float, high: float, most: int) -> np.ndarray:
    for step in _STEPS:
        if np.floor(high / step) - np.ceil(low / step) < most:
            break
    return (np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step).round(2)


def _label(degrees: float, sides: str) -> str:
    side = "" if abs(degrees) in (0, 180) else sides[int(degrees < 0)]
    return f"{abs(round(degrees, 2)):g}°{side}"


def _line(frame: MapFrame, lonlat: Any, label: str, axis: int) -> DegreeLine:
    parts = frame.lines(np.column_stack(lonlat), np.ones(_POINTS - 1, bool))
    points = shapely.get_coordinates(parts)
    on_edge = points[np.isclose(points[:, 1 - axis], frame.bounds[1 - axis], rtol=0, atol=1e-7), axis]
    return DegreeLine(label, parts, float(on_edge[0]) if on_edge.size else None)
