"""Scans for one issue time after another: each is decoded once, and a damaged one is only a gap."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.forecast.running import pass_on, recorded_warnings
from bayes_stcar.radar import catalogue
from bayes_stcar.radar.request import Request
from bayes_stcar.radar.timeline import group_repeats, show

_HEADER_OPTIONS = ("variable", "units", "pixel_km", "step_minutes", "start")
_PIXEL_OPTIONS = ("bbox", "bbox_units", "coarsen", "zr")


@dataclass(frozen=True)
class Version:
    """One scan as its file now holds it. A file that is written again gives another version."""

    file: str
    time: np.datetime64
    size: int
    changed_ns: int


class Feed:
    """The scans of a folder or archive, by their position in order of time.

    Attributes:
        times: The time of each scan, as of the last `refresh`.
        faults: Why each file that was met could not be used, in one line.
    """

    def __init__(self, source: Any, reading: Mapping[str, Any] | None) -> None:
        options, known = dict(reading or {}), _HEADER_OPTIONS + _PIXEL_OPTIONS
        if unknown := sorted(set(options) - set(known)):
            raise InputError(f"reading takes {', '.join(known)}, not {unknown[0]!r}")
        self._source = source
        self._header_options = {name: options.pop(name) for name in _HEADER_OPTIONS if name in options}
        self._pixel_options = options
        self._decoded: dict[Version, tuple[xr.DataArray | None, list[str]]] = {}
        self.refresh()

    def refresh(self) -> None:
        """List the source again."""
        with recorded_warnings() as passed_over:
            found = catalogue(self._source, **self._header_options)
        self._listed, self._found = found, dataclasses.replace(found, unreadable={})
        self.times = found.times
        self.faults = [*found.unreadable.values(), *passed_over]

    def check(self) -> Request:
        """Refuse options that do not suit the newest scan, or a source with no scans."""
        with recorded_warnings():
            return Request.plan(
                self._found if len(self._found) else self._listed, last=1, **self._pixel_options
            )

    def version(self, position: int) -> Version:
        name = self._found.entries[position][0].name
        try:
            status = Path(name).stat()
        except OSError:  # An array in memory, or a file deleted since it was listed.
            return Version(name, self.times[position], 0, 0)
        return Version(name, self.times[position], status.st_size, status.st_ctime_ns)

    def scan(self, position: int) -> xr.DataArray | None:
        """One scan with a time axis of length one, or None with a warning if it is blank or damaged."""
        version = self.version(position)
        if version not in self._decoded:
            self._decoded[version] = self._decode(position)
        scan, messages = self._decoded[version]
        pass_on(messages)
        return scan

    def latest(self, position: int, count: int) -> range:
        """The positions of the latest `count` scans up to `position`, and of any repeats of them."""
        offset = max(position + 1 - 8 * count, 0)
        return range(offset + group_repeats(self.times[offset : position + 1])[-count:][0][0], position + 1)

    def stack(self, positions: range, like: int) -> xr.DataArray:
        """Those scans that can be read, and are on the grid of the one at `like`."""
        grid, scans = self._found.entries[like][0].grid, []
        for position in positions:
            product = self._found.entries[position][0]
            if not (product.grid.same_pixels(grid) and product.grid.same_projection(grid)):
                pass_on([f"{product.name}: it is on another grid, and is not used"])
            elif (scan := self.scan(position)) is not None:
                scans.append(scan)
        if not scans:
            raise InputError(f"{self._found.name}: none of the scans needed can be read")
        stacked = xr.concat(scans, "time", coords="minimal", compat="override", join="override")
        stacked.encoding["source"] = self._found.name
        return stacked

    def keep(self, positions: range) -> None:
        """Forget every decoded scan but these, so that memory stays flat."""
        wanted = {self.version(position) for position in positions}
        self._decoded = {version: kept for version, kept in self._decoded.items() if version in wanted}

    def _decode(self, position: int) -> tuple[xr.DataArray | None, list[str]]:
        alone = {"chosen": range(position, position + 1), "times": self.times[position : position + 1]}
        try:
            with recorded_warnings() as messages:
                request = Request.plan(self._found, at=self.times[position], last=1, **self._pixel_options)
                scan = dataclasses.replace(request, **alone).load()  # type: ignore[arg-type]
        except InputError as error:
            return None, [str(error)]
        if np.isnan(scan.values).all():
            return None, [f"{self.version(position).file}: the scan at {show(self.times[position])} is blank"]
        return scan, messages


def stamp(time: np.datetime64) -> str:
    """An issue time for a file's name, such as `20241126T010000Z`."""
    return str(np.datetime_as_string(time, "s")).replace("-", "").replace(":", "") + "Z"
