"""Scans on coarser pixels."""

import numpy as np

from bayes_stcar.formats.units import ZR, dbz_to_rate, rate_to_dbz


def coarsened(dbz: np.ndarray, factor: int, zr: ZR) -> np.ndarray:
    """Average blocks of pixels as rain rate, which keeps the total of rain.

    Missing pixels are left out of the mean, and a block with under half of its pixels is missing.
    """
    if factor == 1:
        return dbz
    total = np.zeros((dbz.shape[0] // factor, dbz.shape[1] // factor))
    count = np.zeros(total.shape, np.int32)
    for row, column in np.ndindex(factor, factor):
        part = dbz[row::factor, column::factor]
        wet = part > 0
        total[wet] += dbz_to_rate(part[wet].astype(np.float64), zr)
        count += ~np.isnan(part)
    coarse = rate_to_dbz(total / np.maximum(count, 1), zr).astype(np.float32)
    coarse[2 * count < factor**2] = np.nan
    return coarse
