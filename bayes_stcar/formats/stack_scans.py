"""The fields of a CF or GRIB file as radar scans."""

import numpy as np

from bayes_stcar.formats import leads
from bayes_stcar.formats.accumulation import earlier_sums
from bayes_stcar.formats.leads import Lead
from bayes_stcar.formats.scan_header import ScanHeader
from bayes_stcar.formats.stack import MINUTE, Stack


def as_scans(stack: Stack) -> ScanHeader:
    """The header of a stack of rain or reflectivity. A running total gives the rain between its times."""
    assert stack.unit is not None
    spans = stack.ends - stack.starts
    minutes, before, order = spans / MINUTE, None, np.arange(len(spans))
    has_periods = stack.is_depth and (minutes >= 0).all() and (minutes > 0).any()
    count = len(order)
    if has_periods:
        # A total over no time is no scan. It comes last, where the first scan can be measured from it.
        order, count = np.argsort(minutes == 0, kind="stable"), int(np.count_nonzero(minutes))
        ends = stack.ends[order]
        before = earlier_sums(stack.starts[order], ends)
        if 2 * before.count(None) > len(before):  # Periods of several lengths may share a start by chance.
            before = [None] * len(before)
        since = [
            start if at is None else ends[at] for start, at in zip(stack.starts[order], before, strict=True)
        ]
        minutes = (ends - np.array(since)) / MINUTE
    kept = order[:count]
    times, standing = stack.times[kept], None
    if stack.is_forecast:
        standing = [Lead.FORECAST] * count
    elif not np.isnat(issued := stack.issued[kept]).any():
        starts = np.fmin(times - spans[kept], times)
        standing = list(map(leads.lead, issued, starts, times))
        if stack.is_depth and (minutes == 0).all() and (issued == times).all():
            standing = [Lead.FIRST_PERIOD] * count  # It is the zero from which a run's totals count.
        standing = leads.of_one_file(standing, issued)
    return ScanHeader(
        stack.name,
        stack.format,
        stack.variable,
        stack.unit,
        times,
        stack.layout.grid,
        lambda indices, rows, columns: stack.read(order[list(indices)].tolist(), rows, columns),
        minutes[:count].tolist() if has_periods else None,
        stack.cautions,
        standing,
        stack.heights,
        before,
        stack.layout.mesh,
    )
