"""How the skill benchmarks score an ensemble: at a pixel, over areas, and as whole members.

Every error is a CRPS, but for the Brier score. `docs/benchmarks.md` says what each one measures.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import ndimage

from bayes_stcar.radar import ZR, dbz_to_rate
from bayes_stcar.verify.scores.pointwise import crps

LEADS = (1, 3, 6, 12)
ERRORS = [
    "crps",
    "crps_all",
    "crps_rain",
    "crps_area",
    "brier35",
    "total",
    "basin",
    "peak",
    "intensity",
    "shape",
]
RATIOS = ["spread", "roughness", "pieces", "wet_area", "rain_bias"]
SHARES = ["outliers", "basin_outliers"]
SEASON_ERRORS = ["crps", "crps_rain", "basin", "brier45"]
SEASON_BIASES = ["wet", "rain", "intense", "sure"]
KEY = ["event", "issue", "lead"]

_FLOOR_DBZ, _HEAVY_DBZ, _LEVELS_DBZ = 15.0, 35.0, (15, 25, 35, 45)
_AREA_PIXELS, _BASIN_PIXELS, _SHAPE_PIXELS = 16, 32, (3, 10)
_WET_BASIN_MM = 0.02
_INTENSE_DBZ, _CONFIDENT = 45.0, 0.25
_TINY = 1e-4  # added to both sides of a ratio, so that a case with almost no heavy rain does not rule it


def score(members: np.ndarray, truth: np.ndarray, scored: np.ndarray, step_minutes: float) -> Iterator[dict]:
    """A row for each of `LEADS`. NaN in a member counts as dry.

    Args:
        members: `(member, step, row, column)` in dBZ.
        truth: `(step, row, column)`.
        scored: For each lead, the pixels whose air was inside coverage at the issue time.
    """
    masks, always = dict(zip(LEADS, scored, strict=True)), np.ones(truth.shape[1:], bool)
    totals = np.zeros((1 + len(members), *always.shape), np.float32)
    for lead, observed in enumerate(truth, 1):
        # The truth goes first, so that one call measures it and the members alike.
        dbz = np.fmax(np.concatenate([observed[None], members[:, lead - 1]]), _FLOOR_DBZ)
        totals += _rain(dbz) * (step_minutes / 60)
        always &= ~np.isnan(observed) & masks.get(lead, True)
        if lead in masks:
            row = {"lead": lead, "crps_all": _error(dbz[:, ~np.isnan(observed)])}
            yield (
                row
                | _of_pixels(dbz[:, masks[lead]])
                | _of_fields(dbz, masks[lead])
                | _of_totals(totals, always)
            )


def season_scores(members: np.ndarray, truth: np.ndarray, step_minutes: float) -> Iterator[dict]:
    """A row for each of `LEADS`, over every observed pixel. Each bias comes with what was `_seen`."""
    totals = 0.0
    for lead, observed in enumerate(truth, 1):
        seen = ~np.isnan(observed)
        dbz = np.fmax(np.concatenate([observed[None], members[:, lead - 1]]) * seen, _FLOOR_DBZ)
        totals = totals + _blocks(_rain(dbz), _AREA_PIXELS).mean(-1) * (step_minutes / 60)
        if lead in LEADS:
            dbz = dbz[:, seen]
            intense = dbz > _INTENSE_DBZ
            chance = intense[1:].mean(0)
            row = {
                "lead": lead,
                "crps": _error(dbz),
                "crps_rain": _error(_rain(dbz)),
                "basin": _error(totals),
            }
            row["brier45"] = np.mean((chance - intense[0]) ** 2)
            amounts = (dbz > _FLOOR_DBZ, _rain(dbz), intense, intense & (chance >= _CONFIDENT))
            for name, values in zip(SEASON_BIASES, amounts, strict=True):
                row |= {name: values[1:].mean(), f"{name}_seen": values[0].mean()}
            yield row


def log_ratios(scores: pd.DataFrame, peer: pd.DataFrame) -> pd.DataFrame:
    """For tables indexed by `KEY`: the log of each error over the peer's, and the log of each of `RATIOS`."""
    logs = np.log(scores[ERRORS + RATIOS] + _TINY)
    logs[ERRORS] -= np.log(peer.loc[scores.index, ERRORS].to_numpy() + _TINY)
    return logs


def _of_pixels(dbz: np.ndarray) -> dict[str, float]:
    truth, members = dbz[0], dbz[1:]
    return {
        "crps": _error(dbz),
        "crps_rain": _error(_rain(dbz)),
        "brier35": np.mean(((members > _HEAVY_DBZ).mean(0) - (truth > _HEAVY_DBZ)) ** 2),
        "intensity": _error(np.sqrt([(dbz > level).mean(1) for level in _LEVELS_DBZ]).T),
        "spread": np.sqrt(members.var(0).mean() / np.mean((members.mean(0) - truth) ** 2)),
        "wet_area": _bias(dbz > _FLOOR_DBZ),
        "outliers": _outliers(dbz, _FLOOR_DBZ),
    }


def _of_fields(dbz: np.ndarray, scored: np.ndarray) -> dict[str, float]:
    areas = _blocks(dbz, _AREA_PIXELS)[:, _blocks(scored, _AREA_PIXELS).all(-1)]
    stretches = [
        np.log((_change(dbz, scored, down, right) + 1e-3) / (_change(dbz, scored, right, -down) + 1e-3))
        for lag in _SHAPE_PIXELS
        for down, right in ((lag, 0), (lag, lag))
    ]
    return {
        "crps_area": _error(areas.mean(-1)),
        "peak": _error(_rain(areas.max(-1))),
        "shape": _error(np.transpose(stretches)),
        "roughness": _bias(_change(dbz, scored, 0, 1)),
        "pieces": _bias(np.array([_pieces(field, scored) for field in (dbz[0], *dbz[1::3])])),
    }


def _pieces(dbz: np.ndarray, scored: np.ndarray) -> int:
    """The number of separate patches of rain and of dry."""
    return sum(ndimage.label(part & scored)[1] for part in (dbz > _FLOOR_DBZ, dbz <= _FLOOR_DBZ))


def _of_totals(totals: np.ndarray, scored: np.ndarray) -> dict[str, float]:
    basins = _blocks(totals * scored, _BASIN_PIXELS).mean(-1)[
        :, _blocks(scored, _BASIN_PIXELS).mean(-1) >= 0.8
    ]
    return {
        "total": _error(totals[:, scored]),
        "rain_bias": _bias(totals[:, scored]),
        "basin": _error(basins),
        "basin_outliers": _outliers(basins, _WET_BASIN_MM),
    }


def _error(values: np.ndarray) -> float:
    varied = values[:, np.ptp(values, axis=0) > 0]
    return float(crps(varied[1:], varied[0]).sum(dtype=float) / values[0].size)


def _bias(values: np.ndarray) -> float:
    return float(values[1:].mean() / values[0].mean())


def _outliers(values: np.ndarray, dry: float) -> float:
    wet = values[:, values.max(0) > dry]
    if not wet.size:
        return np.nan
    return float(np.mean(wet[0] != np.clip(wet[0], wet[1:].min(0), wet[1:].max(0))))


def _rain(dbz: np.ndarray) -> np.ndarray:
    return dbz_to_rate(dbz, ZR()) * (dbz > _FLOOR_DBZ)


def _blocks(field: np.ndarray, side: int) -> np.ndarray:
    """`(..., block, pixel)`, for the whole square blocks of a field."""
    windows = np.lib.stride_tricks.sliding_window_view(field, (side, side), (-2, -1))[
        ..., ::side, ::side, :, :
    ]
    return windows.reshape(*field.shape[:-2], -1, side**2)


def _change(dbz: np.ndarray, scored: np.ndarray, down: int, right: int) -> np.ndarray:
    """Each field's mean difference between scored pixels that lie this far apart."""
    margin = max(abs(down), abs(right))
    partner = np.roll(np.pad(scored, margin), (-down, -right), (0, 1))[margin:-margin, margin:-margin]
    places, flat = np.flatnonzero(scored & partner), dbz.reshape(len(dbz), -1)
    return abs(flat.take(places + down * scored.shape[1] + right, 1) - flat.take(places, 1)).mean(1)
