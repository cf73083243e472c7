"""The eigenvectors of the pixel lattice's CAR matrix, grouped into bands of spatial scale."""

import numpy as np
from scipy import fft

_FEWEST_MODES = 6
_LEVELS = 256


def to_modes(field: np.ndarray) -> np.ndarray:
    """A field's coordinates in the eigenvectors, which with reflecting edges are cosines."""
    return fft.dctn(field, norm="ortho", axes=(-2, -1))


def to_pixels(modes: np.ndarray) -> np.ndarray:
    """The inverse of `to_modes`. It may overwrite `modes`."""
    return fft.idctn(modes, norm="ortho", axes=(-2, -1), overwrite_x=True)


class Scales:
    """Octave bands of the modes of a lattice on which each pixel has four neighbours.

    With weights 1 / distance², the intrinsic CAR precision D − W has the eigenvalue κ² at a mode
    whose wavelength is about 2π / κ. The constant mode belongs to no band.

    Attributes:
        band: Each mode's band, from the finest; -1 for the constant mode.
        counts: The number of modes in each band.
        km: The typical wavelength of each band.
        relative_sd: Each mode's innovation size within its band: ∝ 1 / κ, with mean square 1.
        car_variance: What each band adds to the variance at a pixel, under the precision D − W.
        level_km: The wavelength at each level of the tables that `interpolate` makes.
    """

    def __init__(self, shape: tuple[int, int], pixel_km: tuple[float, float]) -> None:
        self.shape, self.pixel_km = shape, np.array(pixel_km)
        rows, columns = (
            2 * np.sin(np.pi / 2 * np.arange(n) / n) / km for n, km in zip(shape, pixel_km, strict=True)
        )
        variance = 1 / (rows[:, None] ** 2 + columns**2).ravel()[1:]
        octaves = np.log2(2 * np.pi * np.sqrt(variance))

        band = np.round(octaves).astype(int)
        # A band of a handful of modes says nothing alone, so those at either end join the next.
        ordered = np.sort(band)
        enough = min(_FEWEST_MODES, len(band))
        _, band = np.unique(np.clip(band, ordered[enough - 1], ordered[-enough]), return_inverse=True)
        self.counts = np.bincount(band)
        total = np.bincount(band, variance)
        self._centres = np.bincount(band, variance * octaves) / total
        self.car_variance = total / (len(band) + 1)
        self.km = np.array([float(f"{2**centre:.3g}") for centre in self._centres])
        self.band = np.r_[-1, band].reshape(shape).astype(np.int8)
        self.relative_sd = (
            np.r_[0, np.sqrt(variance / (total / self.counts)[band])].reshape(shape).astype("f4")
        )

        self._table = np.linspace(octaves.min(), octaves.max() + 1e-6, _LEVELS)
        self.level_km = 2**self._table
        self._blend = np.stack([np.interp(self._table, self._centres, unit) for unit in np.eye(len(self.km))])

    def level_of(self, wavenumber: np.ndarray) -> np.ndarray:
        """The place in the tables of modes with these κ."""
        octaves = np.log2(2 * np.pi / wavenumber)
        level = np.round((octaves - self._table[0]) / (self._table[1] - self._table[0]))
        return level.clip(0, _LEVELS - 1).astype(np.uint8)

    def interpolate(self, by_band: np.ndarray) -> np.ndarray:
        """Values `(..., band)` as tables `(..., level)`, linear in log wavelength between bands."""
        return by_band @ self._blend
