"""Conditional autoregressive (CAR) fields on sparse graphs. Nothing here knows of radar.

A field with weights W, degrees D = diag(W 1), association ρ and scale σ has the precision
(D − ρW) / σ². `SparseCAR` is that distribution in PyMC.
"""

from typing import TYPE_CHECKING, Any

from bayes_stcar.car.graph import Graph

if TYPE_CHECKING:
    from bayes_stcar.car.distribution import SparseCAR

__all__ = ["Graph", "SparseCAR"]


def __getattr__(name: str) -> Any:
    # Importing PyMC takes seconds, and the algebra alone does not need it.
    if name == "SparseCAR":
        from bayes_stcar.car.distribution import SparseCAR

        return SparseCAR
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
