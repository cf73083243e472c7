"""What no single window can teach: the default priors, and the model's few constants.

`benchmarks/skill_tuning.py` estimates both from a folder of events, and judges each estimate on
radars that it did not see.
"""

import math
from dataclasses import asdict, dataclass, fields
from typing import Self

import xarray as xr


@dataclass(frozen=True)
class DefaultPriors:
    """The two numbers of each prior that a user can replace: a mean and a standard deviation.

    Those of a positive variable describe its logarithm. `hierarchy.FAMILIES` names each law.
    """

    memory_32km_minutes: tuple[float, float] = (4.6, 0.6)
    memory_exponent: tuple[float, float] = (1.45, 0.15)
    momentum_32km: tuple[float, float] = (0.32, 0.14)
    innovation_32km_db: tuple[float, float] = (0.1, 0.6)
    innovation_exponent: tuple[float, float] = (-0.3, 0.22)
    third_lag_32km: tuple[float, float] = (0.04, 0.08)
    ground_share_mean: tuple[float, float] = (0.3, 0.15)
    coefficient_drift: tuple[float, float] = (-3.6, 0.6)
    innovation_drift: tuple[float, float] = (-3.3, 0.6)
    activity_persistence: tuple[float, float] = (0.82, 0.1)
    unevenness: tuple[float, float] = (-2.0, 0.35)
    amount_scatter: tuple[float, float] = (-3.1, 0.8)
    motion_error_kmh: tuple[float, float] = (1.2, 0.45)

    @classmethod
    def stored(cls, state: xr.Dataset) -> Self:
        """Those of a fit, which keeps them so that it is still read rightly when the defaults change."""
        return cls(*(tuple(state[f"prior_{field.name}"].values.tolist()) for field in fields(cls)))

    def regional_centres(self) -> dict[str, float]:
        """The value of each regional parameter when the scans do not show it."""
        logged = ("unevenness", "amount_scatter", "motion_error_kmh")
        centres = {name: math.exp(getattr(self, name)[0]) for name in logged}
        return {"activity_persistence": self.activity_persistence[0], "amount_trend": 0.0} | centres

    def variables(self) -> dict[str, tuple]:
        """What `stored` reads."""
        return {f"prior_{name}": ("moment", list(values)) for name, values in asdict(self).items()}


@dataclass(frozen=True)
class Constants:
    """The parts of the model that are the same for every window.

    Attributes:
        dry_depth: Multiplies the scatter of unresolved scales, which sets how steeply the latent
            field falls away from the edge of rain.
        ground_window_minutes: The e-folding age of a scan's weight in the growth fixed to the ground.
        ground_memory_minutes: The e-folding time of that growth in a forecast.
        activity_memory_minutes: The same for how active the rain is at each place.
        calm: The exponent of the innovations' size on the field's contrast within 20 km.
        patch_widths: On how many spatial scales the innovations' size strays from what is expected.
        contrast_share: How far the contrast goes toward keeping the rain as concentrated as it is now.
        trend_memory_minutes: The e-folding time of a trend in the amount of rain.
        trend_size: The standard deviation of that trend, over the amount's scatter in one step.
        stretch_drift: How far the stretch of one scan strays from that of its band.
        steady_flow_km: Motion on larger scales stays in place, and the rest travels with the air.
        weight_minutes: How far ahead covariates and guidance are tested on the recent scans.
        weight_drift: How far their weights stray from one window to the next, as `coefficient_drift` does.
    """

    dry_depth: float = 0.6
    ground_window_minutes: float = 25.0
    ground_memory_minutes: float = 90.0
    activity_memory_minutes: float = 120.0
    calm: float = 0.3
    patch_widths: int = 4
    contrast_share: float = 0.55
    trend_memory_minutes: float = 45.0
    trend_size: float = 0.55
    stretch_drift: float = 0.15
    steady_flow_km: float = 100.0
    weight_minutes: float = 18.0
    weight_drift: float = 0.03
    priors: DefaultPriors = DefaultPriors()
