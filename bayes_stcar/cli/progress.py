"""Progress on standard error: a bar on a terminal, and one line a stage in a log."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from bayes_stcar.forecast.running import Progress, silent


@contextmanager
def shown_progress(*, quiet: bool = False) -> Iterator[Progress]:
    """A `Progress` callback that draws until the block ends."""
    if quiet:
        yield silent
    elif sys.stderr.isatty():
        with _bar() as progress:
            yield progress
    else:
        yield _log()


def _log() -> Progress:
    start, seen = time.perf_counter(), set()

    def report(stage: str, done: int, total: int) -> None:
        # A long stage speaks at each tenth, so that a log shows life without filling up.
        tenth = 10 * done // total if total and time.perf_counter() - start > 30 else 0
        if (stage, tenth) not in seen:
            seen.add((stage, tenth))
            count = f" {done}/{total}" if tenth else ""
            print(f"{time.perf_counter() - start:6.1f} s  {stage}{count}", file=sys.stderr, flush=True)

    return report


@contextmanager
def _bar() -> Iterator[Progress]:
    from rich import progress
    from rich.console import Console

    columns = ("{task.description}", progress.BarColumn(), progress.TaskProgressColumn())
    with progress.Progress(
        *columns,
        progress.TimeElapsedColumn(),
        console=Console(stderr=True, soft_wrap=True),
        transient=True,
        refresh_per_second=4,
        redirect_stdout=False,
    ) as display:
        tasks: dict[str, progress.TaskID] = {}

        def report(stage: str, done: int, total: int) -> None:
            if stage not in tasks:
                for earlier in tasks.values():
                    display.update(earlier, total=1, completed=1)
                tasks[stage] = display.add_task(stage, total=total or None)
            display.update(tasks[stage], completed=done)

        yield report
