"""A posterior with its diagnostics, and a sampler that goes on until they pass."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from bayes_stcar.sampling.convergence import Convergence
from bayes_stcar.sampling.nuts import Sampler

_LATER_TARGET_ACCEPTS = (0.95, 0.99, 0.995)
_LONGER = 3


@dataclass(frozen=True)
class Draws:
    """What NUTS gave: ArviZ's two groups, and the worst diagnostics of the headline variables."""

    posterior: xr.Dataset
    sample_stats: xr.Dataset
    convergence: Convergence


def until_converged(
    run: Callable[[Sampler], tuple[xr.Dataset, xr.Dataset]], sampler: Sampler, headline: Sequence[str]
) -> Draws:
    """Call `run` for a posterior and its sample_stats. The default sampler tries again if they fail.

    Each new run takes smaller steps. If the chains mixed badly it is also longer, and is thinned to
    the same number of draws. A sampler that the user chose runs once, as asked.
    """
    thinning, attempt = 1, sampler
    for target_accept in (*(_LATER_TARGET_ACCEPTS if sampler == Sampler() else ()), None):
        posterior, sample_stats = _thinned(*run(attempt), thinning)
        convergence = Convergence.of(posterior, sample_stats, headline)
        if target_accept is None or not convergence.faults():
            break
        if replace(convergence, divergences=0).faults():
            thinning *= _LONGER
        attempt = replace(
            sampler, draws=thinning * sampler.draws, tune=2 * sampler.tune, target_accept=target_accept
        )
    return Draws(posterior, sample_stats, convergence)


def as_one_sampler(posterior: xr.Dataset, parts: Sequence[Draws]) -> Draws:
    """Independent samplers as if one had drawn `posterior`: energies add, and any divergence counts."""
    if len(parts) == 1:
        return replace(parts[0], posterior=posterior)

    def stacked(name: str) -> np.ndarray:
        return np.stack([part.sample_stats[name].values for part in parts])

    values = {name: stacked(name).sum(0) for name in ("logp", "energy", "n_steps")}
    values |= {name: stacked(name).max(0) for name in ("diverging", "maxdepth_reached", "depth")}
    first = parts[0].sample_stats
    sample_stats = first[list(values)].copy(data=values)
    convergence = Convergence(
        int(values["diverging"].sum()),
        float(np.max([part.convergence.max_rhat for part in parts])),
        float(np.min([part.convergence.min_ess for part in parts])),
    )
    return Draws(posterior, sample_stats, convergence)


def _thinned(posterior: xr.Dataset, sample_stats: xr.Dataset, every: int) -> tuple[xr.Dataset, xr.Dataset]:
    """A kept draw counts as divergent if any that it stands for was."""
    if every == 1:
        return posterior, sample_stats
    diverging = sample_stats["diverging"].values
    diverging = diverging.reshape(len(diverging), -1, every).any(-1)
    posterior, sample_stats = (
        group.isel(draw=slice(None, None, every)).assign_coords(draw=np.arange(diverging.shape[1])).copy(True)
        for group in (posterior, sample_stats)
    )
    return posterior, sample_stats.assign(diverging=(("chain", "draw"), diverging))
