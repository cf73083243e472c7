"""Checks of the whole numbers that size and seed a run."""

import numbers
import secrets

from bayes_stcar.errors import InputError

MAX_STEPS = 720


MAX_MEMBERS = 10_000


def whole_number(name: str, value: object, low: int, high: int) -> int:
    """`value` as an int, or an `InputError` that gives the range."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high}, not {value!r}")
    return int(value)


def choose_seed(seed: int | None) -> int:
    """The seed given, or a fresh one that can be recorded."""
    return secrets.randbits(32) if seed is None else whole_number("`seed`", seed, 0, 2**63 - 1)


def check_size(steps: int, members: int) -> tuple[int, int]:
    """The size of an ensemble as plain ints, or an `InputError`."""
    return whole_number("`steps`", steps, 1, MAX_STEPS), whole_number("`members`", members, 1, MAX_MEMBERS)
