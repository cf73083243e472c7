"""The multiscale model bound to a window of scans."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Self

import numpy as np
import xarray as xr

from bayes_stcar.models.base import Model, NothingToFitError, Priors, Simulator
from bayes_stcar.models.multiscale import checks, hierarchy
from bayes_stcar.models.multiscale.calibration import Calibration
from bayes_stcar.models.multiscale.estimators import least_squares, maximum_likelihood
from bayes_stcar.models.multiscale.history import History
from bayes_stcar.models.multiscale.latent import censoring_threshold
from bayes_stcar.models.multiscale.likelihood import PARAMETERS
from bayes_stcar.models.multiscale.regions import Regions
from bayes_stcar.models.multiscale.sampling import as_one_sampler, sample_region
from bayes_stcar.models.multiscale.scales import Scales
from bayes_stcar.models.multiscale.settings import Multiscale
from bayes_stcar.models.multiscale.statistics import Regressions, band_products
from bayes_stcar.models.nuts import Sampler
from bayes_stcar.motion import estimate_motion
from bayes_stcar.radar.window import Window

if TYPE_CHECKING:
    import pymc as pm

    from bayes_stcar.models.multiscale.outlook import Outlook

_TRACKED_SCANS = 4
_SMALLEST_GRID = 8
_scales = lru_cache(maxsize=2)(Scales)


class MultiscaleModel(Model[Multiscale]):
    """The state holds the sufficient statistics of each region with rain, and the fields to start from.

    Parameters have a `region` dim only when more than one region was fitted.
    """

    name = "multiscale"
    headline = PARAMETERS
    prior_names = hierarchy.PRIOR_NAMES

    @classmethod
    def scans_wanted(cls, settings: Multiscale) -> int:
        return settings.scans

    @classmethod
    def prepare(cls, window: Window, settings: Multiscale, motion: np.ndarray | None) -> Self:
        threshold = censoring_threshold(window.dbz, settings.threshold_dbz)
        if min(window.dbz.shape[1:]) < _SMALLEST_GRID:
            raise NothingToFitError(f"the grid is under {_SMALLEST_GRID} pixels across")
        if not (window.dbz[-1] >= threshold).any():
            raise NothingToFitError(f"the latest scan has no echo of {settings.threshold_dbz:g} dBZ or more")
        if motion is None:
            recent = window.dbz[-_TRACKED_SCANS:]
            motion = estimate_motion(recent, window.pixel_km, window.step_minutes, settings.tracking)
        regions = Regions(window.dbz.shape[1:], window.pixel_km, settings.region_km)
        history = History(window, motion, threshold)
        state = _statistics(history, regions, _scales(regions.shape, window.pixel_km), window)
        state["threshold_dbz"] = threshold
        state["latent"] = (("lag", "row", "column"), history.latest())
        state["ground_growth"] = (("row", "column"), history.ground_growth())
        return cls(window, settings, motion, state)

    @cached_property
    def regions(self) -> Regions:
        return Regions(self.window.dbz.shape[1:], self.window.pixel_km, self.settings.region_km)

    @cached_property
    def scales(self) -> Scales:
        return _scales(self.regions.shape, self.window.pixel_km)

    def estimate(self) -> xr.Dataset:
        return self._by_region(lambda state: self._labelled(self._least_squares(state)))

    def joint_estimate(self) -> xr.Dataset:
        def maximise(state: xr.Dataset) -> xr.Dataset:
            data, start = Regressions.stored(state), self._least_squares(state)
            return self._labelled(maximum_likelihood(data, start, self.window.step_minutes))

        return self._by_region(maximise)

    def pymc_model(self, priors: Priors) -> "pm.Model":
        statistics = self._statistics
        coords = {dim: statistics[dim].values for dim in ("region", "scale_km") if dim in statistics.dims}
        return hierarchy.build_model(self._model_data(statistics), coords, priors)

    def sample(self, estimate: xr.Dataset, priors: Priors, sampler: Sampler, seed: int) -> xr.DataTree:
        # Regions share no parameter, so one small compiled model samples them in turn.
        priors_key = object() if priors else None
        posteriors, statistics = [], []
        for region in self.state["region"].values:
            data = self._model_data(self.state.sel(region=region))
            start = estimate.sel(region=region) if "region" in estimate.dims else estimate
            own_seed = int(np.random.SeedSequence([seed, region]).generate_state(1)[0])
            posterior, sample_stats = sample_region(data, start, priors, priors_key, sampler, own_seed)
            posteriors.append(posterior)
            statistics.append(sample_stats)
        posterior = self._joined(posteriors).transpose("chain", "draw", ...)
        return xr.DataTree.from_dict({"posterior": posterior, "sample_stats": as_one_sampler(statistics)})

    def simulator(self, posterior: xr.Dataset, steps: int, seed: int) -> Simulator:
        from bayes_stcar.models.multiscale.members import Members

        outlook, threshold = self.outlook(posterior, Calibration()), float(self.state["threshold_dbz"])
        return Members(outlook, self.regions, threshold, self.settings.stratified, steps, seed)

    def outlook(self, posterior: xr.Dataset, calibration: Calibration) -> "Outlook":
        """What all members share."""
        from bayes_stcar.models.multiscale.outlook import Outlook

        return Outlook(self, self._with_region(posterior), calibration)

    def observed(self) -> xr.Dataset:
        return checks.observed(self._statistics)

    def replicate(self, draws: xr.Dataset, seed: int) -> xr.Dataset:
        return checks.replicate(self._statistics, draws, self.window.step_minutes, seed)

    def log_likelihood(self, draws: xr.Dataset) -> xr.Dataset:
        return checks.scan_log_likelihood(self._statistics, draws, self.window.step_minutes)

    def residuals(self, posterior: xr.Dataset) -> xr.DataArray:
        history = History(self.window, self.motion, float(self.state["threshold_dbz"]))
        typical = self._with_region(posterior).median(("chain", "draw"))
        return checks.residuals(history, self.regions, self.scales, typical, self.window)

    @property
    def _statistics(self) -> xr.Dataset:
        statistics = self.state[["products", "modes"]]
        return statistics.squeeze("region", drop=True) if statistics.sizes["region"] == 1 else statistics

    def _with_region(self, posterior: xr.Dataset) -> xr.Dataset:
        parameters = posterior[list(PARAMETERS)]
        return (
            parameters
            if "region" in parameters.dims
            else parameters.expand_dims(region=self.state["region"].values)
        )

    def _least_squares(self, state: xr.Dataset) -> dict[str, np.ndarray]:
        products, modes, scale_km = (state[name].values for name in ("products", "modes", "scale_km"))
        return least_squares(products, modes, scale_km, self.window.step_minutes)

    def _model_data(self, state: xr.Dataset) -> np.ndarray:
        return hierarchy.model_data(
            Regressions.stored(state), state["scale_km"].values, self.window.step_minutes
        )

    def _labelled(self, values: dict[str, np.ndarray]) -> xr.Dataset:
        variables = {name: (("scale_km",) * np.ndim(value), value) for name, value in values.items()}
        return xr.Dataset(variables, coords={"scale_km": self.state["scale_km"].values})

    def _by_region(self, compute: Callable[[xr.Dataset], xr.Dataset]) -> xr.Dataset:
        return self._joined(
            [compute(self.state.sel(region=region)) for region in self.state["region"].values]
        )

    def _joined(self, parts: list[xr.Dataset]) -> xr.Dataset:
        if len(parts) == 1:
            return parts[0]
        return xr.concat(parts, "region", data_vars="all").assign_coords(region=self.state["region"].values)


def _statistics(history: History, regions: Regions, scales: Scales, window: Window) -> xr.Dataset:
    times, products, modes = [], [], []
    for transition in history.transitions():
        tiles = (
            (regions.cut(transition.fields, region), regions.cut(transition.used, region, reflect=False))
            for region in range(len(regions.boxes))
        )
        by_region = [band_products(scales, *tile) for tile in tiles]
        times.append(window.times[transition.index])
        products.append([product for product, _ in by_region])
        modes.append([count for _, count in by_region])
        activity = history.activity(transition)
    if not times:
        raise NothingToFitError("no three scans in a row have rain")
    state = xr.Dataset(
        {
            "products": (("region", "time", "scale_km", "left", "right"), np.swapaxes(products, 0, 1)),
            "modes": (("region", "time", "scale_km"), np.swapaxes(modes, 0, 1)),
            "activity": (("row", "column"), activity),
        },
        coords={"region": np.arange(len(regions.boxes)), "time": times, "scale_km": scales.km},
    )
    enough = (state["modes"] > 0).any("time").sum("scale_km") >= 2
    # Beside regions with real rain, a few specks are clutter and not worth a sampler of their own.
    total = state["modes"].sum(("time", "scale_km"))
    state = state.isel(region=(enough & (total >= total.max() / 500)).values)
    if not state.sizes["region"]:
        raise NothingToFitError("too little rain was seen in three scans in a row")
    if activity.max() < 0.01:
        raise NothingToFitError("the rain neither grows nor decays")
    return state
