"""The settings of the multiscale model."""

from dataclasses import dataclass, field

from bayes_stcar.errors import InputError
from bayes_stcar.motion import Tracking

LARGEST_REGION_KM = 100_000


@dataclass(frozen=True, kw_only=True)
class Multiscale:
    """The multiscale STCAR model.

    Attributes:
        scans: The most scans that are read. The autoregression is fitted to the latest seven, and
            all of them inform the growth that is fixed to the ground.
        threshold_dbz: Echoes weaker than this are censored in the fit and dry in the forecast.
            It rises, up to 15 dBZ, to the weakest echo of a product that reports none so weak.
        region_km: The side of the regions that have their own parameters on a large grid.
        motion_error_kmh: The standard deviation of each component of a member's motion error.
            By default it is fitted to the disagreement between pairs of scans.
        ground_growth: Whether growth that recurs in one place, as over hills, goes on there.
        local_spread: Whether the innovations are larger where the rain has lately changed most.
        stratified: Whether each 24 members are spaced evenly in probability at every pixel.
        independent: Whether each member is a draw of its own, with no pairs and no stratifying.
        align_guidance: Whether guidance is shifted and delayed to match the recent scans.
        tracking: How the motion is found.
    """

    scans: int = 12
    threshold_dbz: float = 10.0
    region_km: float = 500.0
    motion_error_kmh: float | None = None
    ground_growth: bool = True
    local_spread: bool = True
    stratified: bool = True
    independent: bool = False
    align_guidance: bool = True
    tracking: Tracking = field(default_factory=lambda: Tracking(smoothing_km=7.0, divergence_free=False))

    @property
    def stratifies(self) -> bool:
        """Whether members are stratified. Independent ones never are."""
        return bool(self.stratified and not self.independent)

    def __post_init__(self) -> None:
        for name, lowest, highest in (
            ("scans", 3, 1000),
            ("threshold_dbz", 1, 50),
            ("region_km", 50, LARGEST_REGION_KM),
            ("motion_error_kmh", 0, 200),
        ):
            value = getattr(self, name)
            if (name, value) != ("motion_error_kmh", None) and not lowest <= value <= highest:
                raise InputError(f"{name} must lie between {lowest} and {highest}, not {value}")
