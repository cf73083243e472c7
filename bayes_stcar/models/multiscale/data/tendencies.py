"""Sufficient statistics that belong to a whole region: activity, amount of rain, cores and tracking error."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from bayes_stcar.grids.smoothing import blur
from bayes_stcar.models.multiscale.constants import Constants
from bayes_stcar.models.multiscale.data.history import Change, History
from bayes_stcar.models.multiscale.data.link import Link
from bayes_stcar.models.multiscale.regions import Regions
from bayes_stcar.motion.disagreement import Disagreement
from bayes_stcar.motion.trajectories import remap
from bayes_stcar.radar.window import Window

_ACTIVITY_KM, _ACTIVITY_PIXELS = 4.0, 2.5
_ACTIVITY_SCANS = 3
_DOUBT_SHARE = np.float32(0.15)
_FEW_PIXELS = 10.0
_CORE_PATCH_PIXELS = 30.0  # Neighbours share their error.


@dataclass(frozen=True)
class Tendencies:
    """Each is a number for each region, in NumPy or in PyTensor. A count of zero means no data.

    Attributes:
        patches: What the patches in which activity was seen twice are worth, as independent ones.
        activity_before, activity_cross, activity_after: The mean products of its log, then and a step later.
        activity_noise: The variance that chance alone gives that log.
        steps: The number of steps over which the amount of rain was followed.
        amount_mean, amount_variance: Those of the change in its log, less its return to normal.
        vectors: The degrees of freedom of `motion_variance`.
        motion_variance: The variance of a component of the motion between pairs of scans, in (km/h)².
        core_precision, core_decay: How fast cores died, per hour, and the precision of that figure.
    """

    patches: Any = 0.0
    activity_before: Any = 0.0
    activity_cross: Any = 0.0
    activity_after: Any = 0.0
    activity_noise: Any = 0.0
    steps: Any = 0.0
    amount_mean: Any = 0.0
    amount_variance: Any = 0.0
    vectors: Any = 0.0
    motion_variance: Any = 0.0
    core_precision: Any = 0.0
    core_decay: Any = 0.0

    @classmethod
    def stored(cls, state: xr.Dataset) -> Self:
        """From a model's state, or one region of it."""
        return cls(*np.moveaxis(state["tendencies"].values, -1, 0))

    def rows(self) -> list[Any]:
        return [getattr(self, field.name) for field in fields(self)]


def activity_km(pixel_km: tuple[float, float]) -> float:
    """The radius over which activity is averaged."""
    return max(_ACTIVITY_KM, _ACTIVITY_PIXELS * float(np.sqrt(np.prod(pixel_km))))


def measure(
    history: History,
    window: Window,
    regions: Regions,
    link: Link,
    disagreement: Disagreement,
    constants: Constants,
) -> tuple[list[Tendencies], np.ndarray]:
    """The tendencies of every region, and the latest activity: the local mean of squared growth."""
    amounts, recent, threshold = [], list[Change](), link.threshold
    for change in history.changes():
        excess = [np.maximum(field - threshold, 0) * change.seen for field in (change.before, change.after)]
        amounts.append([[field[box].sum() for field in (*excess, change.seen)] for box in regions.boxes])
        recent = [*recent[1 - _ACTIVITY_SCANS :], change]
    maps = [_activity(change, threshold, window.pixel_km) for change in recent]
    pairs = [
        (remap(before[0], history.source), after[0], np.minimum(remap(before[1], history.source), after[1]))
        for before, after, one, two in zip(maps, maps[1:], recent, recent[1:], strict=False)
        if two.index == one.index + 1
    ]
    patch = 4 * np.pi * activity_km(window.pixel_km) ** 2 / np.prod(window.pixel_km)

    aged = _aged_cores(history, window, constants)

    tendencies = []
    for box, totals in zip(regions.boxes, np.swapaxes(amounts, 0, 1), strict=True):
        values = _activity_moments([[field[box] for field in pair] for pair in pairs], patch, constants)
        values |= _amount_moments(totals, window.step_minutes, constants)
        values |= _core_moments(*aged, box, link, constants) if aged else {}
        values["vectors"], values["motion_variance"] = disagreement.within(box)
        tendencies.append(Tendencies(**values))
    latest = (pairs[-1][0] + 2 * pairs[-1][1]) / 3 if pairs else maps[-1][0]
    return tendencies, latest


def _activity(change: Change, threshold: float, pixel_km: tuple[float, float]) -> tuple[np.ndarray, ...]:
    """The local mean square of fine-scale growth, and the wet share of the pixels behind it."""
    radius, wet = activity_km(pixel_km), change.seen & (np.maximum(change.before, change.after) >= threshold)
    growth = change.after - change.before
    squared = (growth - blur(growth, radius / 2, pixel_km)) ** 2 * wet
    overall, share = squared.sum() / max(wet.sum(), 1), blur(wet, radius, pixel_km)
    local = (blur(squared, radius, pixel_km) + _DOUBT_SHARE * np.float32(overall)) / (share + _DOUBT_SHARE)
    return local + np.float32(1e-6), share


def _activity_moments(
    pairs: list[list[np.ndarray]], patch_pixels: float, constants: Constants
) -> dict[str, float]:
    logs = [np.log([before[share > 0.3], after[share > 0.3]]) / 2 for before, after, share in pairs]
    logs = [pair - pair.mean(1, keepdims=True) for pair in logs if pair.size]
    if not logs:
        return {}
    values = np.concatenate(logs, 1).astype(float)
    (before, cross), (_, after) = values @ values.T / values.shape[1]
    return {
        "patches": 1 / (patch_pixels / values.shape[1] + 1 / constants.most_patches),
        "activity_before": before,
        "activity_cross": cross,
        "activity_after": after,
        "activity_noise": 0.5 / patch_pixels,
    }


def _aged_cores(history: History, window: Window, constants: Constants) -> tuple[Change, float] | None:
    """The latest scan beside what can last of an earlier one, and the hours between, if that had cores."""
    steps = min(max(round(constants.core_minutes / window.step_minutes), 1), len(window.dbz) - 1)
    minutes = steps * window.step_minutes
    if minutes < 0.7 * constants.core_minutes or not (window.dbz[-1 - steps] > constants.core_dbz).any():
        return None
    change = history.long_change(steps)
    lasting = blur(change.before, constants.forgotten_km_per_minute * minutes / 2, window.pixel_km)
    return replace(change, before=lasting), minutes / 60


def _core_moments(
    change: Change, hours: float, box: tuple[slice, slice], link: Link, constants: Constants
) -> dict[str, float]:
    """Regress the latest scan on the earlier one, with a bend where the prediction reaches a core.

    In a Gaussian field the regression is straight, so the bend gives the share of a core that has died.
    Weak rain is left out, since it may turn dry.
    """
    knee, weakest = (
        link.latent_of(constants.core_dbz),
        link.latent_of((constants.core_dbz + link.threshold) / 2),
    )
    used = change.seen[box] & (change.before[box] > weakest)
    before, after = (field[box][used].astype(float) for field in (change.before, change.after))
    under = before < knee
    if min(np.count_nonzero(under), np.count_nonzero(~under)) < 3 * _FEW_PIXELS or not np.ptp(before[under]):
        return {}
    over = np.polyval(np.polyfit(before[under], after[under], 1), before) - knee
    core = np.maximum(over, 0)
    if np.count_nonzero(core) < 3 * _FEW_PIXELS or core[under].all():
        return {}
    residual = after - knee - over
    bend, (whole, error) = np.clip(-(core @ residual) / (core @ core), -1, 2), constants.core_bend
    lost = bend / whole
    variance = (np.mean(residual**2) / (core @ core) * _CORE_PATCH_PIXELS + error**2) / whole**2
    # The share is 1 − exp(−(rate × hours)²), which is nearly straight in the rate around a half.
    half = math.sqrt(math.log(2))
    return {
        "core_precision": (half * hours) ** 2 / variance,
        "core_decay": (half + (lost - 0.5) / half) / hours,
    }


def _amount_moments(totals: np.ndarray, step_minutes: float, constants: Constants) -> dict[str, float]:
    """From each step's summed excess before and after it, and its number of pixels."""
    totals = totals[totals.min(1) > 0].astype(float) + _FEW_PIXELS
    if not len(totals):
        return {}
    below = np.array([constants.below_normal(amount) for amount in totals[:, 0] / totals[:, 2]])
    growth = np.log(totals[:, 1] / totals[:, 0]) - constants.amount_return(step_minutes) * below
    return {"steps": len(growth), "amount_mean": growth.mean(), "amount_variance": growth.var() + 1e-6}
