"""How much of the latest scans the autoregression keeps, and how much of the rest the guidance supplies."""

import numpy as np
import xarray as xr

from bayes_stcar.models.multiscale.data.statistics import LAGS
from bayes_stcar.models.multiscale.inference.likelihood import DYNAMICS, coefficients, renewed_share

_MOST_EXPLAINED = 0.85


def lag_gains(posterior: xr.Dataset, step_minutes: float, steps: int) -> np.ndarray:
    """`(step, lag, band)`: what is left of each of the latest scans after 0 to `steps` steps."""
    terms = np.array(coefficients(_typical(posterior), step_minutes)[:LAGS])
    gains = list(np.eye(LAGS)[::-1, :, None] * np.ones_like(terms))
    for _ in range(steps):
        gains.append(np.einsum("ib,ijb->jb", terms, gains[: -1 - LAGS : -1]))
    return np.array(gains[LAGS - 1 :])


def explained(weight: np.ndarray, state: xr.Dataset) -> np.ndarray:
    """By band, the share of the innovations' variance that guidance with this weight accounts for."""
    return np.minimum(weight**2 * state["guidance_variance"].values, _MOST_EXPLAINED)


def variance_shares(posterior: xr.Dataset, state: xr.Dataset, step_minutes: float, steps: int) -> xr.Dataset:
    """By lead time and scale, the shares of the field's variance that the `radar` and the `guidance` supply.

    The rest is random.
    """
    values, minutes = _typical(posterior), step_minutes * np.arange(steps + 1)
    # What the innovation of 0, 1, 2... steps ago adds to the variance.
    added = renewed_share(values, step_minutes) * lag_gains(posterior, step_minutes, steps)[:-1, 0] ** 2
    new = np.cumsum(np.pad(added, ((1, 0), (0, 0))), 0)
    guided = np.zeros_like(new)
    if "guidance_weight" in posterior:
        weight = posterior["guidance_weight"].median(("chain", "draw")).values
        last = (
            state["guidance_minutes"][-1]
            + state["guidance_period_minutes"][-1] / 2
            + state["guidance_delay_minutes"]
        )
        past_end = (np.maximum(minutes - max(float(last), 0), 0) / step_minutes).round().astype(int)
        guided = explained(weight, state) * (new - new[past_end])
    dims = ("lead_minutes", "scale_km")
    return xr.Dataset(
        {"radar": (dims, 1 - new), "guidance": (dims, guided)},
        {"lead_minutes": minutes, "scale_km": state["scale_km"].values},
    )


def _typical(posterior: xr.Dataset) -> dict[str, np.ndarray]:
    return {
        name: posterior[name].median([dim for dim in posterior[name].dims if dim != "scale_km"]).values
        for name in DYNAMICS
    }
