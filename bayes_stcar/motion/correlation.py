"""The compiled search for each pixel array's best Pearson correlation."""

import numpy as np

from bayes_stcar.caches.kernels import cached_kernel

_MIN_OVERLAP = 0.5
_MIN_VARIANCE = 0.05
_STRIP_PIXELS = 240


def best_shifts(
    earlier: np.ndarray, later: np.ndarray, size: int, spacing: int, reach: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """Match each `size` × `size` array of `later` with the array of `earlier` that it came from.

    Arrays start `spacing` pixels apart from the top left. NaN pixels take no part.

    Returns:
        The displacement `(2, array row, array column)` in pixels, refined to a fraction of a pixel,
        and its correlation. The correlation is 0 where an array is featureless or where its best
        match lies on the rim of the search window, `reach` pixels away.
    """
    padded = np.pad(earlier, ((reach[0],) * 2, (reach[1],) * 2), constant_values=np.nan)
    # Narrow strips stay in the processor's cache, and more of their rows are dry and so skipped.
    stride = max(_STRIP_PIXELS // spacing, 1) * spacing
    width, strips = stride - spacing + size, []
    for left in range(0, later.shape[1] - size + 1, stride):
        source, target = padded[:, left : left + width + 2 * reach[1]], later[:, left : left + width]
        strips.append(_search(*_values_and_mask(source), *_values_and_mask(target), size, spacing, *reach))
    shifts, peaks = (np.concatenate(parts, -1) for parts in zip(*strips, strict=True))
    return shifts, peaks


def _values_and_mask(field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    known = ~np.isnan(field)
    return np.where(known, field, 0).astype(np.float32), known.astype(np.float32)


@cached_kernel(nogil=True, fastmath=True, error_model="numpy")
def _search(
    earlier: np.ndarray,
    earlier_known: np.ndarray,
    later: np.ndarray,
    later_known: np.ndarray,
    size: int,
    spacing: int,
    reach_y: int,
    reach_x: int,
) -> tuple[np.ndarray, np.ndarray]:
    width = later.shape[1]
    rows, columns = (later.shape[0] - size) // spacing + 1, (width - size) // spacing + 1
    shifts = np.zeros((2, rows, columns), np.float32)
    peaks = np.zeros((rows, columns), np.float32)
    surface = np.empty((columns, 2 * reach_y + 1, 2 * reach_x + 1), np.float32)
    sums = np.empty((6, width), np.float32)
    for row in range(rows):
        top = row * spacing
        if later[top : top + size].max() <= 0:
            continue
        for i in range(2 * reach_y + 1):
            for j in range(2 * reach_x + 1):
                sums[:] = 0
                n, sa, sb, saa, sbb, sab = sums[0], sums[1], sums[2], sums[3], sums[4], sums[5]
                for y in range(top, top + size):
                    a, a_known = earlier[y + i, j : j + width], earlier_known[y + i, j : j + width]
                    b, b_known = later[y], later_known[y]
                    # Two short loops vectorise where one long one does not.
                    for x in range(width):
                        n[x] += a_known[x] * b_known[x]
                        sa[x] += a[x] * b_known[x]
                        sb[x] += b[x] * a_known[x]
                    for x in range(width):
                        saa[x] += a[x] * a[x] * b_known[x]
                        sbb[x] += b[x] * b[x] * a_known[x]
                        sab[x] += a[x] * b[x]
                for column in range(columns):
                    surface[column, i, j] = _pearson(sums, column * spacing, size)
        for column in range(columns):
            i, j = divmod(surface[column].argmax(), 2 * reach_x + 1)
            if 0 < i < 2 * reach_y and 0 < j < 2 * reach_x:
                down, right = _summit(surface[column, i - 1 : i + 2, j - 1 : j + 2])
                shifts[0, row, column] = reach_y - i - down
                shifts[1, row, column] = reach_x - j - right
                peaks[row, column] = max(surface[column, i, j], 0)
    return shifts, peaks


@cached_kernel(nogil=True, fastmath=True, error_model="numpy", inline="always")
def _pearson(sums: np.ndarray, left: int, size: int) -> float:
    n = sa = sb = saa = sbb = sab = 0.0
    for x in range(np.uint64(left), np.uint64(left + size)):
        n += sums[0, x]
        sa += sums[1, x]
        sb += sums[2, x]
        saa += sums[3, x]
        sbb += sums[4, x]
        sab += sums[5, x]
    spread_a, spread_b = n * saa - sa * sa, n * sbb - sb * sb
    if n < _MIN_OVERLAP * size * size or min(spread_a, spread_b) < _MIN_VARIANCE * n * n:
        return 0.0
    return (n * sab - sa * sb) / np.sqrt(spread_a * spread_b)


@cached_kernel(nogil=True, error_model="numpy")
def _summit(c: np.ndarray) -> tuple[float, float]:
    """The top of the quadratic through a 3 × 3 patch, relative to its centre."""
    slope_y, slope_x = (c[2, 1] - c[0, 1]) / 2, (c[1, 2] - c[1, 0]) / 2
    bend_y, bend_x = 2 * c[1, 1] - c[2, 1] - c[0, 1], 2 * c[1, 1] - c[1, 2] - c[1, 0]
    twist = (c[2, 0] + c[0, 2] - c[0, 0] - c[2, 2]) / 4
    determinant = bend_y * bend_x - twist * twist
    if determinant <= 1e-12:
        return 0.0, 0.0
    down = (bend_x * slope_y - twist * slope_x) / determinant
    right = (bend_y * slope_x - twist * slope_y) / determinant
    return min(max(down, -1.0), 1.0), min(max(right, -1.0), 1.0)
