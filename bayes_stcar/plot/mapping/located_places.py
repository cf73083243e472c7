"""The user's places, put on a map."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
import xarray as xr

from bayes_stcar.errors import InputError, NowcastWarning
from bayes_stcar.plot.mapping.map_frame import MapFrame
from bayes_stcar.products.places.place import Place, listed
from bayes_stcar.products.places.projection import in_pixels
from bayes_stcar.products.places.reader import read_places
from bayes_stcar.products.places.weights import Weights, pixel_weights, place_weights
from bayes_stcar.products.series import pixel_of


class GridPoints(tuple[tuple[float, float], ...]):
    """Points in the grid's own x and y, which serve as places where there is no projection."""


@dataclass(frozen=True)
class LocatedPlaces:
    """Places and where they are drawn.

    Attributes:
        shapes: Their geometries in map units.
        anchors: A point `(place, 2)` on each, for its name. NaN for a place that is off the map.
    """

    source: tuple[Place, ...] | dict[str, list[int]]
    names: list[str]
    shapes: Any
    anchors: np.ndarray

    def weights(self, field: xr.DataArray) -> Weights:
        """The pixels that make up each place. Those off the grid are named in a warning."""
        if isinstance(self.source, dict):
            return pixel_weights(field, dict(self.source))
        return place_weights(field, self.source)

    def warn_of_those_off_the_map(self) -> None:
        if off := [name for name, (x, _) in zip(self.names, self.anchors, strict=True) if np.isnan(x)]:
            message = f"places that lie off the map are not drawn: {listed(off)}"
            warnings.warn(message, NowcastWarning, stacklevel=2)


def locate(field: xr.DataArray | xr.Dataset, places: Any) -> LocatedPlaces | None:
    """Put `GridPoints`, or anything that `read_places` takes, on a field's map. None if there are none."""
    if places is None or (isinstance(places, tuple | list) and not places):
        return None
    frame = MapFrame.of(field)
    source: tuple[Place, ...] | dict[str, list[int]]
    if isinstance(places, GridPoints):
        axes: Any = field.coords
        pixels = {f"x = {x:.10g}, y = {y:.10g}": pixel_of(axes, x, y) for x, y in places}
        source = {name: [pixel["y"] * len(frame.x) + pixel["x"]] for name, pixel in pixels.items()}
        names, centres = list(pixels), [(pixel["x"] + 0.5, pixel["y"] + 0.5) for pixel in pixels.values()]
        shapes = shapely.points(centres)
    else:
        source = read_places(places)
        if frame.grid.crs is None:
            raise InputError(
                "the grid has no map projection, so places in longitude and latitude cannot be drawn on it: "
                "read the scans with `projection`, or give points in the grid's own x and y"
            )
        names = [place.name for place in source]
        shapes = in_pixels(np.fromiter((place.geometry for place in source), object), frame.grid)[0]
    shapes = shapely.transform(shapes, frame.from_pixels)
    return LocatedPlaces(source, names, shapes, _anchors(shapes, frame))


def strokes(shapes: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points `(n, 2)` of all lines and outlines, whether each starts a stroke, and its shape's index."""
    parts, owner = shapely.get_parts(shapes, return_index=True)
    rings, part = shapely.get_rings(parts, return_index=True)
    is_line = shapely.get_dimensions(parts) == 1
    owner = np.r_[owner[is_line], owner[part]]
    order = np.argsort(owner, kind="stable")
    points, stroke = shapely.get_coordinates(np.r_[parts[is_line], rings][order], return_index=True)
    return points, np.diff(stroke, prepend=-1) > 0, owner[order][stroke]


def sizes(shapes: Any) -> np.ndarray:
    """The longer side of the box around each shape, and 0 for points."""
    left, bottom, right, top = shapely.bounds(shapes).T
    return np.nan_to_num(np.maximum(right - left, top - bottom)) * (shapely.get_dimensions(shapes) > 0)


def _anchors(shapes: Any, frame: MapFrame) -> np.ndarray:
    box, seen = shapely.box(*frame.bounds), shapes.copy()
    cut = ~shapely.covers(box, shapely.envelope(shapes))
    seen[cut] = shapely.intersection(shapely.make_valid(shapes[cut]), box)
    anchors = np.full((len(shapes), 2), np.nan)
    points, owner = shapely.get_coordinates(shapely.point_on_surface(seen), return_index=True)
    anchors[owner] = points
    return anchors
