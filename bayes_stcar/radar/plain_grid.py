"""Simulated fields as scans, on a grid with no place on Earth."""

import numpy as np
import xarray as xr

_START = np.datetime64("2024-06-01T12:00", "ns")


def labelled_scans(dbz: np.ndarray, pixel_km: float, step_minutes: float) -> xr.DataArray:
    """`reflectivity(time, y, x)` as `open_radar` gives it."""
    scans, rows, columns = dbz.shape
    axes = {"y": np.arange(rows)[::-1], "x": np.arange(columns)}
    coords = {
        name: (
            name,
            (index + 0.5) * pixel_km,
            {"units": "km", "standard_name": f"projection_{name}_coordinate"},
        )
        for name, index in axes.items()
    }
    times = _START + np.arange(scans) * np.timedelta64(round(step_minutes * 60e9), "ns")
    return xr.DataArray(
        dbz.astype(np.float32),
        dims=("time", "y", "x"),
        coords={"time": times, **coords},
        name="reflectivity",
        attrs={"units": "dBZ", "standard_name": "equivalent_reflectivity_factor"},
    )
