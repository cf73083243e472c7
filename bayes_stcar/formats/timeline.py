"""Times of scans: reading them, and finding the regular step behind jitter, repeats and gaps."""

import re
from datetime import datetime
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from bayes_stcar.errors import InputError

SECOND = np.timedelta64(1, "s")
JITTER_SECONDS = 45.0
_OFF_SCHEDULE = 0.3
"""A scan further than this share of a step from its slot belongs to no slot."""
_LATEST = 12
"""The time step is that of this many of the latest scans."""
_OUTAGE_STEPS = 2.5
"""A gap this many times the median one says nothing of the time step."""
_STAMP = re.compile(
    r"(?<!\d)((?:19|20)\d\d)[-_.]?(\d\d)[-_.]?(\d\d)[-_T. ]?(\d\d)[-:_.h]?(\d\d)(?::?(\d\d))?(?!\d)"
)
_END_OF_DAY = re.compile(r"(\d{4}-?\d\d-?\d\d)[T ]?24:?00(?::?00(?:\.0+)?)?(Z?|[-+][\d:]+)")
"""24:00, which some agencies write for the midnight that ends a day."""
_BEFORE_HOUR = re.compile(r"(?<=\d)_(?=\d\d:)")
"""WRF writes 2024-06-01_12:00:00."""


def to_time(value: Any) -> np.datetime64:
    """A UTC time from a datetime or from text that starts with the year. No zone means UTC."""
    if not isinstance(value, str | np.datetime64 | datetime):
        value = value.isoformat() if hasattr(value, "isoformat") else str(value)
    try:
        # 01/02/2024 could be either month, and 12:30 would be taken as today.
        if isinstance(value, str) and not re.match(r"\s*(19|20|21)\d\d[-/.]?\d", value):
            raise ValueError(value)
        if isinstance(value, str) and (found := _END_OF_DAY.fullmatch(value.strip())):
            stamp = pd.Timestamp(f"{found[1]}T00:00{found[2]}") + pd.Timedelta(days=1)
        else:
            stamp = pd.Timestamp(_BEFORE_HOUR.sub("T", str(value)) if isinstance(value, str) else value)
        return (stamp.tz_convert(None) if stamp.tzinfo else stamp).as_unit("ns").to_datetime64()
    except (ValueError, OverflowError) as error:
        raise InputError(f"{str(value)[:60]!r} is not a time such as 2024-11-26T01:00") from error


def time_in_name(name: str) -> np.datetime64 | None:
    """The last date and time in a file's name, as in `radar_202411260100.tif`."""
    for fields in reversed(_STAMP.findall(PurePath(name).name)):
        try:
            return to_time("{}-{}-{}T{}:{}:{}".format(*fields[:5], fields[5] or "00"))
        except InputError:
            continue
    return None


def show(time: np.datetime64) -> str:
    """A time for a message, with seconds only if it has them."""
    return str(np.datetime_as_string(time, unit="s")).removesuffix(":00")


def group_repeats(times: np.ndarray) -> list[np.ndarray]:
    """Split the indices of sorted times into runs that are the same scan, seconds apart at most."""
    gaps = np.diff(times) / SECOND
    usual = np.quantile(gaps, 0.75, method="higher") if len(gaps) else 0.0
    apart = gaps >= np.clip(usual / 5, 10, JITTER_SECONDS)
    return np.split(np.arange(len(times)), np.flatnonzero(apart) + 1)


def slots(times: np.ndarray, step_seconds: float) -> dict[int, int]:
    """For each slot that has a scan, counted back from the latest at 0, the index of that scan."""
    seconds = (times - times[-1]) / SECOND
    filled, slot = {0: len(times) - 1}, 0
    for index in range(len(times) - 2, -1, -1):
        # Measuring from the scan before keeps a slowly drifting clock from piling up.
        steps, next_steps = (seconds[filled[slot]] - seconds[[index, max(index - 1, 0)]]) / step_seconds
        whole = round(steps)
        # After a long outage, a radar may start again at any minute.
        restarted = (seconds[index + 1] - seconds[index]) / step_seconds > _LATEST
        if restarted or (whole >= 1 and abs(steps - whole) <= min(_OFF_SCHEDULE, abs(next_steps - whole))):
            slot += whole
            filled[slot] = index
    return filled


def usual_minutes(times: np.ndarray) -> float | None:
    """The time step of the latest of these sorted times, whatever their gaps. One scan has none."""
    latest = times[-8 * _LATEST :]
    gaps = np.diff(latest[[group[0] for group in group_repeats(latest)]][-_LATEST:])
    if not len(gaps):
        return None
    gaps = gaps[gaps <= _OUTAGE_STEPS * np.sort(gaps)[(len(gaps) - 1) // 2]]
    return _step_seconds(latest[0] + np.cumsum([0 * gaps[0], *gaps])) / 60


def _step_seconds(times: np.ndarray) -> float:
    """The step that fills most of the latest slots. The times are sorted, distinct and over one."""
    gaps = np.diff(times) / SECOND
    if len(gaps) > 1 and np.ptp(gaps) == 0 and 3 < gaps[0] % 30 < 27:
        return float(gaps[0])  # An odd step that never varies is not jitter.

    def fitted(gap: float) -> float:
        return float(gaps[np.abs(gaps / gap - 1) <= _OFF_SCHEDULE].mean())

    def on_schedule(step: float) -> int:
        return sum(slot < _LATEST for slot in slots(times, step))

    rough = max(sorted({fitted(gap) for gap in gaps}), key=on_schedule)
    last_slot, first = max(slots(times, rough).items())
    step = float((times[-1] - times[first]) / SECOND / last_slot) if last_slot else rough
    for round_seconds in (60, 30):
        whole = round(step / round_seconds) * round_seconds
        if abs(step - whole) <= min(step / 10, 2 * JITTER_SECONDS / max(last_slot, 1)):
            return float(whole)
    return float(round(step))
