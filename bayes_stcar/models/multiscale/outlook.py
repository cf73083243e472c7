"""The part of a forecast that all members share: its mean, and where its spread is large."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import cv2
import numpy as np
import xarray as xr

from bayes_stcar.models.multiscale.calibration import Calibration
from bayes_stcar.models.multiscale.dynamics import Centre, Path
from bayes_stcar.models.multiscale.likelihood import PARAMETERS
from bayes_stcar.models.multiscale.scales import to_modes, to_pixels
from bayes_stcar.models.multiscale.spread import local_features
from bayes_stcar.motion.advection import Advector
from bayes_stcar.motion.trajectories import remap

if TYPE_CHECKING:
    from bayes_stcar.models.multiscale.model import MultiscaleModel


@dataclass(frozen=True)
class Lead:
    """One step of the outlook. All but `mean` are on the air as it lay at the issue time.

    Attributes:
        centres: The modes of the mean in each fitted region.
        gain: What multiplies the departures from the mean.
        slopes: `(2, row, column)`: the change in the mean for one standard deviation of motion error.
        source: Where the air over each pixel lay.
        mean: The latent mean over each pixel; NaN where the air is unknown.
    """

    centres: list[np.ndarray]
    gain: np.ndarray
    slopes: np.ndarray
    source: np.ndarray
    mean: np.ndarray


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
        self._features = local_features(
            self._latest,
            state["activity"].values,
            float(state["threshold_dbz"]),
            model.regions,
            window.pixel_km,
        )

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
        for step in range(steps):
            # A region with too little rain to fit keeps the little that it has.
            mean = self._latest.copy()
            for region, centre, start in zip(self.fitted, centres, self._modes, strict=True):
                centre.advance()
                model.regions.add(mean, region, to_pixels(centre.latest - start[0]))

            arrival = self.advector.arrival(step)
            grown += np.float32(self._calibration.ground_share) * ground
            ground = remap(self._ground, arrival.source)
            arrived = remap(mean, arrival.source, cv2.INTER_CUBIC) + grown
            arrived[arrival.unknown] = np.nan

            minutes = (step + 1) * window.step_minutes
            exponents = self._calibration.spread_exponents(minutes) * model.settings.local_spread
            gain = np.exp(np.einsum("f,fyx->yx", exponents, self._features))
            error_km = model.settings.motion_error_kmh * minutes / 60
            slopes = np.stack(np.gradient(mean))
            slopes *= (error_km / np.array(window.pixel_km, np.float32))[:, None, None]
            yield Lead([centre.latest for centre in centres], gain, slopes, arrival.source, arrived)
