"""Whitened residuals: the steps that make an innovation, taken backward."""

from collections.abc import Mapping

import cv2
import numpy as np
import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.grids.smoothing import blur
from bayes_stcar.models.multiscale.data.history import History, Transition
from bayes_stcar.models.multiscale.data.statistics import LAGS
from bayes_stcar.models.multiscale.data.tendencies import activity_km
from bayes_stcar.models.multiscale.forecast.dynamics import Values, by_level
from bayes_stcar.models.multiscale.forecast.waves import Waves, restore
from bayes_stcar.models.multiscale.inference.likelihood import STRETCH, coefficients
from bayes_stcar.models.multiscale.regions import Regions
from bayes_stcar.models.multiscale.scales import Scales
from bayes_stcar.models.multiscale.separations import Separations
from bayes_stcar.radar.window import Window


def residuals(
    history: History,
    regions: Regions,
    scales: Scales,
    typical: Mapping[int, Values],
    window: Window,
    uneven: bool,
) -> xr.DataArray:
    """The white noise behind each fitted scan, at pixels whose neighbours all had rain.

    Args:
        typical: The parameters of each fitted region.
        uneven: Whether the model lets the size of the noise vary from place to place.
    """
    if not history.ends:
        raise InputError("the scans have too little rain to give residuals")
    ground, fields = history.ground_growth(), []
    for end in history.ends:
        scan = history.transition(end, ground[end])
        measured = scan.seen & (scan.fields[0] >= history.censoring.threshold)
        measured = cv2.erode(measured.view(np.uint8), np.ones((3, 3), np.uint8), borderValue=0).view(bool)
        white, fitted = np.zeros((2, *regions.grid), np.float32)
        for region, values in typical.items():
            tile = _whitened(scan, history.order, regions, region, scales, values, window.step_minutes)
            if uneven:
                tile /= _local_size(
                    tile, regions.cut(measured, region, reflect=False), values, window.pixel_km
                )
            regions.add(white, region, tile)
            regions.add(fitted, region, 1.0)
        fields.append(np.where(measured & (fitted > 0.999), white, np.nan))
    rows, columns = (km * np.arange(size) for km, size in zip(window.pixel_km, regions.grid, strict=True))
    coords = {"time": window.times[history.ends], "row": rows, "column": columns}
    return xr.DataArray(np.stack(fields), coords, name="residual")


def _whitened(
    scan: Transition,
    order: int,
    regions: Regions,
    region: int,
    scales: Scales,
    values: Values,
    minutes: float,
) -> np.ndarray:
    waves = Waves.around(scales)
    latest, *regressors = map(waves.to_modes, regions.cut(scan.fields, region))
    tables = coefficients(by_level(scales, values), minutes, order == LAGS)
    innovation = latest - sum(
        waves.by_level(table) * modes for table, modes in zip(tables, regressors, strict=True)
    )
    stretch = (scales.interpolate(values[name]) for name in STRETCH)
    innovation /= waves.by_level(Separations.of(scales).mode_sd(values["innovation_db"])) * np.sqrt(
        waves.directional(*stretch)
    )
    innovation[0, 0] = 0
    return restore(innovation)[: scales.shape[0], : scales.shape[1]].astype(np.float32)


def _local_size(
    white: np.ndarray, used: np.ndarray, values: Values, pixel_km: tuple[float, float]
) -> np.ndarray:
    """The posterior size of the noise near each pixel, over its size in the whole tile.

    The local size is shrunk by as much as the fitted unevenness says, so a fit that finds none excuses
    no tails. The size in the whole tile is not touched, so a wrong `innovation_db` still shows.
    """
    if not used.any():
        return np.ones_like(white)
    radius = activity_km(pixel_km)
    patch = 4 * np.pi * radius**2 / np.prod(pixel_km)
    squares = np.where(used, white**2, 0) / (np.mean(white[used] ** 2) + 1e-12)
    variance = values["unevenness"] ** 2 / max(1 - values["activity_persistence"] ** 2, 0.05)
    prior_share = 1 / (2 * variance + 1e-9) / patch
    return np.sqrt(
        (blur(squares, radius, pixel_km) + prior_share) / (blur(used, radius, pixel_km) + prior_share)
    )
