"""The scans and the sampler that the notebooks share.

With the environment variable BAYES_STCAR_SMALL set, as in the tests, the grid and the chains are small.
"""

import os
import warnings

import matplotlib
import xarray as xr

from bayes_stcar import InputError, Sampler, datasets

SMALL = bool(os.environ.get("BAYES_STCAR_SMALL"))
SAMPLER = Sampler(draws=150, tune=150, chains=2) if SMALL else Sampler()
MEMBERS = 6 if SMALL else 24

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
