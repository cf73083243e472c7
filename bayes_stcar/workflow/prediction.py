"""Comparing models by the log predictive density of later scans, with the future left out of each fit.

The models' own likelihoods cannot be compared. They are of different data, band statistics or growth
on arrays, and those change with the settings. What all models predict is the reflectivity of each pixel.
"""

import dataclasses
import html
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import digamma, stdtr

from bayes_stcar.errors import InputError
from bayes_stcar.fitting.fit import Fit, record_of
from bayes_stcar.formats.timeline import show
from bayes_stcar.products.statistics import check_thresholds
from bayes_stcar.radar import open_radar
from bayes_stcar.radar.byte_codes import pack, unpack
from bayes_stcar.runtime.arguments import check_size, choose_seed, whole_number
from bayes_stcar.runtime.held_warnings import pass_on
from bayes_stcar.runtime.progress import Progress, silent
from bayes_stcar.sampling.nuts import Sampler
from bayes_stcar.verify.reading.observed_scans import NotObservedError
from bayes_stcar.workflow.candidates import labelled_candidates
from bayes_stcar.workflow.holdout import forecast_rivals, hold_back

_STAGE = "Predicting later scans"
_MOST_MISSED = 0.1
"""A candidate gets a warning if the pixels that no member got right give this share of its `elpd`."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Predictions:
    """What `compare_predictions` found. It prints as its table.

    Attributes:
        table: A row for each candidate, best first, with the columns of `arviz.compare`. `elpd` is the
            sum of the scans' log predictive densities, and `se` its standard error. `elpd_diff` and
            `dse` are the same for the difference from the best, and `p_worse` is the chance that the
            candidate is really worse. `missed` is the share of `elpd` from pixels whose class no member
            had. If that is large, `warning` is True: `elpd` is then too high, and needs more members.
        by_scan: The log predictive density of each scan, with a column for each candidate.
        pixels: How many pixels of each scan were scored.
    """

    table: pd.DataFrame
    by_scan: pd.DataFrame
    pixels: pd.Series

    def _title(self) -> str:
        return f"Log predictive density of {len(self.pixels)} scans, summed over {self.pixels.sum():,} pixels"

    def _shown(self) -> pd.DataFrame:
        return self.table.round(
            {"p_worse": 2, "missed": 2} | dict.fromkeys(["elpd", "se", "elpd_diff", "dse"], 1)
        )

    def __repr__(self) -> str:
        return f"{self._title()}\n\n{self._shown().to_string()}"

    def _repr_html_(self) -> str:
        return f"<p><b>{html.escape(self._title())}</b></p>{self._shown().to_html()}"


def compare_predictions(
    source: Any,
    candidates: Iterable[Any] | Mapping[str, Any],
    *,
    issue_times: int = 6,
    steps: int = 1,
    spacing_steps: int = 1,
    classes_dbz: Sequence[float] = (15, 20, 25, 30, 35, 40, 45, 50),
    members: int = 200,
    method: str = "bayes",
    sampler: Sampler | None = None,
    seed: int | None = None,
    progress: Progress | None = None,
) -> Predictions:
    """Rank models, settings or priors by the log predictive density of scans that their fits never saw.

    Each candidate is fitted again at each issue time, and predicts the scan `steps` later. The density
    of that scan is the product, over its pixels, of the predictive probability of the observed class of
    reflectivity. It judges the distribution at each pixel, and not the dependence between pixels. All
    candidates are scored on the same pixels: those that were seen, and whose air none took from outside.

    Args:
        source: Anything that `open_radar` takes. The latest scans are used.
        candidates: As for `rank_settings`: model names or settings, or a mapping from labels to those,
            to dicts of options of `fit`, or to functions that take the earlier scans and return a `Fit`.
        issue_times: How many scans are predicted. The last is the latest scan.
        steps: Time steps from each issue time to the scan that it predicts.
        spacing_steps: Time steps between issue times.
        classes_dbz: The edges between the classes. All echoes up to the first are one class.
        members: Independent members from which each probability is estimated.
        method: That of `fit`, like `sampler` and `seed`.

    Example:
        >>> compare_predictions(scans, ["multiscale", "paper"])  # doctest: +SKIP
    """
    labelled, report = labelled_candidates(candidates, method, sampler or Sampler()), progress or silent
    (steps, members), edges = check_size(steps, members), np.sort(check_thresholds(classes_dbz))
    count = whole_number("issue_times", issue_times, 2, 10_000)
    held = steps + whole_number("spacing_steps", spacing_steps, 1, 10_000) * np.arange(count)[::-1]
    scans = open_radar(source, last=max(each.scans_wanted for each in labelled.values()) + int(held[0]))
    seeds = np.random.default_rng(choose_seed(seed)).integers(2**32, size=count).tolist()

    tallies: dict[np.datetime64, np.ndarray] = {}
    for done, (back, own_seed) in enumerate(zip(held, seeds, strict=True)):
        report(_STAGE, done, count)
        history = hold_back(scans, int(back))
        fits = {
            label: _independent(each.fit(history, own_seed), own_seed) for label, each in labelled.items()
        }
        tallies |= _tallies(fits, scans, steps, members, edges)
    report(_STAGE, count, count)
    if len(tallies) < 2:
        raise InputError(
            f"only {len(tallies)} of the {count} scans up to {show(scans['time'].values[-1])} can be scored, "
            "and a standard error needs 2: the rest are missing or blank, or their air came from outside"
        )
    if len(tallies) < count:
        pass_on([f"{count - len(tallies)} of the {count} scans are missing or have no pixel to score"])

    pixels, logs = np.stack(list(tallies.values())), log_probabilities(members)
    times = pd.DatetimeIndex(list(tallies), name="time")
    by_scan = pd.DataFrame(pixels @ logs, times, pd.Index(list(labelled), name="candidate"))
    table = elpd_table(by_scan)
    missed = (pixels[..., 0].sum(0) * logs[0] / by_scan.sum()).fillna(0).abs()
    return Predictions(
        table=table.assign(missed=missed, warning=missed > _MOST_MISSED),
        by_scan=by_scan,
        pixels=pd.Series(pixels[:, 0].sum(1), times, name="pixels"),
    )


def log_probabilities(members: int) -> np.ndarray:
    """The estimate of the log of a probability p, by how many of these independent members had the event.

    The log of the members' share is too low on average, and infinite if none had it. This estimate is
    finite, and its mean is the first `members` terms of the series log p = −Σ (1 − p)^k / k.
    """
    return digamma(np.arange(members + 1) + 1) - digamma(members + 1)


def elpd_table(by_scan: pd.DataFrame) -> pd.DataFrame:
    """The totals of the columns and their differences from the best, with the scans as the sample."""
    count, elpd = len(by_scan), by_scan.sum()
    differences = by_scan.sub(by_scan[elpd.idxmax()], axis=0)
    table = pd.DataFrame({"elpd_diff": differences.sum(), "dse": count * differences.sem()})
    table["p_worse"] = stdtr(count - 1, -table["elpd_diff"] / table["dse"])
    table = table.assign(elpd=elpd, se=count * by_scan.sem()).sort_values(
        "elpd", ascending=False, kind="stable"
    )
    table.insert(0, "rank", range(len(table)))
    return table


def _independent(fit: Fit, seed: int) -> Fit:
    """The fit with no pairs and no stratifying, so that members are draws of its predictive distribution."""
    record = record_of(fit)
    model = record.model
    if hasattr(model.settings, "independent"):
        model = dataclasses.replace(model, settings=dataclasses.replace(model.settings, independent=True))
    return Fit(dataclasses.replace(record, model=model, seed=seed))


def _tallies(
    fits: Mapping[str, Fit], scans: xr.DataArray, steps: int, members: int, edges: np.ndarray
) -> dict[np.datetime64, np.ndarray]:
    """By the scan's time, if it can be scored: the pixels `(fit, members that had the observed class)`."""
    with suppress(NotObservedError), forecast_rivals(fits, scans, steps=steps, members=members) as rivals:
        time, scored = rivals.observed["time"].values[-1], rivals.common.values[-1]
        if time != rivals.nowcasts[0]["time"].values[-1] or not scored.any():
            return {}

        def classes(dbz: np.ndarray) -> np.ndarray:
            return np.searchsorted(edges, dbz[scored])

        # Members are stored in half dBZ, so the scan is rounded in the same way.
        observed = classes(unpack(pack(rivals.observed.values[-1])))
        right = (
            sum(classes(member.values) == observed for member in nowcast["reflectivity"].sel(time=time))
            for nowcast in rivals.nowcasts
        )
        return {time: np.array([np.bincount(own, minlength=members + 1) for own in right])}
    return {}
