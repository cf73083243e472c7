"""The paper's model bound to a window of scans."""

import warnings
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr

from bayes_stcar.errors import NowcastWarning
from bayes_stcar.models.base import Model, NothingToFitError, Priors
from bayes_stcar.models.nuts import Sampler
from bayes_stcar.models.paper.estimators import maximise_jointly, two_step
from bayes_stcar.models.paper.growth import bridge_gaps, choose_data, dropouts, growth_of
from bayes_stcar.models.paper.kernels import kernel_basis, kernel_centres
from bayes_stcar.models.paper.labels import coordinates, labelled, parameters_of
from bayes_stcar.models.paper.lattice import Lattice
from bayes_stcar.models.paper.members import Members
from bayes_stcar.models.paper.process import Future
from bayes_stcar.models.paper.settings import Paper
from bayes_stcar.models.paper.statistics import Design, Statistics
from bayes_stcar.motion import estimate_motion
from bayes_stcar.radar.window import Window

if TYPE_CHECKING:
    import pymc as pm

_ARRAYS_PER_KERNEL = 12


class PaperModel(Model[Paper]):
    """An STCAR model of the growth of pixel arrays' mean reflectivity along their trajectories.

    `state` holds the array means, the choice of scans and arrays, the kernel centres and the
    sufficient statistics. The dim `time` is that of the fitted growth fields.
    """

    name = "paper"
    headline = ("rho", "sigma", "r")
    prior_names = (
        "rho_logit_mean",
        "rho_logit_sd",
        "sigma_median",
        "sigma_log_sd",
        "gamma_scale",
        "r_partial",
    )

    @classmethod
    def scans_wanted(cls, settings: Paper) -> int:
        return settings.scans

    @classmethod
    def prepare(cls, window: Window, settings: Paper, motion: np.ndarray | None) -> Self:
        dbz = window.dbz[-settings.scans :]
        lattice = Lattice.lay_out(dbz.shape[1:], window.pixel_km, settings)
        if motion is None:
            motion = estimate_motion(dbz, window.pixel_km, window.step_minutes, settings.tracking)
        positions = lattice.track(motion, before=len(dbz) - 1)
        means = np.stack([lattice.means(scan, at) for scan, at in zip(dbz, positions, strict=True)])
        if not (means[-1] > settings.wet_dbz).any():
            raise NothingToFitError("no array is wet in the latest scan")
        faulty = dropouts(means, settings.wet_dbz)
        if (count := np.isfinite(means[faulty]).any(axis=1).sum()) > 0:
            _warn(f"{count} scan(s) with next to no echo between wet ones are treated as missing")
        means[faulty] = np.nan

        span, run, fitted = _choose(means, lattice, settings)
        order = min(settings.order, run.stop - run.start - span - 1)
        if order < settings.order or run.stop < len(dbz):
            _warn(
                f"the paper's model fits order {order} to {run.stop - run.start} of the {len(dbz)} scans, "
                f"ending {len(dbz) - run.stop} before the latest: too few arrays stay seen and wet for longer"
            )
        kernels = min(settings.kernels, fitted.sum() // _ARRAYS_PER_KERNEL)
        centres = kernel_centres(lattice.in_km(lattice.centres[:, fitted]), kernels)
        state = xr.Dataset(
            {
                "means": (("scan", "array"), means),
                "fitted": ("array", fitted.astype(np.int8)),
                "kernel_centres_km": (("kernel", "axis"), centres),
                "first_scan": run.start,
                "end_scan": run.stop,
                "span": span,
                "order": order,
            }
        )
        statistics = Statistics.of(cls(window, settings, motion, state).design)
        return cls(window, settings, motion, state.merge(statistics.to_dataset()))

    @cached_property
    def lattice(self) -> Lattice:
        """The arrays at the issue time."""
        return Lattice.lay_out(self.window.dbz.shape[1:], self.window.pixel_km, self.settings)

    @property
    def fitted(self) -> np.ndarray:
        """Which arrays of the lattice the likelihood uses."""
        return self.state["fitted"].values.astype(bool)

    @property
    def span(self) -> int:
        """The scans that a growth field spans: 1 for the one-step difference, 2 for the centred."""
        return int(self.state["span"])

    @property
    def field_scans(self) -> np.ndarray:
        """The scan of `state` at which each fitted growth field is valid."""
        return np.arange(int(self.state["first_scan"]) + 1, int(self.state["end_scan"]) + 1 - self.span)

    @cached_property
    def basis(self) -> np.ndarray:
        """F on every array. The kernels travel with the arrays, so it is the same at all times."""
        width_km = max(self.settings.kernel_km, 2 * self.lattice.spacing_km)
        points = self.lattice.in_km(self.lattice.centres)
        return kernel_basis(points, self.state["kernel_centres_km"].values, width_km)

    @cached_property
    def design(self) -> Design:
        """The growth, graphs and basis on the fitted arrays."""
        positions = self.lattice.track(self.motion, before=self.state.sizes["scan"] - 1)
        return Design(
            growth=growth_of(self.state["means"].values[:, self.fitted], self.span)[self.field_scans - 1],
            graphs=self.lattice.graphs(positions[self.field_scans], self.fitted, self.settings),
            basis=self.basis[self.fitted],
            order=int(self.state["order"]),
        )

    @cached_property
    def statistics(self) -> Statistics:
        """The design's sufficient statistics."""
        return Statistics.from_dataset(self.state)

    @property
    def coords(self) -> dict[str, Any]:
        """The labels of the posterior's dims."""
        return coordinates(self.statistics, self.window.times[-self.state.sizes["scan"] :][self.field_scans])

    def estimate(self) -> xr.Dataset:
        estimate = two_step(self.design, self.statistics, self.coords)
        if unsettled := int((~estimate["converged"]).sum()):
            _warn(f"IRWGLS did not settle inside the interval of rho for {unsettled} scans")
        return estimate

    def joint_estimate(self) -> xr.Dataset:
        start = two_step(self.design, self.statistics, self.coords)
        return labelled(maximise_jointly(self.statistics, start), self.coords)

    def pymc_model(self, priors: Priors) -> "pm.Model":
        from bayes_stcar.models.paper.hierarchy import build_model

        return build_model(self.statistics, self.coords, priors)

    def sample(self, estimate: xr.Dataset, priors: Priors, sampler: Sampler, seed: int) -> xr.DataTree:
        from bayes_stcar.models.paper.hierarchy import sample_posterior

        return sample_posterior(self.statistics, self.coords, estimate, priors, sampler, seed)

    def future(self, steps: int) -> Future:
        """The forecast of the means of all arrays, those that were not fitted too."""
        stats, scans, order = self.statistics, self.state.sizes["scan"], int(self.state["order"])
        # The centred difference knows growth only up to the scan before the latest.
        positions = self.lattice.track(self.motion, before=order + self.span - 2, after=steps)
        patterns = self.basis @ stats.modes[-1] * stats.mode_unit[-1]
        # Modes are normalised on the fitted arrays, and nothing else limits them beyond those.
        size = np.linalg.norm(patterns, axis=1, keepdims=True)
        return Future(
            means=bridge_gaps(self.state["means"].values)[-order - self.span :],
            span=self.span,
            graphs=self.lattice.graphs(positions[: order + steps], np.ones_like(self.fitted), self.settings),
            patterns=patterns / np.maximum(size / size[self.fitted].max(), 1),
            rho_lower=stats.rho_lower[-1],
            lagged=np.minimum(
                np.arange(-order, 0) + scans + 1 - self.span - self.field_scans[0], len(self.field_scans) - 1
            ),
        )

    def simulator(self, posterior: xr.Dataset, steps: int, seed: int) -> Members:
        return Members(self.future(steps), posterior, self.lattice, self.window.dbz[-1], self.motion, seed)

    def observed(self) -> xr.Dataset:
        growth = xr.DataArray(self.design.growth.astype(np.float32), dims=("time", "array"))
        return xr.Dataset({"growth": growth}, self._array_coords)

    def replicate(self, draws: xr.Dataset, seed: int) -> xr.Dataset:
        random, parameters = np.random.default_rng(seed), parameters_of(draws)
        growth = np.empty((*parameters.rho.shape, self.fitted.sum()), np.float32)
        for index in np.ndindex(growth.shape[:2]):
            growth[index] = parameters[index].replicate(self.design, random)
        coords = self._array_coords | _draw_coords(draws)
        return xr.Dataset({"growth": (("chain", "draw", "time", "array"), growth)}, coords)

    def log_likelihood(self, draws: xr.Dataset) -> xr.Dataset:
        values = parameters_of(draws).log_likelihood(self.statistics)
        coords = {"time": self.coords["time"]} | _draw_coords(draws)
        return xr.Dataset({"growth": (("chain", "draw", "time"), values)}, coords)

    def residuals(self, posterior: xr.Dataset) -> xr.DataArray:
        # A draw, not the mean: residuals about the mean of γ would lack its share of the variance.
        draw = parameters_of(posterior.isel(chain=[0], draw=[-1]))[0, 0]
        white = np.full((len(self.field_scans), self.fitted.size), np.nan)
        white[:, self.fitted] = draw.residuals(self.design)
        rows, columns = (axis * km for axis, km in zip(self.lattice.axes, self.window.pixel_km, strict=True))
        coords = {"time": self.coords["time"], "row": rows, "column": columns}
        return xr.DataArray(white.reshape(-1, *self.lattice.shape), coords, list(coords), "residual")

    @property
    def _array_coords(self) -> dict[str, Any]:
        return {"time": self.coords["time"], "array": np.flatnonzero(self.fitted)}


def _choose(means: np.ndarray, lattice: Lattice, settings: Paper) -> tuple[int, slice, np.ndarray]:
    if settings.difference == "centred":
        try:
            return 2, *choose_data(means, lattice.shape, 2, settings.wet_dbz)
        except NothingToFitError:
            pass
    chosen = choose_data(means, lattice.shape, 1, settings.wet_dbz)
    if settings.difference == "centred":
        _warn("the centred difference needs four usable scans in a row, so the one-step difference is used")
    return 1, *chosen


def _draw_coords(draws: xr.Dataset) -> dict[str, np.ndarray]:
    return {dim: draws[dim].values for dim in ("chain", "draw")}


def _warn(message: str) -> None:
    warnings.warn(message, NowcastWarning, stacklevel=3)
