"""A storm made in code, for examples and tests that need no radar."""

import numpy as np
import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.radar.plain_grid import labelled_scans
from bayes_stcar.radar.window import DRY_DBZ

_WET_SHARE = 0.5
_KM2_PER_CELL = 700.0


def simulated_storm(
    *,
    size: int | tuple[int, int] = 192,
    scans: int = 20,
    seed: int = 0,
    velocity_kmh: tuple[float, float] = (36.0, 18.0),
    pixel_km: float = 1.0,
    step_minutes: float = 5.0,
) -> xr.DataArray:
    """Simulate showers that drift, grow and decay within patches of lighter rain.

    The storm is not drawn from either of the package's models, so neither fits it exactly.

    Args:
        size: Rows and columns, or one number for a square.
        scans: How many scans to make.
        seed: The same arguments and seed give the same storm.
        velocity_kmh: The uniform true motion, eastward and northward. It is also in the attributes.
        pixel_km: The side of a pixel.
        step_minutes: The time between scans.

    Returns:
        `reflectivity(time, y, x)` in dBZ, as `open_radar` gives it.

    Example:
        >>> simulated_storm(size=64, scans=6).shape
        (6, 64, 64)
    """
    from scipy import fft

    rows, columns = size if isinstance(size, tuple | list) else (size, size)
    if min(rows, columns, scans) < 1 or not (pixel_km > 0 and step_minutes > 0):
        raise InputError("a simulated storm needs a positive size, scans, `pixel_km` and `step_minutes`")
    random = np.random.default_rng(seed)
    shift = np.array([-velocity_kmh[1], velocity_kmh[0]]) * step_minutes / 60 / pixel_km
    # The canvas is periodic, so it is made wide enough that no rain comes round a second time.
    shape = tuple(
        fft.next_fast_len(int(n + abs(pixels) * scans) + 16, real=True)
        for n, pixels in zip((rows, columns), shift, strict=True)
    )
    row_frequency, column_frequency = fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])[None, :]
    cycles_per_km = np.hypot(row_frequency, column_frequency) / pixel_km
    one_step = np.exp(-2j * np.pi * (row_frequency * shift[0] + column_frequency * shift[1]))

    amplitude = (cycles_per_km**2 + 1 / 90**2) ** -0.8
    amplitude[0, 0] = 0
    lifetime_minutes = 3.0 * (cycles_per_km + 1e-3) ** -0.9
    memory = np.exp(-step_minutes / lifetime_minutes)

    def noise() -> np.ndarray:
        return amplitude * fft.rfft2(random.standard_normal(shape))

    texture = noise()
    texture_sd = fft.irfft2(texture, shape).std()
    cells = _Cells(random, fft.irfft2(texture, shape) / texture_sd, pixel_km, scans * step_minutes)
    latent = np.empty((scans, rows, columns))
    for scan in range(scans):
        spectrum = texture / texture_sd + fft.rfft2(cells.at(scan * step_minutes))
        latent[scan] = fft.irfft2(spectrum * one_step**scan, shape)[:rows, :columns]
        texture = memory * texture + np.sqrt(1 - memory**2) * noise()

    excess = (latent - np.quantile(latent, 1 - _WET_SHARE)) / (latent.std() or 1.0)
    dbz = np.where(excess > 0, 5 + 55 * np.tanh(0.38 * excess), DRY_DBZ)
    eastward, northward = map(float, velocity_kmh)
    attrs = {"source": "simulated storm", "eastward_kmh": eastward, "northward_kmh": northward}
    return labelled_scans(dbz, pixel_km, step_minutes).assign_attrs(attrs)


class _Cells:
    """Convective cells: round cores that swell and fade, most of them where it already rains."""

    def __init__(self, random: np.random.Generator, texture: np.ndarray, pixel_km: float, minutes: float):
        self.shape, self.pixel_km = texture.shape, pixel_km
        count = 1 + int(texture.size * pixel_km**2 / _KM2_PER_CELL * (1 + minutes / 60))
        weight = np.exp(texture).ravel()
        places = random.choice(texture.size, min(count, texture.size), p=weight / weight.sum())
        self.centre = np.unravel_index(places, self.shape)
        self.peak_minute = random.uniform(-30, minutes + 30, places.size)
        self.life_minutes = random.uniform(12, 30, places.size)
        self.radius_km = random.uniform(2, 6, places.size)
        self.height = random.uniform(0.6, 2.0, places.size)

    def at(self, minute: float) -> np.ndarray:
        strength = self.height * np.exp(-0.5 * ((minute - self.peak_minute) / self.life_minutes) ** 2)
        profiles = []
        for n, centre in zip(self.shape, self.centre, strict=True):
            distance_km = ((np.arange(n)[:, None] - centre + n / 2) % n - n / 2) * self.pixel_km
            profiles.append(np.exp(-0.5 * (distance_km / self.radius_km) ** 2))
        return (profiles[0] * strength) @ profiles[1].T
