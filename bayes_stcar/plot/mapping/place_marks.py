"""Drawing places on a panel, with as many of their names as can be read."""

from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from bayes_stcar.plot.canvas import add_note, shortened
from bayes_stcar.plot.mapping.located_places import LocatedPlaces, sizes, strokes
from bayes_stcar.plot.mapping.map_frame import MapFrame

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.path import Path

_MANY = 60
"""Names of more places than this would hide the rain."""
_GAP = 4.0
"""From a dot to its name. Lengths here are in points of 1/72 inch."""


def shape_path(shapes: Any) -> "Path":
    """Shapely lines and outlines as one Matplotlib path, which draws far faster than many."""
    from matplotlib.path import Path

    points, starts, _ = strokes(np.asarray(shapes, object))
    return Path(points, np.where(starts, Path.MOVETO, Path.LINETO))


def draw_places(ax: "Axes", places: LocatedPlaces, frame: MapFrame, inches: float) -> None:
    """Outlines, dots and names, on axes that will be about `inches` wide."""
    from matplotlib.patches import PathPatch
    from matplotlib.patheffects import withStroke

    left, bottom, right, top = frame.bounds
    per_unit = 72 * inches / (right - left) * np.array([1, frame.aspect])
    shown = np.flatnonzero(~np.isnan(places.anchors[:, 0]))
    is_many, is_dot = shown.size > _MANY, sizes(places.shapes) * per_unit[0] < 3
    style: dict[str, Any] = {"linewidth": 0.25, "edgecolor": "#00000090"}
    if not is_many:
        style = {"linewidth": 1.1, "path_effects": [withStroke(linewidth=2.3, foreground="white")]}
    outline = PathPatch(shape_path(places.shapes[~is_dot]), fill=False, gid="places", zorder=3, **style)
    ax.add_artist(outline).set_in_layout(False)
    is_point = shapely.get_dimensions(places.shapes) == 0
    dots = np.r_[shapely.get_coordinates(places.shapes[is_point]), places.anchors[is_dot & ~is_point]]
    look: dict[str, Any] = {"ms": 1.5, "mew": 0} if is_many else {"ms": 5, "mec": "white", "mew": 0.8}
    ax.plot(*dots.T, "ko", gid="places", zorder=4, scalex=False, scaley=False, **look)

    size = 7.5 if inches < 3.5 else 9
    spots, panel = (places.anchors - (left, bottom)) * per_unit, (right - left, top - bottom) * per_unit
    taken = [shapely.Point(spots[index]).buffer(2) for index in shown if is_dot[index] and not is_many]
    named = 0
    for index in () if is_many else shown:
        name = shortened(places.names[index], 28)
        if offset := _free_offset(name, size, spots[index], is_dot[index], panel, taken):
            text = ax.annotate(
                name, places.anchors[index], offset, textcoords="offset points", ha="center", va="center"
            )
            text.set(fontsize=size, parse_math=False, in_layout=False, zorder=5)
            text.set_path_effects([withStroke(linewidth=2.4, foreground="white")])
            named += 1
    if is_many:
        add_note(ax, f"The {shown.size:,} places are too many to name.")
    elif named < shown.size:
        add_note(ax, f"No room to name {shown.size - named:,} of the {shown.size:,} places.")


def _free_offset(
    name: str, size: float, spot: np.ndarray, is_dot: bool, panel: np.ndarray, taken: list[Any]
) -> tuple[float, float] | None:
    """From a place to the middle of its name, which then joins `taken`. None if there is no room."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    width = text_to_path.get_text_width_height_descent(name, FontProperties(size=size), ismath=False)[0]
    half = np.array([width / 2 + 1, 0.6 * size])
    aside, above = half + _GAP
    inward = float(np.clip(spot[0], half[0] + 1, panel[0] - half[0] - 1) - spot[0])
    around = [(aside, 0), (-aside, 0), (inward, above), (inward, -above)]
    for offset in around if is_dot else [(inward, 0), *around]:
        box = shapely.box(*(spot + offset - half), *(spot + offset + half))
        if shapely.box(0, 0, *panel).covers(box) and not any(map(box.intersects, taken)):
            taken.append(box)
            return offset
    return None
