"""Recent scans, each beside the fields that could have forecast it some steps before, on the same air."""

import cv2
import numpy as np

from bayes_stcar.models.multiscale.data.history import History
from bayes_stcar.models.multiscale.data.statistics import LAGS
from bayes_stcar.models.multiscale.regions import Regions
from bayes_stcar.models.multiscale.scales import Scales
from bayes_stcar.models.multiscale.weighting.band_products import band_products, wetness
from bayes_stcar.models.multiscale.weighting.evidence import Regression
from bayes_stcar.models.multiscale.weighting.latents import GuidanceLatents, Scans, minutes_of, resized
from bayes_stcar.motion.trajectories import departures, lands_in, remap
from bayes_stcar.radar.window import Window

_MOST_SCANS = 6


class Trials:
    """The trials of one window. They reach `minutes` ahead, or as far as its scans allow.

    Attributes:
        steps: How far ahead they reach.
        lags: How many scans each starts from.
        guided_share: The share of them that the guidance covers.
    """

    def __init__(
        self,
        window: Window,
        motion: np.ndarray,
        history: History,
        covariates: list[Scans],
        guidance: GuidanceLatents | None,
        minutes: float,
    ) -> None:
        self._window, self._rainy, self._covariates, self._guidance = (
            window,
            history.rainy,
            covariates,
            guidance,
        )
        self._radar = [scan - np.float32(history.censoring.mean) for scan in history.latent]
        self._threshold = history.censoring.threshold - history.censoring.mean
        self.lags = history.order
        wanted = range(max(round(minutes / window.step_minutes), 1), 0, -1)
        self.steps = next((steps for steps in wanted if len(self._ends_for(steps)) >= steps), 1)
        self._ends, self._backs = self._ends_for(self.steps), range(self.steps, self.steps + self.lags)
        self._sources = list(departures(motion, self.steps + LAGS - 1))
        self.guided_share = sum(map(self._is_guided, self._ends)) / max(len(self._ends), 1)

    def regression(self, regions: Regions, scales: Scales, fitted: np.ndarray) -> Regression:
        """That of all trials, pooled over the `fitted` regions."""
        dbz, guided = self._window.dbz, self._guidance is not None
        size = (1 + self.lags) * (1 + guided) + 2 * len(self._covariates)
        total, count = np.zeros((len(scales.km), size, size)), np.zeros(len(scales.km))
        for end in self._ends:
            fields = np.stack([self._radar[end], *self.predicting(end, self.steps), *self._guidance_at(end)])
            seen = ~np.isnan(dbz[end])
            for back in self._backs:
                seen &= lands_in(~np.isnan(dbz[end - back]), self._sources[back - 1])
            # Where the guidance has rain and the radar has none, it was wrong, and that must count.
            rain = [*range(1 + self.lags), *[-1 - self.lags] * self._is_guided(end)]
            wet = seen * wetness(fields[rain], self._threshold)
            for region in fitted:
                masks = (regions.cut(mask, region, reflect=False) for mask in (seen, wet))
                products, modes = band_products(scales, regions.cut(fields, region), *masks)
                total, count = total + products * modes[:, None, None], count + modes
        # Successive trials share most of their growth.
        independent = ((len(self._ends) - 1) / self.steps + 1) / max(len(self._ends), 1)
        products = total / np.maximum(count, 1e-9)[:, None, None]
        return Regression(products, count * independent, self.lags, len(self._covariates), guided)

    def predicting(self, end: int, steps: int) -> np.ndarray:
        """The lags, the covariates and their changes, as known `steps` before a scan."""
        lags = [self._moved(self._radar[end - steps], steps)]
        for back in range(steps + 1, steps + self.lags):
            lags.append(self._moved(self._radar[end - back], back) if self._rainy[end - back] else lags[-1])
        unknown, levels, changes = np.zeros_like(lags[0]), [], []
        for scans in self._covariates:
            now, before = scans[end - steps], scans[end - steps - 1]
            levels.append(unknown if now is None else self._moved(now, steps))
            changes.append(
                unknown if now is None or before is None else levels[-1] - self._moved(before, steps + 1)
            )
        return np.stack([*lags, *levels, *changes])

    def _ends_for(self, steps: int) -> list[int]:
        backs = (0, *range(steps, steps + self.lags))
        ends = range(backs[-1], len(self._rainy))
        return [end for end in ends if all(self._rainy[end - back] for back in backs)][-_MOST_SCANS:]

    def _is_guided(self, end: int) -> bool:
        first, last = (minutes_of(self._window, index) for index in (end - self.steps, end))
        return self._guidance is not None and self._guidance.first <= first and last <= self._guidance.last

    def _guidance_at(self, end: int) -> list[np.ndarray]:
        """The guidance at a scan's time, and at those of its lags. It is zero if it does not reach them."""
        if self._guidance is None:
            return []
        shape, backs = self._radar[end].shape, (0, *self._backs)
        if not self._is_guided(end):
            return [np.zeros(shape, np.float32)] * len(backs)
        fields = (self._guidance.mean(minutes_of(self._window, end - back)) for back in backs)
        return [self._moved(resized(field, shape), back) for field, back in zip(fields, backs, strict=True)]

    def _moved(self, field: np.ndarray, steps: int) -> np.ndarray:
        return remap(field, self._sources[steps - 1], cv2.INTER_CUBIC) if steps else field
