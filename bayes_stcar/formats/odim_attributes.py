"""What ODIM's attributes say of an image, whether they are in an HDF5 file or the items of a GeoTIFF."""

import re
from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.files.faults import POLAR_ADVICE, NotRadarError
from bayes_stcar.formats import heights, leads, placing, timeline
from bayes_stcar.formats.hints import Hints
from bayes_stcar.formats.leads import Lead
from bayes_stcar.formats.packing import Packing
from bayes_stcar.grids import corners, projection
from bayes_stcar.grids.grid import Grid

QUANTITY_UNITS = {
    "DBZH": "dBZ",
    "DBZ": "dBZ",
    "DBZV": "dBZ",
    "RATE": "mm/h",
    "ACRR": "mm",
    "TH": "dBZ",
    "TV": "dBZ",
    "URATE": "mm/h",
}
"""In order of preference. The last three have not been cleared of clutter."""

TIME_PREFIXES = ("", "end", "start")
"""Those of the nominal time and of the two ends of the scan, in order of preference."""
NAMES = {"object", "product", "prodpar", "quantity", "gain", "offset", "nodata", "undetect", "simulated"}
"""The attributes that are read, in lower case."""
NAMES |= {"projdef", "xsize", "ysize", "xscale", "yscale", "nbins"}
NAMES |= {prefix + part for prefix in TIME_PREFIXES for part in ("date", "time")}
NAMES |= {f"{corner}_{axis}" for corner in corners.SIDES for axis in ("lon", "lat")}

_POLAR_OBJECTS = ("PVOL", "SCAN", "RAY", "AZIM", "ELEV")
_OTHER_OBJECTS = ("XSEC", "VP", "PIC")
_LONGEST_SCAN_SECONDS = 900


@dataclass(frozen=True)
class Layer:
    """One image, with its attributes by their `NAMES`."""

    path: str
    attrs: Mapping[str, Any]

    @classmethod
    def at(cls, path: str, attributes_of: Callable[[str], dict[str, Any]]) -> Self:
        """The image at a path such as `dataset1/data1`. Each group's attributes prevail over its parent's.

        Args:
            attributes_of: Gives the attributes of a group by its path, or none if it is absent.
        """
        parts = path.split("/") if path else []
        groups = (
            "/".join([*parts[:depth], *group])
            for depth in reversed(range(len(parts) + 1))
            for group in (["what"], ["where"], [], ["how"])
        )
        return cls(path, ChainMap(*map(attributes_of, groups)))

    def check_object(self) -> None:
        """Refuse what is not a map."""
        kind = str(self.attrs.get("object", "")).upper()
        if kind in _POLAR_OBJECTS or "nbins" in self.attrs:
            raise NotRadarError(POLAR_ADVICE)
        if kind in _OTHER_OBJECTS:
            raise NotRadarError(f"it is an ODIM {kind} object, not a horizontal image or composite")

    @property
    def quantity(self) -> str:
        """In upper case. DMI gives it as the product too."""
        product = str(self.attrs.get("product")).upper()
        return str(self.attrs.get("quantity", product if product in QUANTITY_UNITS else "")).upper()

    def is_named(self, variable: str) -> bool:
        """Whether this is the layer's quantity, or its path or the start of that."""
        return self.quantity == variable.upper() or f"{self.path}/".startswith(variable.strip("/") + "/")

    @property
    def height(self) -> heights.Height | None:
        is_level = str(self.attrs.get("product")).upper() in ("CAPPI", "PCAPPI")
        metres = str(self.attrs.get("prodpar"))
        return heights.of_axis(metres, "m")[0] if is_level and re.fullmatch(r"\d+\.?\d*", metres) else None

    def time(self, prefix: str) -> np.datetime64 | None:
        """The nominal time, or that with the prefix `start` or `end`."""
        date, time = self.attrs.get(f"{prefix}date"), self.attrs.get(f"{prefix}time")
        if not date or time in (None, ""):
            return None
        # A time that was stored as a number has lost its leading zeros.
        date, time = (
            f"{int(part):06d}"
            if isinstance(part, int | float) or re.fullmatch(r"\d{1,3}|\d{5}", part)
            else part
            for part in (date, time)
        )
        return timeline.to_time(f"{date}T{time}")

    @property
    def period_minutes(self) -> float:
        """From the start to the end, or 0 if they are not given."""
        start, end = self.time("start"), self.time("end")
        if start is None:
            return 0.0
        end = self.time("") if end is None else end
        seconds = 0.0 if end is None else max(float((end - start) / timeline.SECOND), 0.0)
        # Some agencies start a period one second after the one before it ended.
        return round(seconds / 60) if seconds % 60 == 59 else seconds / 60

    def lead(self, name: str, *, alone: bool) -> Lead:
        """DWD's forecasts have the issue time as their nominal time, and their own as start and end."""
        if str(self.attrs.get("simulated")).lower() == "true":
            return Lead.FORECAST
        issued, start, end = self.time(""), self.time("start"), self.time("end")
        if issued is None or end is None or (start is None and not alone):
            return Lead.OBSERVED
        seconds = ((end if start is None else start) - issued) / timeline.SECOND
        found = leads.lead(issued, end if start is None else start, end)
        if found is Lead.FORECAST and seconds <= _LONGEST_SCAN_SECONDS:
            # A scan may start well into the cycle that it is stamped with, but not on a round minute.
            is_round = seconds >= 300 and seconds % 60 <= 1 and start is not None
            return Lead.FORECAST if is_round else Lead.OBSERVED
        named = re.search(r"_(\d{3})(?:[-.][^/]*)?$", name)
        if named and found is Lead.FIRST_PERIOD and 60 * int(named[1]) == (end - issued) / timeline.SECOND:
            return Lead.FORECAST
        return found

    @property
    def packing(self) -> Packing:
        missing, dry = (
            [float(self.attrs[key])] if key in self.attrs else [] for key in ("nodata", "undetect")
        )
        gain, offset = float(self.attrs.get("gain", 1)), float(self.attrs.get("offset", 0))
        same = np.array_equal(missing, dry, equal_nan=True)
        return Packing(gain or 1.0, offset, () if same else tuple(missing), tuple(dry))

    @property
    def cautions(self) -> tuple[str, ...]:
        """Warnings about its packing."""
        same = "nodata" in self.attrs and not self.packing.missing
        return ("nodata and undetect are the same number, which is read as dry",) if same else ()

    def grid(self, shape: tuple[int, int], hints: Hints) -> Grid:
        """The grid of an image of this shape."""
        where = self.attrs
        width, height = (abs(float(where.get(key, 0))) for key in ("xscale", "yscale"))
        width, height = width or height, height or width
        text = hints.projection or str(where.get("projdef") or "")
        places = {
            corner: (float(where[f"{corner}_lon"]), float(where[f"{corner}_lat"]))
            for corner in corners.SIDES
            if {f"{corner}_lon", f"{corner}_lat"} <= where.keys()
        }
        if hints.extent and hints.projection:
            return hints.grid(shape, "")
        if not (text and places):
            if not width:
                return hints.grid(shape, "it has neither xscale nor a projection with corners")
            grid = Grid.from_pixel_size(shape, (height, width), "m")
        else:
            try:
                metres = projection.from_text(text)[1]
            except InputError as error:
                raise InputError(f"{error}: give one with `projection`") from error
            if hints.pixel_km and metres and not placing.is_possible_m(width):
                height, width = (1000 * size for size in hints.pixel_km)
            grid = corners.grid_from_corners(shape, places, (width, height), text).doubted(
                projection.doubt(text)
            )
        stated = tuple(
            float(where.get(key, size)) for key, size in zip(("ysize", "xsize"), shape, strict=True)
        )
        if stated != shape:
            return grid.doubted(
                "its ysize and xsize are {:g} and {:g}, but its image is {} x {}".format(*stated, *shape)
            )
        return grid


def preferred(quantities: Iterable[str]) -> str | None:
    """The best of these quantities for a nowcast, or None if none is reflectivity or rain."""
    present = set(quantities)
    return next((quantity for quantity in QUANTITY_UNITS if quantity in present), None)


def at_height(layers: Sequence[Layer], wanted: str | None) -> tuple[list[int], tuple[heights.Height, ...]]:
    """The positions of the layers at the user's height, or of all, and every height that the layers state."""
    levels = tuple(sorted({one.height for one in layers if one.height is not None}))
    height = None if wanted is None else levels[heights.pick(levels, wanted)]
    return [at for at, one in enumerate(layers) if height in (None, one.height)], levels
