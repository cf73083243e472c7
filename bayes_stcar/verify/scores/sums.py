"""The sums and counts behind the scores, which add over strips, steps and forecasts."""

from dataclasses import dataclass

import numpy as np

from bayes_stcar.verify.scores import pointwise
from bayes_stcar.verify.settings import Rules

type Sums = dict[tuple[str, int], np.ndarray]
"""By name and size of ensemble, which is 0 for sums that add across sizes.

The first axis is the group: one for all points, or one for each place. A score that is a ratio has its
numerator and denominator along the last axis.
"""


@dataclass(frozen=True)
class Values:
    """What a forecast says at some points, as far as its file holds it.

    Attributes:
        size: The number of members, whether or not they are here.
        known: Where all members are known.
        above: `(threshold, ...)`: how many members are above each threshold.
    """

    size: int
    known: np.ndarray
    members: np.ndarray | None = None
    above: np.ndarray | None = None
    mean: np.ndarray | None = None
    quantiles: np.ndarray | None = None

    @classmethod
    def of_members(cls, members: np.ndarray, rules: Rules) -> "Values":
        mean = members.mean(axis=0)
        above = [(members > limit).sum(axis=0, dtype=np.int32) for limit in rules.limits]
        return cls(len(members), ~np.isnan(mean), members, np.array(above) if above else None, mean)


def add_to(total: Sums, more: Sums) -> None:
    for key, value in more.items():
        total[key] = total.get(key, 0) + value


def point_sums(
    values: Values, truth: np.ndarray, scored: np.ndarray, rules: Rules, *, apart: bool = False
) -> Sums:
    """The sums over the scored points, together or with each point as a group of its own."""
    groups = _Groups(scored, apart)
    sums: Sums = {("pixels", 0): groups.count}
    if values.above is not None:
        cells = values.above[:, scored] + (values.size + 1) * (truth[scored] > rules.limits[:, None])
        counts = np.stack([groups.histogram(cell, 2 * (values.size + 1)) for cell in cells], axis=1)
        sums["events", values.size] = counts.reshape(*counts.shape[:2], 2, -1)
    if values.members is not None:
        return sums | _member_sums(values.members, truth, groups, rules)
    seen = np.maximum(truth[scored], rules.floor)
    # A stored mean of reflectivity is not the mean of members that were raised to the floor.
    if values.mean is not None and not rules.in_dbz:
        sums |= _mean_sums(values.mean[scored] - seen, scored, groups)
    if values.quantiles is not None:
        quantiles = np.maximum(values.quantiles[:, scored], rules.floor)
        sums |= _quantile_sums(quantiles, seen, scored, groups, rules)
    return sums


class _Groups:
    def __init__(self, scored: np.ndarray, apart: bool) -> None:
        self.scored, self.size, self._apart = scored, scored.size if apart else 1, apart
        self.count = scored.ravel().astype(np.int64) if apart else np.array([np.count_nonzero(scored)])

    def of(self, chosen: np.ndarray) -> np.ndarray | int:
        return np.flatnonzero(chosen) if self._apart else 0

    def histogram(self, cells: np.ndarray, width: int) -> np.ndarray:
        counts = np.bincount(cells + width * self.of(self.scored), minlength=width * self.size)
        return counts.reshape(self.size, width)

    def mean(self, errors: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """The two parts of a mean over the scored points, with an error of 0 at those not chosen."""
        total = np.bincount(self.of(chosen), errors, self.size) if self._apart else [errors.sum(dtype=float)]
        return np.stack([total, self.count], axis=-1)


def _member_sums(members: np.ndarray, truth: np.ndarray, groups: _Groups, rules: Rules) -> Sums:
    size, highest = len(members), np.maximum(members.max(axis=0), truth)
    # Where the members and the truth are all at the floor, each error is 0 and no rank is defined.
    wet, ranked = (groups.scored & (highest > floor) for floor in (rules.floor, rules.rank_floor))
    values, seen = np.maximum(members[:, wet], rules.floor), np.maximum(truth[wet], rules.floor)
    sums = _mean_sums(values.mean(axis=0) - seen, wet, groups)
    sums["crps", 0] = groups.mean(pointwise.crps(values, seen), wet)
    sums["spread", 0] = groups.mean(values.var(axis=0), wet) * [size / max(size - 1, 1), 1]
    if rules.quantiles:
        sums |= _quantile_sums(np.quantile(values, rules.quantiles, axis=0), seen, wet, groups, rules)
    if rules.rank_floor != rules.floor:
        values, seen = (np.maximum(field[..., ranked], rules.rank_floor) for field in (members, truth))
    sums["rank_histogram", size] = pointwise.rank_counts(values, seen, groups.of(ranked), groups.size)
    return sums


def _mean_sums(errors: np.ndarray, chosen: np.ndarray, groups: _Groups) -> Sums:
    return {("mse", 0): groups.mean(errors**2, chosen), ("bias", 0): groups.mean(errors, chosen)}


def _quantile_sums(
    quantiles: np.ndarray, seen: np.ndarray, chosen: np.ndarray, groups: _Groups, rules: Rules
) -> Sums:
    losses = pointwise.quantile_loss(quantiles, seen, rules.quantiles)
    return {("quantile_score", 0): np.stack([groups.mean(loss, chosen) for loss in losses], axis=1)}
