"""The growth of the arrays and their geometry, for a PyMC model that a user writes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from bayes_stcar.car.graph import Graph
from bayes_stcar.errors import InputError
from bayes_stcar.models.paper.data.lattice import Lattice
from bayes_stcar.models.paper.settings import Paper
from bayes_stcar.motion import sample

FUTURE_DIMS = ("future_time", "future_array")


@dataclass(frozen=True, eq=False)
class Layout:
    """Where some arrays of a lattice are while each growth field forms.

    Attributes:
        chosen: Which arrays of the lattice.
        positions: `(time, 2, array)` in pixels, of all its arrays, at the time of each field.
        midpoints: The same, halfway between the two scans of each field.
    """

    lattice: Lattice
    settings: Paper
    chosen: np.ndarray
    positions: np.ndarray
    midpoints: np.ndarray

    def graphs(self, weight: Callable[[np.ndarray], np.ndarray] | None = None) -> list[Graph]:
        return self.lattice.graphs(self.positions, self.chosen, self.settings, weight)

    def along_paths(self, box_means: np.ndarray) -> np.ndarray:
        """`(time, array)` from a map of the mean of the array on each pixel. Off the grid, the edge holds."""
        corner = np.reshape(self.lattice.grid, (2, 1)) - 1
        places = self.midpoints[..., self.chosen].clip(0, corner).astype(np.float32)
        return np.stack([sample(box_means, at) for at in places]).astype(float)


@dataclass(frozen=True, kw_only=True, eq=False)
class Arrays:
    """A set of arrays over a run of times. `GrowthData` has one to fit and one to forecast.

    Attributes:
        dims: The dims of the `STCAR` variable that describes them.
        growth: The observed growth `(time, array)`, in dB per step.
        latest_dbz: The mean of each array in the latest scan.
        points_km: `(array, 2)`: where each is in the latest scan, in km down and across from the first pixel.
        kernels: `(array, mode)`: the paper's kernels, rotated and scaled so that independent N(0, 1)
            coefficients give a mean growth of about 1 dB.
    """

    dims: tuple[str, str]
    growth: np.ndarray = field(repr=False)
    latest_dbz: np.ndarray = field(repr=False)
    points_km: np.ndarray = field(repr=False)
    kernels: np.ndarray = field(repr=False)
    _layout: Layout = field(repr=False)
    _fitted: Layout = field(repr=False)

    def graphs(self, weight: Callable[[np.ndarray], np.ndarray] | None = None) -> list[Graph]:
        """The graph of each time. `weight` gives neighbours' weights from their distance in km.

        An array has more neighbours in the future's graphs, where none is left out. Their weights are
        scaled down to match, so that σ means the same there.
        """
        graphs = self._layout.graphs(weight)
        if self._layout is self._fitted:
            return graphs
        latest, fitted = graphs[len(self.growth) - 1], self._fitted.graphs(weight)[-1]
        crowding = latest.degree[self._fitted.chosen].mean() / fitted.degree.mean()
        scaled = {graph: Graph(graph.weights / crowding) for graph in set(graphs)}
        return [scaled[graph] for graph in graphs]

    def along_paths(self, ground: Any) -> np.ndarray:
        """The mean of a map under each array as it moves, `(time, array)`.

        Args:
            ground: Finite values `(y, x)` on the pixels of `Fit.scans`.
        """
        if isinstance(ground, xr.DataArray) and set(ground.dims) == {"y", "x"}:
            ground = ground.transpose("y", "x")
        values, lattice = np.asarray(ground, np.float32), self._layout.lattice
        if values.shape != lattice.grid:
            raise InputError(f"the map must have the shape of the scans, {lattice.grid}, not {values.shape}")
        if not np.isfinite(values).all():
            raise InputError("the map has values that are not finite; fill them first")
        return self._layout.along_paths(lattice.map_mean(values))


@dataclass(frozen=True, kw_only=True, eq=False)
class GrowthData:
    """What `Fit.growth_data` gives.

    Attributes:
        fitted: The arrays that are wet, at the times that are fitted.
        future: All arrays. Its `growth` is the past to continue, with as many times as are fitted. Its
            graphs and maps cover those times and then the future ones, as `STCAR` takes them.
        coords: The labels of `time`, `array`, `future_time`, `future_array`, `lag` and `mode`.
    """

    fitted: Arrays
    future: Arrays
    coords: dict[str, Any] = field(repr=False)
