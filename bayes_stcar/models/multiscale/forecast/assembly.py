"""The compiled loop that makes members from a central forecast and departures, and stratifies them."""

import numpy as np
from scipy.special import ndtri

from bayes_stcar.runtime.numba_cache import compiled_loop

MEMBERS = 24
_RUN = 256  # pixels at a time, so that all members of them stay in the processor's nearest cache
# Members closer than this, in standard deviations, share their ranks, so that swaps leave no edges.
_SOFTNESS = np.float32(0.1)
_FREEDOM = np.float32(0.7)  # The share of its distance from its quantile that an outermost member keeps.
# Ranks are counted in int16, which is twice as fast. In its units, that softness is a whole lead.
_WHOLE_LEAD, _FURTHEST = np.int16(128), np.float32(16000)


def _quantile_terms() -> np.ndarray:
    """With these, `u (a + b u² + c u⁴) / (1 + d u² + e u⁴)` is the normal quantile of a rank to 0.001.

    u runs from −1 at the lowest member to 1 at the highest. A table would be slower.
    """
    u = np.linspace(0, 1, 200)
    score = ndtri(0.5 + u * (MEMBERS - 1) / (2 * MEMBERS))
    return np.linalg.lstsq(np.c_[u, u**3, u**5, -score * u**2, -score * u**4], score)[0].astype(np.float32)


_A, _B, _C, _D, _E = _quantile_terms()
_HIGHEST_SCORE = np.float32(ndtri(1 - 0.5 / MEMBERS) + 0.01)


@compiled_loop(nogil=True, fastmath=True, error_model="numpy")
def assemble(
    mean: np.ndarray,
    corners: np.ndarray,
    in_place: np.ndarray,
    departures: np.ndarray,
    variance: np.ndarray,
    stratified: bool,
    gains: np.ndarray,
    scale: np.ndarray,
    table: np.ndarray,
    floor: np.ndarray,
    out: np.ndarray,
    first_row: int,
    last_row: int,
) -> None:
    """Make the members in some rows. Each is the mean plus its departure.

    Stratifying needs twelve pairs. It keeps the order of the members at a pixel, but pulls each to its
    rank's quantile. The outermost move only a little, since fixed quantiles would never make rain whose
    chance is under 1 in 48.

    Args:
        mean, corners: Each member's mean is the part of `mean` that starts at its corner.
        in_place: Added to every member, unless it is empty.
        variance: That of the part of the departures that is opposite within a pair.
        gains: What multiplies each member's cores.
        scale: The dB in a unit of `departures`, the threshold, the entries of `table` in a dB, and how far
            over the threshold a core begins.
        table: The byte of a dry pixel, and then those of even steps of the latent field from the threshold.
        floor: The least byte of each pixel: 0, or the one that means missing.
        out: `(member, row, column)`. It may share the memory of `departures`.
    """
    zero, half, one = np.float32(0), np.float32(0.5), np.float32(1)
    share, outermost, last = np.float32(1 / MEMBERS), np.float32(MEMBERS - 1), np.float32(len(table) - 1)
    unit, threshold, per_db, knee, width = scale[0], scale[1], scale[2], scale[3], floor.shape[1]
    values, work = np.empty((MEMBERS, width), np.float32), np.empty((MEMBERS + 4, _RUN), np.float32)
    order, rank, entries = (
        np.empty((MEMBERS, _RUN), np.int16),
        np.empty(_RUN, np.int16),
        np.empty(_RUN, np.uint32),
    )
    centre, spread, pull, top = MEMBERS, MEMBERS + 1, MEMBERS + 2, MEMBERS + 3
    for row in range(np.uint64(first_row), np.uint64(last_row)):
        for member in range(np.uint64(len(departures))):
            for x in range(np.uint64(width)):
                values[member, x] = unit * np.float32(departures[member, row, x])
        for member in range(np.uint64(0 if stratified else len(departures))):
            down, across = corners[member, 0] + row, corners[member, 1]
            for x in range(np.uint64(width)):
                value = mean[down, across + x] + values[member, x] - threshold
                value += in_place[row, x] if len(in_place) else zero
                value += (gains[member] - one) * max(value - knee, zero)
                entry = np.uint32(np.int32(min(max(value * per_db + one, zero), last)))
                out[member, row, x] = max(table[entry], floor[row, x])
        for start in range(0, width if stratified else 0, _RUN):
            left, count = np.uint64(start), np.uint64(min(_RUN, width - start))
            for x in range(count):
                work[centre, x], work[spread, x], work[top, x] = zero, zero, np.float32(-1e9)
            for member in range(MEMBERS):
                down, across = corners[member, 0] + row, corners[member, 1] + left
                for x in range(count):
                    shared = half * (values[member, left + x] + values[member ^ 1, left + x])
                    work[member, x] = mean[down, across + x] - threshold + shared
                    work[centre, x] += share * work[member, x]
            for member in range(MEMBERS):
                for x in range(count):
                    moved = work[member, x] - work[centre, x]
                    work[spread, x] += share * moved * moved
                    work[member, x] = moved + half * (values[member, left + x] - values[member ^ 1, left + x])
                    work[top, x] = max(work[top, x], work[member, x])
            if len(in_place):
                for x in range(count):
                    work[centre, x] += in_place[row, left + x]
            wet = 0
            for x in range(count):
                total = work[spread, x] + variance[row, left + x] + np.float32(1e-8)
                # A sharp edge in several places is far from normal, and normal quantiles would smear it.
                work[pull, x] = one - (work[spread, x] / total) ** 2
                work[spread, x] = np.sqrt(total)
                reach = work[centre, x] + max(work[top, x], _HIGHEST_SCORE * work[spread, x])
                wet += (reach >= zero) & (floor[row, left + x] == 0)
                work[top, x] = np.float32(_WHOLE_LEAD) / (_SOFTNESS * work[spread, x])
            for member in range(MEMBERS if wet else 0):
                for x in range(count):
                    order[member, x] = np.int32(
                        min(max(work[member, x] * work[top, x], -_FURTHEST), _FURTHEST)
                    )
            for member in range(MEMBERS):
                extra = gains[member] - one
                if not wet:
                    for x in range(count):
                        out[member, row, left + x] = floor[row, left + x]
                    continue
                for x in range(np.uint64(_RUN)):
                    ahead = np.int16(0)
                    for other in range(MEMBERS):
                        lead = np.int16(order[member, x] - order[other, x])
                        ahead = np.int16(ahead + min(max(lead, -_WHOLE_LEAD), _WHOLE_LEAD))
                    rank[x] = ahead
                for x in range(count):
                    own, u = work[member, x], np.float32(rank[x]) / (outermost * np.float32(_WHOLE_LEAD))
                    square, free = u * u, max(half * outermost * (abs(u) - one) + one, zero)
                    score = u * (_A + square * (_B + square * _C)) / (one + square * (_D + square * _E))
                    own += work[pull, x] * (one - _FREEDOM * free) * (score * work[spread, x] - own)
                    own += work[centre, x]
                    own += extra * max(own - knee, zero)
                    entries[x] = np.int32(min(max(own * per_db + one, zero), last))
                for x in range(count):
                    out[member, row, left + x] = max(table[entries[x]], floor[row, left + x])
