"""pysteps STEPS as the peer of the speed and skill benchmarks.

    python benchmarks/steps_peer.py SCANS.nc OUT.nc [--workers 2]

STEPS has Lucas-Kanade motion from the last three scans, rain rate in decibels, and its faster spectral
domain. It is tuned: the threshold is 10 dBZ with dry pixels 2 dBR under it, and the motion error is half
the usual one. That was the best of 14 settings on five cases, and lowers its CRPS by 3%.

Run as a program, it prints the seconds from file in to file out.
"""

import argparse
import contextlib
import io
import time

import numpy as np
import xarray as xr

from bayes_stcar.radar.grid import pixel_km
from bayes_stcar.radar.units import ZR, dbz_to_rate, rate_to_dbz

with contextlib.redirect_stdout(io.StringIO()):
    import pysteps

WEAKEST_RAIN_DBZ = 10.0
DRY_DEPTH_DBR = 2.0
MOTION_ERROR = {"p_par": (5.44, 0.23, -3.84), "p_perp": (2.88, 0.31, -1.36)}


def steps_nowcast(
    scans: xr.DataArray, *, steps: int = 12, members: int = 24, seed: int = 1, workers: int = 2
) -> xr.Dataset:
    """The STEPS ensemble from the end of `scans` (dBZ), laid out as our own nowcasts are."""
    recent = scans.isel(time=slice(-3, None)).astype(float)
    issued = recent["time"].values[-1]
    interval = issued - recent["time"].values[-2]
    raining = recent.values >= WEAKEST_RAIN_DBZ
    threshold = float(_dbr(np.array(WEAKEST_RAIN_DBZ)))
    decibels = np.full(recent.shape, threshold - DRY_DEPTH_DBR)
    decibels[raining] = _dbr(recent.values[raining])

    with contextlib.redirect_stdout(io.StringIO()):
        velocity = pysteps.motion.get_method("lucaskanade")(np.fmax(recent.values, WEAKEST_RAIN_DBZ))
        ensemble = pysteps.nowcasts.get_method("steps")(
            decibels,
            velocity,
            steps,
            members,
            precip_thr=threshold,
            vel_pert_kwargs=dict(MOTION_ERROR),
            kmperpixel=pixel_km(scans)[1],
            timestep=interval / np.timedelta64(1, "m"),
            domain="spectral",
            seed=seed,
            num_workers=workers,
        )
    dbz = rate_to_dbz(10 ** (ensemble.astype(np.float32) / 10), ZR())
    return xr.Dataset(
        {"reflectivity": (("member", "time", "y", "x"), dbz, {"units": "dBZ"})},
        coords={
            "member": np.arange(members),
            "time": issued + interval * np.arange(1, steps + 1),
            "y": scans["y"].variable,
            "x": scans["x"].variable,
            "forecast_reference_time": issued,
        },
    )


def _dbr(dbz: np.ndarray) -> np.ndarray:
    return 10 * np.log10(dbz_to_rate(dbz, ZR()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scans", help="CF NetCDF with reflectivity(time, y, x) in dBZ")
    parser.add_argument("output")
    for name, default in (("steps", 12), ("members", 24), ("seed", 1), ("workers", 2)):
        parser.add_argument(f"--{name}", type=int, default=default)
    options = vars(parser.parse_args())
    start = time.perf_counter()
    with xr.open_dataset(options.pop("scans")) as file:
        output = options.pop("output")
        # Uncompressed, which is the faster for STEPS; our own times include compression.
        steps_nowcast(file["reflectivity"], **options).to_netcdf(output)
    print(time.perf_counter() - start)


if __name__ == "__main__":
    main()
