"""A rain cell whose place and rate are known at every time, and what is needed to look for it."""

from types import SimpleNamespace

import numpy as np
import pyproj
import pytest
import xarray as xr

from bayes_stcar import open_radar
from bayes_stcar.grids.grid import grid_of
from bayes_stcar.predictors.supply import Supply
from bayes_stcar.radar.window import make_window
from bayes_stcar.runtime.lead_time import LeadTime

RUN = np.datetime64("2024-06-01T06:00", "ns")
ISSUE_HOURS = 3.0
RADAR = "+proj=aeqd +lon_0=0 +lat_0=52 +R=6371229"
TO_KM = pyproj.Transformer.from_crs("+proj=longlat +R=6371229", RADAR + " +units=km", always_xy=True)


def time(hours):
    return RUN + np.round(3600 * np.asarray(hours)).astype("timedelta64[s]")


def rate_km(x, y, hours):
    """mm/h of a cell that moves east at 12 km/h, on the radar's map."""
    return 10 * np.exp(-((x + 60 - 12 * hours) ** 2 + (y - 25) ** 2) / (2 * 16**2))


def mean_km(x, y, start, end):
    return np.mean([rate_km(x, y, start + (end - start) * (n + 0.5) / 12) for n in range(12)], axis=0)


def mean(longitude, latitude, start, end):
    return mean_km(*TO_KM.transform(longitude, latitude), start, end)


def scans_at(hours=ISSUE_HOURS, count=4):
    """Scans of 200 x 240 km, in pixels of 2 km and steps of 10 minutes."""
    x, y, leads = np.arange(-119.0, 120, 2), np.arange(99.0, -100, -2), hours - np.arange(count)[::-1] / 6
    coords = {"time": time(leads), "y": ("y", y, {"units": "km"}), "x": ("x", x, {"units": "km"})}
    rain = np.array([rate_km(*np.meshgrid(x, y), lead) for lead in leads])
    return open_radar(xr.DataArray(rain, coords, attrs={"units": "mm/h"}, name="rain"), projection=RADAR)


def on_degrees(hours, kind="total", step=0.1):
    """A run as `tp(time, latitude, longitude)` in mm, with a scalar reference time."""
    longitude, latitude = np.arange(-3, 3.01, step), np.arange(50, 54.01, step * 0.6)
    mesh, hours = np.meshgrid(longitude, latitude), np.asarray(hours, float)
    if kind == "rate":
        values = np.array([mean(*mesh, hour, hour) for hour in hours])
    else:
        starts = [0, *hours[:-1]]
        values = np.array([(b - a) * mean(*mesh, a, b) for a, b in zip(starts, hours, strict=True)])
        values = values.cumsum(axis=0) if kind == "total" else values
    coords = {"time": time(hours), "latitude": latitude, "longitude": longitude}
    field = xr.DataArray(values, coords, attrs={"units": "mm/h" if kind == "rate" else "mm"})
    return field.assign_coords(forecast_reference_time=RUN).to_dataset(name="tp")


def supplied(scans=None, steps=12, reading=None, supply=None, **options):
    scans = scans_at() if scans is None else scans
    supply = supply or Supply(scans, reading or {}, LeadTime(steps, None), **options)
    return supply.at(make_window(scans, len(scans)), grid_of(scans))


def to_rate(dbz):
    return np.where(dbz <= 0, 0, (10 ** (dbz / 10) / 200) ** (1 / 1.6))


def check(found, minutes, period, scales=(1,), issue_hours=ISSUE_HOURS):
    """Each field of each member holds the cell, to within a small share of its peak."""
    assert found.warnings == ()
    guidance = found.predictors.guidance
    np.testing.assert_allclose(guidance.minutes, minutes)
    np.testing.assert_allclose(guidance.period_minutes, period)
    assert guidance.dbz.dtype == np.float32 and len(guidance.dbz) == len(scales)
    rows, columns = guidance.dbz.shape[2:]
    x, y = np.meshgrid(
        240 * (np.arange(columns) + 0.5) / columns - 120, 100 - 200 * (np.arange(rows) + 0.5) / rows
    )
    for at, (middle, length) in enumerate(zip(guidance.minutes, guidance.period_minutes, strict=True)):
        start, end = (issue_hours + (middle + side * length / 2) / 60 for side in (-1, 1))
        for member, scale in zip(guidance.dbz, scales, strict=True):
            np.testing.assert_allclose(to_rate(member[at]) / scale, mean_km(x, y, start, end), atol=0.5)


@pytest.fixture(scope="session")
def cell():
    names = "RUN RADAR TO_KM time rate_km mean_km mean scans_at on_degrees supplied to_rate check"
    return SimpleNamespace(**{name: globals()[name] for name in names.split()})
