"""What long work shares: seeds, threads, progress and a record of its warnings."""

import numbers
import os
import secrets
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from bayes_stcar.errors import InputError, NowcastWarning

type Progress = Callable[[str, int, int], None]
"""Takes `(stage, done, total)`. `total` is 0 for a stage of unknown length."""

_recording = threading.RLock()


def silent(stage: str, done: int, total: int) -> None:
    """The `Progress` that shows nothing."""


def whole_number(name: str, value: object, low: int, high: int) -> int:
    """`value` as an int, or an `InputError` that gives the range."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high}, not {value!r}")
    return int(value)


def choose_seed(seed: int | None) -> int:
    """The seed given, or a fresh one that can be recorded."""
    return secrets.randbits(32) if seed is None else whole_number("seed", seed, 0, 2**63 - 1)


def choose_workers(workers: int | None, *, on_cluster: bool = False) -> int:
    """The number of threads given, or one for each core that this process may use."""
    if workers is not None:
        return whole_number("workers", workers, 1, 1024)
    if on_cluster:  # Dask already gives each core a task.
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to one thread: its sums depend on the thread count, and members must not."""
    import scipy.linalg  # noqa: F401  SciPy brings a BLAS of its own, and only loaded ones are limited.
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, user_api="blas"):
        yield


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Hold back each `NowcastWarning` of the block, as text in a list that is filled when it ends."""
    messages: list[str] = []
    # The warning filters are global, so two threads must not swap them at once.
    with _recording, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", NowcastWarning)
        yield messages
    for warning in caught:
        if not issubclass(warning.category, NowcastWarning):
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
        elif str(warning.message) not in messages:
            messages.append(str(warning.message))


def pass_on(messages: Iterable[str]) -> None:
    """Give warnings that were held back to whoever called the function that calls this."""
    for message in messages:
        warnings.warn(message, NowcastWarning, stacklevel=3)
