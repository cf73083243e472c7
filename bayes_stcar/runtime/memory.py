"""How much memory this process may use."""

import contextlib
import ctypes
import math
import os
from pathlib import Path


def memory_bytes() -> float:
    """The least of the machine's, the process's and the container's limits. Infinite if none is known."""
    limits = [math.inf]
    with contextlib.suppress(ImportError, ValueError, OSError):  # Windows has neither.
        import resource

        limits += [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
        limits += [resource.getrlimit(resource.RLIMIT_AS)[0]]
    with contextlib.suppress(ValueError, OSError):
        limits += [int(Path("/sys/fs/cgroup/memory.max").read_text("ascii"))]
    return min(limit for limit in limits if limit > 0)


def release_memory() -> None:
    """Give freed memory back to the system. glibc otherwise keeps what other threads once used."""
    with contextlib.suppress(OSError, AttributeError, TypeError):  # Other C libraries have no such call.
        ctypes.CDLL(None).malloc_trim(0)
