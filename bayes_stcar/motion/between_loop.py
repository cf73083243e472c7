"""The compiled loop of `between`. Members are the last axis, so that one path serves them all."""

import math

import numpy as np

from bayes_stcar.runtime.numba_cache import compiled_loop

_MOST_SAMPLES = 256
"""A step is sampled once for each pixel that the rain moves, up to this many times."""


@compiled_loop(nogil=True)
def blend_along_motion(
    early: np.ndarray,
    late: np.ndarray,
    shift: np.ndarray,
    corner: tuple[int, int],
    part: float,
    integrate: bool,
    out: np.ndarray,
) -> None:
    """Fill `out` with the blend at `part` of a step, or with its integral up to there.

    `early`, `late` and `out` are `(row, column, member)`. `shift` and `out` start at `corner` of the fields.
    """
    samples = np.empty((_MOST_SAMPLES, 3))
    for i in range(out.shape[0]):
        row, start = i + corner[0], 0
        while start < out.shape[1]:
            # Pixels with one shift are one stretch of memory, which makes for long vectorised loops.
            down, across, stop = shift[0, i, start], shift[1, i, start], start + 1
            while stop < out.shape[1] and shift[0, i, stop] == down and shift[1, i, stop] == across:
                stop += 1
            count = _place_samples(max(abs(down), abs(across)), part, integrate, samples)
            run, first = out[i, start:stop], start + corner[1]
            _blend_run(early, late, row, first, down, across, samples[:count], run)
            for j in range(run.shape[0]):
                for m in range(run.shape[1]):
                    if not _is_wanted(early[row, first + j, m], late[row, first + j, m], integrate):
                        run[j, m] = np.nan
                    elif math.isnan(run[j, m]):
                        pixel = (row, first + j, m)
                        run[j, m] = _beside_gaps(early, late, pixel, down, across, samples[:count])
            start = stop


@compiled_loop(inline="always")
def _is_wanted(early: float, late: float, integrate: bool) -> bool:
    """No total is made up for a pixel that the later field lacks, and no field for one that both lack."""
    return not (math.isnan(late) & (integrate | math.isnan(early)))


@compiled_loop(inline="always")
def _place_samples(pixels: float, part: float, integrate: bool, samples: np.ndarray) -> int:
    """Fill rows of `samples` with a moment in the step and the weights of both fields, and count them."""
    if not integrate:
        samples[0, 0], samples[0, 1], samples[0, 2] = part, 1 - part, part
        return 1
    # The moments do not depend on `part`, so a total never falls as the step goes on.
    whole = min(max(math.ceil(pixels), 1), _MOST_SAMPLES)
    count, length = min(math.ceil(part * whole), whole), 1 / whole
    for k in range(count):
        start, end = k * length, min((k + 1) * length, part)
        of_late = (end * end - start * start) / 2
        samples[k, 0], samples[k, 1], samples[k, 2] = start + length / 2, end - start - of_late, of_late
    return count


@compiled_loop()
def _blend_run(
    early: np.ndarray,
    late: np.ndarray,
    row: int,
    column: int,
    down: float,
    across: float,
    samples: np.ndarray,
    run: np.ndarray,
) -> None:
    """Sum the bilinear samples of neighbouring pixels. Beside a gap or the grid's edge, that gives NaN."""
    height, width, members = late.shape
    total = run.ravel()
    total[:] = 0
    for end in range(2):
        values = (late if end else early).ravel()
        for k in range(len(samples)):
            moved, weight = end - samples[k, 0], samples[k, 1 + end]
            rows, columns = math.floor(moved * down), math.floor(moved * across)
            low, right = moved * down - rows, moved * across - columns
            top, left = row + rows, column + columns
            bottom, beside = top + (low > 0), left + (right > 0)
            first, stop = max(-left, 0), min(width - beside, len(run))
            if top < 0 or bottom >= height or first >= stop:
                total[:] = np.nan
                return
            for n in range(first * members):
                total[n] = np.nan
            for n in range(stop * members, len(total)):
                total[n] = np.nan
            w00, w01 = np.float32(weight * (1 - low) * (1 - right)), np.float32(weight * (1 - low) * right)
            w10, w11 = np.float32(weight * low * (1 - right)), np.float32(weight * low * right)
            # Unsigned indices spare the test for negative ones, which would keep the loop scalar.
            at, under = np.uint64(first * members), np.uint64((bottom - top) * width * members)
            a = np.uint64((top * width + left + first) * members)
            b = np.uint64((top * width + beside + first) * members)
            for m in range(np.uint64((stop - first) * members)):
                upper = w00 * values[a + m] + w01 * values[b + m]
                total[at + m] += upper + (w10 * values[a + under + m] + w11 * values[b + under + m])


@compiled_loop()
def _beside_gaps(
    early: np.ndarray,
    late: np.ndarray,
    pixel: tuple[int, int, int],
    down: float,
    across: float,
    samples: np.ndarray,
) -> float:
    """One member's blend where the air enters or leaves coverage, and so is known at one end or neither."""
    total = 0.0
    for k in range(len(samples)):
        back, ahead = -samples[k, 0], 1 - samples[k, 0]
        before = _known_sample(early, pixel, back * down, back * across)
        after = _known_sample(late, pixel, ahead * down, ahead * across)
        if math.isnan(before) and math.isnan(after):
            before, after = early[pixel], late[pixel]
        elif math.isnan(after):
            after = before
        total += samples[k, 1] * (after if math.isnan(before) else before) + samples[k, 2] * after
    return total


@compiled_loop(inline="always")
def _known_sample(field: np.ndarray, pixel: tuple[int, int, int], down: float, across: float) -> float:
    """The bilinear sample of the known neighbours, or NaN if they have under half of the weight."""
    rows, columns = math.floor(down), math.floor(across)
    total = known = 0.0
    for i in range(2):
        for j in range(2):
            row, column = pixel[0] + rows + i, pixel[1] + columns + j
            if 0 <= row < field.shape[0] and 0 <= column < field.shape[1]:
                value = field[row, column, pixel[2]]
                if not math.isnan(value):
                    weight = (1 - abs(down - rows - i)) * (1 - abs(across - columns - j))
                    total, known = total + weight * value, known + weight
    return total / known if known >= 0.5 else np.nan
