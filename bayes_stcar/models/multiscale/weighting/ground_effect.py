"""The part of the latent field that ground maps explain, in the latest scans and at each lead time.

That part is taken out of the fields that a forecast starts from, and is added at each step. So the lags
and the model's own growth fixed to the ground carry only the rest, and nothing counts twice.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import cv2
import numpy as np
import xarray as xr

from bayes_stcar.models.multiscale.constants import Constants
from bayes_stcar.models.multiscale.data.history import scans_behind_ground_growth
from bayes_stcar.models.multiscale.data.link import Link
from bayes_stcar.models.multiscale.data.statistics import LAGS
from bayes_stcar.models.multiscale.forecast.air import Step, carry
from bayes_stcar.models.multiscale.scales import to_modes
from bayes_stcar.models.multiscale.weighting.contribution import Addition, Contribution
from bayes_stcar.models.multiscale.weighting.filters import Filter
from bayes_stcar.models.multiscale.weighting.ground_evidence import unit_growth
from bayes_stcar.models.multiscale.weighting.ground_weights import stacked
from bayes_stcar.models.multiscale.weighting.memory import lag_gains
from bayes_stcar.motion.trajectories import departures, remap
from bayes_stcar.radar.window import Window


class GroundEffect:
    """A map's own growth builds up in the air that crosses it. What a climb gives, the descent takes back.

    Args:
        others: What covariates and guidance add, if the fit has any.
    """

    def __init__(
        self,
        state: xr.Dataset,
        window: Window,
        motion: np.ndarray,
        posterior: xr.Dataset,
        constants: Constants,
        steps: int,
        others: Contribution | None,
    ) -> None:
        self._state, self._window, self._constants, self._others = state, window, constants, others
        self._maps, self._sources = state["ground_map"].values, list(departures(motion, LAGS - 1))
        self._growth = self._maps * np.float32(window.step_minutes / 60)
        self._draws = np.concatenate(stacked(posterior)).astype(np.float32)
        self._weights = np.median(self._draws, 0)
        self._left = lag_gains(posterior, window.step_minutes, steps).sum(1)
        self._filter = Filter(self._maps.shape[1:], window.pixel_km, state["scale_km"].values)
        self._modes = to_modes(self._maps)

    def unexplained_state(self) -> xr.Dataset:
        """The model's state, less what the maps explain of its latest fields and of its growth."""
        state, constants = self._state, self._constants
        on_maps, on_slopes = np.split(self._weights, 2)
        growth, lift = np.tensordot(on_maps, self._growth, 1), np.tensordot(on_slopes, self._maps, 1)
        latent, grown = state["latent"].values - lift, growth.copy()
        # Dry air shows little of its growth, so it holds as little of what the maps gave it.
        is_wet = state["latent"].values >= Link.stored(state).threshold
        for lag, source in enumerate(self._sources, 1):
            shown = np.where(is_wet[lag], 1, 1 - constants.dry_lag_pull)
            latent[lag] += shown * (lift - remap(lift, source, cv2.INTER_CUBIC) + grown)
            grown += remap(growth, source)
        unit = unit_growth(self._maps, self._sources[0], self._window, constants)
        share = (1 - 1 / scans_behind_ground_growth(self._window, constants)) * state["known"].values[-1]
        explained = np.tensordot(self._weights, unit, 1) * state["ground_wet"].values * np.float32(share)
        return state.assign(
            latent=state["latent"].copy(data=latent), ground_growth=state["ground_growth"] - explained
        )

    def course(self, draws: dict[int, int]) -> Callable[[int, Step], Addition]:
        """Gives the addition at each step in turn, for paths with these numbers and posterior draws."""
        others, built_up = self._others.course(draws) if self._others else None, self._built_up()
        differences = self._draws[list(draws.values())] - self._weights

        def at(count: int, air: Step) -> Addition:
            grown, own = next(built_up), None
            in_place = np.tensordot(self._weights, np.concatenate([grown, self._maps]), 1)
            if differences.any():
                # The scans were cleared with the median weights, and a path's own would take more or less.
                left = (self._filter.of_modes(one[None], [self._left[count]]) for one in self._modes)
                climbed = self._maps - [carry(one, air.source) for one in left]
                own = differences, np.concatenate([grown, climbed])
            if others is None:
                return Addition(np.zeros_like(in_place), in_place, [], np.ones(self._left.shape[1]), own)
            rest = others(count, air)
            return replace(rest, in_place=rest.in_place + in_place, weighted=own)

        return at

    def _built_up(self) -> Iterator[np.ndarray]:
        """At each step, what each map's growth since the issue time has left in the air over each pixel."""
        grown, kept = self._growth, self._left[1].clip(0, 1)
        while True:
            yield grown
            moved = (remap(one, self._sources[0], cv2.INTER_CUBIC, cv2.BORDER_CONSTANT) for one in grown)
            grown = self._growth + [self._filter(one[None], [kept]) for one in moved]
