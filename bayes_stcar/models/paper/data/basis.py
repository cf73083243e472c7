"""The large-scale mean Fγ: Gaussian kernels at k-means centres, each with a local plane."""

import numpy as np

from bayes_stcar.car.graph import Graph

TERMS = ("level", "east", "north")
_RANK_TOLERANCE = 1e-6
_MOST_KERNELS, _ARRAYS_PER_KERNEL = 30, 30


def kernel_count(independent_arrays: float) -> int:
    """The default J, whose 3J coefficients take about a tenth of the degrees of freedom."""
    return int(np.clip(independent_arrays // _ARRAYS_PER_KERNEL, 1, _MOST_KERNELS))


def kernel_width(points_km: np.ndarray, centres_km: np.ndarray) -> float:
    """The default width. For evenly spread centres it is 0.6 of their distance, which leaves no gaps."""
    from scipy.cluster.vq import vq

    return 1.5 * float(np.sqrt(np.mean(vq(points_km, centres_km)[1] ** 2)))


def kernel_centres(points_km: np.ndarray, count: int) -> np.ndarray:
    """`(count, 2)` k-means centres of the points. The same points always give the same centres."""
    from scipy.cluster.vq import vq

    # Starting from points that are far apart, not random ones, keeps the centres steady in time.
    chosen, nearest = [0], np.full(len(points_km), np.inf)
    for _ in range(count - 1):
        nearest = np.minimum(nearest, np.linalg.norm(points_km - points_km[chosen[-1]], axis=1))
        chosen.append(int(nearest.argmax()))
    centres = points_km[chosen].astype(float)
    for _ in range(100):
        owner, previous = vq(points_km, centres)[0], centres.copy()
        for kernel in np.unique(owner):
            centres[kernel] = points_km[owner == kernel].mean(axis=0)
        if np.array_equal(centres, previous):
            break
    return centres


def kernel_basis(points_km: np.ndarray, centres_km: np.ndarray, width_km: float) -> np.ndarray:
    """F, of shape `(point, 3J)`: each kernel times 1, and times the widths east and north of its centre."""
    south, east = np.moveaxis(points_km[:, None] - centres_km, -1, 0) / width_km
    kernel = np.exp(-(south**2 + east**2) / 2)
    kernel[kernel < 1e-100] = 0  # subnormal numbers slow every later product
    return np.stack([kernel, kernel * east, -kernel * south], axis=-1).reshape(len(points_km), -1)


def kernel_modes(basis: np.ndarray, graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """Combinations U of F's columns that the CAR precision keeps independent for every ρ.

    With Φ = FU, ΦᵀDΦ is the identity and ΦᵀWΦ is diag(λ). Returns U and λ. Where crowded kernels
    make F rank deficient, the spare columns of U are zero.
    """
    size, axes = np.linalg.eigh(basis.T @ (graph.degree[:, None] * basis))
    kept = size > _RANK_TOLERANCE * size[-1]
    axes = axes[:, kept] / np.sqrt(size[kept])
    eigenvalues, rotation = np.linalg.eigh(axes.T @ (basis.T @ (graph.weights @ basis)) @ axes)
    spare = int((~kept).sum())
    modes = np.pad(axes @ rotation[:, ::-1], ((0, 0), (0, spare)))
    return modes, np.pad(np.minimum(eigenvalues[::-1], 1), (0, spare))
