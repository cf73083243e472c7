"""What every model provides, so that one fit, one forecast and one set of checks serve them all."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self

import numpy as np
import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.radar.window import Window
from bayes_stcar.sampling.draws import Draws
from bayes_stcar.sampling.nuts import Sampler

if TYPE_CHECKING:
    import pymc as pm

type Priors = Mapping[str, Any]
"""Replacement priors by variable name, each an unnamed distribution such as `pm.Normal.dist(0, 1)`."""

type Sink = Callable[[int, int, np.ndarray], None]
"""Takes `(member, step, field)`: float32 dBZ with NaN where unknown, or its `byte_codes`.

Steps count from 0. It is called from several threads in any order, and must not keep or change `field`.
"""

FUTURE_GROWTH = "future_growth"
"""The variable in which a user's own model continues the growth."""

_LONGEST_SHOWN = 24


class NothingToFitError(Exception):
    """The scans hold too little for this model. The message says why; the caller falls back."""


class Simulator(Protocol):
    """Makes members in blocks. A block depends only on the seed and on its own place in the ensemble."""

    block_size: int

    def run(self, members: range, sink: Sink, workers: int) -> None:
        """Send every step of one block of members to `sink`, using up to `workers` threads.

        `members` starts at a multiple of `block_size`; only the last block may be short.
        """

    def from_outside(self, step: int) -> np.ndarray:
        """A boolean field: where the air at this step was outside coverage at the issue time."""


@dataclass(frozen=True)
class Model[Settings](ABC):
    """A model bound to a window of scans. The four fields are all that a stored fit keeps of it.

    Attributes:
        window: The scans.
        settings: A frozen dataclass of JSON values.
        motion: The motion that the forecast uses, `(2, row, column)` in rows and columns per step.
        state: What `prepare` derived from the scans, as numeric variables that NetCDF can hold.
    """

    window: Window
    settings: Settings
    motion: np.ndarray
    state: xr.Dataset

    name: ClassVar[str]
    headline: ClassVar[tuple[str, ...]]
    """The posterior variables that a summary shows, of those that a fit has."""
    prior_names: ClassVar[tuple[str, ...]] = ()
    """The variables whose priors a user can replace."""
    checked: ClassVar[Mapping[str, str]] = {}
    """By the name of the check, a positive variable of `observed` that `diagnose` holds to its replicates."""
    ranges: ClassVar[Mapping[str, tuple[float, float]]] = {}
    """The open interval in which each bounded variable lies."""

    @classmethod
    @abstractmethod
    def scans_wanted(cls, settings: Settings) -> int:
        """How many of the latest scans the model reads at most."""

    @classmethod
    @abstractmethod
    def prepare(cls, window: Window, settings: Settings, motion: np.ndarray | None) -> Self:
        """Track the scans, unless `motion` is given, and reduce them to what the fit needs."""

    def upgraded(self, version: int) -> Self:
        """The model with today's state, if its own was read from a fit file of this format version."""
        return self

    @abstractmethod
    def estimate(self) -> xr.Dataset:
        """The fast point estimate: posterior variables without chain and draw, and `<name>_se`.

        With `chain` and `draw` of length one added, it must be a posterior that `simulator` takes.
        """

    @abstractmethod
    def joint_estimate(self) -> xr.Dataset:
        """The headline variables at the maximum of the likelihood that NUTS uses, with no priors."""

    @abstractmethod
    def pymc_model(self, priors: Priors) -> "pm.Model":
        """The hierarchical model of this window, with observed variables that can be drawn from."""

    @abstractmethod
    def sample(self, estimate: xr.Dataset, priors: Priors, sampler: Sampler, seed: int) -> Draws:
        """Run NUTS from `estimate`."""

    def with_values(self, draw: xr.Dataset, values: Mapping[str, xr.DataArray]) -> xr.Dataset:
        """One draw of the parameters, changed so that `simulator` uses these values."""
        return draw.assign(values)

    def without(self, posterior: xr.Dataset, names: Collection[str]) -> xr.Dataset:
        """The posterior less these variables, which the scans do not inform, still fit for `simulator`."""
        return posterior.drop_vars(names, errors="ignore")

    def growth_data(self, steps: int) -> Any:
        """The data for a model of the growth that a user writes."""
        raise self._unchangeable()

    def with_future(
        self, future: xr.DataArray, posterior: xr.Dataset, earlier: xr.Dataset
    ) -> tuple[Self, xr.Dataset]:
        """A model whose members grow by these draws, and their posterior, completed from `earlier`."""
        raise self._unchangeable()

    def _unchangeable(self) -> InputError:
        return InputError(f'a model of your own needs a fit with model="paper", and this one is {self.name}')

    @property
    def is_changed(self) -> bool:
        """Whether a user's own model drew the future growth. The package knows none of its equations."""
        return FUTURE_GROWTH in self.state

    def summarised(self, posterior: xr.Dataset) -> list[str]:
        """The variables that a summary shows: the headline ones, or all but the fields of a user's model."""
        if self.is_changed:
            return [str(name) for name, values in posterior.items() if values[0, 0].size <= _LONGEST_SHOWN]
        return [name for name in self.headline if name in posterior]

    def cautions(self, posterior: xr.Dataset) -> list[str]:
        """What a user must be told of forecasts from this posterior."""
        return []

    @abstractmethod
    def simulator(self, posterior: xr.Dataset, steps: int, seed: int) -> Simulator:
        """The posterior predictive distribution of the next `steps` scans."""

    @abstractmethod
    def observed(self) -> xr.Dataset:
        """The data, or summaries of them, that predictive checks compare with `replicate`."""

    @abstractmethod
    def replicate(self, draws: xr.Dataset, seed: int) -> xr.Dataset:
        """The variables of `observed`, simulated for each `(chain, draw)` of a prior or posterior."""

    @abstractmethod
    def log_likelihood(self, draws: xr.Dataset) -> xr.Dataset:
        """The log-likelihood of each whole scan for each `(chain, draw)`. It is not pointwise."""

    @abstractmethod
    def residuals(self, posterior: xr.Dataset) -> xr.DataArray:
        """Whitened innovations `(time, row, column)`: independent N(0, 1) if the model holds.

        NaN marks unused cells, and the coordinates `row` and `column` are in km.
        """
