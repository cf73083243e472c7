"""The live cycle: a nowcast for each new scan in a folder."""

import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.forecast.ensemble import check_size
from bayes_stcar.forecast.feed import Feed, Version, stamp
from bayes_stcar.forecast.fitting import Recipe
from bayes_stcar.forecast.product_file import Products
from bayes_stcar.forecast.running import choose_workers, recorded_warnings
from bayes_stcar.forecast.writing import output_folder
from bayes_stcar.radar.product import one_line
from bayes_stcar.radar.timeline import group_repeats, show

_CLOCK_SLACK = np.timedelta64(1, "D")
"""A scan dated further ahead would hold back all the real ones. A day allows for local time zones."""


@dataclass(frozen=True, kw_only=True)
class Cycle:
    """What one cycle of `watch` did. `str(cycle)` is its line in a log.

    Attributes:
        issued: The time of the scan that it worked on, or None if it only met files it could not use.
        path: The nowcast, or None if there is none; then `warnings` says why.
        seconds: From seeing the scan to the finished file.
        skipped: Scans since the last nowcast that got none, because a newer one had come.
        warnings: Fallbacks, failed diagnostics, and files that could not be used.
    """

    issued: np.datetime64 | None = None
    path: Path | None = None
    seconds: float = 0.0
    skipped: int = 0
    warnings: tuple[str, ...] = ()

    def __str__(self) -> str:
        outcome = f"wrote {self.path} in {self.seconds:.1f} s" if self.path else "no nowcast"
        parts = [outcome if self.issued is None else f"scan {show(self.issued)}: {outcome}"]
        parts += [f"skipped {self.skipped} to catch up"] if self.skipped else []
        return one_line("; ".join([*parts, *self.warnings]))


def watch(
    folder: str | PathLike[str],
    output: str | PathLike[str],
    *,
    steps: int = 12,
    members: int = 24,
    products: Products | None = None,
    workers: int | None = None,
    reading: Mapping[str, Any] | None = None,
    poll_seconds: float = 1.0,
    idle_seconds: float | None = None,
    **fit_options: Any,
) -> Iterator[Cycle]:
    """Write `output/nowcast_<issue time>.nc` for each new scan in `folder`, as the result is iterated.

        for cycle in bayes_stcar.watch("radar", "nowcasts"):
            print(cycle)

    A damaged file is a gap until it changes. A late scan joins the next window. When scans come
    faster than nowcasts only the newest is forecast, and a restart does not repeat finished work.

    Args:
        folder: Where scans arrive.
        output: The folder for nowcasts. It is made if need be.
        steps: As in `Fit.write_forecast`, like `members`, `products` and `workers`.
        reading: Options of `open_radar`, such as `{"bbox": ..., "coarsen": 2}`.
        poll_seconds: The pause between looks at the folder.
        idle_seconds: Stop once nothing has happened for this long. The default is never.
        fit_options: Those of `fit`, such as `model`, `method` and `seed`.

    Raises:
        InputError: At once, for impossible options. Later faults are reported in a `Cycle`.
    """
    recipe, source = Recipe(**fit_options), Path(folder).expanduser()
    check_size(steps, members)
    choose_workers(workers)
    if not 0 < poll_seconds < math.inf or not (idle_seconds is None or idle_seconds >= 0):
        raise InputError("the pause between looks must be positive, and the idle time must not be negative")
    if not source.is_dir():
        raise InputError(f"{folder}: there is no such folder to watch")
    if Path(output).expanduser().resolve() == source.resolve():
        raise InputError(f"{output}: nowcasts need a folder other than the one that is watched")
    feed = Feed(source, reading)
    if len(feed.times):
        feed.check()
    writing = {"steps": steps, "members": members, "products": products, "workers": workers}
    return _Watcher(feed, recipe, output_folder(output), writing).cycles(poll_seconds, idle_seconds)


class _Watcher:
    def __init__(self, feed: Feed, recipe: Recipe, output: Path, writing: dict[str, Any]) -> None:
        self._feed, self._recipe, self._output, self._writing = feed, recipe, output, writing
        self._issued: Version | None = None
        self._tried: tuple[Version, ...] = ()
        self._reported: set[str] = set()

    def cycles(self, poll_seconds: float, idle_seconds: float | None) -> Iterator[Cycle]:
        last_event = time.monotonic()
        while True:
            if cycle := self._look():
                yield cycle
                last_event = time.monotonic()
            elif idle_seconds is not None and time.monotonic() - last_event >= idle_seconds:
                return
            else:
                time.sleep(poll_seconds)

    def _look(self) -> Cycle | None:
        start = time.perf_counter()
        try:
            self._feed.refresh()
            with recorded_warnings() as on_reading:
                position, faults = self._newest_usable()
            faults += [*self._feed.faults, *on_reading]
        except (InputError, OSError) as error:  # A network disk may come back.
            position, faults = None, [str(error)]
        # A fault that lasts is logged once.
        news = tuple(fault for fault in faults if fault not in self._reported)
        self._reported = set(faults)
        if position is not None and self._is_due(position):
            return self._issue(position, news, start)
        return Cycle(warnings=news) if news else None

    def _newest_usable(self) -> tuple[int | None, list[str]]:
        feed, faults = self._feed, []
        for position in reversed(range(len(feed.times))):
            version = feed.version(position)
            if self._issued and version.time < self._issued.time:
                break
            if version.time > np.datetime64("now") + _CLOCK_SLACK:
                faults.append(f"{version.file}: its time, {show(version.time)}, is in the future")
            elif feed.scan(position) is not None:
                return position, faults
        return None, faults

    def _is_due(self, position: int) -> bool:
        version = self._feed.version(position)
        if self._issued and version.time == self._issued.time:
            # A file can be readable before its writer has finished, and then it changes.
            return version != self._issued and self._window(position) != self._tried
        try:
            if self._path(version).stat().st_mtime_ns >= version.changed_ns:
                self._issued = version
                return False
        except OSError:
            pass
        return self._window(position) != self._tried

    def _issue(self, position: int, news: tuple[str, ...], start: float) -> Cycle:
        feed, self._tried = self._feed, self._window(position)
        version, path = self._tried[-1], self._path(self._tried[-1])
        try:
            fitted = self._recipe.fit(lambda count: feed.stack(feed.latest(position, count), position))
            fitted.write_forecast(path, **self._writing)
        except Exception as error:  # One bad cycle must not end the service.
            reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            return Cycle(issued=version.time, warnings=(reason, *news))
        finally:
            feed.keep(range(position + 1 - len(self._tried), len(feed.times)))
        # The scans after the last nowcast's, up to this one. With none there is still one group.
        since = np.searchsorted(feed.times, (self._issued or version).time, side="right")
        skipped = len(group_repeats(feed.times[since : position + 1])) - 1
        self._issued = version
        return Cycle(
            issued=version.time,
            path=path,
            seconds=time.perf_counter() - start,
            skipped=skipped,
            warnings=tuple(dict.fromkeys([*news, *fitted.warnings])),
        )

    def _window(self, position: int) -> tuple[Version, ...]:
        return tuple(map(self._feed.version, self._feed.latest(position, self._recipe.scans_wanted)))

    def _path(self, version: Version) -> Path:
        return self._output / f"nowcast_{stamp(version.time)}.nc"
