"""The errors and warnings that users meet.

A message names an option as its Python argument in backticks: `pixel_km`, or `units='mm/5min'`.
The command shows these as flags (see `cli.messages`), so one text serves both kinds of user, wherever
it was made or stored. Code tells faults apart by their types and fields, never by their text.
"""

import importlib
from collections.abc import Iterable
from types import ModuleType


def one_line(text: object) -> str:
    """Keep text from a file from breaking a line or steering the terminal."""
    return "".join(character if character.isprintable() else " " for character in str(text))


def listed(names: Iterable[str], most: int = 8) -> str:
    """The first few names, for a message that stays one line however many there are."""
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if names[most:] else "")


class _Message(Exception):
    """One line, which reads `file: cause` if it is about a file."""

    def __init__(self, cause: object = "", *, file: object = None) -> None:
        self.cause, self.file = str(cause), None if file is None else str(file)
        super().__init__(one_line(cause if file is None else f"{file}: {cause}"))


class InputError(_Message, ValueError):
    """A file, array or option that cannot be used. The message is one line and names the cause."""


class MissingExtraError(ImportError):
    """An optional dependency is not installed. The message gives the install command."""


class NowcastWarning(_Message, UserWarning):
    """The nowcast went ahead, but fell back to something simpler or should be read with care."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f'{error.name} is not installed: run pip install ".[{extra}]" in the bayes_stcar checkout'
        ) from error
