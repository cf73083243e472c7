"""Coasts, degrees and places as SVG paths in the page's own units."""

from typing import Any

import numpy as np
import shapely

from bayes_stcar.plot.mapping.graticule import graticule
from bayes_stcar.plot.mapping.located_places import LocatedPlaces, sizes, strokes
from bayes_stcar.plot.mapping.map_frame import MapFrame
from bayes_stcar.plot.mapping.outlines import outlines

_LONGER_SIDE = 20_000
"""In page units, which are whole numbers. One stays near a pixel of the screen at the closest zoom."""
_MOST_POINTS = 120_000


class PageShapes:
    """A map in units that run right and down from its top left corner, and are square on the ground."""

    def __init__(self, frame: MapFrame) -> None:
        self.frame = frame
        left, bottom, right, top = frame.bounds
        per_unit = _LONGER_SIDE / max(right - left, (top - bottom) * frame.aspect)
        self._origin, self._factors = (left, top), per_unit * np.array([1, -frame.aspect])
        self.width, self.height = self._points(np.array([right, bottom])).tolist()

    def geography(self, block: int) -> dict[str, Any]:
        """The map's size and lines. Its pictures, in blocks of pixels, may reach a little past it."""
        meridians, parallels = graticule(self.frame, 8, 8)
        lines = {"graticule": [part for line in meridians + parallels for part in line.parts]}
        paths = {kind: "".join(self._paths(some)) for kind, some in (lines | outlines(self.frame)).items()}
        degrees = [
            {"label": line.label, "isMeridian": is_meridian, "points": self._thinned(part)}
            for is_meridian, some in ((True, meridians), (False, parallels))
            for line in some
            for part in line.parts
        ]
        down, across = (-(-count // block) * block / count for count in self.frame.grid.shape)
        return {
            "width": self.width,
            "height": self.height,
            "pictureWidth": self.width * across,
            "pictureHeight": self.height * down,
            "lines": {kind: path for kind, path in paths.items() if path},
            "degrees": degrees,
        }

    def places(self, places: LocatedPlaces) -> list[dict[str, Any]]:
        """Each place's name, outline and size, and the point for its dot or name."""
        spans = (sizes(places.shapes) * self._factors[0]).round().astype(int).tolist()
        spots = [None if np.isnan(x) else [round(x), round(y)] for x, y in self._points(places.anchors)]
        return [
            {"name": name, "outline": outline or None, "size": size, "at": at}
            for name, outline, size, at in zip(
                places.names, self._paths(places.shapes), spans, spots, strict=True
            )
        ]

    def _points(self, points: np.ndarray) -> np.ndarray:
        return (points - self._origin) * self._factors

    def _thinned(self, line: Any) -> list[list[int]]:
        simple = shapely.simplify(shapely.transform(line, self._points), 2)
        return shapely.get_coordinates(simple).round().astype(int).tolist()

    def _paths(self, shapes: Any) -> list[str]:
        """A path for each shape, simplified until all of them together are of a sensible size."""
        shapes = shapely.transform(np.asarray(shapes, object), self._points)
        for tolerance in (1, 3, 8, 20, 50):
            shapes = shapely.simplify(shapes, tolerance, preserve_topology=False)
            if shapely.get_num_coordinates(shapes).sum() <= _MOST_POINTS:
                break
        points, starts, owners = strokes(shapes)
        points = points.round().astype(int)
        # After the first point of a stroke come steps, which take fewer digits.
        steps = np.where(starts[:, None], points, np.diff(points, axis=0, prepend=points[:1]))
        words: list[list[str]] = [[] for _ in shapes]
        for (x, y), is_start, owner in zip(steps.tolist(), starts.tolist(), owners.tolist(), strict=True):
            words[owner].append(f"M{x} {y}l" if is_start else f" {x} {y}")
        return ["".join(some).replace(" -", "-") for some in words]
