"""Maps of scans and of a nowcast."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.plot.canvas import (
    Map,
    colour_bar,
    colours,
    dated,
    finish,
    plain,
    units_label,
    units_of,
    when,
)
from bayes_stcar.products.product_file import USUAL_THRESHOLDS
from bayes_stcar.products.statistics import exceedance_probability, quantiles
from bayes_stcar.products.strips import as_members
from bayes_stcar.radar import open_radar
from bayes_stcar.runtime.arguments import whole_number
from bayes_stcar.verify.observed_scans import lead_minutes, open_observed

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.figure import Figure

type Nowcast = xr.Dataset | xr.DataArray


def scans(source: Any, *, count: int = 4) -> "Figure":
    """Up to `count` scans, evenly spread from the first to the latest.

    Args:
        source: Anything that `open_radar` takes.
    """
    radar = open_radar(source)
    places = np.linspace(len(radar) - 1, 0, whole_number("count", count, 1, 24))
    shown, area = radar[np.unique(places.round().astype(int))], Map.of(radar)
    figure, axes = area.panels(-(-len(shown) // 4), min(len(shown), 4))
    for ax, scan in zip(axes.flat, shown, strict=False):
        image = area.draw(ax, scan.values, colours("dBZ"), when(scan["time"].values[()]))
    for ax in axes.flat[len(shown) :]:
        ax.set_visible(False)
    colour_bar(image, axes, units_label(radar))
    title = f"Radar scans to {dated(radar['time'].values[-1])}"
    return finish(figure, title, source if isinstance(source, xr.DataArray) else None)


def members(
    nowcast: Nowcast, observed: Any = None, *, count: int = 3, lead_minutes: Sequence[float] | None = None
) -> "Figure":
    """The first `count` members, beside the truth if it is given, with a row for each lead time.

    Args:
        nowcast: A nowcast, or an ensemble from `rain_rate` or `accumulation`.
        observed: The scans that followed, as anything that `open_radar` takes.
        lead_minutes: The leads to show. By default a quarter, half and all of the range.
    """
    sheet = _Sheet(nowcast, observed)
    columns = [sheet.member(index) for index in range(min(whole_number("count", count, 1, 12), sheet.size))]
    return sheet.draw(columns, lead_minutes)


def probability(
    nowcast: Nowcast,
    observed: Any = None,
    *,
    threshold: float | None = None,
    lead_minutes: Sequence[float] | None = None,
) -> "Figure":
    """The probability of exceeding `threshold`, by default 20 dBZ, 1 mm/h or 1 mm, at a few leads.

    A second row shows where `observed` exceeded it. The other arguments are those of `members`.
    """
    sheet = _Sheet(nowcast, observed)
    steps, threshold = sheet.steps(lead_minutes), sheet.usual_threshold(threshold)
    name, scale, field_at = sheet.chance(threshold)
    figure, axes = sheet.area.panels(1 if observed is None else 2, len(steps))
    for column, step in zip(axes.T, steps, strict=True):
        image = sheet.area.draw(column[0], field_at(step), scale, sheet.when(step))
        sheet.area.hatch(column[0], sheet.outside(step))
        if observed is not None:
            seen = sheet.seen(step)
            sheet.area.draw(column[1], np.where(np.isnan(seen), np.nan, seen > threshold), scale)
    if observed is not None:
        for ax, row in zip(axes[:, 0], ("Forecast", "Observed"), strict=True):
            ax.set_ylabel(f"{row}\n{sheet.area.labels[1]}")
    colour_bar(image, axes, "probability")
    return sheet.finish(figure, f"{name}\n{sheet.title}")


def overview(
    nowcast: Nowcast,
    observed: Any = None,
    *,
    threshold: float | None = None,
    lead_minutes: Sequence[float] | None = None,
) -> "Figure":
    """The usual picture: the truth or a second member, a member, the median, and a probability.

    The arguments are those of `probability`.
    """
    sheet = _Sheet(nowcast, observed)
    columns = [sheet.member(index) for index in range(min(sheet.size, 2 if observed is None else 1))]
    columns += [("Median", sheet.scale, lambda step: quantiles(sheet.ensemble[:, [step]], 0.5).values[0])]
    return sheet.draw([*columns, sheet.chance(sheet.usual_threshold(threshold))], lead_minutes)


def animation(nowcast: Nowcast, observed: Any = None, *, threshold: float | None = None) -> "FuncAnimation":
    """The truth if it is given, a member and a probability, through every lead time.

    Keep it with `.save("nowcast.gif", writer="pillow")`, or show `.to_jshtml()` in a notebook.
    """
    sheet = _Sheet(nowcast, observed)
    columns = [*sheet.truth_column(), sheet.member(0), sheet.chance(sheet.usual_threshold(threshold))]
    figure, axes = sheet.area.panels(1, len(columns), bars=2)
    from matplotlib.animation import FuncAnimation

    def show(step: int) -> list[Any]:
        for ax, (name, scale, field_at) in zip(axes[0], columns, strict=True):
            for earlier in [*ax.images, *ax.collections]:
                earlier.remove()
            sheet.area.draw(ax, field_at(step), scale, name)
            sheet.area.hatch(ax, None if field_at == sheet.seen else sheet.outside(step))
        figure.suptitle(f"{sheet.when(step)}: {sheet.title}")
        return []

    count = sheet.ensemble.sizes["time"]
    show(count - 1)
    colour_bar(axes[0, 0].images[0], axes[:, :-1], units_label(sheet.ensemble))
    colour_bar(axes[0, -1].images[0], axes[:, -1:], "probability")
    sheet.finish(figure, sheet.title).draw_without_rendering()
    # Laying the figure out again for each frame would make the maps jump.
    figure.set_layout_engine(None)
    return FuncAnimation(figure, show, frames=count, interval=400)


type _Column = tuple[str, dict[str, Any], Any]
"""A heading, a colour scale, and a function from a step to a field."""


class _Sheet:
    """A nowcast and its truth, from which columns of maps are drawn."""

    def __init__(self, nowcast: Nowcast, observed: Any) -> None:
        self.nowcast, self.ensemble = nowcast, as_members(nowcast)
        self.size, self.area = self.ensemble.sizes["member"], Map.of(self.ensemble)
        self.scale = colours(units_of(self.ensemble))
        if observed is not None and units_of(self.ensemble).lower() != "dbz":
            raise InputError("observed scans can be drawn beside reflectivity only")
        self.truth = None if observed is None else open_observed(self.ensemble, observed)
        self.sources = [nowcast, self.ensemble, observed if isinstance(observed, xr.DataArray) else None]
        issued = self.ensemble.coords.get("forecast_reference_time")
        self.issued = None if issued is None else issued.values[()]

    @property
    def title(self) -> str:
        model = f" of the {plain(self.nowcast.attrs['model'])} model" if "model" in self.nowcast.attrs else ""
        issued = "" if self.issued is None else f", issued {dated(self.issued)}"
        return f"{self.size} member{'s' * (self.size > 1)}{model}{issued}"

    def steps(self, wanted: Sequence[float] | None) -> list[int]:
        leads = lead_minutes(self.ensemble)
        if wanted is None:
            return sorted({-(-len(leads) // share) - 1 for share in (4, 2, 1)})
        found = [np.flatnonzero(np.abs(leads - lead) < 0.25) for lead in np.ravel(wanted)]
        if not found or not all(match.size for match in found):
            raise InputError(f"the lead times are {', '.join(f'{m:g}' for m in leads)} minutes, not {wanted}")
        return [int(match[0]) for match in found]

    def usual_threshold(self, threshold: float | None) -> float:
        usual = USUAL_THRESHOLDS.get(str(self.ensemble.name), USUAL_THRESHOLDS["reflectivity"])
        return usual[0] if threshold is None else threshold

    def when(self, step: int) -> str:
        return when(self.ensemble["time"].values[step], self.issued)

    def seen(self, step: int) -> np.ndarray:
        assert self.truth is not None
        return self.truth.reindex(time=self.ensemble["time"].values[[step]]).values[0]

    def outside(self, step: int) -> np.ndarray | None:
        if not isinstance(self.nowcast, xr.Dataset) or "from_outside" not in self.nowcast:
            return None
        # Where even the member is missing, grey already says so.
        return (
            as_members(self.nowcast["from_outside"])[0, step].values & self.ensemble[0, step].notnull().values
        )

    def truth_column(self) -> list[_Column]:
        return [] if self.truth is None else [("Observed", self.scale, self.seen)]

    def member(self, index: int) -> _Column:
        label = f"Member {plain(self.ensemble['member'].values[index])}"
        return label, self.scale, lambda step: self.ensemble[index, step].values

    def chance(self, threshold: float) -> _Column:
        label = f"Chance of over {threshold:g} {units_of(self.ensemble)}"
        return (
            label,
            colours("probability"),
            lambda step: exceedance_probability(self.ensemble[:, [step]], threshold).values[0],
        )

    def draw(self, forecast: list[_Column], leads: Sequence[float] | None) -> "Figure":
        steps, columns = self.steps(leads), [*self.truth_column(), *forecast]
        alike = sum(scale is self.scale for _, scale, _ in columns)
        figure, axes = self.area.panels(len(steps), len(columns), bars=1 + (alike < len(columns)))
        for row, step in zip(axes, steps, strict=True):
            for ax, (name, scale, field_at) in zip(row, columns, strict=True):
                self.area.draw(ax, field_at(step), scale, name if step == steps[0] else "")
                self.area.hatch(ax, None if field_at == self.seen else self.outside(step))
            # Beside a low map, the time and its lead need a line each.
            label = self.when(step).replace(" (", " (" if self.area.shape > 0.7 else "\n(")
            row[0].set_ylabel(f"{label}\n{self.area.labels[1]}")
        colour_bar(axes[0, 0].images[0], axes[:, :alike], units_label(self.ensemble))
        if alike < len(columns):
            colour_bar(axes[0, -1].images[0], axes[:, alike:], "probability")
        return self.finish(figure, self.title)

    def finish(self, figure: "Figure", title: str) -> "Figure":
        return finish(figure, title, *self.sources)
