"""From the samples of many cycles to the priors of a new one."""

import warnings
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayes_stcar.errors import NowcastWarning
from bayes_stcar.models.multiscale.constants import DefaultPriors
from bayes_stcar.models.multiscale.hierarchy import FAMILIES
from bayes_stcar.models.multiscale.learning.population import Evidence, Family, draw_population
from bayes_stcar.models.multiscale.learning.samples import Sample, Values
from bayes_stcar.runtime.progress import Progress, silent
from bayes_stcar.runtime.threads import serial_libraries

type Run = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
"""Like `map`, but the results may come in any order."""

USUALLY_FIXED = ("memory_exponent", "innovation_exponent", "motion_error_kmh")
"""These keep their defaults unless asked, since learning them makes forecasts worse. The finest bands would
set the exponents, which are then extrapolated to the largest scales, and those bands also show how a product
is smoothed. The disagreement about the motion includes the tracker's noise, which its default discounts."""

_POPULATION_DRAWS = 2000
_MOST_ROUNDS = 10
_SETTLED = 0.5
"""The most that either number of a prior moves in the last round, in its standard deviations. Reweighting is
reliable over that distance, and the draws' noise alone moves a weakly measured prior nearly as far."""


def pool(
    samples: Sequence[Sample],
    seed: int,
    run: Run = map,
    progress: Progress = silent,
    fixed: Collection[str] = (),
) -> xr.Dataset:
    """The population's posterior, and the priors that it gives a new cycle, along the dim `parameter`.

    Reweighted draws are reliable only near the prior that they were drawn under, and each variable is
    pooled on its own. So the samples are drawn again under the new priors, until those settle.

    Returns:
        The priors' `mean` and `sd`; draws of the population's `centre` and `spread`; and how many
        `samples` bore on each variable. A variable with none keeps its default, as do those in `fixed`.
    """
    priors, weights = DefaultPriors(), np.array([sample.weight for sample in samples])
    for number in range(1, _MOST_ROUNDS + 1):
        stage, found = f"Pooling, round {number}", dict[int, Values]()
        progress(stage, 0, len(samples))
        for index, values in run(partial(_numbered_draws, priors, (seed, number)), enumerate(samples)):
            found[index] = {name: draws for name, draws in values.items() if name not in fixed}
            progress(stage, len(found), len(samples))
        pooled = pool_draws([found[index] for index in range(len(samples))], weights, priors, seed)
        interim, priors = priors, numbers_of(pooled)
        if not (moving := [name for name in FAMILIES if _move(interim, priors, name) > _SETTLED]):
            return pooled
    message = f"the prior of {', '.join(moving)} was still moving after {_MOST_ROUNDS} rounds of pooling"
    warnings.warn(message, NowcastWarning, stacklevel=2)
    return pooled


def pool_draws(draws: Sequence[Values], weights: np.ndarray, interim: DefaultPriors, seed: int) -> xr.Dataset:
    """One round of `pool`, from each sample's draws under the `interim` priors."""
    random, rows = np.random.default_rng(seed), []
    for name, family in FAMILIES.items():
        default, used = getattr(DefaultPriors(), name), [name in own for own in draws]
        centre, spread = np.full((2, _POPULATION_DRAWS), np.nan)
        mean, sd = default
        if any(used):
            own_draws = [own[name] for own in draws if name in own]
            evidence = Evidence(Family(family == "Beta"), own_draws, getattr(interim, name))
            centre, spread = draw_population(evidence, weights[used], default, _POPULATION_DRAWS, random)
            mean, sd = centre.mean(), np.sqrt(np.mean(spread**2) + centre.var())
        row = {"mean": mean, "sd": sd, "samples": np.int32(sum(used))}
        rows.append(xr.Dataset(row | {"centre": ("draw", centre), "spread": ("draw", spread)}))
    return xr.concat(rows, "parameter", data_vars="all").assign_coords(parameter=list(FAMILIES))


def numbers_of(pooled: xr.Dataset) -> DefaultPriors:
    """The `mean` and `sd` of each parameter. One that is absent keeps its default."""
    rows = zip(*(pooled[column].values.tolist() for column in ("parameter", "mean", "sd")), strict=True)
    return DefaultPriors(**{name: (mean, sd) for name, mean, sd in rows})


def _numbered_draws(
    priors: DefaultPriors, seeds: tuple[int, int], task: tuple[int, Sample]
) -> tuple[int, Values]:
    index, sample = task
    with serial_libraries():
        return index, sample.draws(priors, int(np.random.SeedSequence([*seeds, index]).generate_state(1)[0]))


def _move(before: DefaultPriors, after: DefaultPriors, name: str) -> float:
    old, new = getattr(before, name), getattr(after, name)
    # A prior that closes in on a bound narrows without end, long after that has ceased to matter.
    return np.abs(np.subtract(new, old)).max() / max(old[1], getattr(DefaultPriors(), name)[1] / 2)
