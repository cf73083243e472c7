"""The layout of a nowcast, in memory and on disk."""

from typing import Any

import numpy as np
import xarray as xr

STEP_DBZ = 0.5
MISSING = 255
PACKING = {"scale_factor": np.float32(STEP_DBZ), "add_offset": np.float32(0)}
_DBZ_OF_CODE = np.append(np.arange(MISSING) * STEP_DBZ, np.nan).astype(np.float32)
_MAX_CHUNK_SIDE = 512

DIMS = {"reflectivity": ("member", "time", "y", "x"), "from_outside": ("time", "y", "x")}
MEMBER_ATTRS = {"standard_name": "realization", "units": "1"}
_ATTRS = {
    "reflectivity": {
        "standard_name": "equivalent_reflectivity_factor",
        "long_name": "forecast radar reflectivity",
        "units": "dBZ",
    },
    "from_outside": {"long_name": "whether the air was outside radar coverage at the issue time"},
}


def pack(dbz: np.ndarray) -> np.ndarray:
    """Reflectivity as bytes of half a dBZ from 0 to 127 dBZ, with `MISSING` for NaN."""
    codes = dbz * np.float32(1 / STEP_DBZ)
    codes += np.float32(0.5)
    codes.clip(0, MISSING - 1, out=codes)
    return np.fmin(codes, MISSING, out=codes).astype(np.uint8, order="C")


def unpack(codes: np.ndarray) -> np.ndarray:
    """The float32 dBZ that `pack` stands for."""
    return _DBZ_OF_CODE[codes]


def chunk_shape(rows: int, columns: int) -> tuple[int, int]:
    """Whole fields for a regional grid, and even tiles for a continent, so that a region reads fast."""
    height, width = (-(-side // -(-side // _MAX_CHUNK_SIDE)) for side in (rows, columns))
    return height, width


def field_attrs(name: str, frame: xr.Dataset) -> dict[str, Any]:
    """The attributes of `reflectivity` or `from_outside` on the grid of `frame`."""
    return _ATTRS[name] | ({"grid_mapping": "crs"} if "crs" in frame.coords else {})
