"""The growth fields, and the small matrices through which alone they enter the likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from bayes_stcar.car.graph import Graph
from bayes_stcar.car.process import shifts
from bayes_stcar.car.spectrum import tabulate
from bayes_stcar.models.paper.data import ground
from bayes_stcar.models.paper.data.basis import kernel_modes

_DIMS = {
    "arrays": (),
    "rho_lower": (),
    "log_degree": (),
    "eigenvalues": ("node",),
    "counts": ("node",),
    "growth_degree": ("delay", "other_delay"),
    "growth_weights": ("delay", "other_delay"),
    "growth_shift": ("delay", "shift"),
    "residues": ("node", "shift", "other_shift"),
    "modes": ("coefficient", "mode"),
    "mode_used": ("mode",),
    "mode_unit": (),
    "mode_eigenvalues": ("mode",),
    "mode_basis": ("mode", "coefficient"),
    "mode_degree": ("mode", "delay"),
    "mode_weights": ("mode", "delay"),
    "mode_shift": ("mode", "shift"),
}
_OF_GROWTH = (
    *("residues", "growth_degree", "growth_weights", "growth_shift"),
    *("mode_degree", "mode_weights", "mode_shift"),
)


@dataclass(frozen=True)
class Design:
    """What is fitted.

    Attributes:
        growth: G, of shape `(field, array)`.
        graphs: W_t for each field.
        basis: F, of shape `(array, 3J)`.
        order: q.
        regressors: H `(field, array, weight)`, if there are ground maps.
    """

    growth: np.ndarray
    graphs: Sequence[Graph]
    basis: np.ndarray
    order: int
    regressors: np.ndarray | None = None

    def ground_growth(self, weights: np.ndarray) -> np.ndarray:
        """Hβ."""
        return np.zeros_like(self.growth) if self.regressors is None else self.regressors @ weights

    def less(self, weights: np.ndarray) -> Self:
        """The design of G − Hβ."""
        return replace(self, growth=self.growth - self.ground_growth(weights), regressors=None)

    def delayed(self, time: int) -> np.ndarray:
        """X = (G_t, G_{t−1}, ..., G_{t−q}) as columns, zero before the first field."""
        padded = np.pad(self.growth, ((self.order, 0), (0, 0)))
        return padded[time : time + self.order + 1][::-1].T

    def shifts(self, time: int) -> np.ndarray:
        """V, whose 2q columns carry all that B_t⁻¹B_{t−j} adds to the identity."""
        return shifts(self.graphs, time, self.delayed(time)[:, 1:])


@dataclass(frozen=True)
class Statistics:
    """Sufficient statistics, whose first axis is the field.

    X and V are those of `Design`, and Φ = FU holds the modes of `kernel_modes`.

    Attributes:
        arrays: n.
        rho_lower: 1 / λ_min.
        log_degree, eigenvalues, counts, residues: The `Spectrum` of the graph and V.
        growth_degree, growth_weights, growth_shift: XᵀDX, XᵀWX and XᵀV.
        modes, mode_eigenvalues: U and λ.
        mode_used: 1 for a column of U that is not zero.
        mode_unit: The size of the modes' coefficients that makes Fγ 1 dB, root mean square.
        mode_basis, mode_degree, mode_weights, mode_shift: ΦᵀDF, ΦᵀDX, ΦᵀWX and ΦᵀV.
        by_ground: With ground maps, what each of `ground.monomials` adds to those that hold the growth.
    """

    arrays: np.ndarray
    rho_lower: np.ndarray
    log_degree: np.ndarray
    eigenvalues: np.ndarray
    counts: np.ndarray
    residues: np.ndarray
    growth_degree: np.ndarray
    growth_weights: np.ndarray
    growth_shift: np.ndarray
    modes: np.ndarray
    mode_eigenvalues: np.ndarray
    mode_used: np.ndarray
    mode_unit: np.ndarray
    mode_basis: np.ndarray
    mode_degree: np.ndarray
    mode_weights: np.ndarray
    mode_shift: np.ndarray
    by_ground: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, design: Design) -> Self:
        """Reduce the fields. Those that share a graph share its factorisations."""
        rows: dict[int, dict[str, Any]] = {}
        for graph in dict.fromkeys(design.graphs):
            times = [time for time, other in enumerate(design.graphs) if other is graph]
            rows |= dict(zip(times, _reduce(design, graph, times), strict=True))
        own: dict[str, Any] = {name: np.stack([rows[time][name] for time in sorted(rows)]) for name in _DIMS}
        if design.regressors is not None:
            count = design.regressors.shape[-1]
            probed = [cls.of(design.less(weights)) for weights in ground.probes(count)]
            changes = {name: [getattr(each, name) - own[name] for each in probed] for name in _OF_GROWTH}
            own["by_ground"] = {name: ground.coefficients(np.array(changes[name]), count) for name in changes}
        return cls(**own)

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Self:
        """The inverse of `to_dataset`."""
        own: dict[str, Any] = {name: np.ascontiguousarray(dataset[name].values, float) for name in _DIMS}
        stored = [name for name in _OF_GROWTH if f"{name}_by_ground" in dataset]
        return cls(**own, by_ground={name: dataset[f"{name}_by_ground"].values for name in stored})

    def to_dataset(self) -> xr.Dataset:
        """The statistics with named dims, to store."""
        variables = {name: (("field", *dims), getattr(self, name)) for name, dims in _DIMS.items()}
        for name, values in self.by_ground.items():
            variables[f"{name}_by_ground"] = (("monomial", "field", *_DIMS[name]), values)
        return xr.Dataset(variables)

    def less(self, weights: np.ndarray) -> Self:
        """The statistics of G − Hβ."""
        monomials = ground.monomials(weights, len(weights))
        moved: dict[str, Any] = {
            name: getattr(self, name) + np.tensordot(monomials, terms, 1)
            for name, terms in self.by_ground.items()
        }
        return replace(self, **moved, by_ground={})

    @property
    def ground_terms(self) -> list[Self]:
        """For each of `ground.monomials`, the statistics with its terms in place of the growth's."""
        terms = zip(*self.by_ground.values(), strict=True)
        parts: Any = [dict(zip(self.by_ground, each, strict=True)) for each in terms]
        return [replace(self, **part, by_ground={}) for part in parts]

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The number of fields, of modes, and the order q."""
        count, modes, delays = self.mode_degree.shape
        return count, modes, delays - 1


def _reduce(design: Design, graph: Graph, times: list[int]) -> list[dict[str, Any]]:
    by_time = [design.shifts(time) for time in times]
    # Frozen weights repeat each column at every lag and make half of them zero.
    distinct, columns = np.unique(np.hstack(by_time), axis=1, return_inverse=True)
    spectrum = tabulate(graph, distinct)
    modes, mode_eigenvalues = kernel_modes(design.basis, graph)
    used, patterns = modes.any(axis=0), (design.basis @ modes).T
    shared = {
        "arrays": float(graph.size),
        "rho_lower": graph.rho_interval[0],
        "log_degree": spectrum.log_degree,
        "eigenvalues": spectrum.eigenvalues,
        "counts": spectrum.counts,
        "modes": modes,
        "mode_eigenvalues": mode_eigenvalues,
        "mode_used": used.astype(float),
        "mode_unit": np.sqrt(graph.degree.sum() / used.sum()),
        "mode_basis": (patterns * graph.degree) @ design.basis,
    }
    rows = []
    for time, shift, own in zip(times, by_time, columns.reshape(len(times), -1), strict=True):
        delayed = design.delayed(time)
        by_degree, by_weights = graph.degree[:, None] * delayed, graph.weights @ delayed
        row = {"residues": spectrum.residues[:, own[:, None], own]}
        for name, left in (("growth", delayed.T), ("mode", patterns)):
            row |= {f"{name}_degree": left @ by_degree, f"{name}_weights": left @ by_weights}
            row |= {f"{name}_shift": left @ shift}
        rows.append(shared | row)
    return rows
