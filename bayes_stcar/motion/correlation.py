"""The compiled search for each pixel array's best Pearson correlation."""

import numpy as np

from bayes_stcar.runtime.numba_cache import compiled_loop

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
    tops = np.arange(0, len(later) - size + 1, spacing)
    for left in range(0, later.shape[1] - size + 1, stride):
        source, target = padded[:, left : left + width + 2 * reach[1]], later[:, left : left + width]
        columns = (target.shape[1] - size) // spacing + 1
        surfaces = np.zeros((len(tops), columns, 2 * reach[0] + 1, 2 * reach[1] + 1), np.float32)
        scans = (*_values_and_mask(source), *_values_and_mask(target))
        wet_before = np.r_[0, np.cumsum((scans[2] > 0).any(1))]
        _correlate(*scans, wet_before[tops + size] > wet_before[tops], size, spacing, surfaces)
        strips.append(_summits(surfaces))
    shifts, peaks = (np.concatenate(parts, -1) for parts in zip(*strips, strict=True))
    return shifts, peaks


def _values_and_mask(field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    known = ~np.isnan(field)
    return np.where(known, field, 0).astype(np.float32), known.astype(np.float32)


@compiled_loop(nogil=True, fastmath=True, error_model="numpy")
def _correlate(
    earlier: np.ndarray,
    earlier_known: np.ndarray,
    later: np.ndarray,
    later_known: np.ndarray,
    wet: np.ndarray,
    size: int,
    spacing: int,
    surfaces: np.ndarray,
) -> None:
    """Fill `surfaces (array row, array column, shift down, shift across)`, in the rows that are `wet`."""
    width, side, step = np.uint64(later.shape[1]), np.uint64(size), np.uint64(spacing)
    sums = np.empty((6, later.shape[1]), np.float32)
    for row in range(np.uint64(len(surfaces))):
        for i in range(np.uint64(surfaces.shape[2] if wet[row] else 0)):
            for j in range(np.uint64(surfaces.shape[3])):
                for kind in range(6):
                    for x in range(width):
                        sums[kind, x] = 0
                for y in range(row * step, row * step + side):
                    # Two short loops vectorise where one long one does not.
                    for x in range(width):
                        sums[0, x] += earlier_known[y + i, j + x] * later_known[y, x]
                        sums[1, x] += earlier[y + i, j + x] * later_known[y, x]
                        sums[2, x] += later[y, x] * earlier_known[y + i, j + x]
                    for x in range(width):
                        a, b = earlier[y + i, j + x], later[y, x]
                        sums[3, x] += a * a * later_known[y, x]
                        sums[4, x] += b * b * earlier_known[y + i, j + x]
                        sums[5, x] += a * b
                for column in range(np.uint64(surfaces.shape[1])):
                    n = sa = sb = saa = sbb = sab = 0.0
                    for x in range(column * step, column * step + side):
                        n, sa, sb = n + sums[0, x], sa + sums[1, x], sb + sums[2, x]
                        saa, sbb, sab = saa + sums[3, x], sbb + sums[4, x], sab + sums[5, x]
                    spread_a, spread_b, least = n * saa - sa * sa, n * sbb - sb * sb, _MIN_VARIANCE * n * n
                    if n >= _MIN_OVERLAP * size * size and spread_a >= least and spread_b >= least:
                        surfaces[row, column, i, j] = (n * sab - sa * sb) / np.sqrt(spread_a * spread_b)


def _summits(surfaces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shift and the height of each surface's peak, refined by a quadratic through 3 × 3 values."""
    *arrays, height, width = surfaces.shape
    flat = surfaces.reshape(*arrays, -1)
    best = flat.argmax(-1)
    i, j = np.divmod(best, width)
    inside = (i > 0) & (i < height - 1) & (j > 0) & (j < width - 1)
    around = (np.arange(-1, 2)[:, None] * width + np.arange(-1, 2)).ravel()
    patches = np.take_along_axis(flat, (best[..., None] + around).clip(0, flat.shape[-1] - 1), -1)
    c = np.moveaxis(patches.astype(float), -1, 0).reshape(3, 3, *arrays)

    slope_y, slope_x = (c[2, 1] - c[0, 1]) / 2, (c[1, 2] - c[1, 0]) / 2
    bend_y, bend_x = 2 * c[1, 1] - c[2, 1] - c[0, 1], 2 * c[1, 1] - c[1, 2] - c[1, 0]
    twist = (c[2, 0] + c[0, 2] - c[0, 0] - c[2, 2]) / 4
    determinant = bend_y * bend_x - twist * twist
    offsets = np.array([bend_x * slope_y - twist * slope_x, bend_y * slope_x - twist * slope_y])
    offsets = (offsets / np.where(determinant > 1e-12, determinant, np.inf)).clip(-1, 1)
    shifts = np.array([height // 2 - i, width // 2 - j]) - offsets
    return (shifts * inside).astype(np.float32), (np.maximum(c[1, 1], 0) * inside).astype(np.float32)
