"""Which scans of a CF field are forecasts."""

import re

import numpy as np

from bayes_stcar.formats import leads, timeline
from bayes_stcar.formats.cf.times import decode, decode_minutes, holds_times
from bayes_stcar.formats.cf.variables import Group, Variable
from bayes_stcar.formats.leads import Lead

ISSUES = ("forecast_reference_time", "reftime", "issue_time", "init_time", "initialization_time")
LEADS = ("forecast_period", "lead_time", "leadtime")
"""In both, the first name is CF's standard name."""


def find(
    group: Group, time: Variable | None, times: np.ndarray, minutes: list[float] | None
) -> list[Lead] | None:
    """How each scan stands to its issue time, if the file has one. `minutes` are the periods."""

    def fitting(names: tuple[str, ...]) -> list[Variable]:
        return [
            one
            for one in group.variables.values()
            if (one.name.lower() in names or one.text("standard_name") == names[0])
            and np.prod(one.shape) in (1, len(times))
        ]

    # pysteps exports no issue time, and wradlib keeps the lead of a RADOLAN forecast apart from its time.
    later = [one for one in fitting(("prediction_time",)) if holds_times(one)]
    if (
        "pysteps-generated nowcast" in str(group.attrs.get("title"))
        or re.match("0*[1-9]", str(group.attrs.get("predictiontime")))
        or any((decode(one, one).ravel() > times).all() for one in later)
    ):
        return [Lead.FORECAST] * len(times)
    issues = [one for one in fitting(ISSUES) if holds_times(one) and one is not time]
    ahead = [found for one in fitting(LEADS) if (found := decode_minutes(one)) is not None]
    issued, ends = None, times
    if issues:
        issued = np.broadcast_to(decode(issues[0], issues[0]).ravel(), times.shape)
    elif ahead and np.isfinite(ahead[0]).all():
        span = (60 * ahead[0]).astype("timedelta64[s]")
        is_issue = time is not None and time in fitting(ISSUES)
        issued, ends = (times, times + span) if is_issue else (times - span, times)
    elif isinstance(text := group.attrs.get("forecast_reference_time"), str):
        issued = np.full(times.shape, timeline.to_time(text))
    if issued is None:
        return None
    starts = ends if minutes is None else ends - np.round(np.multiply(minutes, 60)).astype("timedelta64[s]")
    return leads.of_one_file(list(map(leads.lead, issued, starts, ends)), issued)
