"""What all maps share: axes in km or degrees, colour scales, valid times and credit."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayes_stcar.errors import import_extra
from bayes_stcar.radar.grid import grid_of
from bayes_stcar.radar.timeline import show

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MISSING_GREY = "#d4d4d4"
BLUE, ORANGE, GREY = "#1f6fb4", "#d95f02", "#6b6b6b"
_HATCH_GREY = "#707070"
_RAIN_LEVELS = (0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100)


def new_figure(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple["Figure", Any]:
    """A pyplot figure and its two-dimensional array of axes."""
    pyplot = import_extra("matplotlib.pyplot", "plot")
    return pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False, **options)


def units_label(field: xr.DataArray) -> str:
    """The quantity and its units, for an axis or a colour bar."""
    return f"{str(field.name or 'reflectivity').replace('_', ' ')} ({units_of(field)})"


def units_of(field: xr.DataArray) -> str:
    return plain(str(field.attrs.get("units", "dBZ")).replace("mm h-1", "mm/h"))


def plain(text: object) -> str:
    """Text from a file, which Matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def colours(kind: str, limit: float = 1.0) -> dict[str, Any]:
    """`cmap` and `norm` for `dBZ`, rain, `probability`, or a `change` of at most `limit`."""
    matplotlib = import_extra("matplotlib", "plot")
    import_extra("cmweather", "plot")
    from matplotlib.colors import BoundaryNorm, Normalize

    if kind == "change":
        cmap = matplotlib.colormaps["RdBu_r"].with_extremes(bad=MISSING_GREY)
        return {"cmap": cmap, "norm": Normalize(-limit, limit)}
    name, levels = "HomeyerRainbow", np.array(_RAIN_LEVELS)
    if kind == "probability":
        name, levels = "YlGnBu", np.r_[0.01, np.arange(1, 11) / 10]
    elif kind.lower() == "dbz":
        levels = np.arange(5, 56, 2.5)
    cmap = matplotlib.colormaps[name].with_extremes(bad=MISSING_GREY, under="white")
    return {
        "cmap": cmap,
        "norm": BoundaryNorm(levels, cmap.N, extend="neither" if kind == "probability" else "max"),
    }


def when(time: np.datetime64, issued: np.datetime64 | None = None) -> str:
    """A valid time as `15:30 UTC`, with the lead if there is an issue time."""
    lead = "" if issued is None else f" ({(time - issued) / np.timedelta64(1, 'm'):+.4g} min)"
    return f"{show(time).partition('T')[2]} UTC{lead}"


def dated(time: Any) -> str:
    """A time as `2016-09-28 15:30 UTC`."""
    return f"{show(time).replace('T', ' ')} UTC"


@dataclass(frozen=True)
class Map:
    """A grid's pixel centres as they are drawn: in km, or in degrees."""

    x: np.ndarray
    y: np.ndarray
    aspect: float
    labels: tuple[str, str]

    @classmethod
    def of(cls, field: xr.DataArray | xr.Dataset) -> "Map":
        grid = grid_of(field)
        if grid.units != "degrees":
            return cls(grid.x * grid.scale / 1000, grid.y * grid.scale / 1000, 1.0, ("x (km)", "y (km)"))
        rotated = "rotated " if field["x"].attrs.get("standard_name") == "grid_longitude" else ""
        labels = (f"{rotated}longitude (°)", f"{rotated}latitude (°)")
        return cls(grid.x, grid.y, 1 / np.cos(np.radians(grid.y.mean())), labels)

    @property
    def shape(self) -> float:
        """The height of a map over its width."""
        return float(self.aspect * np.ptp(self.y) / np.ptp(self.x))

    def panels(self, rows: int, columns: int, *, bars: int = 1) -> tuple["Figure", Any]:
        """A figure of maps that share their axes, with room for colour bars."""
        shape = np.clip(self.shape, 0.4, 1.7)
        width = min(5.5, 11 / columns) / max(shape, 1) ** 0.5
        beside, below = (1.1 * bars, 0.0) if rows == 1 else (0.0, 0.8)
        size = (columns * (width + 0.15) + 0.8 + beside, rows * (width * shape + 0.15) + 1.2 + below)
        figure, axes = new_figure(rows, columns, size, sharex=True, sharey=True)
        figure.set_layout_engine("compressed")
        for ax in axes.flat:
            self.frame(ax)
            ax.label_outer()
        return figure, axes

    def frame(self, ax: "Axes") -> None:
        ax.set(xlabel=self.labels[0], ylabel=self.labels[1])
        ax.locator_params(nbins=4)
        ax.tick_params(labelsize=8)
        ax.ticklabel_format(useOffset=False)

    def draw(self, ax: "Axes", values: np.ndarray, scale: dict[str, Any], title: str = "") -> Any:
        """Show a `(y, x)` field with north at the top."""
        half_x, half_y = ((axis[-1] - axis[0]) / (len(axis) - 1) / 2 for axis in (self.x, self.y))
        extent = (self.x[0] - half_x, self.x[-1] + half_x, self.y[-1] + half_y, self.y[0] - half_y)
        image = ax.imshow(values, extent=extent, aspect=self.aspect, interpolation="nearest", **scale)
        ax.set(xlim=sorted(extent[:2]), ylim=sorted(extent[2:]))
        ax.set_title(title, fontsize=10)
        return image

    def hatch(self, ax: "Axes", where: np.ndarray | None) -> Any:
        """Mark the air that came from outside coverage."""
        if where is None or not where.any():
            return None
        every = slice(None, None, max(1, max(where.shape) // 500))
        marked = where[every, every].astype(float)
        area = ax.contourf(self.x[every], self.y[every], marked, [0.5, 1.5], colors="none", hatches=["//"])
        area.set(edgecolor=_HATCH_GREY, linewidth=0, hatch_linewidth=0.4)
        return area

    def at(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The x and y of pixel positions `(2, ...)`, which are rows and columns."""
        x, y = (
            axis[0] + index * (axis[-1] - axis[0]) / (len(axis) - 1)
            for axis, index in ((self.x, positions[1]), (self.y, positions[0]))
        )
        return x, y


def colour_bar(image: Any, axes: Any, label: str) -> None:
    """One bar beside a row of panels, or below several rows."""
    levels = getattr(image.norm, "boundaries", None)
    ticks = None if levels is None else levels[2::4] if len(levels) > 12 else levels
    rows, columns = axes.shape
    place = {"location": "bottom", "aspect": 15 * columns, "pad": 0.01} if rows > 1 else {"pad": 0.02}
    if rows > 1 and columns == 1 and ticks is not None and len(ticks) > 6:
        ticks = ticks[2::2]
    image.figure.colorbar(image, ax=axes, label=label, ticks=ticks, format="%g", **place)


def finish(figure: "Figure", title: str, *sources: Any, grey: str = "no data") -> "Figure":
    """Add the title, a key to grey and hatched areas, and the `credit` attribute of any source."""
    images = [image.get_array() for ax in figure.axes for image in ax.images]
    notes = [f"Grey: {grey}."] if any(np.ma.is_masked(image) for image in images) else []
    if any(getattr(area, "hatches", [None]) == ["//"] for ax in figure.axes for area in ax.collections):
        notes.append("Hatched: air from outside coverage.")
    credits = {source.attrs.get("credit") for source in sources if source is not None} - {None}
    notes += [f"Radar data: {plain(credit)}." for credit in sorted(credits)]
    figure.suptitle(title)
    if notes:
        figure.supxlabel("  ".join(notes), fontsize=8, color=GREY, wrap=True)
    return figure
