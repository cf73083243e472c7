"""How echoes are tracked."""

from dataclasses import dataclass

from bayes_stcar.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Tracking:
    """Settings of TREC and COTREC.

    Attributes:
        max_speed_kmh: The fastest motion searched for.
        array_km: The side of the arrays that are correlated; never under 9 pixels.
        smoothing_km: The standard deviation of the kernel that averages nearby vectors.
        memory_minutes: The e-folding age of a pair of scans' weight in the average.
        divergence_free: Whether to project onto divergence-free fields, as COTREC does.
    """

    max_speed_kmh: float = 150.0
    array_km: float = 19.0
    smoothing_km: float = 15.0
    memory_minutes: float = 20.0
    divergence_free: bool = True

    def __post_init__(self) -> None:
        for name in ("max_speed_kmh", "array_km", "smoothing_km", "memory_minutes"):
            if not 0 < getattr(self, name) < float("inf"):
                raise InputError(f"{name} must be a positive number, not {getattr(self, name)}")
