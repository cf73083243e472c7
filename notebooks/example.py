"""The scans and the sampler that the notebooks share.

With the environment variable BAYES_STCAR_SMALL set, as in the tests, the grid and the chains are small.
"""

import os
import warnings

import matplotlib
import numpy as np
import xarray as xr

from bayes_stcar import InputError, Sampler, datasets

SMALL = bool(os.environ.get("BAYES_STCAR_SMALL"))
SAMPLER = Sampler(draws=150, tune=150, chains=2) if SMALL else Sampler()
MEMBERS = 6 if SMALL else 24
DAYS = 4 if SMALL else 12

matplotlib.rcParams["figure.dpi"] = 30 if SMALL else 75
# ArviZ's own use of xarray, which a reader can do nothing about.
warnings.filterwarnings("ignore", "DataTree.ds is deprecated")


def load_scans() -> xr.DataArray:
    """Two hours of a front over western Finland, or the simulated storm if that cannot be had."""
    side_km = 96 if SMALL else 360
    try:
        box = (-50 - side_km / 2, -2860 - side_km / 2, -50 + side_km / 2, -2860 + side_km / 2)
        scans = datasets.finnish_event(bbox=box, bbox_units="km")
    except (InputError, ImportError) as reason:
        print(f"Falling back to the SIMULATED storm: these figures are not from real radar.\n({reason})")
        return datasets.simulated_storm(size=side_km, scans=24)
    print(f"Real radar: {scans.attrs['credit']}")
    return scans


def simulated_cells(day: int = 0, *, size: int = 64, scans: int = 9) -> xr.DataArray:
    """Sparse convective cells: the cores of a simulated storm, without the lighter rain around them.

    Each day has a storm of its own.
    """
    storm = datasets.simulated_storm(size=size, scans=scans, seed=day, velocity_kmh=(18, 9))
    cells = storm.copy(data=(2.2 * (storm.values - 26)).clip(0, 60))
    return cells.assign_coords(time=cells["time"] + np.timedelta64(day, "D"))
