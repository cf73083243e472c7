"""The colour scale of each quantity, which figures and the page share."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from bayes_stcar.errors import import_extra

MISSING_GREY = "#d4d4d4"

_DBZ_LEVELS = tuple(5 + 2.5 * step for step in range(21))
_RATE_LEVELS = (0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100)
_RATE_COLOURS = "#d3e8f8 #9ccaee #559fdb #4fb7a0 #a5d96a #f4e74a #f5a623 #e0492b #a3122a #c93fd1"
_TOTAL_LEVELS = (0.1, 0.5, 1, 2, 5, 10, 20, 30, 50, 100)
_TOTAL_COLOURS = "#e3f2d5 #b5e0a6 #6fc49a #35a2b8 #2a72b8 #3f3f9e #8a3aa8 #d1409b #f0734a #ffc933"
_CHANCE_LEVELS = (0.01, *(tenth / 10 for tenth in range(1, 11)))
_ARRIVAL_STEPS_MINUTES = (1, 2, 5, 10, 15, 30, 60, 120)
_ROUNDING = 1e-6
"""A chance of 0.7 is a little less in float32, and must not fall into the class below."""


@dataclass(frozen=True)
class Scale:
    """Classes of value. Below the first level is white, and NaN is grey.

    Attributes:
        label: The quantity, without its units.
        levels: The lower edge of each class, and the upper edge of the last unless it is open.
        shown_per_unit: 100 for a share that is shown in per cent.
        white: What white stands for, if not values under the first level.
        holds_upper_edge: A value on a level belongs to the class below it.
    """

    label: str
    units: str
    levels: tuple[float, ...]
    colours: tuple[str, ...]
    shown_per_unit: float = 1
    white: str = ""
    holds_upper_edge: bool = False

    @property
    def is_open(self) -> bool:
        return len(self.colours) == len(self.levels)

    @property
    def heading(self) -> str:
        return f"{self.label} ({self.units})"

    @property
    def edges(self) -> np.ndarray:
        edges = np.multiply(self.levels, 1 + _ROUNDING if self.holds_upper_edge else 1 - _ROUNDING)
        return edges if self.is_open else np.r_[edges[:-1], self.levels[-1] * (1 + _ROUNDING)]

    @property
    def style(self) -> dict[str, Any]:
        """Matplotlib's `cmap` and `norm`."""
        from matplotlib.colors import BoundaryNorm, ListedColormap

        over = self.colours[-1] if self.is_open else "white"
        cmap = ListedColormap(self.colours).with_extremes(bad=MISSING_GREY, under="white", over=over)
        return {"cmap": cmap, "norm": BoundaryNorm(self.edges, cmap.N, extend=self.extend)}

    @property
    def extend(self) -> Any:
        return "max" if self.is_open else "neither"

    def classes(self, values: np.ndarray) -> np.ndarray:
        """Bytes that are 0 for NaN, 1 for white, and 2 for the first colour."""
        codes = (~np.isnan(values)).astype(np.uint8)
        for edge in self.edges[: len(self.colours)].astype(np.float32):
            codes += values >= edge
        if not self.is_open:
            codes[values > self.edges[-1]] = 1
        return codes


@cache
def scale_of(units: str) -> Scale:
    """The scale of `dBZ`, `mm` or `%`. Any other units get the classes of rain rate."""
    if units.lower() == "dbz":
        return Scale("reflectivity", "dBZ", _DBZ_LEVELS, _sample("HomeyerRainbow", len(_DBZ_LEVELS)))
    if units == "mm":
        return Scale("accumulation", units, _TOTAL_LEVELS, tuple(_TOTAL_COLOURS.split()))
    if units == "%":
        return Scale("chance", units, _CHANCE_LEVELS, _sample("YlGnBu", 10, 0.04, 0.92), shown_per_unit=100)
    label = "rain rate" if units == "mm/h" else "value"
    return Scale(label, units, _RATE_LEVELS, tuple(_RATE_COLOURS.split()))


def arrival_scale(last_minute: float) -> Scale:
    """The scale of minutes from the issue time. Soonest is darkest."""
    step = next((step for step in _ARRIVAL_STEPS_MINUTES if last_minute <= 8 * step), last_minute / 8)
    count = max(2, int(np.ceil(last_minute / step)))
    levels = tuple(float(step * number) for number in range(count + 1))
    colours, white = _sample("inferno", count, 0.3, 0.93), "not within the forecast"
    return Scale("arrival after the issue time", "min", levels, colours, white=white, holds_upper_edge=True)


def change_style(limit: float) -> dict[str, Any]:
    """Matplotlib's `cmap` and `norm` for a change of at most `limit` either way."""
    cmap = import_extra("matplotlib", "plot").colormaps["RdBu_r"].with_extremes(bad=MISSING_GREY)
    from matplotlib.colors import Normalize

    return {"cmap": cmap, "norm": Normalize(-limit, limit)}


def _sample(name: str, count: int, first: float = 0.0, last: float = 1.0) -> tuple[str, ...]:
    matplotlib = import_extra("matplotlib", "plot")
    import_extra("cmweather", "plot")
    from matplotlib.colors import to_hex

    return tuple(to_hex(colour) for colour in matplotlib.colormaps[name](np.linspace(first, last, count)))
