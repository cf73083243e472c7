"""A grid from the longitudes and latitudes of its corners, held against its pixel size."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.grids import projection
from bayes_stcar.grids.grid import KM_PER_DEGREE, Grid, fit_axis

SIDES = {"ll": (0, 0), "ul": (0, 1), "ur": (1, 1), "lr": (1, 0)}
"""For each corner, whether it is in the east and in the north."""

_SLACK_PIXELS = 1.5
"""Some products give the centres of the corner pixels, and most round."""
_SETTLE = "`pixel_km` or `extent` settles it"


@dataclass(frozen=True)
class _Corners:
    """Projected corners. Each array ends in an axis for x and y, and `size` is 0 where it is unknown."""

    points: np.ndarray
    sides: np.ndarray
    counts: np.ndarray
    size: np.ndarray

    def only(self, chosen: tuple[int, ...]) -> Self:
        return type(self)(self.points[list(chosen)], self.sides[list(chosen)], self.counts, self.size)

    def relabelled(self) -> Self:
        """The same points, each taken for the corner where it lies."""
        return type(self)(self.points, self.points > self.points.mean(axis=0), self.counts, self.size)

    def spans_both_ways(self) -> bool:
        return bool((np.ptp(self.sides.astype(int), axis=0) == 1).all())

    def misfit(self, size: np.ndarray) -> float:
        """How many pixels apart the corners put the grid, if its pixels have this size."""
        if not (size > 0).all() or len(np.unique(self.sides, axis=0)) < len(self.sides):
            return np.inf
        return float((np.ptp(self.points - self.sides * self.counts * size, axis=0) / size).max())

    def agree(self) -> bool:
        return self.misfit(self.size) <= _SLACK_PIXELS

    def is_round(self) -> bool:
        """Whether every corner lies a whole number of half pixels from the projection's origin."""
        size = self.size if self.size.all() else self.own_size()
        if not (size > 0).all():
            return False
        halves = 2 * self.points / size
        return bool((np.abs(halves - halves.round()) < 0.05).all())

    def edges(self) -> np.ndarray:
        """The low and the high edge, as `(edge, axis)`."""
        high = self.sides.astype(bool)
        return np.array([np.mean(self.points, axis=0, where=side) for side in (~high, high)])

    def own_size(self) -> np.ndarray:
        return np.diff(self.edges(), axis=0)[0] / self.counts if self.spans_both_ways() else np.zeros(2)

    def is_rectangle(self) -> bool:
        return self.misfit(self.own_size()) <= _SLACK_PIXELS


def grid_from_corners(
    shape: tuple[int, int], corners: Mapping[str, tuple[float, float]], size: tuple[float, float], text: str
) -> Grid:
    """The grid whose first row is in the north, by the reading that most of what is stated supports.

    Args:
        corners: The longitude and latitude of any of `SIDES`.
        size: The stated width and height of a pixel in metres or degrees, or 0.
        text: The projection.
    """
    crs, metres = projection.from_text(text)
    sides, lonlat = np.array([SIDES[name] for name in corners]), np.array(list(corners.values()), float)
    stated_size = np.array(size)
    if metres is None and (stated_size > 10).all():
        stated_size = np.zeros(2)  # Grids in degrees often give a nominal size in metres.

    def projected(places: np.ndarray, *, shift: bool = True) -> _Corners:
        points = np.transpose(projection.from_lonlat(crs, *places.T, shift=shift))
        if metres is None and np.ptp(sides[:, 0]):
            west, east = (points[sides[:, 0] == side, 0].mean() for side in (0, 1))
            points[:, 0] += 360 * sides[:, 0] * (west - east > 180 or west == east)
        points[~np.isfinite(points)] = np.nan
        return _Corners(points, sides, np.array(shape[::-1]), stated_size)

    # MeteoSwiss gives corners in WGS 84, and others on the projection's own datum. Round x and y tell which.
    stated, unshifted = projected(lonlat), projected(lonlat, shift=False)
    if unshifted.is_round() and not stated.is_round():
        stated = unshifted
    found, doubt = _reading(stated, projected(lonlat[:, ::-1]))
    if found is None:
        if not stated_size.all():
            raise InputError(f"{doubt}, and it has no pixel size: check it, or give `projection`")
        height, width = stated_size[::-1] * (0.001 if metres else KM_PER_DEGREE)
        return Grid.from_pixel_km(shape, (height, width)).doubted(f"{doubt}, so {projection.DROPPED}")
    if found.spans_both_ways():
        axes = zip(*found.edges(), found.counts, found.size, strict=True)
        (west, dx), (south, dy) = (
            fit_axis(low, high, count, step, np.inf) for low, high, count, step in axes
        )
    else:
        dx, dy = found.size
        west, south = np.mean(found.points - found.sides * found.counts * found.size, axis=0)
    west, south = (round(float(edge), 2 if metres else 7) for edge in (west, south))
    grid = Grid.from_corner(
        shape, (west, south + shape[0] * dy), (dx, -dy), "m" if metres else "degrees", crs
    )
    return grid.doubted(doubt)


def _reading(stated: _Corners, exchanged: _Corners) -> tuple[_Corners | None, str | None]:
    """The corners and size to use, and what was wrong with the stated ones."""
    count, sized = len(stated.points), bool(stated.size.all())
    if stated.agree():
        return stated, None
    if not sized and not stated.spans_both_ways():
        return None, "it lacks two opposite corners"
    if count > 1 and exchanged.agree():
        return (
            exchanged,
            "its corners have longitude and latitude exchanged, and are read the other way round",
        )
    if stated.relabelled().agree():
        return stated.relabelled(), "its corners are wrongly labelled, and are taken where they lie"
    for rectangle in (stated, stated.relabelled()):
        if rectangle.is_rectangle():
            return _by_corners(rectangle, relabelled=rectangle is not stated)
    for number in range(count - 1, 1, -1):
        agreeing = [part for part in map(stated.only, combinations(range(count), number)) if part.agree()]
        if len(agreeing) == 1 and agreeing[0].spans_both_ways():
            return agreeing[0], f"only {number} of its corners agree with its pixel size, and those are used"
    size = stated.size if sized else stated.own_size()
    if (misfit := stated.misfit(size)) <= 0.1 * stated.counts.max():
        doubt = f"its corners are {misfit:.0f} pixels from a rectangle, so the grid is centred between them"
        return _Corners(
            stated.points, stated.sides, stated.counts, size
        ), f"{doubt}; `projection` corrects it"
    return None, "its corners do not fit its projection and pixel size"


def _by_corners(corners: _Corners, *, relabelled: bool) -> tuple[_Corners, str | None]:
    """Corners that make a rectangle bear one another out, and so outweigh the pixel size."""
    own = corners.own_size()
    doubt = "its corners are wrongly labelled, and are taken where they lie" if relabelled else None
    if corners.size.all():
        turned = _Corners(corners.points, corners.sides, corners.counts[::-1], corners.size)
        if turned.agree():
            raise InputError("its corners and pixel size fit its image only with rows and columns exchanged")
        found, stated = (f"{height:.4g} x {width:.4g}" for width, height in (own, corners.size))
        doubt = f"its corners give pixels of {found}, which are used, but it states {stated}; {_SETTLE}"
    return _Corners(corners.points, corners.sides, corners.counts, own), doubt
