"""How many threads a run uses."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from bayes_stcar.runtime.arguments import whole_number


def choose_workers(workers: int | None, *, on_cluster: bool = False) -> int:
    """The number of threads given, or one for each core that this process may use."""
    if workers is not None:
        return whole_number("`workers`", workers, 1, 1024)
    if on_cluster:  # Dask already gives each core a task.
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def serial_libraries() -> Iterator[None]:
    """Keep BLAS and OpenCV to one thread each, since the package has threads of its own.

    The sums of BLAS also depend on its thread count, and members must not.
    """
    import cv2

    threads = cv2.getNumThreads()
    cv2.setNumThreads(1)
    try:
        with _blas().limit(limits=1, user_api="blas"):
            yield
    finally:
        cv2.setNumThreads(threads)


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  SciPy brings a BLAS of its own, and only loaded ones are limited.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
