"""The grid of a GRIB message."""

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.files.faults import POLAR_ADVICE, NotRadarError
from bayes_stcar.formats.grib.messages import Keys
from bayes_stcar.grids import projection
from bayes_stcar.grids.grid import Grid, check_size


def grid_of_message(key: Keys) -> Grid:
    kind = key("gridType", str)
    if key("gridDefinitionTemplateNumber") == 120:
        raise NotRadarError(POLAR_ADVICE)
    if kind not in (
        "regular_ll",
        "rotated_ll",
        "lambert",
        "polar_stereographic",
        "mercator",
        "lambert_azimuthal_equal_area",
    ):
        raise InputError(f"its GRIB grid {kind!r} is not supported: put it on a regular grid first")
    rows, columns = key("Nj") or key("Ny"), key("Ni") or key("Nx")
    check_size(rows, columns)
    east, north = -1 if key("iScansNegatively") else 1, 1 if key("jScansPositively") else -1
    longitude, latitude = (
        key(f"{axis}OfFirstGridPointInDegrees", float) for axis in ("longitude", "latitude")
    )
    if kind.endswith("_ll"):
        span = east * (east * (key("longitudeOfLastGridPointInDegrees", float) - longitude) % 360 or 360)
        # The increments are rounded to a millionth of a degree, so the end points are the better guide.
        x = longitude - 360 * (longitude + span / 2 > 180) + np.linspace(0, span, columns)
        y = np.linspace(latitude, key("latitudeOfLastGridPointInDegrees", float), rows)
        crs = None
        if kind == "rotated_ll":
            crs = {
                **projection.LONGITUDE_LATITUDE,
                "grid_mapping_name": "rotated_latitude_longitude",
                "grid_north_pole_latitude": -key("latitudeOfSouthernPoleInDegrees", float),
                "grid_north_pole_longitude": key("longitudeOfSouthernPoleInDegrees", float) % 360 - 180,
            }
        grid = Grid.from_centres(x, y, "degrees", crs)
        if (y[-1] - y[0]) * north < 0:
            return grid.doubted(
                "its first and last latitudes, which are used, disagree with its scanning mode"
            )
        return grid
    mapping, _ = projection.from_text(key("projString", str))
    x0, y0 = projection.from_lonlat(mapping, longitude, latitude)
    dx, dy = (
        key(f"D{axis}InMetres", float)
        or key(f"D{index}InMetres", float)
        or key(f"{axis}DirectionGridLengthInMetres", float)
        for axis, index in ("xi", "yj")
    )
    return Grid.from_centres(
        x0 + east * dx * np.arange(columns), y0 + north * dy * np.arange(rows), "m", mapping
    )
