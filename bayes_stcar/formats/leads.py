"""Telling forecasts from observed scans by their issue time."""

from collections import Counter
from collections.abc import Iterable, Sequence
from enum import Enum

import numpy as np

from bayes_stcar.formats.timeline import JITTER_SECONDS, SECOND


class Lead(Enum):
    """How a field stands to its issue time."""

    OBSERVED = "observed"
    FORECAST = "forecast"
    FIRST_PERIOD = "first period"
    """It starts at its issue time: a forecast's first step, or an observation stamped at its start."""


def lead(issued: np.datetime64, start: np.datetime64, end: np.datetime64) -> Lead:
    """The standing of a field that holds from `start` to `end`."""
    if (start - issued) / SECOND > JITTER_SECONDS:
        return Lead.FORECAST
    if (end - issued) / SECOND > JITTER_SECONDS and abs(start - issued) <= SECOND:
        return Lead.FIRST_PERIOD
    return Lead.OBSERVED


def of_one_file(leads: Sequence[Lead], issued: Iterable[np.datetime64 | None]) -> list[Lead]:
    """A first period is a forecast if another field of the file has the same issue time."""
    fields = Counter(issued := list(issued))
    return [
        Lead.FORECAST if one is Lead.FIRST_PERIOD and fields[time] > 1 else one
        for one, time in zip(leads, issued, strict=True)
    ]


def forecasts(scans: Sequence[tuple[str, np.datetime64, Lead, float | None]]) -> list[bool]:
    """Which fields of a feed are forecasts, from the product, time, standing and minutes of each.

    First periods are, if their product has other forecasts or an observed scan for the same time, or if
    they are totals that count from one issue time.
    """
    firsts = {(product, time): minutes for product, time, one, minutes in scans if one is Lead.FIRST_PERIOD}
    starts = Counter(
        (product, time - round(60 * minutes) * SECOND)
        for (product, time), minutes in firsts.items()
        if minutes
    )
    forecast = {product for (product, _), count in starts.items() if count > 1} | {
        product
        for product, time, one, _ in scans
        if one is Lead.FORECAST or (one is Lead.OBSERVED and (product, time) in firsts)
    }
    return [one is not Lead.OBSERVED and product in forecast for product, _, one, _ in scans]
