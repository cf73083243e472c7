"""How many threads a run uses."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from bayes_stcar.runtime.arguments import whole_number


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
