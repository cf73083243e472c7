"""Charts of a series, and of a nowcast's scores."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.plot.canvas import BLUE, GREY, ORANGE, dated, finish, new_figure, units_label, units_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def fan_chart(series: xr.DataArray, observed: xr.DataArray | None = None) -> "Figure":
    """The median, central intervals and members of a series through time.

    Args:
        series: From `point_series` or `area_series`.
        observed: The same function's series of the scans. It may reach back before the issue time.
    """
    if set(getattr(series, "dims", ())) != {"member", "time"}:
        raise InputError("a fan chart needs a (member, time) series from point_series or area_series")
    if not series.count():
        raise InputError("every member is missing there: the place, or the air that reaches it, was not seen")
    figure, axes = new_figure(1, 1, (8, 4))
    ax, members = axes[0, 0], pd.DataFrame(series.transpose("time", "member").to_pandas())
    for low, alpha in ((0.05, 0.15), (0.25, 0.3)):
        band = (members.quantile(level, axis=1) for level in (low, 1 - low))
        ax.fill_between(
            members.index, *band, color=BLUE, alpha=alpha, lw=0, label=f"central {1 - 2 * low:.0%}"
        )
    ax.plot(members.iloc[:, :24], color=BLUE, lw=0.4, alpha=0.35)
    ax.plot(members.quantile(0.5, axis=1), ".-", color=BLUE, lw=2, label="median")
    title = "Over the area"
    if "x" in series.coords:
        digits = 0 if units_of(series["x"]) == "m" else 3
        place = (f"{n} = {round(float(series[n]), digits):.10g} {units_of(series[n])}" for n in "xy")
        title = f"At {', '.join(place)}"
    if observed is not None:
        ax.plot(observed["time"], observed.values.ravel(), "o-", color="black", ms=4, label="observed")
    if "forecast_reference_time" in series.coords:
        issued = series["forecast_reference_time"].values[()]
        ax.axvline(issued, color=GREY, ls=":", label="issue time")
        title += f", issued {dated(issued)}"
    from matplotlib.dates import DateFormatter

    ax.xaxis.set_major_formatter(DateFormatter("%H:%M"))
    ax.set(xlabel="valid time (UTC)", ylabel=units_label(series))
    ax.set_ylim(bottom=-0.02 * abs(ax.get_ylim()[1]))
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return finish(figure, title, series, observed)


def reliability(scores: xr.Dataset) -> "Figure":
    """Observed frequency against forecast probability, over all the times in `score_nowcast`'s scores."""
    figure, axes = new_figure(2, 1, (5, 6.2), sharex=True, height_ratios=(3.2, 1))
    _reliability(axes[0, 0], scores)
    for count in _pooled(scores["forecast_count"]):
        axes[1, 0].stairs(np.maximum(count, 0.5), np.linspace(0, 1, count.size + 1), baseline=None, lw=1.5)
    axes[0, 0].set_xlabel("")
    axes[1, 0].set(xlabel="forecast probability", ylabel="pixels", yscale="log")
    return finish(figure, f"Reliability, {_leads(scores)}")


def rank_histogram(scores: xr.Dataset) -> "Figure":
    """The truth's rank among the members, over all times. A U shape means too little spread."""
    figure, axes = new_figure(1, 1, (6, 3.8))
    _ranks(axes[0, 0], scores)
    return finish(figure, f"Rank histogram, {_leads(scores)}")


def skill(scores: xr.Dataset) -> "Figure":
    """`score_nowcast`'s scores by lead time, with the reliability diagram and the rank histogram."""
    figure, axes = new_figure(2, 3, (12, 7))
    errors, events, fractions, cumulative, reliable, ranks = axes.flat
    lead = scores["lead_minutes"]
    errors.plot(lead, scores["crps"], ".-", color="black", label="CRPS")
    errors.plot(lead, np.sqrt(scores["mse"]), ".-", color=ORANGE, label="RMSE of the mean")
    errors.plot(lead, scores["spread"], ".--", color=ORANGE, label="spread of the members")
    for number, threshold in enumerate(scores["threshold"].values):
        at, name = scores.sel(threshold=threshold), f"over {threshold:g} dBZ"
        events.plot(lead, at["csi"], ".-", color=f"C{number}", label=name)
        for km, style in zip(at["scale_km"].values[::-1], ("-", "--", ":", "-."), strict=False):
            fractions.plot(lead, at["fss"].sel(scale_km=km), f".{style}C{number}", label=f"{name}, {km:g} km")
    for name, label in (("all", "all arrays"), ("heavy", "arrays over 35 dBZ")):
        total = scores["cumulative_mse"].sel(arrays=name)
        cumulative.plot(lead, total, ".-", label=label if total.count() else f"{label}: none")
    labels = ("error (dBZ)", "critical success index", "fractions skill score", "cumulative MSE (dBZ²)")
    for ax, label in zip(axes.flat, labels, strict=False):
        ax.set(xlabel="lead time (min)", ylabel=label, ylim=(0, 1.02 if ax in (events, fractions) else None))
        ax.legend(frameon=False, fontsize=8)
    _reliability(reliable, scores)
    _ranks(ranks, scores)
    return finish(figure, f"Scores, {_leads(scores)}")


def _pooled(values: xr.DataArray) -> np.ndarray:
    return (values.sum("time") if "time" in values.dims else values).values


def _leads(scores: xr.Dataset) -> str:
    first, last = float(scores["lead_minutes"].min()), float(scores["lead_minutes"].max())
    return f"lead {first:g} min" if first == last else f"leads {first:g} to {last:g} min"


def _reliability(ax: "Axes", scores: xr.Dataset) -> None:
    weight = scores["forecast_count"]
    sums = [
        _pooled(weight * scores[name].fillna(0)) for name in ("forecast_probability", "observed_frequency")
    ]
    ax.plot([0, 1], [0, 1], ":", color=GREY, label="perfect")
    for threshold, count, *pair in zip(scores["threshold"].values, _pooled(weight), *sums, strict=True):
        used = count > 0
        ax.plot(*(total[used] / count[used] for total in pair), "o-", ms=4, label=f"over {threshold:g} dBZ")
    ax.set(xlabel="forecast probability", ylabel="observed frequency", xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
    ax.legend(frameon=False, fontsize=8)


def _ranks(ax: "Axes", scores: xr.Dataset) -> None:
    counts = _pooled(scores["rank_histogram"])
    ax.bar(scores["rank"], 100 * counts / (counts.sum() or 1), color=BLUE)
    ax.axhline(100 / counts.size, color="black", ls=":", label="calibrated")
    ax.set(xlabel="members below the observation", ylabel="share of rainy pixels (%)")
    ax.locator_params(axis="x", integer=True)
    ax.margins(y=0.15)
    ax.legend(frameon=False, fontsize=8, loc="upper center")
