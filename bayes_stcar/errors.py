"""The errors and warnings that users meet."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """A file, array or option that cannot be used. The message is one line and names the cause."""

    file: str | None = None
    """The file that the message begins with, if a reader has put it there."""


class MissingExtraError(ImportError):
    """An optional dependency is not installed. The message gives the install command."""


class NowcastWarning(UserWarning):
    """The nowcast went ahead, but fell back to something simpler or should be read with care."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f'{error.name} is not installed: run pip install ".[{extra}]" in the bayes_stcar checkout'
        ) from error
