"""Skill on scans that a fit never saw, with every rival scored on the same pixels."""

import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayes_stcar.ensemble.nowcast_file import open_nowcast
from bayes_stcar.errors import InputError
from bayes_stcar.fitting.fit import Fit
from bayes_stcar.fitting.recipe import FEWEST_SCANS
from bayes_stcar.fitting.registry import resolve_model
from bayes_stcar.radar.window import make_window
from bayes_stcar.runtime.progress import Progress, silent
from bayes_stcar.verify.reading.observed_scans import open_observed
from bayes_stcar.verify.scoring import Scoring, score_nowcast


def scans_needed(model: object, steps: int) -> int:
    """How many of the latest scans to read, so that a whole window is left when `steps` are held back."""
    kind, settings = resolve_model(model)
    return kind.scans_wanted(settings) + steps


def hold_back(scans: xr.DataArray, steps: int) -> xr.DataArray:
    """The scans up to the issue time that lies `steps` time steps before the latest scan."""
    history = scans[:0]
    if scans.sizes["time"] > FEWEST_SCANS:
        window = make_window(scans, scans.sizes["time"])
        half_step = np.timedelta64(round(window.step_minutes * 30_000), "ms")
        history = scans.isel(time=scans["time"].values < window.times[-1] - (2 * steps - 1) * half_step)
    if history.sizes["time"] < FEWEST_SCANS:
        raise InputError(
            f"holding back {steps} time steps leaves {history.sizes['time']} of the {scans.sizes['time']} "
            f"scans, and a fit needs {FEWEST_SCANS}; give more scans or fewer steps"
        )
    return history


@dataclass(frozen=True)
class Rivals:
    """Forecasts of the same scans.

    Attributes:
        seconds: How long each of the `nowcasts` took.
        observed: The scans at those of the forecasts' times that have one.
        common: The pixels of `observed` that were seen, and that every member of every rival forecast.
    """

    nowcasts: list[xr.Dataset]
    seconds: list[float]
    observed: xr.DataArray
    common: xr.DataArray


@contextmanager
def forecast_rivals(
    fits: Mapping[str, Fit],
    scans: xr.DataArray,
    *,
    steps: int,
    members: int,
    workers: int | None = None,
    include_outside: bool = False,
    progress: Progress = silent,
) -> Iterator[Rivals]:
    """Each fit's forecast, which can be read until the block ends."""
    nowcasts, seconds = [], []
    # Members wait on disk, so that memory does not grow with the number of rivals.
    with tempfile.TemporaryDirectory() as folder, ExitStack() as files:
        for number, (label, fitted) in enumerate(fits.items()):
            progress(f"Forecasting: {label}", 0, 0)
            path, start = Path(folder, f"{number}.nc"), time.perf_counter()
            fitted.write_forecast(path, steps, members, workers=workers)
            seconds.append(time.perf_counter() - start)
            nowcasts.append(files.enter_context(open_nowcast(path)))
        progress("Scoring", 0, 0)
        observed = open_observed(nowcasts[0]["reflectivity"], scans)
        common = observed.notnull()
        for nowcast in nowcasts:
            seen = nowcast.sel(time=observed["time"])
            if not include_outside:
                common &= ~seen["from_outside"].values.astype(bool)
            for member in seen["reflectivity"]:
                common &= ~np.isnan(member.values)
        yield Rivals(nowcasts, seconds, observed, common)


def score_rivals(
    fits: Mapping[str, Fit], scans: xr.DataArray, *, scoring: Scoring, **options: Any
) -> xr.Dataset:
    """The scores of each fit's forecast along the dimension `forecast`, and the `seconds` that each took.

    `options` are those of `forecast_rivals`.
    """
    if scoring.quantity not in (None, "reflectivity"):
        raise InputError("fits are compared in reflectivity; verify.score_forecasts compares their rain")
    with forecast_rivals(fits, scans, include_outside=scoring.include_outside, **options) as made:
        if not made.common.any():
            raise InputError(
                "no pixel can be scored: the later scans are blank, or all their air came from outside"
            )
        scores = [
            score_nowcast(nowcast, made.observed, scoring, mask=made.common) for nowcast in made.nowcasts
        ]
    rivals = xr.concat(scores, "forecast", coords="minimal", compat="override")
    return rivals.assign_coords(forecast=list(fits)).assign(
        seconds=("forecast", made.seconds, {"units": "s"})
    )


def skill_summary(rivals: xr.Dataset) -> xr.Dataset:
    """The scores of `score_rivals` as single numbers: means over the leads."""
    skill = rivals[["crps", "mse", "spread"]].mean("time")
    for threshold in rivals["threshold"].values:
        skill[f"brier_{threshold:g}"] = rivals["brier"].sel(threshold=threshold, drop=True).mean("time")
    skill["array_mse"] = rivals["array_mse"].sel(arrays="all", drop=True).mean("time")
    return skill
