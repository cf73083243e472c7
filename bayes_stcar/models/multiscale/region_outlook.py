"""One region's part of a forecast: its mean path, the level that its rain needs, and its spread."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayes_stcar.models.multiscale.air import Step
from bayes_stcar.models.multiscale.amount import Pixels, Trend
from bayes_stcar.models.multiscale.constants import Constants
from bayes_stcar.models.multiscale.dynamics import Centre, Forcing, Path
from bayes_stcar.models.multiscale.history import scans_behind_ground_growth
from bayes_stcar.models.multiscale.link import Link
from bayes_stcar.models.multiscale.noise import Noise
from bayes_stcar.models.multiscale.regions import Regions
from bayes_stcar.models.multiscale.scales import Scales
from bayes_stcar.models.multiscale.settings import Multiscale
from bayes_stcar.models.multiscale.tendencies import Tendencies, activity_km
from bayes_stcar.models.multiscale.waves import Waves
from bayes_stcar.radar.smoothing import blur
from bayes_stcar.radar.window import Window

_SAMPLED_PIXELS = 30_000
_CONTRAST_KM = 20.0
# A mode feels what lies within about a sixth of its wavelength: activity, and the edge of coverage.
_WAVELENGTH_PER_REACH = 6.0
_REACH_PIXELS = np.array([0.5, 3.0, 12.0, 48.0])


@dataclass(frozen=True)
class Share:
    """One region's part of one step. The arrays cover `box`, the pixels that its air has reached.

    Attributes:
        places: Where on the region's periodic grid each pixel's air lay, as flat indices.
        gain: The root of the region's share in the blend, times its contrast.
        unseen_gain: What multiplies the draw of unseen air, if any is needed.
        variance: That of the departures at each pixel, over its mean on the periodic grid.
        unseen_variance: That of the draw of unseen air.
        db_per_fold: The shift of the latent field that multiplies the amount of rain by e.
    """

    forcing: Forcing
    box: tuple[slice, slice]
    places: np.ndarray
    gain: np.ndarray
    unseen_gain: np.ndarray | None
    variance: np.ndarray
    unseen_variance: float
    db_per_fold: float


class RegionOutlook:
    """It moves on a step with each call of `advance`.

    Args:
        state: The model's, at this region.
        draws: Each parameter's posterior draws, along the first axis.
    """

    def __init__(
        self,
        window: Window,
        state: xr.Dataset,
        draws: dict[str, np.ndarray],
        regions: Regions,
        scales: Scales,
        constants: Constants,
        settings: Multiscale,
        steps: int,
    ) -> None:
        self.number, self._minutes = int(state["region"]), window.step_minutes
        self._regions, self._scales, self._waves = regions, scales, Waves.around(scales)
        self._draws = draws | {"unevenness": draws["unevenness"] * settings.local_spread}
        # With a share s of the mean of n innovations, what is left unknown has s / n of their variance.
        doubt = settings.ground_growth / scans_behind_ground_growth(window, constants)
        self._ground_error = doubt * np.clip(np.median(draws["ground_share"], -1), 0, 1)
        self._constants, self._steps, self._step = constants, steps, 0
        typical = {name: np.median(values, 0) for name, values in draws.items()}

        lags, self._threshold = regions.cut(state["latent"].values, self.number), Link.stored(state).threshold
        self._latest, self._modes = lags[0].copy(), self._waves.to_modes(lags)
        self._centre = Centre(self._modes, scales, typical, self._minutes)
        counts = state["modes"].values + 1e-9
        variance = np.average(state["products"].values[..., 0, 0], 0, counts)
        self._field_size = scales.innovation_table(np.sqrt(variance))

        seen = regions.cut(~np.isnan(window.dbz[-1]), self.number, reflect=False)
        self._sample = np.flatnonzero(seen)[:: _stride(int(seen.sum()), seen.shape[1])]
        excess = np.maximum(self._latest[seen] - self._threshold, 0).astype(float)
        self._amount, self._square = (float(np.sum(excess**power)) / max(excess.size, 1) for power in (1, 2))
        age = max(float(Tendencies.stored(state).steps) - 1, 0) / 2
        self._trend = Trend(
            math.exp(-self._minutes / constants.trend_memory_minutes), constants.trend_size, age
        )
        self._folds = self._amount_changes(typical, np.zeros((steps, 2)))

        self._activity = np.ones(self._waves.shape, np.float32)
        if settings.local_spread and (wet := seen & (self._latest >= self._threshold)).any():
            recent = regions.cut(state["activity"].values, self.number)
            expected = self._expected_activity(recent, wet, float(typical["activity_persistence"]))
            self._activity[: len(seen), : seen.shape[1]] = np.where(seen, expected, 1)
        self._felt = np.stack([blur(self._activity, reach, (1, 1)) - 1 for reach in _REACH_PIXELS])

    def path(self, draw: int, share: float, random: np.random.Generator) -> tuple[Path, np.ndarray]:
        """A random path with one posterior draw's parameters, and each step's departure in log amount.

        The departure is further from zero than `share` of all such departures.
        """
        values = {name: draws[draw] for name, draws in self._draws.items()}
        pixel_km = self._scales.pixel_km
        patch = math.sqrt(4 * math.pi / pixel_km.prod()) * activity_km(tuple(pixel_km))
        noise = Noise(
            self._waves.shape,
            random,
            ground_error=float(self._ground_error[draw]),
            patch_pixels=patch,
            patch_widths=self._constants.patch_widths,
            unevenness=float(values["unevenness"]),
            persistence=float(values["activity_persistence"]),
        )
        path = Path(
            self._modes, self._scales, values, self._minutes, noise, self._constants.stretch_drift, random
        )
        # From a stream of their own, so that the first steps do not depend on how many follow.
        shocks = self._trend.shocks(self._steps, share, random.spawn(1)[0])
        return path, self._amount_changes(values, shocks) - self._folds

    def advance(
        self, ground: np.ndarray, step: Step, unexplained: np.ndarray | None
    ) -> tuple[np.ndarray, Share]:
        """The change in the tile's mean since the issue time, and the region's share of the next step.

        `ground` is the growth fixed to the ground that each parcel of air is now over. `unexplained` is
        the share of each band's innovations that guidance leaves, if there is any.
        """
        waves, centre, constants = self._waves, self._centre, self._constants
        fading = math.exp(-self._minutes / constants.activity_memory_minutes)
        activity = np.sqrt(1 + np.float32(fading**self._step) * (self._activity - 1))
        lasting = math.exp(-self._minutes * (self._step + 1) / constants.ground_memory_minutes)
        ground = waves.to_modes(self._regions.cut(ground, self.number) * np.float32(lasting))
        centre.advance(ground, fading)

        tile = tuple(map(slice, self._latest.shape))
        margin, variance = waves.to_pixels(centre.latest)[tile] - self._threshold, self._variance()
        contrast, level, per_fold = self._level(margin, variance[tile])
        self._step += 1
        change = (margin + level) * contrast + self._threshold - self._latest
        unseen = self._field_size * np.sqrt(centre.remembered)
        left = np.ones(len(self._scales.km)) if unexplained is None else np.sqrt(unexplained)
        if unexplained is not None:
            unseen, per_fold = unseen * self._scales.interpolate(left), per_fold * float(left[-1])
        forcing = Forcing(centre.latest, ground, self._ground_shift(step), activity, unseen, left)
        return change, self._share(forcing, step, variance, contrast, per_fold)

    def _level(self, margin: np.ndarray, variance: np.ndarray) -> tuple[float, float, float]:
        """The contrast and the level that give this step's rain, and the rise for e times as much."""
        if not self._amount:
            return 1.0, 0.0, 0.0
        pixels = Pixels(margin.ravel()[self._sample], np.sqrt(variance.ravel()[self._sample]))
        contrast = pixels.contrast_for(self._amount, self._square) ** self._constants.contrast_share
        return contrast, *pixels.level_for(self._amount * math.exp(self._folds[self._step]) / contrast)

    def _ground_shift(self, step: Step) -> tuple[int, ...]:
        box = self._regions.boxes[self.number]
        return tuple(
            round((span.start + span.stop - 1) / 2 - float(reached[box].mean()))
            for span, reached in zip(box, step.reached, strict=True)
        )

    def _share(
        self, forcing: Forcing, step: Step, variance: np.ndarray, contrast: float, per_fold: float
    ) -> Share:
        box, share = self._regions.share_at(self.number, step.on_grid)
        rows, columns = (
            (pixels[box] - span.start) % side
            for pixels, span, side in zip(
                step.pixels, self._regions.boxes[self.number], self._waves.shape, strict=True
            )
        )
        places, gain = (rows * self._waves.shape[1] + columns).astype(np.uint32), contrast * np.sqrt(share)
        # Unseen air is unknown at the scales that the nearest coverage cannot reach.
        unseen = np.cumsum(forcing.unseen**2 * self._waves.level_share)
        unseen_gain, outside = None, step.from_outside[box]
        if outside.any() and unseen[-1] > 0:
            unseen_gain = np.zeros_like(gain)
            wavelength = _WAVELENGTH_PER_REACH * step.unseen_km[box][outside]
            unknown = np.interp(wavelength, self._scales.level_km, unseen / unseen[-1], left=0)
            unseen_gain[outside] = gain[outside] * np.sqrt(unknown)
        relative = variance.ravel()[places] / np.float32(variance.mean())
        return Share(forcing, box, places, gain, unseen_gain, relative, float(unseen[-1]), per_fold)

    def _variance(self) -> np.ndarray:
        """That of the departures over the periodic grid. Each scale feels the activity within its reach."""
        reach = self._scales.level_km / _WAVELENGTH_PER_REACH / math.sqrt(self._scales.pixel_km.prod())
        blend = [np.interp(np.log(reach), np.log(_REACH_PIXELS), unit) for unit in np.eye(len(_REACH_PIXELS))]
        weights = (blend @ (self._centre.active * self._waves.level_share)).astype(np.float32)
        total = np.float32(self._centre.variance @ self._waves.level_share)
        return np.maximum(total + np.tensordot(weights, self._felt, 1), total / 100)

    def _expected_activity(self, recent: np.ndarray, wet: np.ndarray, persistence: float) -> np.ndarray:
        """The variance of the next innovation, over its mean in the rain."""
        pixel_km = tuple(self._scales.pixel_km)
        contrast = blur(
            (self._latest - blur(self._latest, _CONTRAST_KM, pixel_km)) ** 2, _CONTRAST_KM, pixel_km
        )
        expected = (recent + 1e-6) ** persistence * (
            contrast / (contrast[wet].mean() + 1e-6) + 0.02
        ) ** self._constants.calm
        return expected / expected[wet].mean()

    def _amount_changes(self, values: dict[str, np.ndarray], shocks: np.ndarray) -> np.ndarray:
        per_step = float(values["amount_trend"]) * self._minutes / 60
        return self._trend.changes(per_step, float(values["amount_scatter"]), shocks)


def _stride(count: int, width: int) -> int:
    """A step through `count` pixels that leaves a sample, and does not keep to the same columns."""
    stride = count // _SAMPLED_PIXELS + 1
    while math.gcd(stride, width) > 1:
        stride += 1
    return stride
