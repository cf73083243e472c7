"""Scoring a nowcast against the scans that came after it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.products.statistics import check_thresholds
from bayes_stcar.products.strips import as_members, read, row_strips
from bayes_stcar.radar.grid import pixel_km
from bayes_stcar.verify import pointwise, spatial
from bayes_stcar.verify.observed_scans import lead_minutes, open_observed

_BINS = 10
_VARIABLES: dict[str, tuple[tuple[str, ...], str, str]] = {
    "pixels": ((), "1", "pixels scored"),
    "crps": ((), "dBZ", "continuous ranked probability score"),
    "mse": ((), "dBZ2", "squared error of the ensemble mean"),
    "spread": ((), "dBZ", "root of the mean variance of the members"),
    "brier": (("threshold",), "1", "Brier score"),
    "csi": (("threshold",), "1", "critical success index of a probability of at least one half"),
    "fss": (("threshold", "scale_km"), "1", "fractions skill score of the probability"),
    "forecast_count": (("threshold", "probability"), "1", "forecasts in the bin of probability"),
    "forecast_probability": (("threshold", "probability"), "1", "mean forecast probability in the bin"),
    "observed_frequency": (("threshold", "probability"), "1", "share of the bin's forecasts that came true"),
    "rank_histogram": (("rank",), "1", "pixels where this many members were below the observation"),
    "array_mse": (("arrays",), "dBZ2", "squared error of the ensemble mean on pixel arrays"),
}

_COORDINATES = {
    "time": {"standard_name": "time", "long_name": "valid time"},
    "lead_minutes": {"long_name": "lead time in minutes"},
    "threshold": {"long_name": "threshold", "units": "dBZ"},
    "scale_km": {"long_name": "width of the window", "units": "km"},
    "probability": {"long_name": "middle of the bin of probability", "units": "1"},
    "rank": {"long_name": "members below the observation", "units": "1"},
    "arrays": {"long_name": "which pixel arrays are scored"},
}


@dataclass(frozen=True, kw_only=True)
class Scoring:
    """What is scored.

    Attributes:
        thresholds_dbz: The events "above this", for Brier, reliability, CSI and FSS.
        scales_km: The widths of the FSS windows.
        floor_dbz: Members and observations are raised to this for CRPS, MSE, spread and ranks, so
            that a radar's weakest detectable echo does not decide them.
        include_outside: Also score pixels whose air was outside coverage at the issue time.
    """

    thresholds_dbz: tuple[float, ...] = (20.0, 35.0)
    scales_km: tuple[float, ...] = (5.0, 20.0)
    floor_dbz: float = 15.0
    include_outside: bool = False

    def __post_init__(self) -> None:
        scales = np.unique(np.asarray(self.scales_km, float))
        if scales.size == 0 or not (np.isfinite(scales) & (scales > 0)).all():
            raise InputError(f"scales_km must be one or more positive numbers, not {self.scales_km}")
        if not np.isfinite(self.floor_dbz):
            raise InputError(f"floor_dbz must be a finite number, not {self.floor_dbz}")
        object.__setattr__(self, "scales_km", tuple(scales.tolist()))
        object.__setattr__(
            self, "thresholds_dbz", tuple(sorted(check_thresholds(self.thresholds_dbz).tolist()))
        )


def score_nowcast(
    nowcast: xr.Dataset | xr.DataArray,
    observed: Any,
    scoring: Scoring | None = None,
    *,
    mask: xr.DataArray | None = None,
) -> xr.Dataset:
    """Score each valid time that was observed.

    A pixel is scored where the observation and all members are known, so nothing missing is
    taken for dry. The members are read in strips, and no pairs of them are formed.

    Args:
        nowcast: A nowcast in dBZ, in memory or opened lazily.
        observed: Anything that `open_radar` takes. It may cover more ground and time.
        scoring: Thresholds, scales and the floor.
        mask: Boolean `(y, x)` or `(time, y, x)`: score only there, as when comparing two nowcasts.

    Returns:
        On `time`: `crps`, `mse`, `spread`, `brier`, `csi`, `fss`, `rank_histogram`, the reliability
        diagram (`forecast_probability`, `observed_frequency`, `forecast_count`), and the paper's
        `array_mse` with its running sum `cumulative_mse`. A score with nothing to score is NaN.

    References:
        The equations are in `verify.pointwise`, `verify.spatial` and docs/products.md.
    """
    scoring = scoring or Scoring()
    members = as_members(nowcast)
    if (units := str(members.attrs.get("units", "dBZ"))).lower() != "dbz":
        raise InputError(f"a nowcast is scored in dBZ, but {members.name} is in {units}")
    scans = open_observed(members, observed)
    outside = nowcast.get("from_outside") if isinstance(nowcast, xr.Dataset) else None
    height, width = pixel_km(members)
    windows = [(max(1, round(km / height)), max(1, round(km / width))) for km in scoring.scales_km]
    steps = np.flatnonzero(np.isin(members["time"].values, scans["time"].values))
    rows = []
    for step, truth in zip(steps.tolist(), scans.values, strict=True):
        wanted = ~np.isnan(truth)
        if outside is not None and not scoring.include_outside:
            wanted &= ~_field_at(outside, members, step)
        if mask is not None:
            wanted &= _field_at(mask, members, step)
        rows.append(_score_step(members, step, truth, wanted, scoring, windows))

    scores = xr.Dataset(
        {
            name: (
                ("time", *dims),
                np.array([row[name] for row in rows]),
                {"units": unit, "long_name": words},
            )
            for name, (dims, unit, words) in _VARIABLES.items()
        },
        coords={
            "time": scans["time"].values,
            "lead_minutes": ("time", lead_minutes(members)[steps]),
            "threshold": ("threshold", list(scoring.thresholds_dbz)),
            "scale_km": list(scoring.scales_km),
            "probability": (np.arange(_BINS) + 0.5) / _BINS,
            "rank": np.arange(members.sizes["member"] + 1),
            "arrays": ["all", "heavy"],
        },
        attrs={"floor_dbz": scoring.floor_dbz, "include_outside": int(scoring.include_outside)},
    )
    for name, attrs in _COORDINATES.items():
        scores[name].attrs.update(attrs)
    scores["cumulative_mse"] = _running_sum(scores["array_mse"], steps)
    return scores


def score_table(scores: xr.Dataset) -> pd.DataFrame:
    """The single-number scores of `score_nowcast`, with a row for each lead time."""
    columns = {name: scores[name] for name in ("pixels", "crps", "mse", "spread")}
    for threshold in scores["threshold"].values:
        at = scores.sel(threshold=threshold)
        columns |= {f"{name}_{threshold:g}": at[name] for name in ("brier", "csi")}
        columns |= {f"fss_{threshold:g}_{km:g}km": at["fss"].sel(scale_km=km) for km in at["scale_km"].values}
    columns["cumulative_mse"], columns["cumulative_mse_heavy"] = scores["cumulative_mse"].transpose(
        "arrays", ...
    )
    index = pd.Index(scores["lead_minutes"].values, name="lead_minutes")
    return pd.DataFrame({name: column.values for name, column in columns.items()}, index=index)


def _score_step(
    members: xr.DataArray,
    step: int,
    truth: np.ndarray,
    wanted: np.ndarray,
    scoring: Scoring,
    windows: list[tuple[int, int]],
) -> dict[str, Any]:
    count, floor = members.sizes["member"], np.float32(scoring.floor_dbz)
    thresholds = np.array(scoring.thresholds_dbz, np.float32)
    scored = np.zeros_like(wanted)
    mean = np.zeros_like(truth)
    probability = np.zeros((len(thresholds), *truth.shape), np.float32)
    sums, ranks = np.zeros(3), np.zeros(count + 1)
    for rows in row_strips(members):
        values = read(members, step, rows)
        mean[rows] = values.mean(axis=0)
        scored[rows] = wanted[rows] & ~np.isnan(mean[rows])
        probability[:, rows] = [(values > threshold).sum(axis=0) / count for threshold in thresholds]
        # Where the members and the truth are all at the floor, each error is 0 and no rank is defined.
        wet = scored[rows] & ((values.max(axis=0) > floor) | (truth[rows] > floor))
        values, seen = np.maximum(values[:, wet], floor), np.maximum(truth[rows][wet], floor)
        errors = pointwise.crps(values, seen), (values.mean(axis=0) - seen) ** 2, values.var(axis=0)
        sums += [error.sum(dtype=float) for error in errors]
        ranks += pointwise.rank_counts(values, seen)

    pixels = np.count_nonzero(scored)
    crps, mse, variance = sums / (pixels or np.nan)
    fields = [(chance, truth > threshold) for chance, threshold in zip(probability, thresholds, strict=True)]
    pairs = [(chance[scored].astype(float), happened[scored]) for chance, happened in fields]
    binned = np.stack([pointwise.reliability_sums(*pair, _BINS) for pair in pairs], axis=1)
    forecast, frequency = binned[1:] / np.where(binned[0] > 0, binned[0], np.nan)
    return {
        "pixels": pixels,
        "crps": crps,
        "mse": mse,
        "spread": np.sqrt(variance * count / max(count - 1, 1)),
        "brier": [np.sum((chance - happened) ** 2) / (pixels or np.nan) for chance, happened in pairs],
        "csi": [pointwise.critical_success_index(chance >= 0.5, happened) for chance, happened in pairs],
        "fss": [
            [spatial.fractions_skill_score(*pair, scored, window) for window in windows] for pair in fields
        ],
        "forecast_count": binned[0].astype(np.int64),
        "forecast_probability": forecast,
        "observed_frequency": frequency,
        "rank_histogram": ranks,
        "array_mse": spatial.array_mse(mean, truth, scored),
    }


def _field_at(field: xr.DataArray, members: xr.DataArray, step: int) -> np.ndarray:
    try:
        if "time" in field.dims:
            field = field.sel(time=members["time"].values[step])
        return field.sel(y=members["y"].values, x=members["x"].values).transpose("y", "x").values.astype(bool)
    except (AttributeError, IndexError, KeyError, ValueError) as error:
        raise InputError("the mask must be a DataArray on the nowcast's y, x and valid times") from error


def _running_sum(array_mse: xr.DataArray, steps: np.ndarray) -> xr.DataArray:
    # A sum that skipped an unobserved step would flatter the forecast. A step with no heavy rain adds 0.
    unbroken = (steps == np.arange(steps.size)) & ~np.isnan(array_mse.values[:, 0]).cumsum().astype(bool)
    begun = array_mse.notnull().cumsum("time") > 0
    total = array_mse.cumsum("time").where(begun & xr.DataArray(unbroken, dims="time"))
    return total.assign_attrs(units="dBZ2", long_name="array_mse summed up to this time")
