"""One region's part of a forecast: its mean path, the level that its rain needs, and its spread."""

import math
from dataclasses import dataclass

import cv2
import numpy as np
import xarray as xr

from bayes_stcar.models.multiscale.constants import Constants
from bayes_stcar.models.multiscale.data.history import scans_behind_ground_growth
from bayes_stcar.models.multiscale.data.link import Link
from bayes_stcar.models.multiscale.data.tendencies import Tendencies, activity_km
from bayes_stcar.models.multiscale.forecast.air import Air, Step
from bayes_stcar.models.multiscale.forecast.amount import Pixels, Trend
from bayes_stcar.models.multiscale.forecast.dynamics import Centre, Forcing, Path
from bayes_stcar.models.multiscale.forecast.kernels import lengthened, shortened
from bayes_stcar.models.multiscale.forecast.noise import Noise
from bayes_stcar.models.multiscale.forecast.waves import Waves, restore
from bayes_stcar.models.multiscale.inference.likelihood import STRETCH
from bayes_stcar.models.multiscale.regions import Regions
from bayes_stcar.models.multiscale.scales import Scales
from bayes_stcar.models.multiscale.settings import Multiscale
from bayes_stcar.motion.trajectories import remap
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
        gains: What multiplies a path, which is the root of the region's share in the blend times its
            contrast, and what multiplies `unseen`.
        variance: That of the departures at each pixel, over its mean on the periodic grid.
        unseen: What remains of a random pattern for the air that was never seen, if any is needed.
        unseen_variance: That of the pattern.
        db_per_fold: The shift of the latent field that multiplies the amount of rain by e.
    """

    forcing: Forcing
    box: tuple[slice, slice]
    places: np.ndarray
    gains: np.ndarray
    variance: np.ndarray
    unseen: np.ndarray | None
    unseen_variance: float
    db_per_fold: float


class RegionOutlook:
    """It moves on a step with each call of `advance`.

    Args:
        state: The model's, at this region.
        draws: Each parameter's posterior draws, along the first axis.
        random: Draws the pattern of unseen air.
    """

    def __init__(
        self,
        window: Window,
        state: xr.Dataset,
        draws: dict[str, np.ndarray],
        air: Air,
        regions: Regions,
        scales: Scales,
        constants: Constants,
        settings: Multiscale,
        steps: int,
        random: np.random.Generator,
    ) -> None:
        self.number, self._minutes = int(state["region"]), window.step_minutes
        self._air, self._regions, self._scales, self._waves = air, regions, scales, Waves.around(scales)
        self._draws = draws | {"unevenness": draws["unevenness"] * settings.local_spread}
        # With a share s of the mean of n innovations, what is left unknown has s / n of their variance.
        doubt = settings.ground_growth / scans_behind_ground_growth(window, constants)
        self._ground_error = doubt * np.clip(np.median(draws["ground_share"], -1), 0, 1)
        self._constants, self._steps, self._step = constants, steps, 0
        self._fading = math.exp(-self._minutes / constants.activity_memory_minutes)
        typical = {name: np.median(values, 0) for name, values in draws.items()}

        lags, self._threshold = regions.cut(state["latent"].values, self.number), Link.stored(state).threshold
        self._latest, self._centre = (
            lags[0],
            Centre([self._waves.to_modes(lag) for lag in lags], scales, typical, self._minutes),
        )
        counts = state["modes"].values + 1e-9
        variance = np.average(state["products"].values[..., 0, 0], 0, counts)
        self._field_size = scales.innovation_table(np.sqrt(variance))
        stretch = (scales.interpolate(typical[name]) for name in STRETCH)
        unseen = self._waves.even_noise(random) * np.sqrt(self._waves.directional(*stretch))
        self._unseen_modes = shortened(unseen)

        seen = regions.cut(~np.isnan(window.dbz[-1]), self.number, reflect=False)
        self._sample = np.flatnonzero(seen)[:: _stride(int(seen.sum()), seen.shape[1])].copy()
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
        # Only the variance that members are spaced by is made from this, so every second pixel is enough.
        self._felt = np.stack([blur(self._activity, reach, (1, 1))[::2, ::2] - 1 for reach in _REACH_PIXELS])
        self._felt, self._activity = shortened(self._felt), shortened(self._activity)

    def paths(
        self, draws: list[int], shares: np.ndarray, randoms: list[np.random.Generator]
    ) -> list[tuple[Path, np.ndarray]]:
        """For each posterior draw, a random path and each step's departure in log amount.

        The departure is further from zero than the path's share of all such departures.
        """
        lags = self._centre.start()
        return [self._path(lags, *own) for own in zip(draws, shares, randoms, strict=True)]

    def _path(
        self, lags: np.ndarray, draw: int, share: float, random: np.random.Generator
    ) -> tuple[Path, np.ndarray]:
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
        path = Path(lags, self._scales, values, self._minutes, noise, self._constants.stretch_drift, random)
        # From a stream of their own, so that the first steps do not depend on how many follow.
        shocks = self._trend.shocks(self._steps, share, random.spawn(1)[0])
        return path, self._amount_changes(values, shocks) - self._folds

    def advance(self, growth: np.ndarray, reached: np.ndarray, unexplained: np.ndarray | None) -> np.ndarray:
        """Take a step, and give the change in the tile's mean since the issue time.

        Args:
            growth: The growth fixed to the ground.
            reached: Where the air of each pixel now is.
            unexplained: The share of each band's innovations that guidance leaves, if there is any.
        """
        waves, centre, constants, box = (
            self._waves,
            self._centre,
            self._constants,
            self._regions.boxes[self.number],
        )
        self._step += 1
        lasting = math.exp(-self._minutes * self._step / constants.ground_memory_minutes)
        ground = remap(growth, self._regions.cut(reached, self.number), cv2.INTER_LINEAR, cv2.BORDER_CONSTANT)
        self._ground = waves.to_modes(ground * np.float32(lasting))
        self._ground_shift = tuple(
            round((span.start + span.stop - 1) / 2 - float(along[box].mean()))
            for span, along in zip(box, reached, strict=True)
        )
        centre.advance(self._ground, self._fading)
        self._left = np.ones(len(self._scales.km)) if unexplained is None else np.sqrt(unexplained)

        tile = tuple(map(slice, self._latest.shape))
        margin = restore(centre.latest.copy())[tile] - self._threshold
        self._contrast, level, self._per_fold = self._level(margin, self._variance()[tile])
        return (margin + level) * self._contrast + self._threshold - self._latest

    def share(self, step: Step) -> Share:
        """The region's share of the step that it last took."""
        waves, scales, box = self._waves, self._scales, self._regions.reach(self.number, step.extents)
        source, outside = step.source[:, *box], step.from_outside[box]
        places, gains = np.zeros(outside.shape, np.uint32), np.zeros((2, *outside.shape), np.float32)
        gains[0] = self._contrast
        for axis, (along, stride) in enumerate(zip(source, (waves.shape[1], 1), strict=True)):
            lowest, pixels = math.floor(along.min(initial=0)), np.rint(along).astype(np.intp)
            pixels -= lowest
            every = lowest + np.arange(pixels.max(initial=0) + 1)
            wrapped = (every - self._regions.boxes[self.number][axis].start) % waves.shape[axis]
            places += (wrapped * stride).astype(np.uint32).take(pixels)
            gains[0] *= np.sqrt(self._regions.share_along(self.number, axis, every)).take(pixels)

        # Unseen air is unknown at the scales that the nearest coverage cannot reach.
        sizes = self._field_size * np.sqrt(self._centre.remembered) * scales.interpolate(self._left)
        unknown, unseen = np.cumsum(sizes**2 * waves.level_share), None
        if outside.any() and unknown[-1] > 0:
            wavelength = _WAVELENGTH_PER_REACH * self._air.unseen_km(
                np.stack([along[outside] for along in source])
            )
            shares = np.interp(wavelength, scales.level_km, unknown / unknown[-1], left=0)
            gains[1][outside] = gains[0][outside] * np.sqrt(shares)
            unseen = restore(lengthened(self._unseen_modes) * waves.by_level(sizes))

        activity = np.sqrt(
            1 + np.float32(self._fading ** (self._step - 1)) * (lengthened(self._activity) - 1)
        )
        forcing = Forcing(self._centre.latest, self._ground, self._ground_shift, activity, self._left)
        variance = self._variance()
        relative = variance.take(places) / np.float32(variance.mean())
        per_fold = self._per_fold * float(self._left[-1])
        return Share(forcing, box, places, gains, relative, unseen, float(unknown[-1]), per_fold)

    def _level(self, margin: np.ndarray, variance: np.ndarray) -> tuple[float, float, float]:
        """The contrast and the level that give this step's rain, and the rise for e times as much."""
        if not self._amount:
            return 1.0, 0.0, 0.0
        pixels = Pixels(margin.ravel()[self._sample], np.sqrt(variance.ravel()[self._sample]))
        contrast = pixels.contrast_for(self._amount, self._square) ** self._constants.contrast_share
        return contrast, *pixels.level_for(self._amount * math.exp(self._folds[self._step - 1]) / contrast)

    def _variance(self) -> np.ndarray:
        """That of the departures over the periodic grid. Each scale feels the activity within its reach."""
        reach = self._scales.level_km / _WAVELENGTH_PER_REACH / math.sqrt(self._scales.pixel_km.prod())
        blend = [np.interp(np.log(reach), np.log(_REACH_PIXELS), unit) for unit in np.eye(len(_REACH_PIXELS))]
        weights = (blend @ (self._centre.active * self._waves.level_share)).astype(np.float32)
        total = np.float32(self._centre.variance @ self._waves.level_share)
        coarse = np.maximum(total + np.tensordot(weights, lengthened(self._felt), 1), total / 100)
        return cv2.resize(coarse, self._waves.shape[::-1])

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
