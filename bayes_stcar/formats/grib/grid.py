"""The grid of a GRIB message."""

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.files.faults import POLAR_ADVICE, NotRadarError
from bayes_stcar.formats.grib.messages import Keys
from bayes_stcar.grids import projection
from bayes_stcar.grids.grid import Grid, check_size

_REGULAR = (
    "regular_ll",
    "rotated_ll",
    "lambert",
    "lambert_lam",
    "polar_stereographic",
    "mercator",
    "lambert_azimuthal_equal_area",
)


def stored_shape(key: Keys) -> tuple[int, int]:
    """The rows and columns of a message. The cells of a grid that is not regular count as one row."""
    if key("gridType", str) not in _REGULAR:
        return 1, key("numberOfDataPoints")
    return key("Nj") or key("Ny"), key("Ni") or key("Nx")


def grid_of_message(key: Keys) -> Grid:
    kind = key("gridType", str)
    if key("gridDefinitionTemplateNumber") == 120:
        raise NotRadarError(POLAR_ADVICE)
    if kind not in _REGULAR:
        raise InputError(f"its GRIB grid {kind!r} is not supported: put it on a regular grid first")
    rows, columns = stored_shape(key)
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
    if kind == "lambert_lam":
        # The last rows and columns may be an extension that only makes the model's fields periodic.
        rows, columns = min(key("Nuy") or rows, rows), min(key("Nux") or columns, columns)
    mapping, _ = projection.from_text(_lambert(key) if kind == "lambert_lam" else key("projString", str))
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


def _lambert(key: Keys) -> str:
    """The PROJ string, which ecCodes does not give for the Lambert grid of a limited-area model."""
    names = {"lon_0": "LoV", "lat_0": "LaD", "lat_1": "Latin1", "lat_2": "Latin2"}
    angles = " ".join(f"+{name}={key(f'{stated}InDegrees', float)}" for name, stated in names.items())
    major, minor = (
        key("radius", float) or key(f"earth{axis}AxisInMetres", float) for axis in ("Major", "Minor")
    )
    return f"+proj=lcc {angles} +a={major} +b={minor}"
