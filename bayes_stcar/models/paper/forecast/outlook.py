"""The forecast of the means of all arrays, from that of the arrays which the STCAR describes."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayes_stcar.car.autoregression import damped
from bayes_stcar.models.paper.data.growth import accumulate, growth_of
from bayes_stcar.models.paper.data.lattice import Lattice
from bayes_stcar.models.paper.forecast.process import Future, Normals


@dataclass(frozen=True)
class Outlook:
    """Every array continues its own growth. What the STCAR adds to that is interpolated between its arrays.

    Attributes:
        future: The STCAR's forecast, of every `stride`-th of the `arrays`.
        means: Z `(scan, array)` of all the arrays, with no gaps.
    """

    future: Future
    arrays: Lattice
    stride: tuple[int, ...]
    means: np.ndarray

    @property
    def steps(self) -> int:
        return len(self.future.graphs) - len(self.future.lagged)

    def changes(self, draw: xr.Dataset, random: Normals | None) -> tuple[np.ndarray, np.ndarray]:
        """The change of Z `(step, array)` under one draw, in two parts: the autoregression, and the rest.

        With no generator, the rest is its expected value.
        """
        r, span = damped(draw["r"].values), self.future.span
        growth = list(growth_of(self.means[-len(r) - span :], span))
        for _ in range(self.steps):
            growth.append(r[::-1] @ np.array(growth[-len(r) :]))
        continued = accumulate(self.means, np.stack(growth[len(r) :]), span)
        rest = self.future.simulate(draw, random) - self.arrays.thin(continued, self.stride)
        return continued - self.means[-1], np.stack(
            [self.arrays.from_thinned(step, self.stride) for step in rest]
        )
