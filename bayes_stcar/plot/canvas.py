"""What all figures share: their making, labels with units and times, colour bars, and footnotes."""

from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np
import xarray as xr

from bayes_stcar.errors import import_extra
from bayes_stcar.formats.timeline import show
from bayes_stcar.plot.colour_scales import Scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BLUE, ORANGE, GREY = "#1f6fb4", "#d95f02", "#6b6b6b"
HATCH_KEY = "Hatched: advected from outside radar coverage."

_BAR_INCHES = 0.18
_NOTES: "WeakKeyDictionary[Any, dict[str, None]]" = WeakKeyDictionary()


def new_figure(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple["Figure", Any]:
    """A pyplot figure and its two-dimensional array of axes."""
    pyplot = import_extra("matplotlib.pyplot", "plot")
    return pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False, **options)


def units_of(field: xr.DataArray) -> str:
    return plain(str(field.attrs.get("units", "dBZ")).replace("mm h-1", "mm/h"))


def plain(text: object) -> str:
    """Text from a file, which Matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def shortened(name: str, most: int) -> str:
    """A name on one line of at most `most` characters."""
    line = "".join(char if char.isprintable() else " " for char in name)
    return line if len(line) <= most else f"{line[: most - 1]}…"


def when(time: np.datetime64, issued: np.datetime64 | None = None) -> str:
    """A valid time as `15:30 UTC`, with the lead if there is an issue time."""
    lead = "" if issued is None else f" ({(time - issued) / np.timedelta64(1, 'm'):+.4g} min)"
    return f"{show(time).partition('T')[2]} UTC{lead}"


def dated(time: Any) -> str:
    """A time as `2016-09-28 15:30 UTC`."""
    return f"{show(time).replace('T', ' ')} UTC"


def colour_bar(image: Any, axes: Any, scale: Scale | str, *, below: bool | None = None) -> None:
    """One bar beside a row of panels, or below several rows. A continuous scale gives only its label."""
    rows, columns = axes.shape
    below = rows > 1 if below is None else below
    share = columns / axes[0, 0].get_gridspec().ncols
    slender = share * image.figure.get_figwidth() / _BAR_INCHES
    place = {"location": "bottom", "aspect": slender, "pad": 0.01, "shrink": 0.94} if below else {"pad": 0.02}
    if isinstance(scale, str):
        image.figure.colorbar(image, ax=axes, label=scale, format="%g", **place)
        return
    bar = image.figure.colorbar(image, ax=axes, label=scale.heading, **place)
    some = slice(2, None, 4) if len(scale.levels) > 12 else slice(None)
    if below and columns == 1 and axes[0, 0].get_data_ratio() * axes[0, 0].get_aspect() > 1.7:
        some = slice(2, None, 8) if len(scale.levels) > 12 else slice(2, None, 3)
    labels = [f"{level * scale.shown_per_unit:g}" for level in scale.levels[some]]
    bar.set_ticks(scale.edges[some], labels=labels, fontsize=8)
    bar.minorticks_off()


def add_note(ax: "Axes", note: str) -> None:
    """Have `finish` write a sentence below the figure, once."""
    _NOTES.setdefault(ax.figure, {})[note] = None


def credits_of(*sources: Any) -> list[str]:
    """A sentence for the `credit` attribute of each source that has one."""
    credits = {source.attrs.get("credit") for source in sources if source is not None} - {None}
    return [f"Radar data: {credit}." for credit in sorted(credits)]


def finish(figure: "Figure", title: str, *sources: Any, grey: str = "no data") -> "Figure":
    """Add the title, a key to grey areas, the notes, and the `credit` attribute of any source."""
    images = [image.get_array() for ax in figure.axes for image in ax.images]
    notes = [f"Grey: {grey}."] if any(np.ma.is_masked(image) for image in images) else []
    notes += [*reversed(_NOTES.get(figure, {})), *credits_of(*sources)]
    figure.suptitle(title, wrap=True)
    if notes:
        figure.supxlabel(plain("  ".join(notes)), fontsize=8, color=GREY, wrap=True)
    return figure
