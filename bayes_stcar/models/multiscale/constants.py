"""What no single window can teach: the default priors, and every fixed number that shapes the model.

`benchmarks/skill_tuning.py` estimates the priors and the `Constants` from a folder of events, and
judges each estimate on radars that it did not see.
"""

import math
from dataclasses import asdict, dataclass, fields, replace
from typing import Self

import numpy as np
import xarray as xr

SCATTER = {
    "memory": 0.35,
    "momentum": 0.15,
    "third": 0.07,
    "ground": 0.15,
    "innovation": 0.35,
    "stretch": 0.3,
}
"""How far one band strays from its trend in scale: in the log of a positive value, and the artanh of a
correlation. A window has too few bands to measure this."""

FINEST_INNOVATIONS = (-1.1, -0.4)
"""The log of the innovations in the two finest bands, over their trend. The finest band is only part of an
octave, and a radar's beam smooths neighbouring pixels."""

COMMON_STRETCH = 0.3
"""The standard deviation of the stretch that all bands share."""

SPECK_PIXELS, SPECK_DB = 15, 8.0
"""The link's prior: it is worth this many pixels of solid rain, and has no echo further than this over the
threshold. Specks cannot show that strong echoes are rain."""

MOST_STRETCH = 2.2
"""The log of the greatest ratio of a feature's length to its width. Beyond it, features become stripes."""

MOST_DRIFT, MOST_SIZE_FACTOR = 0.35, 3.0
"""Limits on a drift, and on what it multiplies an innovation by. Where a composite repeats a stale scan,
the fitted drift is so large that its tails would explode."""

MOST_LOG_VARIANCE = 0.5
"""A limit on the variance of the noise's log size. Past it, nearly all growth falls in a patch or two."""

MOST_AMOUNT_CHANGE = 2.0
"""A limit on the change in the log of the amount. The link says nothing of rain so unlike the scans'."""

MOST_RETURNING_GROWTH = 0.8
"""A limit on the share of a member's own growth that returns, through momentum and on the ground together.
Each is stable alone, but a rare draw in which both are high would explode."""

FEW_CORE_PIXELS, MOST_CORE_GAIN = 3.0, 3.0
"""What is added to the total of a member's cores before it is restored, in pixels of one standard deviation,
and a limit on the factor that restores it. Without them, one pixel could take the rain of a whole storm."""


@dataclass(frozen=True)
class DefaultPriors:
    """The two numbers of each prior that a user can replace: a mean and a standard deviation.

    Those of a positive variable describe its logarithm. `hierarchy.FAMILIES` names each law.
    `innovation_32km_db` is given for a latent field whose standard deviation is 1: see `for_field`.
    """

    memory_32km_minutes: tuple[float, float] = (4.55, 0.6)
    memory_exponent: tuple[float, float] = (1.43, 0.15)
    momentum_32km: tuple[float, float] = (0.27, 0.13)
    innovation_32km_db: tuple[float, float] = (-2.7, 0.32)
    innovation_exponent: tuple[float, float] = (-0.68, 0.11)
    third_lag_32km: tuple[float, float] = (0.02, 0.07)
    ground_share_mean: tuple[float, float] = (0.27, 0.15)
    coefficient_drift: tuple[float, float] = (-3.6, 0.3)
    innovation_drift: tuple[float, float] = (-3.3, 0.6)
    activity_persistence: tuple[float, float] = (0.82, 0.1)
    unevenness: tuple[float, float] = (-2.0, 0.35)
    amount_scatter: tuple[float, float] = (-3.1, 0.8)
    motion_error_kmh: tuple[float, float] = (1.2, 0.45)
    core_decay: tuple[float, float] = (0.2, 0.3)
    activity_memory_minutes: tuple[float, float] = (4.8, 0.5)
    trend_memory_minutes: tuple[float, float] = (4.3, 0.3)
    motion_memory_minutes: tuple[float, float] = (4.1, 0.3)

    @classmethod
    def stored(cls, state: xr.Dataset) -> Self:
        """Those of a fit, which keeps them so that it is still read rightly when the defaults change."""
        return cls(*(tuple(state[f"prior_{field.name}"].values.tolist()) for field in fields(cls)))

    def for_field(self, sd_db: float) -> Self:
        """The priors for a latent field with this standard deviation. Innovations are proportional to it."""
        centre, width = self.innovation_32km_db
        return replace(self, innovation_32km_db=(centre + math.log(sd_db), width))

    def regional_centres(self) -> dict[str, float]:
        """The value of each regional parameter when the scans do not show it."""
        logged = ["unevenness", "amount_scatter", "motion_error_kmh", "core_decay"]
        logged += ["activity_memory_minutes", "trend_memory_minutes", "motion_memory_minutes"]
        centres = {name: math.exp(getattr(self, name)[0]) for name in logged}
        return {"activity_persistence": self.activity_persistence[0], "amount_trend": 0.0} | centres

    def variables(self) -> dict[str, tuple]:
        """What `stored` reads."""
        return {f"prior_{name}": ("moment", list(values)) for name, values in asdict(self).items()}


@dataclass(frozen=True)
class Constants:
    """The numbers that are the same for every window. Each comment says what one is, and why it is fixed."""

    # These define a statistic or a regressor, so the data would change with them.
    ground_window_minutes: float = 28.0
    """The e-folding age of a scan's weight in the growth fixed to the ground."""
    forgotten_km_per_minute: float = 0.2
    """That growth is measured from the scan before, blurred this far, so that clutter counts as growth."""
    core_dbz: float = 38.0
    """Where a core begins. It is the usual boundary between stratiform and convective rain."""
    core_minutes: float = 40.0
    """Over how long the death of cores is measured. It hardly shows in a step or two."""
    weight_minutes: float = 18.0
    """How far ahead covariates and guidance are tested on the recent scans."""
    robust_bands: int = 3
    """How many of the finest bands take their size from absolute differences, so that edges make no grain."""

    # These say how exact the statistics are. They were set so that `benchmarks/calibration.py` passes.
    mode_share: tuple[float, float] = (0.3, 0.5)
    """What one wet mode is worth in the sparsest rain, and from `sparse_share` on."""
    sparse_share: float = 0.15
    """The wet share under which rain is sparse."""
    most_modes: tuple[float, ...] = (17.0, 17.0, 52.0, 32.0)
    """What one scan is worth at most in the three finest bands, and in the rest. Their windows overlap."""
    fewest_modes: float = 1.5
    """A band that is worth less is left out, since its products are mostly noise."""
    size_error: tuple[float, float] = (0.21, 0.36)
    """The error in the log size of a scan's innovations, with no pixel dry and with all dry."""
    most_patches: float = 5.0
    """What the maps of activity are worth at most. Wide patches and the rain's pattern affect them all."""
    core_bend: tuple[float, float] = (0.45, 0.5)
    """How far the regression of a scan on an earlier one bends when all cores die, and the least error in
    that bend. New cores also form in old ones, so it bends only part of the way."""
    stretch_drift: float = 0.15
    """How far the stretch that is measured in one scan strays from that of its band."""
    product_noise: float = 0.02
    """The noise in a band's products, over the variogram of one step. It shrinks those between fields."""
    least_product: float = 0.003
    """The least variance of any combination of a band's fields, over the variogram."""

    # An hour of scans is too short or too small to show these.
    typical_sd_db: float = 12.0
    """The standard deviation of the latent field that the priors assume when there are no scans."""
    onset_growth: float = 3.3
    """What multiplies the innovations' prior when guidance brings rain to dry scans. New rain grows fast."""
    normal_amount_db: float = 4.0
    """The amount of rain to which all rain returns."""
    amount_memory_minutes: float = 3000.0
    """The e-folding time of that return."""
    trend_size: float = 0.55
    """The standard deviation of trends in the amount, over the amount's scatter in one step."""
    patch_widths: int = 4
    """On how many spatial scales the size of the innovations varies. Only the finest is measured."""
    weight_drift: float = 0.03
    """How far the weights of covariates and guidance stray from one window to the next."""

    # These set where a forecast starts, so the likelihood has no part in them. They were chosen by skill.
    dry_depth: float = 0.75
    """How steeply the latent field falls away from the edge of rain."""
    dry_lag_pull: float = 0.6
    """How far the dry pixels of the earlier scans are pulled toward the latest scan."""
    calm: float = 0.55
    """The exponent of the innovations' variance on the latest scan's local variance."""
    contrast_km: float = 20.0
    """The radius of that local variance."""
    steady_flow_km: float = 100.0
    """Motion on larger scales stays in place, and the rest travels with the air."""

    # Stratifying is an adjustment, and so is this part of it.
    swap_grain: tuple[float, float] = (0.75, 0.3)
    """Swapping ranks adds grain, so stratified members get less noise in their two finest bands. The first
    number is the most of that variance that is left out. Half as much is left out when those bands hold the
    second number's share of all the noise."""

    priors: DefaultPriors = DefaultPriors()

    def most_modes_by_band(self, bands: int) -> np.ndarray:
        return np.r_[self.most_modes[:-1], np.full(bands, self.most_modes[-1])][:bands]

    def stratified_grain(self, fine_share: float) -> float:
        """What multiplies the finest noise, given its share of all the noise."""
        most, halving = self.swap_grain
        return math.sqrt(1 - most / (1 + fine_share / halving))

    def amount_return(self, step_minutes: float) -> float:
        """The share of its distance from normal that the log of the amount makes up in one step."""
        return -math.expm1(-step_minutes / self.amount_memory_minutes)

    def below_normal(self, amount_db: float) -> float:
        """That distance."""
        return math.log(self.normal_amount_db / amount_db) if amount_db > 0 else 0.0
