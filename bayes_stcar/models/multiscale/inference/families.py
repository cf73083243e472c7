"""Priors of the default families, as the two numbers of `DefaultPriors` and as PyMC's parameters."""

import json
import math
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.models.base import Priors
from bayes_stcar.models.multiscale.constants import DefaultPriors
from bayes_stcar.models.multiscale.hierarchy import FAMILIES
from bayes_stcar.models.stored_priors import StoredPriors, described


def beta_shapes(mean: Any, sd: Any) -> tuple[Any, Any]:
    """The two shape parameters of the Beta distribution with this mean and standard deviation."""
    total = mean * (1 - mean) / sd**2 - 1
    return mean * total, (1 - mean) * total


def beta_moments(ones: Any, zeros: Any) -> tuple[Any, Any]:
    """The inverse of `beta_shapes`."""
    mean = ones / (ones + zeros)
    return mean, np.sqrt(mean * (1 - mean) / (ones + zeros + 1))


def is_proper(name: str, mean: float, sd: float) -> bool:
    """Whether the variable's family has a distribution with these two numbers."""
    most_variance = mean * (1 - mean) if FAMILIES[name] == "Beta" else math.inf
    return math.isfinite(mean) and sd > 0 and sd**2 < most_variance


def as_priors(numbers: DefaultPriors) -> StoredPriors:
    """The same distributions as replacement priors. PyMC is not imported until one is looked up."""
    entries = {}
    for name, family in FAMILIES.items():
        pair = getattr(numbers, name)
        parameters = beta_shapes(*pair) if family == "Beta" else pair
        entries[name] = {"distribution": family, "parameters": parameters}
    return StoredPriors(json.dumps(entries))


def as_numbers(priors: Priors, defaults: DefaultPriors) -> DefaultPriors | None:
    """`defaults` with these replacements, or None unless each is a scalar of its default's family."""
    changes = {}
    for name, entry in described(priors).items():
        if entry is None or entry["distribution"] != FAMILIES.get(name):
            return None
        if any(np.ndim(value) for value in entry["parameters"]):
            return None
        first, second = map(float, entry["parameters"])
        with np.errstate(all="ignore"):
            pair = beta_moments(np.float64(first), second) if FAMILIES[name] == "Beta" else (first, second)
        changes[name] = float(pair[0]), float(pair[1])
        if not is_proper(name, *changes[name]):
            raise InputError(f"the prior of {name} is impossible: {FAMILIES[name]}({first:g}, {second:g})")
    return replace(defaults, **changes)
