"""The guard around each use of a private part of a library."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

_log = logging.getLogger(__name__)


@contextmanager
def or_public_way(shortcut: str) -> Iterator[None]:
    """Leave the block if it fails, so that the code after it does the job with the library's public calls.

    A private part that has changed can raise anything. A fault of the caller's own is not lost, because
    the public calls raise it again. The log names the `shortcut`, since the run is slower without it.
    """
    try:
        yield
    except Exception as error:
        _log.info("going on without %s, after %r", shortcut, error)
