"""Warnings that are held back, so that a fit, a file or a log can keep their text."""

import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from bayes_stcar.errors import NowcastWarning

_recording = threading.RLock()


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
