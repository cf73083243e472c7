"""How far a forecast goes: in the radar's time steps, or in minutes."""

import math
import numbers
from dataclasses import dataclass

from bayes_stcar.errors import InputError
from bayes_stcar.runtime.arguments import MAX_STEPS, whole_number

_SHORTEST_MINUTES = 1 / 60
_LONGEST_MINUTES = 366 * 24 * 60


def check_minutes(name: str, value: object) -> float:
    """A length of time as a float, or an `InputError`."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not _SHORTEST_MINUTES <= float(value) <= _LONGEST_MINUTES
    ):
        raise InputError(f"{name} must be a number of minutes, from a second to a year, not {value!r}")
    return float(value)


@dataclass(frozen=True)
class LeadTime:
    """One of `steps` and `minutes`, checked before the radar's step is known. With neither, `usual_steps`."""

    steps: int | None = None
    minutes: float | None = None
    usual_steps: int = 12

    def __post_init__(self) -> None:
        if self.steps is not None and self.minutes is not None:
            raise InputError("give the lead time as `steps` or as `minutes`, not both")
        if self.steps is not None:
            whole_number("`steps`", self.steps, 1, MAX_STEPS)
        if self.minutes is not None:
            check_minutes("`minutes`", self.minutes)

    def steps_of(self, step_minutes: float | None) -> int:
        """The fewest steps of this length that reach the lead time."""
        if self.minutes is None:
            return int(self.steps or self.usual_steps)
        if not step_minutes:
            raise InputError("too few scans: one scan shows no time step by which to count the minutes")
        steps = max(math.ceil(self.minutes / step_minutes - 1e-6), 1)
        if steps > MAX_STEPS:
            raise InputError(
                f"{self.minutes:g} minutes are {steps} steps of {step_minutes:g} minutes, "
                f"and a forecast has at most {MAX_STEPS}"
            )
        return steps
