"""The shift in space and time under which the guidance is most like the recent scans.

A weather model often has the right rain in the wrong place. Unshifted, it matches the radar only at
scales several times that distance, which the radar remembers well by itself.
"""

import numpy as np
from scipy import fft

from bayes_stcar.grids.smoothing import blur
from bayes_stcar.models.multiscale.weighting.latents import GuidanceLatents, resized

_MOST_KM, _MOST_MINUTES, _EVERY_MINUTES = 60.0, 60.0, 5.0
_BROAD_KM = 25.0
# What the greatest shift, or the greatest delay, must add to the correlation to be worth it.
_COST = 0.1


def best_alignment(
    guidance: GuidanceLatents, scans: dict[float, np.ndarray], seen: np.ndarray
) -> tuple[tuple[float, float], float]:
    """The km north and east by which to move the guidance, and the minutes by which to delay it.

    Args:
        scans: Latent fields by their minutes after the issue time.
        seen: Where the radar has coverage.
    """
    padded = [
        fft.next_fast_len(side + min(side, int(_MOST_KM / km) + 1))
        for side, km in zip(guidance.shape, guidance.cell_km, strict=True)
    ]
    down, across = (
        fft.fftfreq(side, 1 / side) * km for side, km in zip(padded, guidance.cell_km, strict=True)
    )
    reach_km = np.minimum(np.multiply(guidance.shape, guidance.cell_km) / 2, _MOST_KM)
    distance = (down[:, None] / reach_km[0]) ** 2 + (across / reach_km[1]) ** 2

    def pattern(field: np.ndarray, mask: np.ndarray) -> np.ndarray:
        return (field - blur(field, _BROAD_KM, guidance.cell_km)) * mask

    def modes(field: np.ndarray) -> np.ndarray:
        return fft.rfft2(field, padded)

    covered = resized(seen.astype(np.float32), guidance.shape)
    patterns = {minutes: pattern(resized(scan, guidance.shape), covered) for minutes, scan in scans.items()}
    theirs = {minutes: (modes(field), float(np.sum(field**2))) for minutes, field in patterns.items()}
    best, found = 0.0, ((0.0, 0.0), 0.0)
    for delay in np.arange(-_MOST_MINUTES, _MOST_MINUTES + 1, _EVERY_MINUTES).tolist():
        shared = [minutes for minutes in scans if guidance.first <= minutes - delay <= guidance.last]
        if not shared:
            continue
        ours = [
            pattern(guidance.mean(minutes - delay), guidance.coverage(minutes - delay)) for minutes in shared
        ]
        products = sum(
            theirs[minutes][0] * modes(field).conj() for minutes, field in zip(shared, ours, strict=True)
        )
        sizes = np.sum(np.square(ours)) * sum(theirs[minutes][1] for minutes in shared)
        # Fewer scans match by chance more easily.
        correlation = fft.irfft2(products, padded) / np.sqrt(sizes + 1e-9) * (len(shared) / len(scans)) ** 0.1
        merit = np.where(distance <= 1, correlation - _COST * (distance + (delay / _MOST_MINUTES) ** 2), -1)
        if merit.max() > best:
            row, column = np.unravel_index(merit.argmax(), merit.shape)
            best, found = merit.max(), ((-float(down[row]), float(across[column])), delay)
    return found
