"""Conditional autoregressive (CAR) fields on sparse graphs. Nothing here knows of radar.

A field with weights W, degrees D = diag(W 1), association ρ and scale σ has the precision
(D − ρW) / σ². `SparseCAR` is that distribution in PyMC, and `STCAR` is a sequence of such fields in time.
"""

from typing import TYPE_CHECKING, Any

from bayes_stcar.car.autoregression import stationary_coefficients
from bayes_stcar.car.graph import Graph

if TYPE_CHECKING:
    from bayes_stcar.car.distribution import SparseCAR
    from bayes_stcar.car.space_time import STCAR

__all__ = ["STCAR", "Graph", "SparseCAR", "stationary_coefficients"]


def __getattr__(name: str) -> Any:
    # Importing PyMC takes seconds, and the algebra alone does not need it.
    if name == "SparseCAR":
        from bayes_stcar.car.distribution import SparseCAR

        return SparseCAR
    if name == "STCAR":
        from bayes_stcar.car.space_time import STCAR

        return STCAR
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
