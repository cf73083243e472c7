"""The choices that define the paper's model."""

import math
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Literal

from bayes_stcar.errors import InputError
from bayes_stcar.motion import Tracking


@dataclass(frozen=True, kw_only=True)
class Paper:
    """The STCAR model of growth on pixel arrays.

    The paper itself uses `difference="centred"` and `weights="moving"`, which verify no better
    than the defaults.

    Attributes:
        order: q, the order of the autoregression. It is lowered if the scans are too few.
        kernels: J, the number of Gaussian kernels in the mean; at most one for 12 fitted arrays.
        kernel_km: A kernel's standard deviation; never under two array spacings.
        neighbour_radius: Arrays closer than this many spacings are neighbours: 1.5 gives 8 of
            them, 2.5 gives 20 and 4.1 gives 48.
        weight_km: Neighbours d km apart have the weight exp(−d / weight_km).
        weights: `"frozen"` takes d at the issue time, and `"moving"` at each scan.
        difference: Growth is `"one-step"`, Z_t − Z_{t−1}, or `"centred"`, (Z_{t+1} − Z_{t−1}) / 2.
        scans: How many of the latest scans are fitted.
        spacing_pixels: The distance between arrays. By default it is the paper's 5, less on
            pixels over 1 km or on a tiny grid, and more where `max_arrays` demands.
        array_pixels: The odd side of an array. By default 4 spacings less one: the paper's 19.
        max_arrays: The most arrays that the default spacing lays out, which bounds memory.
        wet_dbz: An array is fitted if its mean exceeds this in every scan. A negative value
            keeps dry arrays in.
        tracking: How the motion is found.

    Example:
        >>> as_published = Paper(order=3, difference="centred", weights="moving")
    """

    order: int = 2
    kernels: int = 30
    kernel_km: float = 10.0
    neighbour_radius: float = 1.5
    weight_km: float = 10.0
    weights: Literal["frozen", "moving"] = "frozen"
    difference: Literal["one-step", "centred"] = "one-step"
    scans: int = 7
    spacing_pixels: int | None = None
    array_pixels: int | None = None
    max_arrays: int = 20_000
    wet_dbz: float = 1.0
    tracking: Tracking = field(default_factory=Tracking)

    def __post_init__(self) -> None:
        least = {"order": 1, "kernels": 1, "scans": 3, "max_arrays": 100}
        least |= {name: 1 for name in ("spacing_pixels", "array_pixels") if getattr(self, name) is not None}
        for name, limit in least.items():
            if not isinstance(value := getattr(self, name), Integral) or int(value) < limit:
                raise InputError(f"{name} must be a whole number of at least {limit}, not {value!r}")
        for name, bound in {
            "kernel_km": 0,
            "weight_km": 0,
            "neighbour_radius": 1,
            "wet_dbz": -math.inf,
        }.items():
            if not isinstance(value := getattr(self, name), Real) or not bound < float(value) < math.inf:
                raise InputError(f"{name} must be a finite number over {bound}, not {value!r}")
        for name, choices in {"weights": ("frozen", "moving"), "difference": ("one-step", "centred")}.items():
            if getattr(self, name) not in choices:
                raise InputError(f"{name} must be {' or '.join(choices)}, not {getattr(self, name)!r}")
        if self.array_pixels is not None and self.array_pixels % 2 == 0:
            raise InputError(
                f"array_pixels must be odd, so that an array has a centre, not {self.array_pixels}"
            )
        if self.scans <= (needed := self.order + (2 if self.difference == "centred" else 1)):
            raise InputError(f"order {self.order} needs scans of at least {needed + 1}, not {self.scans}")
