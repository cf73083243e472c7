"""The compiled inner loops of one path: its noise, its autoregression, its level and its place on the grid.

They use plain loops and unsigned indices, which compile fast and spare Numba's test for negative ones.
"""

import numpy as np

from bayes_stcar.runtime.numba_cache import compiled_loop

_compiled = compiled_loop(nogil=True, fastmath=True, error_model="numpy")

STEPS_PER_DB = 128
"""A member's departure from the central forecast is kept as an int16 that counts these."""


@_compiled
def mix(
    pool: np.ndarray,
    starts: np.ndarray,
    activity: np.ndarray,
    lasting: np.float32,
    sizes: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill each row with the run of `pool` that begins at its start, times the local size of the noise.

    That size is the root of `1 + lasting * activity`, times `sizes`, whose fewer rows are stretched to fit.
    """
    for row in range(np.uint64(len(out))):
        start, patch = starts[row], np.uint64(row * len(sizes) / len(out))
        for x in range(np.uint64(out.shape[1])):
            out[row, x] = (
                pool[start + x] * np.sqrt(np.float32(1) + lasting * activity[row, x]) * sizes[patch, x]
            )


def shortened(values: np.ndarray) -> np.ndarray:
    """Real or complex values as bfloat16, the top half of each float32.

    What the regions and their paths hold fills most of the memory on a large grid. This halves it,
    and rounds by about 0.1%.
    """
    single = np.ascontiguousarray(values, np.complex64 if np.iscomplexobj(values) else np.float32)
    return ((single.view(np.uint32) + 0x8000) >> 16).astype(np.uint16)


def lengthened(short: np.ndarray) -> np.ndarray:
    """The float32 that `shortened` values stand for."""
    return np.left_shift(short, 16, dtype=np.uint32).view(np.float32)


@_compiled
def advance(
    state: np.ndarray,
    oldest: int,
    modes: np.ndarray,
    level: np.ndarray,
    cosine: np.ndarray,
    sine: np.ndarray,
    table: np.ndarray,
    fading: np.float32,
    down: np.ndarray,
    across: np.ndarray,
) -> None:
    """Take one step of each mode's autoregression. `modes` comes as what drives it, and leaves as its value.

    The arrays of modes are real, with the two parts of each wave side by side.

    Args:
        state: `(4, row, column)`, `shortened`: three lags, and the sum of past growth on the ground.
            The new value replaces the `oldest` lag, after which they run from the latest.
        level, cosine, sine: Those of `Waves`.
        table: By level: the coefficients of the lags and of that sum, the share of the latest lag that
            growth is measured from, the size of what drives a mode, and its three `waves.precision_terms`.
        fading: The share of the sum that lasts a step.
        down, across: The `Waves.turns` that bring the ground under the air of this step.
    """
    earliest, latest, before = np.uint64(oldest), np.uint64((oldest + 1) % 3), np.uint64((oldest + 2) % 3)
    one, two, waves = np.uint64(1), np.uint64(2), np.uint64(level.shape[1])
    sizes, terms = np.empty(level.shape[1], np.float32), np.empty((7, 2 * level.shape[1]), np.float32)
    for row in range(np.uint64(len(level))):
        for wave in range(waves):
            at = level[row, wave]
            sizes[wave] = table[at, 6] - table[at, 7] * cosine[row, wave] - table[at, 8] * sine[row, wave]
            for term in range(6):
                terms[term, two * wave] = terms[term, two * wave + one] = table[at, term]
        for wave in range(waves):
            size, turn = np.float32(1) / np.sqrt(sizes[wave]), down[row] * across[wave]
            real = np.uint32(state[3, row, two * wave] << 16).view(np.float32)
            imaginary = np.uint32(state[3, row, two * wave + one] << 16).view(np.float32)
            terms[5, two * wave] *= size
            terms[5, two * wave + one] *= size
            terms[6, two * wave] = real * turn.real - imaginary * turn.imag
            terms[6, two * wave + one] = real * turn.imag + imaginary * turn.real
        for x in range(two * waves):
            last = np.uint32(state[latest, row, x] << 16).view(np.float32)
            value = terms[0, x] * last + terms[3, x] * terms[6, x] + terms[5, x] * modes[row, x]
            value += terms[1, x] * np.uint32(state[before, row, x] << 16).view(np.float32)
            value += terms[2, x] * np.uint32(state[earliest, row, x] << 16).view(np.float32)
            terms[6, x] = fading * terms[6, x] + value - terms[4, x] * last
            modes[row, x] = value
        for x in range(two * waves):
            state[earliest, row, x] = (np.float32(modes[row, x]).view(np.uint32) + 0x8000) >> 16
            state[3, row, x] = (np.float32(terms[6, x]).view(np.uint32) + 0x8000) >> 16
    modes[0, 0] = 0  # The level takes the place of the constant mode.


@_compiled
def tally(
    base: np.ndarray,
    slow: np.ndarray,
    noise: np.ndarray,
    gain: np.float32,
    places: np.ndarray,
    per_db: np.float32,
    counts: np.ndarray,
) -> None:
    """Count `base + (slow + gain * noise)[places]` in bins of `1 / per_db`, with zero in the middle bin."""
    middle, last = np.float32(len(counts) / 2), np.float32(len(counts) - 1)
    for index in range(np.uint64(len(places))):
        value = (base[index] + slow[places[index]] + gain * noise[places[index]]) * per_db + middle
        counts[np.uint32(np.int32(min(max(value, np.float32(0)), last)))] += 1


@_compiled
def gather(
    noise: np.ndarray,
    unseen: np.ndarray,
    unseen_shift: tuple[int, int],
    slow: np.ndarray,
    levels: np.ndarray,
    places: np.ndarray,
    gains: np.ndarray,
    out: np.ndarray,
    top: int,
    left: int,
) -> None:
    """Add one region's part to the departures `out (member, row, column)` of a path, from a corner.

    The first member gets the noise, and the second, if there is one, its opposite.

    Args:
        noise, slow: Flat fields of the periodic grid, which are read at `places`. Each member has a `slow`.
        unseen: A field of the periodic grid, which is rolled by `unseen_shift` and counts as noise.
        gains: What multiplies `noise`, `unseen`, `levels` and `slow` at each pixel.
    """
    steps, most, corner = np.float32(STEPS_PER_DB), np.float32(32767), np.uint64(left)
    width, columns = np.uint64(places.shape[1]), np.uint32(unseen.shape[1])
    values, own = np.empty(places.shape[1], np.float32), np.empty(places.shape[1], np.float32)
    for row in range(np.uint64(len(places))):
        outside, at = 0, np.uint64(top) + row
        for x in range(width):
            values[x] = noise[places[row, x]]
        for x in range(width):
            values[x] *= gains[0, row, x]
            outside += gains[1, row, x] > 0
        for x in range(width if outside else np.uint64(0)):
            if gains[1, row, x] > 0:
                down = np.int64(places[row, x] // columns)
                across = np.int64(places[row, x]) - down * columns
                # An index under zero counts from the end, so the grid wraps.
                values[x] += unseen[down - unseen_shift[0], across - unseen_shift[1]] * gains[1, row, x]
        for member in range(np.uint64(len(out))):
            sign, level = np.float32(1) - np.float32(2 * member), levels[member]
            for x in range(width):
                own[x] = slow[member, places[row, x]]
            for x in range(width):
                value = sign * values[x] + level * gains[2, row, x] + own[x] * gains[3, row, x]
                total = np.float32(out[member, at, corner + x]) + np.rint(value * steps)
                out[member, at, corner + x] = np.int32(min(max(total, -most), most))
