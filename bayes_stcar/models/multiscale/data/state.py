"""From a window of scans to the model's state: its statistics and its starting fields."""

from concurrent.futures import ThreadPoolExecutor

import cv2
import numpy as np
import xarray as xr

from bayes_stcar.models.base import NothingToFitError
from bayes_stcar.models.multiscale.constants import Constants
from bayes_stcar.models.multiscale.data import tendencies
from bayes_stcar.models.multiscale.data.bands import Bands
from bayes_stcar.models.multiscale.data.history import History
from bayes_stcar.models.multiscale.data.link import Link
from bayes_stcar.models.multiscale.data.statistics import LAGS
from bayes_stcar.models.multiscale.regions import Regions
from bayes_stcar.models.multiscale.scales import Scales
from bayes_stcar.models.multiscale.separations import Separations
from bayes_stcar.motion.disagreement import Disagreement
from bayes_stcar.radar.window import Window

STATISTICS = ["products", "modes", "size_error", "known", "stretch", "stretch_modes", "tendencies"]
"""The variables of the state that the likelihood reads."""


def make_state(
    history: History,
    window: Window,
    link: Link,
    regions: Regions,
    scales: Scales,
    disagreement: Disagreement,
    constants: Constants,
) -> xr.Dataset:
    """The statistics of each region that has enough rain, and the fields at the issue time."""
    if not history.ends:
        raise NothingToFitError("no three scans in a row have rain")

    def measure(end: int) -> list[Bands]:
        scan = history.transition(end, ground[end])
        # Beside a gap in coverage the lags are blended, which hides some of the growth.
        margin, seen = scan.fields, cv2.erode(scan.seen.view(np.uint8), np.ones((7, 7), np.uint8)).view(bool)
        margin[:-1] -= np.float32(link.threshold)
        margin[history.order + 1 : -1] = margin[history.order]
        margin[-1] += margin[1]
        return [
            Bands.of(scales, regions.cut(margin, region), regions.cut(seen, region, reflect=False), constants)
            for region in range(len(regions.boxes))
        ]

    with ThreadPoolExecutor(2) as pool:
        pool.submit(Separations.of, scales)
        ground = history.ground_growth()
        measured = pool.submit(tendencies.measure, history, window, regions, link, disagreement, constants)
        by_scan = list(pool.map(measure, history.ends))
        regional, activity = measured.result()
    wet = np.array([[bands.wet_share for bands in scan] for scan in by_scan]).mean(0)
    # Beside regions with real rain, a few specks are clutter and not worth a sampler of their own.
    fitted = np.flatnonzero((wet > 0) & (wet >= wet.max() / 500))
    if not fitted.size:
        raise NothingToFitError("too little rain was seen in three scans in a row")
    if activity.max() < 0.001:
        raise NothingToFitError("the rain neither grows nor decays")

    known = [*(lag < history.order for lag in range(LAGS)), history.with_ground]
    by_region = [[scan[region] for scan in by_scan] for region in fitted]
    state = band_state(by_region, known, [regional[region] for region in fitted], constants)
    return state.assign(
        activity=(("row", "column"), activity),
        latent=(("lag", "row", "column"), history.latest()),
        ground_growth=(("row", "column"), ground[len(window.dbz)]),
    ).assign_coords(region=fitted, time=window.times[history.ends], scale_km=scales.km)


def unmeasured_state(lags: np.ndarray, window: Window, scales: Scales, constants: Constants) -> xr.Dataset:
    """A state of one region that starts from these latent `lags`, and has no statistics."""
    state = band_state([[Bands.empty(scales)]], [True] * LAGS + [False], [tendencies.Tendencies()], constants)
    return state.assign(
        activity=(("row", "column"), np.ones_like(lags[0])),
        latent=(("lag", "row", "column"), lags),
        ground_growth=(("row", "column"), np.zeros_like(lags[0])),
    ).assign_coords(region=[0], time=window.times[-1:], scale_km=scales.km)


def band_state(
    by_region: list[list[Bands]],
    known: list[bool],
    regional: list[tendencies.Tendencies],
    constants: Constants,
) -> xr.Dataset:
    """The `STATISTICS`, from each region's bands in each scan."""
    dims, used = ("region", "time", "scale_km"), np.array([True, *known])
    # A regressor that is not known gets a variance of its own, and no product with any other field.
    products = np.array([[scan.products for scan in own] for own in by_region])
    products *= np.outer(used, used) | np.eye(len(used), dtype=bool)
    dry = 1 - np.array([[scan.wet_share for scan in own] for own in by_region]).mean(1)
    return xr.Dataset(
        {
            "products": ((*dims, "left", "right"), products),
            "modes": (dims, [[scan.counts for scan in own] for own in by_region]),
            "size_error": ("region", np.interp(dry, (0, 1), constants.size_error)),
            "known": ("regressor", np.array(known, np.int8)),
            "stretch": (("region", "scale_km", "axis"), [own[-1].stretch for own in by_region]),
            "stretch_modes": (("region", "scale_km"), [own[-1].stretch_counts for own in by_region]),
            "tendencies": (("region", "tendency"), np.array([own.rows() for own in regional], float)),
        }
    )
