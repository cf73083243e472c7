"""The mass-continuity constraint that turns TREC into COTREC."""

import numpy as np
from scipy import fft


def divergence(motion: np.ndarray) -> np.ndarray:
    """The divergence in each cell between four lattice points, per lattice spacing.

    Each component is in its own axis's pixels, so this holds for non-square pixels too.
    """
    down, right = np.diff(motion[0], axis=0), np.diff(motion[1], axis=1)
    return (down[:, 1:] + down[:, :-1] + right[1:] + right[:-1]) / 2


def project_divergence_free(motion: np.ndarray, pixel_km: tuple[float, float]) -> np.ndarray:
    """The divergence-free field nearest to `motion` in the sum of squared speeds.

    With D the divergence and M the metric, this is v − M⁻¹Dᵀλ where D M⁻¹Dᵀλ = Dv. The Lagrange
    multiplier λ is zero outside the lattice, so a sine transform solves for it exactly.
    """
    if min(motion.shape[1:]) < 2:
        return motion
    excess = divergence(motion.astype(float))
    angle_y, angle_x = np.ix_(*(np.pi / 2 * np.arange(1, n + 1) / (n + 1) for n in excess.shape))
    eigenvalues = (2 * np.sin(angle_y) * np.cos(angle_x) / pixel_km[0]) ** 2
    eigenvalues = eigenvalues + (2 * np.cos(angle_y) * np.sin(angle_x) / pixel_km[1]) ** 2
    multiplier = np.pad(fft.idstn(fft.dstn(excess, type=1) / eigenvalues, type=1), 1)
    down, right = np.diff(multiplier, axis=0), np.diff(multiplier, axis=1)
    gradient = [(down[:, 1:] + down[:, :-1]) / pixel_km[0] ** 2, (right[1:] + right[:-1]) / pixel_km[1] ** 2]
    return (motion + np.stack(gradient) / 2).astype(motion.dtype)
