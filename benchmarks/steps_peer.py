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
import tempfile
import time

import numpy as np
import xarray as xr

from bayes_stcar.formats.units import ZR, dbz_to_rate, rate_to_dbz
from bayes_stcar.grids.grid import pixel_km

with contextlib.redirect_stdout(io.StringIO()):
    import pysteps

WEAKEST_RAIN_DBZ = 10.0
DRY_DEPTH_DBR = 2.0
MOTION_ERROR = {"p_par": (5.44, 0.23, -3.84), "p_perp": (2.88, 0.31, -1.36)}


def steps_nowcast(
    scans: xr.DataArray, *, steps: int = 12, members: int = 24, seed: int = 1, workers: int = 2
) -> xr.Dataset:
    """The STEPS ensemble from the end of `scans` (dBZ), laid out as our own nowcasts are."""
    recent, threshold = scans.values[-3:].astype(float), float(_dbr(np.array(WEAKEST_RAIN_DBZ)))
    with contextlib.redirect_stdout(io.StringIO()):
        ensemble = pysteps.nowcasts.get_method("steps")(
            _decibels(recent),
            _velocity(recent),
            steps,
            members,
            precip_thr=threshold,
            vel_pert_kwargs=dict(MOTION_ERROR),
            kmperpixel=pixel_km(scans)[1],
            timestep=_interval(scans) / np.timedelta64(1, "m"),
            domain="spectral",
            seed=seed,
            num_workers=workers,
        )
    return _as_nowcast(ensemble, scans)


def blended_nowcast(scans: xr.DataArray, guidance: np.ndarray, members: int) -> xr.Dataset:
    """STEPS blending, with the same tuning. `guidance` is dBZ on the same pixels, from the issue time on."""
    from pysteps.blending import steps as blending

    recent = np.nan_to_num(scans.values[-3:].astype(float))
    with contextlib.redirect_stdout(io.StringIO()), tempfile.TemporaryDirectory() as folder:
        moves = [_velocity(guidance[max(step - 1, 0) :][:2]) for step in range(len(guidance))]
        ensemble = blending.forecast(
            _decibels(recent),
            _decibels(guidance)[None],
            _velocity(recent),
            np.array(moves)[None],
            len(guidance) - 1,
            _interval(scans) / np.timedelta64(1, "m"),
            scans["time"].values[-1].astype("datetime64[s]").item(),
            members,
            precip_thr=float(_dbr(np.array(WEAKEST_RAIN_DBZ))),
            vel_pert_kwargs=dict(MOTION_ERROR),
            kmperpixel=pixel_km(scans)[1],
            seed=1,
            outdir_path_skill=folder,
        )
    return _as_nowcast(ensemble, scans)


def _decibels(dbz: np.ndarray) -> np.ndarray:
    dry = _dbr(np.array(WEAKEST_RAIN_DBZ)) - DRY_DEPTH_DBR
    return np.where(dbz >= WEAKEST_RAIN_DBZ, _dbr(np.fmax(dbz, WEAKEST_RAIN_DBZ)), dry).astype(float)


def _velocity(dbz: np.ndarray) -> np.ndarray:
    return pysteps.motion.get_method("lucaskanade")(np.fmax(dbz, WEAKEST_RAIN_DBZ))


def _interval(scans: xr.DataArray) -> np.timedelta64:
    return np.diff(scans["time"].values)[-1]


def _as_nowcast(ensemble: np.ndarray, scans: xr.DataArray) -> xr.Dataset:
    (members, steps), issued, interval = ensemble.shape[:2], scans["time"].values[-1], _interval(scans)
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
