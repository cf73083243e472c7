"""Warnings that are held back, so that a fit, a file or a log can keep their text."""

import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from bayes_stcar.errors import NowcastWarning

_recording = threading.RLock()


@contextmanager
def held_warnings() -> Iterator[list[NowcastWarning]]:
    """Hold back each `NowcastWarning` of the block, in a list that is filled when it ends."""
    held: list[NowcastWarning] = []
    # The warning filters are global, so two threads must not swap them at once.
    with _recording, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", NowcastWarning)
        yield held
    for warning in caught:
        if isinstance(warning.message, NowcastWarning):
            held.append(warning.message)
        else:
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Like `held_warnings`, but the list gets the text of each warning, once."""
    messages: list[str] = []
    with held_warnings() as held:
        yield messages
    messages += dict.fromkeys(map(str, held))


def pass_on(messages: Iterable[str]) -> None:
    """Give warnings that were held back to whoever called the function that calls this."""
    for message in messages:
        warnings.warn(message, NowcastWarning, stacklevel=3)
