"""The cases that the skill benchmarks forecast.

An event is a file of scans in the folder. Events whose names begin with the same word, as in
`finland-front`, are a group: they share a radar or a day, so they are left out together.

If `<event>.scored.npz` lies beside an event, its keys are the issue times, as scan numbers, and its
values the pixels to score at each lead. Otherwise three issue times are spread over the event, and the
pixels scored are those whose air COTREC traces to coverage.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from skill_scores import KEY, LEADS, score

import bayes_stcar

HISTORY, MEMBERS = 12, 24


@dataclass(frozen=True)
class Case:
    event: str
    issue: int
    history: xr.DataArray
    truth: np.ndarray
    scored: np.ndarray

    def score(self, nowcast: xr.Dataset) -> pd.DataFrame:
        """The scores of a nowcast from `history`, indexed by `KEY`."""
        minutes = np.diff(nowcast["time"].values[:2])[0] / np.timedelta64(1, "m")
        rows = pd.DataFrame(score(nowcast["reflectivity"].values, self.truth, self.scored, minutes))
        return rows.assign(event=self.event, issue=self.issue).set_index(KEY)


def group_of(event: str) -> str:
    return event.partition("-")[0]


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
            history, truth = scans[: issue + 1][-HISTORY:], scans.values[issue + 1 :][: LEADS[-1]]
            yield Case(path.stem, issue, history, truth, masks[issue] if masks else _traced(history, truth))


def _traced(history: xr.DataArray, truth: np.ndarray) -> np.ndarray:
    advected = bayes_stcar.fit(history, model="cotrec").forecast(LEADS[-1], 1)
    return (~advected["from_outside"].values & ~np.isnan(truth))[np.array(LEADS) - 1]
