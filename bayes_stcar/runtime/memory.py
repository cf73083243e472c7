"""How much memory this process may use, and when it gives freed memory back."""

import contextlib
import ctypes
import math
import os
from collections.abc import Iterator
from pathlib import Path

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # The numbers of these options in glibc's malloc.h
_FIRST_MMAP_BYTES, _LARGEST_MMAP_BYTES = 2**17, 2**25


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
    _call_glibc("malloc_trim", 0)


@contextlib.contextmanager
def reusing_memory() -> Iterator[None]:
    """Reuse freed arrays for a while, in a process that was told to give each back at once.

    Dask tells its workers so, through `MALLOC_TRIM_THRESHOLD_`. Every array then needs new pages from the
    system, which doubles the time of a forecast. The limits here are those that glibc grows to by itself.
    """
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if not trim.isdecimal() or "MALLOC_MMAP_THRESHOLD_" in os.environ:
        yield
        return
    _call_glibc("mallopt", _MMAP_THRESHOLD, _LARGEST_MMAP_BYTES)
    _call_glibc("mallopt", _TRIM_THRESHOLD, 2 * _LARGEST_MMAP_BYTES)
    try:
        yield
    finally:
        _call_glibc("mallopt", _MMAP_THRESHOLD, _FIRST_MMAP_BYTES)
        _call_glibc("mallopt", _TRIM_THRESHOLD, min(int(trim), 2**31 - 1))
        release_memory()


def _call_glibc(name: str, *arguments: int) -> None:
    with contextlib.suppress(OSError, AttributeError, TypeError):  # Other C libraries have no such call.
        getattr(ctypes.CDLL(None), name)(*arguments)
