"""Scores of an ensemble `(member, ...)` against observations `(...)`, in memory linear in members."""

import numpy as np


def crps(members: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score of the members' own distribution, at each point.

    CRPS = mean |x_i - y| - mean |x_i - x_j| / 2. With the m members sorted, the second
    term is sum (2 i - m - 1) x_(i) / m^2, so no pairs are formed.
    """
    count = len(members)
    weights = ((2 * np.arange(count) - count + 1) / count**2).astype(members.dtype)
    errors = members - observed
    errors.sort(axis=0)
    return np.abs(errors).mean(axis=0) - np.einsum("m,m...->...", weights, errors)


def quantile_loss(quantiles: np.ndarray, observed: np.ndarray, levels: tuple[float, ...]) -> np.ndarray:
    """The pinball loss of `(level, point)`: a (y - q) for y above the a-quantile q, else (1 - a) (q - y)."""
    excess = observed - quantiles
    return excess * (np.array(levels, np.float32)[:, None] - (excess < 0))


def rank_counts(
    members: np.ndarray, observed: np.ndarray, group: np.ndarray | int = 0, groups: int | None = None
) -> np.ndarray:
    """How often the observation lies above 0, 1, ..., m members; with `groups`, in a row for each.

    An observation that ties with k members could hold any of k + 1 ranks, and gives each an
    equal share. This is the mean of breaking ties at random, with none of its noise.
    """
    width = len(members) + 2
    below = (members < observed).sum(axis=0).ravel() + width * group
    ranks = (members == observed).sum(axis=0).ravel() + 1
    size = width * (groups or 1)
    steps = np.bincount(below, 1 / ranks, size) - np.bincount(below + ranks, 1 / ranks, size)
    counts = np.maximum(np.cumsum(steps.reshape(-1, width), axis=1, dtype=float)[:, :-1], 0)
    return counts if groups else counts[0]
