"""The forecast of the means of all arrays, from that of the arrays which the STCAR describes."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayes_stcar.car.autoregression import damped
from bayes_stcar.models.paper.data.ground import weights_of
from bayes_stcar.models.paper.data.growth import accumulate, growth_of
from bayes_stcar.models.paper.data.lattice import Lattice
from bayes_stcar.models.paper.forecast.process import Future, Normals


@dataclass(frozen=True)
class Outlook:
    """Every array continues its own growth. What the STCAR adds to that is interpolated between its arrays.

    Attributes:
        future: The STCAR's forecast, of every `stride`-th of the `arrays`.
        means: Z `(scan, array)` of all the arrays, with no gaps.
        regressors: H `(time, array, weight)` of all the arrays, at the times of the future's graphs.
    """

    future: Future
    arrays: Lattice
    stride: tuple[int, ...]
    means: np.ndarray
    regressors: np.ndarray

    @property
    def steps(self) -> int:
        return len(self.future.graphs) - len(self.future.lagged)

    def changes(self, draw: xr.Dataset, random: Normals | None) -> tuple[np.ndarray, np.ndarray]:
        """The change of Z `(step, array)` under one draw, in two parts: the autoregression, and the rest.

        The first has the growth of any ground maps too. With no generator, the rest is its expected value.
        """
        ground = self.regressors @ weights_of(draw)
        drawn = self.future.simulate(draw, random, self.arrays.thin(ground, self.stride))
        return self._split(drawn, draw["r"].values, ground)

    def following(self, growth: np.ndarray, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same, where the STCAR's arrays have this `growth (step, array)`."""
        drawn = accumulate(self.future.means, growth[: self.steps], self.future.span)
        return self._split(drawn, r, np.zeros((len(r) + self.steps, 1)))

    def _split(self, drawn: np.ndarray, r: np.ndarray, ground: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        r, order, span = damped(r), len(r), self.future.span
        growth = list(growth_of(self.means[-order - span :], span) - ground[:order])
        for _ in range(self.steps):
            growth.append(r[::-1] @ np.array(growth[-order:]))
        continued = accumulate(self.means, np.stack(growth[order:]) + ground[order:], span)
        rest = drawn - self.arrays.thin(continued, self.stride)
        return continued - self.means[-1], np.stack(
            [self.arrays.from_thinned(step, self.stride) for step in rest]
        )
