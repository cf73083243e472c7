"""Reflectivity as one byte a pixel, which is how members are stored."""

import numpy as np

STEP_DBZ = 0.5
MISSING = 255
_DBZ_OF_CODE = np.append(np.arange(MISSING) * STEP_DBZ, np.nan).astype(np.float32)


def pack(dbz: np.ndarray) -> np.ndarray:
    """Reflectivity as bytes of half a dBZ from 0 to 127 dBZ, with `MISSING` for NaN."""
    codes = dbz * np.float32(1 / STEP_DBZ)
    codes += np.float32(0.5)
    codes.clip(0, MISSING - 1, out=codes)
    return np.fmin(codes, MISSING, out=codes).astype(np.uint8, order="C")


def unpack(codes: np.ndarray) -> np.ndarray:
    """The float32 dBZ that `pack` stands for."""
    return _DBZ_OF_CODE[codes]
