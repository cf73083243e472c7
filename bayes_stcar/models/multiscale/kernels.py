"""The compiled inner loops of one path: its noise, its autoregression and its place on the grid.

They use plain loops and unsigned indices, which compile fast and spare Numba's test for negative ones.
"""

import numpy as np

from bayes_stcar.caches.kernels import cached_kernel

_compiled = cached_kernel(nogil=True, fastmath=True, error_model="numpy")

STEPS_PER_DB = 128
"""A pair's departure from the mean is kept as an int16 that counts these."""


@_compiled
def mix(
    pool: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    activity: np.ndarray,
    sizes: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill each row with the weighted sum of the two runs of `pool` that begin at its `starts`.

    That is multiplied by `activity`, and by `sizes`, whose fewer rows are stretched to fit.
    """
    one, two = weights[0], weights[1]
    for row in range(np.uint64(len(out))):
        first, second, patch = starts[0, row], starts[1, row], np.uint64(row * len(sizes) / len(out))
        for x in range(np.uint64(out.shape[1])):
            out[row, x] = (
                (one * pool[first + x] + two * pool[second + x]) * activity[row, x] * sizes[patch, x]
            )


def shortened(modes: np.ndarray) -> np.ndarray:
    """Complex modes as pairs of bfloat16, the top halves of their float32 parts.

    The paths' lags fill most of the memory on a large grid, and this rounds them by only 0.1%.
    """
    return ((np.ascontiguousarray(modes, np.complex64).view(np.uint32) + 0x8000) >> 16).astype(np.uint16)


@_compiled
def advance(
    lags: np.ndarray,
    oldest: int,
    modes: np.ndarray,
    ground: np.ndarray,
    centre: np.ndarray,
    level: np.ndarray,
    cosine: np.ndarray,
    sine: np.ndarray,
    table: np.ndarray,
) -> None:
    """One step of each mode's autoregression. `modes` comes as white noise, and leaves as state − `centre`.

    Args:
        lags: `(3, row, 2 × column)`, `shortened`. The new state replaces the `oldest`, after which
            they run from the latest.
        modes, ground, centre: `(row, 2 × column)`: real and imaginary parts by turns.
        table: By level: the four coefficients, a mode's size, and its three `waves.precision_terms`.
    """
    earliest, latest, before = np.uint64(oldest), np.uint64((oldest + 1) % 3), np.uint64((oldest + 2) % 3)
    rows, columns = np.uint64(level.shape[0]), np.uint64(level.shape[1])
    terms, two = np.empty((5, modes.shape[1]), np.float32), np.uint64(2)
    for row in range(rows):
        for x in range(columns):
            at = level[row, x]
            size = table[at, 4] / np.sqrt(
                table[at, 5] - table[at, 6] * cosine[row, x] - table[at, 7] * sine[row, x]
            )
            for term in range(5):
                value = size if term == 4 else table[at, term]
                terms[term, two * x] = terms[term, two * x + np.uint64(1)] = value
        for x in range(two * columns):
            value = terms[3, x] * ground[row, x] + terms[4, x] * modes[row, x]
            value += terms[0, x] * np.uint32(lags[latest, row, x] << 16).view(np.float32)
            value += terms[1, x] * np.uint32(lags[before, row, x] << 16).view(np.float32)
            value += terms[2, x] * np.uint32(lags[earliest, row, x] << 16).view(np.float32)
            lags[earliest, row, x] = (np.float32(value).view(np.uint32) + 0x8000) >> 16
            modes[row, x] = value - centre[row, x]
    modes[0, 0] = modes[0, 1] = 0  # The constant mode has no departure.


@_compiled
def gather(
    field: np.ndarray,
    offset: np.float32,
    unseen: np.ndarray,
    places: np.ndarray,
    gains: np.ndarray,
    out: np.ndarray,
    top: int,
    left: int,
) -> None:
    """Add `(field[places] + offset) * gains[0] + unseen[places] * gains[1]` to `out`, from a corner."""
    steps, most, corner = np.float32(STEPS_PER_DB), np.float32(32767), np.uint64(left)
    width = np.uint64(places.shape[1])
    values = np.empty(places.shape[1], np.float32)
    for row in range(np.uint64(len(places))):
        for x in range(width):
            value = (field[places[row, x]] + offset) * gains[0, row, x]
            if gains[1, row, x]:
                value += unseen[places[row, x]] * gains[1, row, x]
            values[x] = value
        at = np.uint64(top) + row
        for x in range(width):
            total = np.float32(out[at, corner + x]) + np.rint(values[x] * steps)
            out[at, corner + x] = np.int32(min(max(total, -most), most))
