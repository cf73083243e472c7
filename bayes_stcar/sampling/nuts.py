"""NUTS through nutpie, on models that are compiled once."""

import dataclasses
import numbers
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.runtime.memory import memory_bytes
from bayes_stcar.runtime.nutpie_models import Shapes, sample_graph
from bayes_stcar.sampling.compiled import compile_model

if TYPE_CHECKING:
    import pymc as pm

MAX_CHAINS = 256
MAX_ITERATIONS = 1_000_000
_BYTES_PER_DRAW = 15_000
"""A kept draw takes 6 to 10 kB at the peak of a small fit, and more with many kernels or regions."""


@dataclass(frozen=True, kw_only=True)
class Sampler:
    """How long NUTS runs. With the defaults, a fit that fails its diagnostics samples on by itself.

    Attributes:
        draws: Draws kept from each chain.
        tune: Warm-up draws of each chain.
        chains: Independent chains: at most 256, with at most a million draws and warm-up draws in all.
        target_accept: The acceptance rate that the step size is tuned to.
    """

    draws: int = 1000
    tune: int = 400
    chains: int = 4
    target_accept: float = 0.85

    def __post_init__(self) -> None:
        for name in ("draws", "tune", "chains"):
            if not isinstance(value := getattr(self, name), numbers.Integral):
                raise InputError(f"`{name}` must be a whole number, not {value!r}")
            if value < 1:
                raise InputError(f"`{name}` must be at least 1, not {value}")
            object.__setattr__(self, name, int(value))
        if not 0 < self.target_accept < 1:
            raise InputError(f"`target_accept` must lie between 0 and 1, not {self.target_accept}")


def check_run(sampler: Sampler) -> None:
    """Refuse a run too long to hold in memory. A `Sampler` may still describe one that was made elsewhere."""
    if not isinstance(sampler, Sampler):
        raise InputError(f"sampler must be a Sampler, such as Sampler(draws=500), not {sampler!r}")
    if sampler.chains > MAX_CHAINS:
        raise InputError(f"`chains` must be at most {MAX_CHAINS}, not {sampler.chains}")
    if (total := sampler.chains * (sampler.draws + sampler.tune)) > MAX_ITERATIONS:
        raise InputError(f"chains x (draws + tune) must be at most {MAX_ITERATIONS:,}, not {total:,}")
    if (kept := sampler.chains * sampler.draws) > (room := memory_bytes() / _BYTES_PER_DRAW):
        raise InputError(
            f"{kept:,} draws in all do not fit in the memory here, which holds about {room:,.0f}"
        )


def sample_nuts(
    build: Callable[[], "pm.Model"],
    *,
    key: Hashable | None,
    data: Mapping[str, np.ndarray],
    start: Mapping[str, tuple[np.ndarray, np.ndarray | float]],
    sampler: Sampler,
    seed: int,
) -> tuple[xr.Dataset, xr.Dataset]:
    """The posterior and the sample_stats of a PyMC model. Calls with one `key` share a compiled graph.

    Args:
        build: Makes the model. It is called only when `key` is new.
        key: Names the structure, the shapes of the variables included. None is never reused.
        data: The value of every `pm.Data` in the model. The coordinates of the result are
            arbitrary, so the caller assigns them.
        start: The centre and spread of the starting points, by the name of the unconstrained
            value variable (such as `sigma_log__`). Other variables start near zero.
    """

    def starting_point(shapes: Shapes, chain_seed: int) -> np.ndarray:
        random = np.random.default_rng(chain_seed)
        parts = []
        for name, shape in shapes.items():
            centre, spread = start.get(name, (0.0, 0.3))
            parts.append(np.ravel(centre + spread * random.uniform(-1, 1, shape)))
        return np.concatenate(parts)

    options = dataclasses.asdict(sampler)
    return sample_graph(compile_model(build, key), build, data, starting_point, **options, seed=seed)
