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


def shortened(values: np.ndarray) -> np.ndarray:
    """Values as bfloat16, the top half of each float32.

    What the regions and their paths hold fills most of the memory on a large grid. This halves it,
    and rounds by about 0.1%.
    """
    return ((np.ascontiguousarray(values, np.float32).view(np.uint32) + 0x8000) >> 16).astype(np.uint16)


def lengthened(short: np.ndarray) -> np.ndarray:
    """The float32 that `shortened` values stand for."""
    return np.left_shift(short, 16, dtype=np.uint32).view(np.float32)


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
        lags: `(3, row, column)`, `shortened`. The new state replaces the `oldest`, after which they
            run from the latest.
        level, cosine, sine: `Waves.by_wave`.
        table: By level: the four coefficients, a mode's size, and its three `waves.precision_terms`.
    """
    earliest, latest, before = np.uint64(oldest), np.uint64((oldest + 1) % 3), np.uint64((oldest + 2) % 3)
    one, two = np.uint64(1), np.uint64(2)
    sizes, terms = np.empty(level.shape[1], np.float32), np.empty((5, 2 * level.shape[1]), np.float32)
    for row in range(np.uint64(len(level))):
        for wave in range(np.uint64(level.shape[1])):
            at = level[row, wave]
            sizes[wave] = table[at, 5] - table[at, 6] * cosine[row, wave] - table[at, 7] * sine[row, wave]
            for term in range(5):
                terms[term, two * wave] = terms[term, two * wave + one] = table[at, term]
        for wave in range(np.uint64(level.shape[1])):
            size = np.float32(1) / np.sqrt(sizes[wave])
            terms[4, two * wave] *= size
            terms[4, two * wave + one] *= size
        for x in range(np.uint64(modes.shape[1])):
            value = terms[3, x + one] * ground[row, x] + terms[4, x + one] * modes[row, x]
            value += terms[0, x + one] * np.uint32(lags[latest, row, x] << 16).view(np.float32)
            value += terms[1, x + one] * np.uint32(lags[before, row, x] << 16).view(np.float32)
            value += terms[2, x + one] * np.uint32(lags[earliest, row, x] << 16).view(np.float32)
            lags[earliest, row, x] = (np.float32(value).view(np.uint32) + 0x8000) >> 16
            modes[row, x] = value - centre[row, x]
    modes[0, 0] = 0  # The constant mode has no departure.


@_compiled
def gather(
    field: np.ndarray,
    offset: np.float32,
    unseen: np.ndarray,
    unseen_shift: tuple[int, int],
    places: np.ndarray,
    gains: np.ndarray,
    out: np.ndarray,
    top: int,
    left: int,
) -> None:
    """Add `(field[places] + offset) * gains[0]` to `out` from a corner, and `unseen[places] * gains[1]`.

    `field` is flat. `unseen` is the periodic grid, and is rolled by `unseen_shift`.
    """
    steps, most, corner = np.float32(STEPS_PER_DB), np.float32(32767), np.uint64(left)
    width, columns = np.uint64(places.shape[1]), np.uint32(unseen.shape[1])
    values = np.empty(places.shape[1], np.float32)
    for row in range(np.uint64(len(places))):
        outside = 0
        for x in range(width):
            values[x] = field[places[row, x]]
        for x in range(width):
            values[x] = (values[x] + offset) * gains[0, row, x]
            outside += gains[1, row, x] > 0
        for x in range(width if outside else np.uint64(0)):
            if gains[1, row, x] > 0:
                down = np.int64(places[row, x] // columns)
                across = np.int64(places[row, x]) - down * columns
                # An index under zero counts from the end, so the grid wraps.
                values[x] += unseen[down - unseen_shift[0], across - unseen_shift[1]] * gains[1, row, x]
        at = np.uint64(top) + row
        for x in range(width):
            total = np.float32(out[at, corner + x]) + np.rint(values[x] * steps)
            out[at, corner + x] = np.int32(min(max(total, -most), most))
