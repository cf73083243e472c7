"""The reference time and the period of a GRIB message."""

import numpy as np

from bayes_stcar.formats.grib.messages import Keys
from bayes_stcar.formats.timeline import SECOND, to_time

MEAN, SUM, _OTHER = 0, 1, 2
"""WMO code table 4.10."""
_UNIT_SECONDS = {0: 60, 1: 3600, 2: 86400, 10: 3 * 3600, 11: 6 * 3600, 12: 12 * 3600, 13: 1}
"""WMO code table 4.4."""
_GRIB1_UNIT_SECONDS = _UNIT_SECONDS | {13: 900, 14: 1800, 254: 1}


def times_of(key: Keys) -> tuple[np.datetime64, np.datetime64, np.datetime64, int | None]:
    """The reference time, the start and end of the period, and the statistic over it if there is one."""

    def time(suffix: str) -> np.datetime64:
        fields = (key(part + suffix) or 0 for part in ("year", "month", "day", "hour", "minute", "second"))
        return to_time("{}-{:02}-{:02}T{:02}:{:02}:{:02}".format(*fields))

    issued = time("")
    if key("edition") == 1:
        first, last, process = _grib1_range(key)
        unit = _GRIB1_UNIT_SECONDS.get(key("unitOfTimeRange"), 0) * SECOND
        return issued, issued + first * unit, issued + last * unit, process
    unit = _UNIT_SECONDS.get(key("indicatorOfUnitOfTimeRange"), 0) * SECOND
    start = issued + _signed(key("forecastTime")) * unit
    if not key("yearOfEndOfOverallTimeInterval"):
        return issued, start, start, None
    end = time("OfEndOfOverallTimeInterval")
    # An analysis may count backwards from its reference time, with a negative length.
    seconds = abs(_signed(key("lengthOfTimeRange"))) * _UNIT_SECONDS.get(
        key("indicatorOfUnitForTimeRange"), 0
    )
    return (
        issued,
        end - seconds * SECOND if seconds else min(start, end),
        end,
        key("typeOfStatisticalProcessing"),
    )


def _signed(number: int | None) -> int:
    """A number of 32 bits that is negative by GRIB's sign bit, or in two's complement."""
    number = number or 0
    for unsigned in (number, 2**31 - number):  # ecCodes has taken the first bit of some for a sign.
        if 2**31 <= unsigned < 2**32:
            return -min(unsigned - 2**31, 2**32 - unsigned)
    return number


def _grib1_range(key: Keys) -> tuple[int, int, int | None]:
    """The start and end in units of time after the reference time, and the statistic, by WMO code table 5."""
    first, second = (255 if (number := key(name)) is None else number for name in ("P1", "P2"))
    ranges = {
        0: (first, first, None),
        1: (0, 0, None),
        2: (first, second, _OTHER),
        3: (first, second, MEAN),
        4: (first, second, SUM),
        5: (first, second, SUM),
        6: (-first, -second, MEAN),
        7: (-first, second, MEAN),
        10: (256 * first + second, 256 * first + second, None),
    }
    # Others are statistics over many runs, which no parameter that is wanted should be.
    return ranges.get(key("timeRangeIndicator"), (first, first, _OTHER))
