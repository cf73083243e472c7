"""The compiled inner loops of the simulation."""

import numpy as np

from bayes_stcar.caches.kernels import cached_kernel

_compiled = cached_kernel(nogil=True, fastmath=True, error_model="numpy")

# Members closer than this, in standard deviations, share their ranks, so that swaps leave no edges.
_SOFTNESS = np.float32(0.15)


@_compiled
def look_up(table: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """`table[entries]` on flat arrays, without NumPy's checks and wide copy of the entries."""
    values = np.empty(entries.size, table.dtype)
    for index in range(np.uint64(entries.size)):
        values[index] = table[entries[index]]
    return values


@_compiled
def colour(
    modes: np.ndarray, level: np.ndarray, cosine: np.ndarray, sine: np.ndarray, table: np.ndarray
) -> None:
    """Turn flat white modes into those of a stretched CAR, in place.

    `table[level]` holds a mode's size and its three `waves.precision_terms`.
    """
    for mode in range(np.uint64(modes.size)):
        row = table[level[mode]]
        size = row[0] / np.sqrt(row[1] - row[2] * cosine[mode] - row[3] * sine[mode])
        modes[mode] = np.complex64(complex(modes[mode].real * size, modes[mode].imag * size))


@_compiled
def advance(
    latest: np.ndarray,
    before: np.ndarray,
    earliest: np.ndarray,
    innovation: np.ndarray,
    ground: np.ndarray,
    centre: np.ndarray,
    level: np.ndarray,
    table: np.ndarray,
) -> None:
    """One step of each mode's autoregression, on flat arrays, with the coefficients `table[level]`.

    The new state replaces `earliest`, and its departure from `centre` replaces `innovation`. The
    constant mode has no departure.
    """
    innovation[0] = 0
    for mode in range(np.uint64(1), np.uint64(latest.size)):
        row = table[level[mode]]
        value = row[0] * latest[mode] + row[1] * before[mode] + row[2] * earliest[mode]
        value += row[3] * ground[mode] + innovation[mode]
        earliest[mode], innovation[mode] = value, value - centre[mode]


@_compiled
def gather(
    field: np.ndarray, offset: np.float32, places: np.ndarray, gain: np.ndarray, out: np.ndarray
) -> None:
    """Add `(field[places] + offset) * gain` to `out`. `field` is flat, and the others have one shape."""
    for row in range(len(out)):
        target, at, gains = out[row], places[row], gain[row]
        for x in range(np.uint64(len(target))):
            target[x] += (field[at[x]] + offset) * gains[x]


@_compiled
def assemble(
    mean: np.ndarray,
    in_place: np.ndarray,
    shifts: np.ndarray,
    departures: np.ndarray,
    variance: np.ndarray,
    quantiles: np.ndarray,
    threshold: np.float32,
    entries_per_db: np.float32,
    out: np.ndarray,
    first_row: int,
    last_row: int,
) -> None:
    """Make the latent members in some rows, as entries in the link's table: 0 if dry, and from 1 if wet.

    Member m is `mean` moved by `shifts[m]` pixels, plus `departures[m // 2]`, or minus it if m is odd.
    Every member also gets `in_place`, unless that is empty.
    Unless `quantiles` is empty, the members are then stratified: see `_stratify`.
    """
    count, (height, width) = len(shifts), mean.shape
    values, moments = np.empty((count, width), np.float32), np.empty((3, width), np.float32)
    share, highest = np.float32(1 / count), np.float32(np.iinfo(out.dtype).max)
    for row in range(first_row, last_row):
        centre, spread, pull = moments[0], moments[1], moments[2]
        centre[:], spread[:] = 0, 0
        for member in range(count):
            source, own = mean[min(max(row - shifts[member, 0], 0), height - 1)], values[member]
            for x in range(width):
                own[x] = source[np.uint64(min(max(x - shifts[member, 1], 0), width - 1))]
            if len(in_place):
                for x in range(width):
                    own[x] += in_place[row, x]
            for x in range(width):
                centre[x] += share * own[x]
        for member in range(count):
            own, departure, sign = (
                values[member],
                departures[member // 2, row],
                np.float32(1 - 2 * (member % 2)),
            )
            for x in range(width):
                spread[x] += share * (own[x] - centre[x]) ** 2
                own[x] += sign * departure[x]
        if len(quantiles):
            for x in range(width):
                total = spread[x] + variance[row, x] + np.float32(1e-8)
                # A sharp edge in several places is far from normal, and normal quantiles would smear it.
                pull[x], spread[x] = np.float32(1) - (spread[x] / total) ** 2, np.sqrt(total)
            _stratify(values, centre, spread, pull, quantiles)
        for member in range(count):
            own, target = values[member], out[member, row]
            for x in range(width):
                target[x] = min(
                    max((own[x] - threshold) * entries_per_db + np.float32(1), np.float32(0)), highest
                )


@_compiled
def _stratify(
    values: np.ndarray, centre: np.ndarray, spread: np.ndarray, pull: np.ndarray, quantiles: np.ndarray
) -> None:
    """Keep the order of `values (member, pixel)`, but move each `pull` of the way to its rank's quantile.

    `quantiles` runs evenly from the lowest rank to the highest. The outermost members keep their own
    values, since fixed quantiles would never make rain whose chance is under 1 in 48.
    """
    count, width = values.shape
    one, half = np.float32(1), np.float32(0.5)
    for member in range(count):
        own = values[member]
        for x in range(width):
            own[x] = (own[x] - centre[x]) / (spread[x] * _SOFTNESS)
    ranks = np.zeros((count, width), np.float32)
    for member in range(count):
        own, rank = values[member], ranks[member]
        for other in range(member):
            theirs, their_rank = values[other], ranks[other]
            for x in range(width):
                lead = min(max(own[x] - theirs[x], -one), one)
                rank[x] += lead
                their_rank[x] -= lead
    outermost, per_rank = np.float32(count - 1), np.float32((len(quantiles) - 1) / (2 * (count - 1)))
    for member in range(count):
        own, rank = values[member], ranks[member]
        for x in range(width):
            free = max(half * (abs(rank[x]) - outermost) + one, np.float32(0))
            score = quantiles[np.uint32((rank[x] + outermost) * per_rank + half)]
            score += (one - pull[x] * (one - free)) * (own[x] * _SOFTNESS - score)
            own[x] = centre[x] + spread[x] * score
