"""Scores of an event's probability, from how often each probability was given and what then happened.

`counts` is `(..., outcome, level)`: the forecasts with the probability `levels[level]` after which the
event did not happen (outcome 0) or did (outcome 1). Counts add over forecasts, and the scores are exact.
The equations are in docs/verification.md.
"""

import numpy as np

BINS = 10


def ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """NaN where there is nothing to score."""
    return part / np.where(whole > 0, whole, np.nan)


def event_scores(counts: np.ndarray, levels: np.ndarray) -> dict[str, np.ndarray]:
    """Every score of the event. `levels` rise from 0 to 1."""
    counts = counts.astype(float)  # Products of counts overflow whole numbers.
    quiet, happened = counts[..., 0, :], counts[..., 1, :]
    brier = ratio(quiet @ levels**2 + happened @ (1 - levels) ** 2, counts.sum(axis=(-2, -1)))
    return {
        "events": happened.sum(axis=-1).astype(np.int64),
        "brier": brier,
        **_contingency(quiet, happened, levels >= 0.5),
        **_reliability(quiet + happened, happened, levels),
        **_roc(quiet, happened),
    }


def _contingency(quiet: np.ndarray, happened: np.ndarray, warned: np.ndarray) -> dict[str, np.ndarray]:
    hits, misses, false_alarms = happened @ warned, happened @ ~warned, quiet @ warned
    either = hits + misses + false_alarms
    by_chance = ratio((hits + misses) * (hits + false_alarms), either + quiet @ ~warned)
    return {
        "csi": ratio(hits, either),
        "pod": ratio(hits, hits + misses),
        "far": ratio(false_alarms, hits + false_alarms),
        "ets": ratio(hits - by_chance, either - by_chance),
    }


def _reliability(given: np.ndarray, happened: np.ndarray, levels: np.ndarray) -> dict[str, np.ndarray]:
    # The nudge keeps 0.3, which binary cannot hold, out of the bin that ends there.
    in_bin = np.eye(BINS)[np.minimum((levels * BINS + 1e-5).astype(int), BINS - 1)]
    count = given @ in_bin
    return {
        "forecast_count": count.astype(np.int64),
        "forecast_probability": ratio((given * levels) @ in_bin, count),
        "observed_frequency": ratio(happened @ in_bin, count),
    }


def _roc(quiet: np.ndarray, happened: np.ndarray) -> dict[str, np.ndarray]:
    """The curve of warning at each level or above, and the area under straight lines from (0, 0)."""
    pofd, pod = (
        ratio(count[..., ::-1].cumsum(axis=-1), count.sum(axis=-1, keepdims=True))
        for count in (quiet, happened)
    )
    mean_height = pod - np.diff(pod, prepend=0) / 2
    area = (np.diff(pofd, prepend=0) * mean_height).sum(axis=-1)
    return {"roc_pod": pod[..., ::-1], "roc_pofd": pofd[..., ::-1], "roc_area": area}
