"""The cases that the skill benchmarks forecast, and how an ensemble is scored on them.

An event is a file of scans in the folder. If `<event>.scored.npz` lies beside it, its keys are the
issue times, as scan numbers, and its values the pixels to score at each lead. Otherwise three issue
times are spread over the event, and the pixels scored are those whose air COTREC traces to coverage.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

import bayes_stcar
from bayes_stcar.verify.pointwise import crps

HISTORY, LEADS, MEMBERS = 12, (1, 3, 6, 12), 24
FLOOR_DBZ, HEAVY_DBZ, BLOCK_PIXELS = 15.0, 35.0, 16
ERRORS = ["crps", "crps_rain", "crps_area", "brier35"]
CHECKS = ["outliers", "roughness", "wet_area"]


@dataclass(frozen=True)
class Case:
    event: str
    issue: int
    history: xr.DataArray
    truth: np.ndarray
    scored: np.ndarray


def cases(folder: Path) -> Iterator[Case]:
    paths = sorted(folder.glob("*.nc"))
    if not paths:
        raise SystemExit(f"{folder}: no .nc file of scans")
    for path in paths:
        scans, mask_file = bayes_stcar.open_radar(path), path.with_suffix(".scored.npz")
        masks = {int(issue): mask for issue, mask in np.load(mask_file).items()} if mask_file.exists() else {}
        last = len(scans) - 1 - LEADS[-1]
        if last < HISTORY - 1:
            raise SystemExit(f"{path}: an event needs at least {HISTORY + LEADS[-1]} scans")
        for issue in sorted(masks or set(np.linspace(HISTORY - 1, last, 3).astype(int).tolist())):
            history, truth = scans[issue - HISTORY + 1 : issue + 1], scans.values[issue + np.array(LEADS)]
            yield Case(path.stem, issue, history, truth, masks[issue] if masks else _traced(history, truth))


def _traced(history: xr.DataArray, truth: np.ndarray) -> np.ndarray:
    advected = bayes_stcar.fit(history, model="cotrec").forecast(LEADS[-1], 1)
    return ~advected["from_outside"].values[np.array(LEADS) - 1] & ~np.isnan(truth)


def score(members: np.ndarray, truth: np.ndarray, scored: np.ndarray) -> dict[str, float]:
    """The scores of `members (member, row, column)` at one lead. NaN counts as dry."""
    members, truth = np.fmax(members, FLOOR_DBZ), np.fmax(truth, FLOOR_DBZ)
    forecast, seen = members[:, scored], truth[scored]
    whole = _blocks(scored) == 1
    neighbours = scored[:, 1:] & scored[:, :-1]
    lowest, highest = forecast.min(0), forecast.max(0)
    rainy = (highest > FLOOR_DBZ) | (seen > FLOOR_DBZ)
    return {
        "crps": crps(forecast, seen).mean(),
        "crps_rain": crps(_rain(forecast), _rain(seen)).mean(),
        "crps_area": crps(_blocks(members)[:, whole], _blocks(truth)[whole]).mean(),
        "brier35": np.mean(((forecast > HEAVY_DBZ).mean(0) - (seen > HEAVY_DBZ)) ** 2),
        "outliers": np.mean((seen != np.clip(seen, lowest, highest))[rainy]),
        "roughness": abs(np.diff(members))[:, neighbours].mean() / abs(np.diff(truth))[neighbours].mean(),
        "wet_area": np.mean(forecast > FLOOR_DBZ) / np.mean(seen > FLOOR_DBZ),
    }


def _rain(dbz: np.ndarray) -> np.ndarray:
    return bayes_stcar.radar.dbz_to_rate(dbz, bayes_stcar.radar.ZR()) * (dbz > FLOOR_DBZ)


def _blocks(field: np.ndarray) -> np.ndarray:
    labelled = xr.DataArray(field, dims=("member", "y", "x")[-field.ndim :])
    return labelled.coarsen(y=BLOCK_PIXELS, x=BLOCK_PIXELS, boundary="trim").reduce(np.mean).values
