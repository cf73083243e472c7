"""What a fit takes from covariates, guidance and ground maps."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.fitting.fit import Fit, record_of
from bayes_stcar.plot.canvas import GREY, colour_bar, finish, new_figure, plain
from bayes_stcar.runtime.arguments import MAX_STEPS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_LABELS = {"guidance_weight": "guidance", "covariate_weight": "{}", "covariate_change_weight": "change of {}"}
_OF_GROUND = {"ground_weight": "{}", "ground_slope_weight": "climbing {}"}
_GROUND_UNITS = {"multiscale": ("dB an hour", "dB"), "paper": ("dB in 5 min", "dB in 5 min")}
_SHARES = {"radar": "The radar's share", "guidance": "The guidance's share"}


def weights(fit: Fit, minutes: float = 360.0) -> "Figure":
    """The weights by scale, and the shares of the forecast's variance that radar and guidance supply.

    Ground maps have a panel of their own.

    Args:
        minutes: The longest lead time to show.
    """
    from bayes_stcar.models.multiscale.weighting.memory import variance_shares

    model, posterior = record_of(fit).model, record_of(fit).posterior
    state, step = model.state, model.window.step_minutes
    has_scales, has_ground = (any(name in posterior for name in names) for names in (_LABELS, _OF_GROUND))
    if not (has_scales or has_ground):
        raise InputError("this fit has no weights to draw: it uses no covariates, guidance or ground maps")
    if not 0 < minutes <= MAX_STEPS * step:
        raise InputError(f"minutes must be over 0 and at most {MAX_STEPS * step:g}, not {minutes}")
    if not has_scales:
        figure, axes = new_figure(1, 1, (6.0, 1.8 + 0.7 * posterior.sizes["ground"]))
        _of_ground(axes[0, 0], fit)
        return finish(figure, "Weights, with 90% intervals")
    shares = variance_shares(posterior, state, step, int(np.ceil(minutes / step)))
    names = list(_SHARES) if "guidance_weight" in posterior else ["radar"]
    count = 1 + len(names) + has_ground
    figure, axes = new_figure(1, count, (4.4 * count, 4.4))
    if has_ground:
        _of_ground(axes[0, -1], fit)
        axes = axes[:, :-1]
    for ax in axes[0, 1:]:
        ax.sharey(axes[0, 0])
        ax.tick_params(labelleft=False)
    _by_scale(axes[0, 0], fit)
    for ax, name in zip(axes[0, 1:], names, strict=True):
        image = ax.contourf(
            shares["lead_minutes"],
            shares["scale_km"],
            100 * shares[name].T.clip(0, 1),
            np.arange(0, 101, 10),
            cmap="Blues",
        )
        ax.set(title=_SHARES[name], xlabel="lead time (min)")
    colour_bar(image, axes[:, 1:], "% of the variance; the rest is random")
    return finish(figure, f"Weights, with 90% intervals{_alignment(state)}")


def _spans(fit: Fit, name: str) -> xr.DataArray:
    """The 5%, 50% and 95% points of a variable."""
    if fit.method == "bayes":
        return record_of(fit).posterior[name].quantile([0.05, 0.5, 0.95], ("chain", "draw"))
    return fit.estimate[name] + xr.DataArray([-1.645, 0, 1.645], dims="quantile") * fit.estimate[f"{name}_se"]


def _of_ground(ax: "Axes", fit: Fit) -> None:
    spans, labels = {name: _spans(fit, name) for name in _OF_GROUND}, list[str]()
    for index, ground in enumerate(fit.estimate["ground"].values):
        for (name, label), unit in zip(_OF_GROUND.items(), _GROUND_UNITS[fit.model], strict=True):
            low, middle, high = spans[name].sel(ground=ground).values
            ax.errorbar(
                middle, len(labels), xerr=[[middle - low], [high - middle]], fmt="o", color=f"C{index}"
            )
            labels.append(plain(f"{label.format(ground)} ({unit})"))
    ax.axvline(0, color=GREY, ls=":")
    ax.set_yticks(range(len(labels)), labels)
    ax.set(title="Ground maps", xlabel="weight", ylim=(len(labels) - 0.5, -0.5))


def _by_scale(ax: "Axes", fit: Fit) -> None:
    posterior = record_of(fit).posterior
    for name in [name for name in _LABELS if name in posterior]:
        spans = _spans(fit, name)
        spans = spans if "covariate" in spans.dims else spans.expand_dims(covariate=[""])
        for index, covariate in enumerate(spans["covariate"].values):
            low, middle, high = spans.sel(covariate=covariate).transpose("quantile", "scale_km").values
            colour, style = (
                "black" if name == "guidance_weight" else f"C{index}",
                "--" if "change" in name else "o-",
            )
            ax.plot(
                middle,
                spans["scale_km"],
                style,
                ms=3,
                color=colour,
                label=plain(_LABELS[name].format(covariate)),
            )
            ax.fill_betweenx(spans["scale_km"], low, high, color=colour, alpha=0.12, lw=0)
    ax.axvline(0, color=GREY, ls=":")
    ax.set(title="Weights", xlabel="weight", ylabel="wavelength (km)", yscale="log")
    ax.set_yticks(scales := posterior["scale_km"].values, [f"{km:.0f}" for km in scales])
    ax.minorticks_off()
    ax.legend(frameon=False, fontsize=8)


def _alignment(state: xr.Dataset) -> str:
    if "guidance_shift_km" not in state:
        return ""
    (north, east), delay = state["guidance_shift_km"].values, float(state["guidance_delay_minutes"])
    if not (north or east or delay):
        return ""
    return (
        f". The guidance is moved {abs(east):.0f} km {'west' if east < 0 else 'east'} "
        f"and {abs(north):.0f} km {'south' if north < 0 else 'north'}, "
        f"and {abs(delay):.0f} min {'earlier' if delay < 0 else 'later'}"
    )
