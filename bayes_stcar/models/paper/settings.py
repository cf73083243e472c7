"""The choices that define the paper's model."""

import math
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, Literal, Self

from bayes_stcar.errors import InputError
from bayes_stcar.motion import Tracking

_AUTOMATIC = ("kernels", "kernel_km", "spacing_pixels", "array_pixels")
_WHOLE_FROM = {
    "order": 1,
    "kernels": 1,
    "scans": 3,
    "max_arrays": 100,
    "spacing_pixels": 1,
    "array_pixels": 1,
}
_REAL_OVER = {"kernel_km": 0, "weight_km": 0, "neighbour_radius": 1, "wet_dbz": -math.inf}
_CHOICES = {
    "overlap": ("thinned", "ignored"),
    "pixel_level": (True, False),
    "independent": (True, False),
    "weights": ("frozen", "moving"),
    "difference": ("one-step", "centred"),
}


@dataclass(frozen=True, kw_only=True)
class Paper:
    """The STCAR model of growth on pixel arrays.

    The defaults give a calibrated ensemble. `Paper.as_published()` is the paper's own model.

    Attributes:
        order: q, the order of the autoregression. It is lowered if the scans are too few.
        overlap: With `"thinned"`, only arrays that share no pixel are fitted. With `"ignored"`, all
            are, as if each were new evidence.
        pixel_level: Whether the pixels within an array change too. Otherwise they keep the detail
            of the latest scan.
        motion_error_kmh: The standard deviation of each component of a member's motion error.
            By default it is fitted to the disagreement between pairs of scans.
        kernels: J, the number of Gaussian kernels in the mean; at most one for 12 fitted arrays.
            By default it is one for 30 arrays that do not overlap, and at most 30.
        kernel_km: A kernel's standard deviation; never under two array spacings. By default the
            kernels are just wide enough to cover the fitted arrays.
        neighbour_radius: Fitted arrays closer than this many of their spacings are neighbours: 1.5
            gives 8 of them, 2.5 gives 20 and 4.1 gives 48.
        weight_km: Neighbours d km apart have the weight exp(−d / weight_km).
        weights: `"frozen"` takes d at the issue time, and `"moving"` at each scan.
        difference: Growth is `"one-step"`, Z_t − Z_{t−1}, or `"centred"`, (Z_{t+1} − Z_{t−1}) / 2.
        scans: How many of the latest scans are fitted.
        spacing_pixels: The distance between arrays. By default it is the paper's 5, less on
            pixels over 1 km, on a tiny grid or in sparse rain, and more where `max_arrays` demands.
        array_pixels: The odd side of an array. By default 4 spacings less one: the paper's 19.
        max_arrays: The most arrays that the default spacing lays out, which bounds memory.
        wet_dbz: An array is fitted if its mean exceeds this in every scan, or on average where
            that leaves few thinned arrays. A negative value keeps dry arrays in.
        independent: Whether each member is a draw of its own. Otherwise they come in pairs.
        tracking: How the motion is found.

    Example:
        >>> longer_memory = Paper(order=3, scans=9)
    """

    order: int = 2
    overlap: Literal["thinned", "ignored"] = "thinned"
    pixel_level: bool = True
    motion_error_kmh: float | None = None
    kernels: int | None = None
    kernel_km: float | None = None
    neighbour_radius: float = 1.5
    weight_km: float = 10.0
    weights: Literal["frozen", "moving"] = "frozen"
    difference: Literal["one-step", "centred"] = "one-step"
    scans: int = 7
    spacing_pixels: int | None = None
    array_pixels: int | None = None
    max_arrays: int = 20_000
    wet_dbz: float = 1.0
    independent: bool = False
    tracking: Tracking = field(default_factory=Tracking)

    @classmethod
    def as_published(cls, **changes: Any) -> Self:
        """The model as the paper has it, with any `changes`. Its ensemble has far too little spread.

        Example:
            >>> Paper.as_published(order=2).kernels
            30
        """
        published: dict[str, Any] = {
            "order": 3,
            "overlap": "ignored",
            "pixel_level": False,
            "motion_error_kmh": 0.0,
            "kernels": 30,
            "kernel_km": 10.0,
            "weights": "moving",
            "difference": "centred",
        }
        return cls(**published | changes)

    def __post_init__(self) -> None:
        unset = {name for name in _AUTOMATIC if getattr(self, name) is None}
        for name, limit in _WHOLE_FROM.items():
            value = getattr(self, name)
            if name not in unset and (not isinstance(value, Integral) or int(value) < limit):
                raise InputError(f"{name} must be a whole number of at least {limit}, not {value!r}")
        for name, bound in _REAL_OVER.items():
            value = getattr(self, name)
            if name not in unset and (not isinstance(value, Real) or not bound < float(value) < math.inf):
                raise InputError(f"{name} must be a finite number over {bound}, not {value!r}")
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                raise InputError(f"{name} must be {' or '.join(map(str, choices))}, not {value!r}")
        if (error := self.motion_error_kmh) is not None and not (
            isinstance(error, Real) and 0 <= error <= 200
        ):
            raise InputError(f"motion_error_kmh must lie between 0 and 200, not {error!r}")
        if self.array_pixels is not None and self.array_pixels % 2 == 0:
            raise InputError(
                f"array_pixels must be odd, so that an array has a centre, not {self.array_pixels}"
            )
        if self.scans <= (needed := self.order + (2 if self.difference == "centred" else 1)):
            raise InputError(f"order {self.order} needs scans of at least {needed + 1}, not {self.scans}")
