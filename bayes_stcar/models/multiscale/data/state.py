"""From a window of scans to the model's state: its sufficient statistics and its starting fields."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import xarray as xr

from bayes_stcar.models.base import NothingToFitError
from bayes_stcar.models.multiscale.data import tendencies
from bayes_stcar.models.multiscale.data.censoring_bias import corrected
from bayes_stcar.models.multiscale.data.history import History
from bayes_stcar.models.multiscale.data.statistics import LAGS, REGRESSORS, Bands
from bayes_stcar.models.multiscale.regions import Regions
from bayes_stcar.models.multiscale.scales import Scales
from bayes_stcar.motion.disagreement import Disagreement
from bayes_stcar.radar.window import Window

STATISTICS = ["products", "modes", "known", "stretch", "tendencies"]
"""The variables of the state that the likelihood reads."""


def make_state(
    history: History, window: Window, regions: Regions, scales: Scales, disagreement: Disagreement
) -> xr.Dataset:
    """The statistics of each region that has enough rain, and the fields at the issue time."""
    if not history.ends:
        raise NothingToFitError("no three scans in a row have rain")
    ground, threshold = history.ground_growth(), history.censoring.threshold
    everywhere = range(len(regions.boxes))

    def measure(end: int) -> list[Bands]:
        scan = history.transition(end, ground[end])
        return [
            Bands.of(
                scales,
                regions.cut(scan.fields, region),
                *(regions.cut(mask, region, reflect=False) for mask in (scan.seen, scan.wet)),
                stretch=end == history.ends[-1],
            )
            for region in everywhere
        ]

    def correct(region: int) -> list[Bands]:
        scans = window.dbz[history.ends[-1]][regions.boxes[region]]
        dry_share = int(np.sum(scans < threshold)) / max(int(np.sum(~np.isnan(scans))), 1)
        own = [scan[region] for scan in by_scan]
        return corrected(own, scales, history.censoring, dry_share, history.order)

    with ThreadPoolExecutor(2) as pool:
        by_scan = list(pool.map(measure, history.ends))
        counts = np.array([[bands.counts for bands in scan] for scan in by_scan]).sum(0)
        # Beside regions with real rain, a few specks are clutter and not worth a sampler of their own.
        fitted = np.flatnonzero(((counts > 0).sum(1) >= 2) & (counts.sum(1) >= counts.sum(1).max() / 500))
        if not fitted.size:
            raise NothingToFitError("too little rain was seen in three scans in a row")
        measured = pool.submit(tendencies.measure, history, window, regions, threshold, disagreement)
        by_region = list(pool.map(correct, fitted))
        regional, activity = measured.result()
    if activity.max() < 0.001:
        raise NothingToFitError("the rain neither grows nor decays")

    known = [*(lag < history.order for lag in range(LAGS)), history.with_ground]
    state = band_state(by_region, known, [regional[region] for region in fitted])
    return state.assign(
        activity=(("row", "column"), activity),
        latent=(("lag", "row", "column"), history.latest()),
        ground_growth=(("row", "column"), ground[len(window.dbz)]),
    ).assign_coords(region=fitted, time=window.times[history.ends], scale_km=scales.km)


def unmeasured_state(history: History, window: Window, scales: Scales) -> xr.Dataset:
    """A state of one region with no statistics, for scans with too little rain. The priors then decide."""
    nothing, latest = np.zeros(scales.shape, np.float32), history.latent[-1]
    bands = Bands.of(scales, np.stack([nothing] * (REGRESSORS + 1)), nothing, nothing)
    state = band_state([[bands]], [True] * LAGS + [False], [tendencies.Tendencies()])
    return state.assign(
        activity=(("row", "column"), np.ones_like(latest)),
        latent=(("lag", "row", "column"), np.stack([latest] * LAGS)),
        ground_growth=(("row", "column"), np.zeros_like(latest)),
    ).assign_coords(region=[0], time=window.times[-1:], scale_km=scales.km)


def band_state(
    by_region: list[list[Bands]], known: list[bool], regional: list[tendencies.Tendencies]
) -> xr.Dataset:
    """The `STATISTICS`, from each region's bands in each scan."""
    dims = ("region", "time", "scale_km")
    return xr.Dataset(
        {
            "products": ((*dims, "left", "right"), [[scan.products for scan in own] for own in by_region]),
            "modes": (dims, [[scan.counts for scan in own] for own in by_region]),
            "known": ("regressor", np.array(known, np.int8)),
            "stretch": (("region", "scale_km", "axis"), [own[-1].stretch for own in by_region]),
            "tendencies": (("region", "tendency"), np.array([own.rows() for own in regional], float)),
        }
    )
