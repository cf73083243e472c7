"""The compiled inner loops of the simulation."""

import numba
import numpy as np

_compiled = numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")

# Members closer than this, in standard deviations, share their ranks, so that swaps leave no edges.
_SOFTNESS = 0.25


@_compiled
def advance(
    latest: np.ndarray,
    before: np.ndarray,
    draws: np.ndarray,
    normals: np.ndarray,
    level: np.ndarray,
    table: np.ndarray,
    centre: np.ndarray,
) -> np.ndarray:
    """One step of each mode's AR(2), on flat arrays, with the innovations `normals[draws]`.

    `table[level]` holds a mode's two coefficients, its innovation size and its weight. The new state
    replaces `before`, and its weighted departure from `centre` is returned. The constant mode has none.
    """
    departure = np.empty_like(latest)
    departure[0] = 0
    for mode in range(np.uint64(1), np.uint64(latest.size)):
        row = level[mode]
        value = (
            table[row, 0] * latest[mode] + table[row, 1] * before[mode] + table[row, 2] * normals[draws[mode]]
        )
        before[mode] = value
        departure[mode] = table[row, 3] * (value - centre[mode])
    return departure


@_compiled
def shape_departures(
    departures: np.ndarray,
    gain: np.ndarray,
    slopes: np.ndarray,
    shifts: np.ndarray,
    spread: np.ndarray,
    quantiles: np.ndarray,
    first_row: int,
    last_row: int,
) -> None:
    """Scale `departures (pair, row, column)` by `gain`, add motion error and stratify them, in place.

    Each stands for two members, itself and its negative. Motion error is `shifts (pair, 2)` times
    the mean's `slopes`. Unless `quantiles` is empty, a departure then becomes `spread` times the
    entry for its rank; the table runs from rank 0 at the centre to rank `pairs` at the top.
    """
    pairs, _, width = departures.shape
    scaled = np.empty((pairs, width), np.float32)
    rank = np.empty(width, np.float32)
    one, per_rank = np.float32(1), np.float32((len(quantiles) - 1) / (2 * pairs))
    for row in range(first_row, last_row):
        for pair in range(pairs):
            values, down, across = departures[pair, row], shifts[pair, 0], shifts[pair, 1]
            for x in range(width):
                values[x] = values[x] * gain[row, x] + down * slopes[0, row, x] + across * slopes[1, row, x]
            for x in range(width):
                scaled[pair, x] = values[x] / (np.float32(_SOFTNESS) * spread[row, x] + np.float32(1e-6))
        if len(quantiles) == 0:
            continue
        for pair in range(pairs):
            rank[:] = 0
            own = scaled[pair]
            for other in range(pairs):
                theirs = scaled[other]
                for x in range(width):
                    rank[x] += min(max(own[x] - theirs[x], -one), one) + min(
                        max(own[x] + theirs[x], -one), one
                    )
            values = departures[pair, row]
            for x in range(width):
                entry = min(
                    np.uint32(abs(rank[x]) * per_rank + np.float32(0.5)), np.uint32(len(quantiles) - 1)
                )
                values[x] = np.copysign(quantiles[entry] * spread[row, x], rank[x])


@_compiled
def add_corrected(
    mean: np.ndarray,
    departure: np.ndarray,
    sign: np.float32,
    correction: np.ndarray,
    entries_per_db: np.float32,
    corner: tuple[int, int],
    row_shares: np.ndarray,
    column_shares: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add one region's share of a member to `out`, with its table of intensity corrections applied."""
    top, left = corner
    right, last = left + len(column_shares), np.uint32(len(correction) - 1)
    highest = np.float32(last) / entries_per_db
    for row in range(len(row_shares)):
        means, departures = mean[top + row, left:right], departure[top + row, left:right]
        target, share = out[top + row, left:right], row_shares[row]
        for x in range(len(column_shares)):
            value = min(max(means[x] + sign * departures[x], np.float32(0)), highest)
            value += correction[min(np.uint32(value * entries_per_db), last)]
            target[x] += share * column_shares[x] * value


@numba.njit(cache=True, nogil=True)
def censor(field: np.ndarray, threshold: np.float32, unknown: np.ndarray) -> None:
    """Make a flat field dry under the threshold and NaN where it is unknown, in place."""
    for pixel in range(field.size):
        value = field[pixel] if field[pixel] >= threshold else np.float32(0)
        field[pixel] = np.float32(np.nan) if unknown[pixel] else value
