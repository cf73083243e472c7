"""The separations at which pixels are compared, and the weights that turn a variogram into bands."""

from functools import lru_cache
from typing import Self

import numpy as np

from bayes_stcar.models.multiscale.scales import Scales

_RINGS_PER_OCTAVE, _DIRECTIONS, _VARIANTS = 2, 8, 16
_ANNULI_PER_OCTAVE, _SAMPLED_MODES, _FIBONACCI_STEP = 5, 4181, 1597
# A narrower window or a lighter ridge separates the bands better, but makes each one noisier.
_WINDOW_OCTAVES, _RIDGE, _REACH_IN_WAVELENGTHS = 0.4, 2.0, 2.0
_CORRECTIONS, _MOST_CORRECTION = 4, 0.6


class Separations:
    """Rings of separations, from one pixel to half a tile.

    A variogram is a Fourier transform of the spectrum. So a weighted sum of its values gives the
    variance near any wavelength, and how that variance depends on direction.

    Attributes:
        shifts: `(separation, variant, 2)`, in rows and columns. The first separation is zero, and
            opposites are left out. Successive rows of a tile use successive variants, which together
            cover a sector of a ring at the cost of one shift.
        km: The mean length of each separation.
        weights: `(3, band, separation)`. They give a band's variance at a pixel, and then that variance
            times the mean cosine and the mean sine of twice the direction of its crests.
    """

    def __init__(self, scales: Scales) -> None:
        self.shifts = _rings(scales)
        self.km = np.linalg.norm(self.shifts * scales.pixel_km, axis=-1).mean(1)
        octaves, variance, variograms = _annuli(scales, self.shifts)
        centres = np.log2(scales.km)
        gaps = np.r_[1, np.diff(centres), 1]
        widths = np.minimum(np.minimum(gaps[:-1], gaps[1:]), 1) * _WINDOW_OCTAVES
        weights = np.stack(
            [self._weights(*band, octaves, variograms) for band in zip(scales.km, widths, strict=True)], 1
        )
        # The spectrum of the CAR itself must give each band's variance exactly.
        totals = np.einsum("hbs,ahs,a->hb", weights, variograms, variance)[..., None]
        self.weights = weights * scales.car_variance[:, None] / np.where(abs(totals) > 1e-12, totals, np.inf)
        self._scales, self._windows = scales, self.weights[0] @ variograms[:, 0].T * variance
        self._blend = np.stack([np.interp(octaves, centres, unit) for unit in np.eye(len(centres))])

    @classmethod
    @lru_cache(maxsize=4)
    def of(cls, scales: Scales) -> Self:
        """Those of a tile, shared between calls."""
        return cls(scales)

    def mode_sd(self, band_sd: np.ndarray) -> np.ndarray:
        """By level, the standard deviation of one mode of a field whose bands measure `band_sd` at a pixel.

        The spectrum is the CAR's, times a factor whose log is linear between bands. Each band's window also
        sees its neighbours, so the factors are corrected a few times for that.
        """
        scales, wanted = self._scales, 2 * np.log(band_sd)
        factors = wanted - np.log(scales.car_variance)
        for _ in range(_CORRECTIONS):
            measured = np.maximum(self._windows @ np.exp(factors @ self._blend), 1e-30)
            factors += (wanted - np.log(measured)).clip(-_MOST_CORRECTION, _MOST_CORRECTION)
        return np.exp(scales.interpolate(factors) / 2) * scales.level_km / (2 * np.pi)

    def _weights(self, km: float, width: float, octaves: np.ndarray, variograms: np.ndarray) -> np.ndarray:
        """Ridge regression for weights that respond to a narrow window of wavelengths, and to no others."""
        distance = octaves - np.log2(km)
        # Coarser scales have more variance and finer ones more growth, so a leak from far costs more.
        cost = 2 ** abs(distance.clip(-2, 4))[:, None, None]
        near = self.km <= _REACH_IN_WAVELENGTHS * km
        design = (variograms[..., near] * cost).reshape(-1, near.sum())
        wanted = np.exp(-((distance / width) ** 2) / 2)[:, None, None] * np.eye(3) * cost
        weights = np.zeros((3, len(self.km)))
        normal = design.T @ design + _RIDGE * np.eye(near.sum())
        weights[:, near] = np.linalg.solve(normal, design.T @ wanted.reshape(-1, 3)).T
        # The weights sum to zero, so that a change of level between two scans counts in no band.
        weights[:, 0] = -weights[:, 1:].sum(1)
        return weights


def _rings(scales: Scales) -> np.ndarray:
    shortest, longest = scales.pixel_km.min(), (scales.pixel_km * scales.shape).max() / 2
    radii = shortest * 2 ** np.arange(0, np.log2(longest / shortest) + 1e-6, 1 / _RINGS_PER_OCTAVE)
    ring, direction = np.indices((len(radii), _DIRECTIONS)).reshape(2, -1, 1)
    # The variants are spread evenly over their sector. A small ring has too few pixels for that.
    along, outward = (np.arange(_VARIANTS) * np.array([[7], [3]]) % _VARIANTS + 0.5) / _VARIANTS - 0.5
    wide = radii[ring] > 5 * scales.pixel_km.max()
    angles = np.pi * (direction + ring % 2 / 2 + wide * along) / _DIRECTIONS
    km = radii[ring] * 2 ** (wide * outward / _RINGS_PER_OCTAVE)
    shifts = np.rint(np.stack([np.sin(angles), np.cos(angles)], -1) * km[..., None] / scales.pixel_km)
    shifts[(shifts[..., 0] < 0) | ((shifts[..., 0] == 0) & (shifts[..., 1] < 0))] *= -1
    shifts = shifts[(abs(shifts) <= 0.6 * np.array(scales.shape)).all((1, 2))].astype(np.int64)
    return np.unique(np.r_[0 * shifts[:1], shifts], axis=0)


def _annuli(scales: Scales, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split the modes into thin annuli. Return each one's log₂ wavelength, CAR variance and variograms.

    The variograms `(annulus, 3, separation)` are for a variance of 1, 2 cos 2θ and 2 sin 2θ.
    """
    # A Fibonacci lattice spreads modes evenly over the directions and over the log of the wavelength.
    around, outward = (
        np.arange(_SAMPLED_MODES) * np.array([[_FIBONACCI_STEP], [1]]) % _SAMPLED_MODES + 0.5
    ) / _SAMPLED_MODES
    highest = np.pi * np.hypot(*1 / scales.pixel_km)
    span = np.log(highest * scales.level_km[-1] / np.pi)
    radius = highest * np.exp(-span * outward)
    phases = radius[:, None] * np.c_[np.cos(np.pi * around), np.sin(np.pi * around)] * scales.pixel_km
    inside = (abs(phases) <= np.pi).all(1)
    down, across = (2 * np.sin(phases[inside] / 2) / scales.pixel_km).T
    squared = down**2 + across**2
    share = radius[inside] ** 2 / squared * span * scales.pixel_km.prod() / (2 * np.pi * _SAMPLED_MODES)
    octaves = np.log2(2 * np.pi / np.sqrt(squared))
    _, annulus = np.unique(((octaves - octaves.min()) * _ANNULI_PER_OCTAVE).astype(int), return_inverse=True)
    variance = np.bincount(annulus, share)
    members = (annulus == np.arange(len(variance))[:, None]) * share / variance[:, None]
    harmonics = np.stack([squared, 2 * (down**2 - across**2), 4 * down * across]) / squared
    cosines = np.cos(phases[inside].astype(np.float32) @ shifts.T.reshape(2, -1).astype(np.float32))
    variograms = 1 - cosines.reshape(len(squared), _VARIANTS, -1).mean(1)
    return members @ octaves, variance, (members[:, None] * harmonics) @ variograms
