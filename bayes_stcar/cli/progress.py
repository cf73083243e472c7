"""Progress on standard error: a bar on a terminal, and one line a stage in a log."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from bayes_stcar.runtime.progress import Progress, silent

_LOG_SECONDS = 20
"""A long stage speaks this often, so that a log shows life without filling up."""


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
    start = time.perf_counter()
    last_stage, last_line = "", start

    def report(stage: str, done: int, total: int) -> None:
        nonlocal last_stage, last_line
        now = time.perf_counter()
        if stage != last_stage or now - last_line > _LOG_SECONDS:
            count = f" {done}/{total}" if done else ""
            print(f"{now - start:6.1f} s  {stage}{count}", file=sys.stderr, flush=True)
            last_stage, last_line = stage, now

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
