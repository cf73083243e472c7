"""Pictures for judging a fit: its residuals, and the point estimate beside the posterior."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_stcar.fitting.fit import Fit, record_of
from bayes_stcar.plot.canvas import BLUE, GREY, ORANGE, colour_bar, finish, new_figure, when
from bayes_stcar.plot.colour_scales import change_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from bayes_stcar.workflow.comparison import Comparison

_COLOUR_OF = {"cotrec": GREY, "mle": ORANGE, "bayes": BLUE}
_NAME_OF = {"cotrec": "advection alone", "mle": "point estimate", "bayes": "posterior"}


def residuals(fit: Fit) -> "Figure":
    """What `diagnose` judges: the latest residuals, their correlation by distance, and their quantiles."""
    from scipy.special import ndtr

    from bayes_stcar.workflow import diagnosis

    white = diagnosis.residuals(fit)
    figure, axes = new_figure(1, 3, (12.5, 4.2), width_ratios=(1.25, 1, 1))
    field, by_distance, normality = axes[0]
    extent = (*white["column"].values[[0, -1]], *white["row"].values[[-1, 0]])
    image = field.imshow(white.values[-1], extent=extent, interpolation="nearest", **change_style(3))
    field.set(title=when(white["time"].values[-1]), xlabel="km from the west", ylabel="km from the north")
    colour_bar(image, axes[:, :1], "residual (sd)")

    directions = {"row": "north to south", "column": "west to east"}
    for dim, series in diagnosis.spatial_correlations(white).items():
        spacing = np.ptp(white[dim].values) / max(white.sizes[dim] - 1, 1)
        linked = [value for value, _ in series]
        by_distance.plot(spacing * np.arange(1, len(series) + 1), linked, "o-", ms=4, label=directions[dim])
    if np.isfinite(later := diagnosis.lag_correlation(white.values, 0, 1)[0]):
        by_distance.plot(0, later, "ks", label="same place, next scan")
    by_distance.axhline(0, color=GREY, ls=":")
    by_distance.set(title="Correlation", xlabel="distance (km)", ylim=(-0.6, 1))
    by_distance.legend(frameon=False, fontsize=8)

    values = white.values[np.isfinite(white.values)]
    expected = np.linspace(-4, 4, 81)
    expected = expected[ndtr(-np.abs(expected)) * values.size >= 1]
    normality.axline((0, 0), slope=1, color=GREY, ls=":", label="Gaussian")
    if expected.size:
        normality.plot(expected, np.quantile(values, ndtr(expected)), ".", color=BLUE, label="residuals")
    normality.set(title="Quantiles", xlabel="of a standard normal", ylabel="of the residuals")
    normality.legend(frameon=False, fontsize=8)
    title = f"Residuals of the {fit.model} model: independent and standard normal if it holds"
    return finish(figure, title, grey="not fitted")


def comparison(result: "Comparison") -> "Figure":
    """What `compare` found: three estimates of each parameter, and skill on the held-back scans.

    An interval that ends in an arrowhead goes on beyond it.
    """
    from bayes_stcar.workflow.comparison import INTERVAL

    groups = list(result.parameters.groupby("parameter", sort=False))
    count = len(groups) + 2
    columns = 3 if count in (3, 5, 6, 9) else 4
    rows = -(-count // columns)
    figure, axes = new_figure(rows, columns, (4 * columns, 3.2 * rows + 0.9))
    for ax, (name, table) in zip(axes.flat, groups, strict=False):
        _estimates(ax, table.droplevel("parameter"))
        draws = record_of(result.bayes).posterior[name]
        along = ", ".join(str(dim) for dim in draws.dims if dim not in ("chain", "draw"))
        ax.set(title=name, xlabel=along.replace("time", "time (UTC)"))
    handles, _ = axes[0, 0].get_legend_handles_labels()
    names = (
        "joint maximum, no priors",
        f"point estimate, {INTERVAL:.0%} interval",
        f"posterior, {INTERVAL:.0%} interval",
    )
    figure.legend(handles, names, loc="outside lower center", ncols=3, frameon=False)

    by_lead, seconds = axes.flat[len(groups) : count]
    # The dashed line goes on top, since the two often coincide.
    for name in ("cotrec", "bayes", "mle"):
        scores, style = result.scores.sel(forecast=name), ".--" if name == "mle" else ".-"
        by_lead.plot(
            scores["lead_minutes"], scores["crps"], style, color=_COLOUR_OF[name], label=_NAME_OF[name]
        )
    by_lead.set(title="CRPS on held-back scans", xlabel="lead time (min)", ylabel="dBZ", ylim=(0, None))
    by_lead.legend(frameon=False, fontsize=8)
    bars = seconds.barh(
        [_NAME_OF[name] for name in result.skill.index],
        result.skill["fit_seconds"],
        color=[_COLOUR_OF[name] for name in result.skill.index],
        height=0.6,
    )
    seconds.bar_label(bars, fmt="%.1f", padding=3)
    seconds.set(title="Time to fit, with any compiling", xlabel="seconds")
    seconds.margins(x=0.18)
    for ax in axes.flat[count:]:
        ax.set_visible(False)
    return finish(figure, f"The {result.bayes.model} model: point estimate beside posterior")


def _estimates(ax: "Axes", table: pd.DataFrame) -> None:
    place = np.arange(len(table))
    centres = table[["mle", "joint", "lower", "upper"]]
    logarithmic = centres.min(axis=None) > 0 and table["bayes"].max() > 30 * table["bayes"].min()
    if logarithmic:
        ax.set_yscale("log")
    else:
        ax.ticklabel_format(axis="y", useOffset=False)
    _point_estimates(ax, place - 0.18, table, logarithmic)
    ax.plot(place, table["joint"], "x", color="black", label="joint")
    reach = [table["bayes"] - table["lower"], table["upper"] - table["bayes"]]
    ax.errorbar(place + 0.18, table["bayes"], reach, fmt="o", ms=4, color=BLUE, label="bayes")
    every = -(-len(table) // 9)
    ax.set_xticks(place[::every], table.index[::every], fontsize=8)
    ax.set_xlim(-0.7, len(table) - 0.3)
    ax.tick_params(axis="x", bottom=len(table) > 1, labelrotation=30 * table.index.str.contains(",").any())


def _point_estimates(ax: "Axes", place: np.ndarray, table: pd.DataFrame, logarithmic: bool) -> None:
    """Draw the point estimates. An interval that would dwarf the rest is cut, and ends in an arrowhead."""
    from bayes_stcar.workflow.comparison import INTERVAL_SE

    middle, half = table["mle"].to_numpy(), INTERVAL_SE * table["se"].to_numpy()
    others = table[["mle", "joint", "lower", "upper"]]
    least, most = others.min(axis=None), others.max(axis=None)
    if logarithmic:
        # The interval is that of the logarithm, by the delta method, so it cannot reach below zero.
        with np.errstate(over="ignore"):
            ends = middle * np.exp([-half / middle, half / middle])
        shown = ends.clip(least / 10, most * 10)
    else:
        ends = np.array([middle - half, middle + half])
        shown = ends.clip(least - 2 * (most - least), most + 2 * (most - least))
    ax.errorbar(place, middle, np.abs(shown - middle), fmt="s", ms=4, color=ORANGE, label="mle")
    for end, cut, marker in zip(shown, (shown[0] > ends[0], shown[1] < ends[1]), "v^", strict=True):
        ax.plot(place[cut], end[cut], marker, ms=5, color=ORANGE)
