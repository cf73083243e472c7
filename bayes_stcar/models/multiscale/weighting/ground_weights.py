"""The weights of the ground maps as parameters: their priors, their point estimate and their posterior."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr

from bayes_stcar.models.base import Priors
from bayes_stcar.models.priors import register_priors
from bayes_stcar.models.stored_priors import compile_key
from bayes_stcar.sampling.nuts import Sampler, sample_nuts

if TYPE_CHECKING:
    import pymc as pm

_PRIOR_SD = {"ground_weight": 1.0, "ground_slope_weight": 1.5}
"""In dB an hour where a map is one standard deviation over its mean, and in dB for each one climbed."""
GROUND_WEIGHTS = tuple(_PRIOR_SD)


def stacked(draws: xr.Dataset) -> np.ndarray:
    """`(chain, draw, weight)`: the weights of the maps, and then those of their slopes."""
    return np.concatenate([draws[name].transpose("chain", "draw", "ground") for name in GROUND_WEIGHTS], -1)


@dataclass(frozen=True)
class GroundWeights:
    """`response` is normal about `root @ weights`, with independent errors of size one."""

    names: tuple[str, ...]
    response: np.ndarray
    root: np.ndarray

    @classmethod
    def stored(cls, state: xr.Dataset) -> Self | None:
        """Those of a model's state, if it has ground maps."""
        if "ground_root" not in state:
            return None
        names = tuple(map(str, state["ground"].values))
        return cls(names, state["ground_response"].values, state["ground_root"].values)

    def estimate(self) -> xr.Dataset:
        """Least squares, penalised by the default priors. Without them, a map with no rain would be noise."""
        mean, covariance = self._normal_posterior()
        return self._labelled(mean).merge(self._labelled(np.sqrt(np.diag(covariance)), "_se"))

    def draws(self, chains: int, draws: int, seed: int) -> xr.Dataset:
        """Exact draws from the posterior under the default priors, which is normal."""
        random = np.random.default_rng(seed)
        return self._labelled(random.multivariate_normal(*self._normal_posterior(), (chains, draws)))

    def sample(self, priors: Priors, sampler: Sampler, seed: int) -> tuple[xr.Dataset, xr.Dataset]:
        """The posterior under other priors, and the sampler's statistics."""
        key = ("ground weights", self.root.shape, compile_key(priors))
        posterior, sample_stats = sample_nuts(
            partial(self._build, priors), key=key, data=self._data(), start={}, sampler=sampler, seed=seed
        )
        return posterior.assign_coords(ground=list(self.names)), sample_stats

    def log_likelihood(self, draws: xr.Dataset) -> xr.DataArray:
        """That of the evidence for each draw, up to a constant."""
        misfit = self.response - stacked(draws) @ self.root.T
        return xr.DataArray(-(misfit**2).sum(-1) / 2, dims=("chain", "draw"))

    def add_to_model(self, priors: Priors, data: Mapping[str, Any] | None = None) -> None:
        """Add the weights, and the variable `mean_growth` that observes them, to the model in context."""
        import pymc as pm

        model, data = pm.modelcontext(None), data or self._data()
        model.add_coords({"ground": self.names, "ground_term": range(len(self.response))})
        defaults = {name: (pm.Normal.dist(0, sd), ("ground",)) for name, sd in _PRIOR_SD.items()}
        weights = pm.math.concatenate(list(register_priors(defaults, priors).values()))
        expected = (data["root"] * weights).sum(-1)
        pm.Normal("mean_growth", expected, 1, observed=data["response"], dims="ground_term")

    def _build(self, priors: Priors) -> "pm.Model":
        import pymc as pm

        with pm.Model(model=None) as model:
            data = {name: pm.Data(name, values, shape=values.shape) for name, values in self._data().items()}
            self.add_to_model(priors, data)
        return model

    def _data(self) -> dict[str, np.ndarray]:
        return {"response": self.response, "root": self.root}

    def _normal_posterior(self) -> tuple[np.ndarray, np.ndarray]:
        prior_sd = np.repeat(list(_PRIOR_SD.values()), len(self.names))
        covariance = np.linalg.inv(self.root.T @ self.root + np.diag(prior_sd**-2))
        return covariance @ self.root.T @ self.response, covariance

    def _labelled(self, weights: np.ndarray, suffix: str = "") -> xr.Dataset:
        dims = ("chain", "draw", "ground")[-weights.ndim :]
        parts = zip(GROUND_WEIGHTS, np.split(weights, 2, -1), strict=True)
        return xr.Dataset({name + suffix: (dims, part) for name, part in parts}, {"ground": list(self.names)})
