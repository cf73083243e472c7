"""The part of a forecast that all members share: its mean, and where its spread is large."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import cv2
import numpy as np
import xarray as xr

from bayes_stcar.models.multiscale.calibration import Calibration
from bayes_stcar.models.multiscale.climate import intensity_range, roughness
from bayes_stcar.models.multiscale.dynamics import Centre, Path
from bayes_stcar.models.multiscale.likelihood import PARAMETERS
from bayes_stcar.models.multiscale.scales import to_modes, to_pixels
from bayes_stcar.models.multiscale.spread import local_features
from bayes_stcar.motion.advection import Advector
from bayes_stcar.motion.trajectories import remap

if TYPE_CHECKING:
    from bayes_stcar.models.multiscale.model import MultiscaleModel

_GROUND_MEMORY_MINUTES = 90.0
_LEAST_ROOM_DB = 5.0
_SMOOTHINGS = np.r_[0, np.geomspace(0.02, 30, 100)]  # in squared pixels


@dataclass(frozen=True)
class Lead:
    """One step of the outlook. `gain` and `slopes` are on the air as it lay at the issue time.

    Attributes:
        centres: The modes of the mean in each fitted region.
        textures: The weight of each level in a region's departures.
        variances: The variance of a region's innovations so far, at the posterior's centre.
        gain: What multiplies the departures from the mean.
        slopes: `(2, row, column)`: the change in the mean for one standard deviation of motion error.
        source: Where the air over each pixel lay.
        mean: The latent mean over each pixel; NaN where the air is unknown.
        knee, room: Members bend above `knee` toward a ceiling that lies `room` higher.
    """

    centres: list[np.ndarray]
    textures: list[np.ndarray]
    variances: list[float]
    gain: np.ndarray
    slopes: np.ndarray
    source: np.ndarray
    mean: np.ndarray
    knee: np.ndarray
    room: np.ndarray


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
        threshold, regions = float(state["threshold_dbz"]), model.regions
        self._features = local_features(
            self._latest, state["activity"].values, threshold, regions, window.pixel_km
        )
        self._quartile, self._span = intensity_range(self._latest, regions)
        self._roughness = [
            roughness(self._latest[regions.boxes[region]], threshold) for region in self.fitted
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
        grown, ground = np.zeros_like(self._latest), self._ground
        fading = np.float32(np.exp(-window.step_minutes / _GROUND_MEMORY_MINUTES))
        share = np.float32(self._calibration.ground_share)
        for step in range(steps):
            minutes = (step + 1) * window.step_minutes
            exponents = self._calibration.spread_exponents(minutes) * model.settings.local_spread
            gain = np.exp(np.einsum("f,fyx->yx", exponents, self._features))

            # A region with too little rain to fit keeps the little that it has.
            mean, textures = self._latest.copy(), []
            for index, (region, centre) in enumerate(zip(self.fitted, centres, strict=True)):
                centre.advance()
                model.regions.add(mean, region, to_pixels(centre.latest - self._modes[index][0]))
                textures.append(self._texture(centre, index))

            arrival = self.advector.arrival(step)
            grown = fading * grown + share * ground
            ground = remap(self._ground, arrival.source)
            arrived = remap(mean, arrival.source, cv2.INTER_CUBIC) + grown
            knee = np.maximum(self._quartile, arrived)
            room = self._quartile + np.float32(self._calibration.headroom_at(minutes)) * self._span - knee
            arrived[arrival.unknown] = np.nan

            error_km = model.settings.motion_error_kmh * minutes / 60
            slopes = np.stack(np.gradient(mean))
            slopes *= (error_km / np.array(window.pixel_km, np.float32))[:, None, None]
            yield Lead(
                centres=[centre.latest for centre in centres],
                textures=textures,
                variances=[float(centre.variance.sum()) for centre in centres],
                gain=gain,
                slopes=slopes,
                source=arrival.source,
                mean=arrived,
                knee=knee,
                room=np.maximum(room, np.float32(_LEAST_ROOM_DB)),
            )

    def spread(self, lead: Lead, variances: list[float]) -> np.ndarray:
        """The standard deviation of the members, given the variance of each fitted region's departures."""
        variance = np.zeros_like(lead.gain)
        for region, value in zip(self.fitted, variances, strict=True):
            self._model.regions.add(variance, region, value)
        return np.sqrt(variance * lead.gain**2 + lead.slopes[0] ** 2 + lead.slopes[1] ** 2)

    def _texture(self, centre: Centre, index: int) -> np.ndarray:
        """Weights by level that keep the departures' variance, but make them no rougher than the scan.

        Gaussian noise spreads over all the rain the steps that real rain keeps for its edges.
        """
        scales = self._model.scales
        wanted = np.pi / 2 * (self._calibration.texture * self._roughness[index]) ** 2
        weights = 1 / (1 + _SMOOTHINGS[:, None] * scales.level_difference)
        weights *= np.sqrt(centre.variance.sum() / (weights**2 @ centre.variance))[:, None]
        smooth_enough = weights**2 @ (centre.variance * scales.level_difference) <= wanted
        return weights[smooth_enough.argmax() if smooth_enough.any() else -1]
