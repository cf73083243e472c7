"""The part of a forecast that all members share: its mean, and where its spread is large."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import cv2
import numpy as np
import xarray as xr

from bayes_stcar.models.multiscale import matching
from bayes_stcar.models.multiscale.calibration import Calibration
from bayes_stcar.models.multiscale.dynamics import Centre, Path
from bayes_stcar.models.multiscale.likelihood import PARAMETERS
from bayes_stcar.models.multiscale.scales import to_modes, to_pixels
from bayes_stcar.models.multiscale.spread import local_features
from bayes_stcar.motion.advection import Advector, Arrival
from bayes_stcar.motion.trajectories import remap

if TYPE_CHECKING:
    from bayes_stcar.models.multiscale.model import MultiscaleModel

_GROUND_MEMORY_MINUTES = 90.0
_SAMPLED_PIXELS = 15_000


@dataclass(frozen=True)
class Lead:
    """One step of the outlook. `gain` and `slopes` are on the air as it lay at the issue time.

    Attributes:
        centres: The modes of the mean in each fitted region.
        textures: The weight of each level in a region's departures.
        gain: What multiplies the departures from the mean.
        slopes: `(2, row, column)`: the change in the mean for one standard deviation of motion error.
        arrival: Where the air over each pixel lay.
        mean: The latent mean over each pixel.
        spread: The standard deviation over each pixel, at the posterior's centre.
        corrections: The table of intensity corrections of every region.
    """

    centres: list[np.ndarray]
    textures: list[np.ndarray]
    gain: np.ndarray
    slopes: np.ndarray
    arrival: Arrival
    mean: np.ndarray
    spread: np.ndarray
    corrections: list[np.ndarray]


class Outlook:
    """A fit made ready to forecast. `posterior` has a `region` dim."""

    def __init__(self, model: "MultiscaleModel", posterior: xr.Dataset, calibration: Calibration) -> None:
        self._model, self._calibration = model, calibration
        state, window = model.state, model.window
        self.fitted = [int(region) for region in state["region"].values]
        self.advector = Advector(model.motion, ~np.isnan(window.dbz[-1]))

        self._draws = {}
        for name in PARAMETERS:
            values = posterior[name].transpose("region", "chain", "draw", ...).values
            self._draws[name] = values.reshape(len(values), -1, *values.shape[3:])
        self._draws["memory_minutes"] = self._draws["memory_minutes"] * calibration.memory_gain
        self.draw_count = self._draws["momentum"].shape[1]

        self._latest, before = state["latent"].values
        self._ground = state["ground_growth"].values * np.float32(model.settings.ground_growth)
        growth = (
            calibration.growth_gain * (self._latest - before) - calibration.ground_in_latest * self._ground
        )
        start = np.stack([self._latest, self._latest - growth], dtype=np.float32)
        self._modes = [to_modes(model.regions.cut(start, region)) for region in self.fitted]
        self._threshold, regions = float(state["threshold_dbz"]), model.regions
        self._features = local_features(
            self._latest, state["activity"].values, self._threshold, regions, window.pixel_km
        )
        self._roughness = [
            calibration.texture * matching.roughness(self._latest[regions.boxes[region]], self._threshold)
            for region in self.fitted
        ]

    def paths(self, draw: int, random: np.random.Generator) -> list[Path]:
        """A random path in each fitted region, with the parameters of one posterior draw."""
        return [
            Path(
                modes,
                self._model.scales,
                {name: values[index, draw] for name, values in self._draws.items()},
                self._model.window.step_minutes,
                random,
            )
            for index, modes in enumerate(self._modes)
        ]

    def leads(self, steps: int) -> Iterator[Lead]:
        model, window = self._model, self._model.window
        medians = {name: np.median(values, 1) for name, values in self._draws.items()}
        centres = [
            Centre(
                modes,
                model.scales,
                {name: values[index] for name, values in medians.items()},
                window.step_minutes,
            )
            for index, modes in enumerate(self._modes)
        ]
        grown = np.zeros_like(self._latest)
        fading = np.float32(np.exp(-window.step_minutes / _GROUND_MEMORY_MINUTES))
        share = np.float32(self._calibration.ground_share)
        for step in range(steps):
            for centre in centres:
                centre.advance()
            grown *= fading
            grown += share * (
                remap(self._ground, self.advector.arrival(step - 1).source) if step else self._ground
            )
            yield self._lead(step, centres, grown)

    def _lead(self, step: int, centres: list[Centre], grown: np.ndarray) -> Lead:
        model, window = self._model, self._model.window
        arrival, minutes = self.advector.arrival(step), (step + 1) * window.step_minutes
        exponents = self._calibration.spread_exponents(minutes) * model.settings.local_spread
        gain = np.exp(np.einsum("f,fyx->yx", exponents, self._features))

        # A region with too little rain to fit keeps the little that it has.
        mean = self._latest.copy()
        for region, centre, start in zip(self.fitted, centres, self._modes, strict=True):
            model.regions.add(mean, region, to_pixels(centre.latest - start[0]))
        error_km = model.settings.motion_error_kmh * minutes / 60
        slopes = np.stack(np.gradient(mean))
        slopes *= (error_km / np.array(window.pixel_km, np.float32))[:, None, None]
        mean = remap(mean, arrival.source, cv2.INTER_CUBIC) + grown

        spread = self.spread(gain, slopes, [float(centre.variance.sum()) for centre in centres])
        spread = remap(spread, arrival.source)
        textures = [
            matching.texture(centre.variance, model.scales, roughness)
            for centre, roughness in zip(centres, self._roughness, strict=True)
        ]
        corrections = [self._correction(box, arrival, mean, spread) for box in model.regions.boxes]
        return Lead(
            [centre.latest for centre in centres], textures, gain, slopes, arrival, mean, spread, corrections
        )

    def spread(self, gain: np.ndarray, slopes: np.ndarray, variances: list[float]) -> np.ndarray:
        """The standard deviation of the members, given the variance of each fitted region's departures."""
        variance = np.zeros_like(gain)
        for region, value in zip(self.fitted, variances, strict=True):
            self._model.regions.add(variance, region, value)
        variance *= gain**2
        for slope in slopes:
            variance += slope**2
        return np.sqrt(variance, out=variance)

    def _correction(
        self, box: tuple[slice, slice], arrival: Arrival, mean: np.ndarray, spread: np.ndarray
    ) -> np.ndarray:
        stride = math.ceil(math.sqrt(mean[box].size / _SAMPLED_PIXELS))
        rows, columns = (slice(span.start, span.stop, stride) for span in box)
        seen = ~arrival.from_outside[rows, columns]
        latest = remap(self._latest, arrival.source[:, rows, columns][:, seen], cv2.INTER_NEAREST)
        peak = float(max(mean[box].max(), self._latest[box].max()))
        sample = (mean[rows, columns][seen], spread[rows, columns][seen], latest)
        return matching.intensity_correction(*sample, self._threshold, peak, self._calibration.pull)
