"""Learned priors beside the defaults."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_stcar.plot.canvas import BLUE, GREY, finish, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLUMNS, _POPULATIONS_SHOWN, _REACH = 4, 20, 3.5


def priors(source: Any) -> "Figure":
    """The density of each learned prior and of its default. Thin lines are plausible populations of cycles.

    Args:
        source: What `learn` returned, or anything that `load_priors` takes.
    """
    from bayes_stcar.fitting.learned_priors import load_priors, title_of

    learned = load_priors(source)
    table = learned.summary()
    rows = math.ceil(len(table) / _COLUMNS)
    figure, axes = new_figure(rows, _COLUMNS, (11, 0.8 + 1.7 * rows))
    for ax, (name, row) in zip(axes.flat, table.iterrows(), strict=False):
        pairs = np.array([[row["default_mean"], row["default_sd"]], [row["mean"], row["sd"]]])
        values = np.linspace((pairs @ [1, -_REACH]).min(), (pairs @ [1, _REACH]).max(), 400)
        values = values[(values > 0) & (values < 1)] if row["family"] == "Beta" else values
        _curve(ax, row["family"], values, *pairs[0], color=GREY, ls="--", label="default")
        _curve(ax, row["family"], values, *pairs[1], color=BLUE, lw=2, label="learned")
        ax.set_ylim(0, ax.get_ylim()[1] * 1.1)
        if row.get("samples"):
            shown = learned.dataset.sel(parameter=name).isel(draw=slice(_POPULATIONS_SHOWN))
            for pair in zip(shown["centre"].values, shown["spread"].values, strict=True):
                _curve(ax, row["family"], values, *pair, color=BLUE, lw=0.5, alpha=0.2, zorder=1)
        unlearned = " (not learned)" if row.get("samples") == 0 else ""
        ax.set_title(f"{name}{unlearned}", fontsize=9)
        ax.set_yticks([])
        ax.tick_params(labelsize=8)
        ax.spines[["left", "right", "top"]].set_visible(False)
        if row["family"] == "LogNormal":
            _log_axis(ax)
    for ax in axes.flat[len(table) :]:
        ax.set_axis_off()
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return finish(figure, plain(title_of(learned)))


def _curve(ax: "Axes", family: str, values: np.ndarray, mean: float, sd: float, **style: Any) -> None:
    """For a log-normal variable, `values` are logarithms and the density is theirs."""
    from scipy import stats

    from bayes_stcar.models.multiscale.inference.families import beta_shapes

    law = stats.beta(*beta_shapes(mean, sd)) if family == "Beta" else stats.norm(mean, sd)
    ax.plot(np.exp(values) if family == "LogNormal" else values, law.pdf(values), **style)


def _log_axis(ax: "Axes") -> None:
    from matplotlib.ticker import LogLocator

    ax.set_xscale("log")
    low, high = ax.get_xlim()
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 60 * low else (1,)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.minorticks_off()
