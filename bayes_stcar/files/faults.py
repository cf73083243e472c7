"""How the readers refuse and warn: in one line that names the file."""

import lzma
import struct
import tarfile
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from isal import isal_zlib

from bayes_stcar.errors import InputError, NowcastWarning

POLAR_ADVICE = "it holds polar radar data: grid it first with Py-ART or wradlib"

_DAMAGE: tuple[Any, ...] = (
    OSError,
    EOFError,
    RuntimeError,
    ValueError,
    TypeError,
    LookupError,
    ArithmeticError,
    AttributeError,
    SyntaxError,
    isal_zlib.error,
    lzma.LZMAError,
    struct.error,
    tarfile.TarError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)
"""What the format libraries raise on a damaged file."""


class NotRadarError(InputError):
    """A sound file that holds something else. In a folder it is passed over."""


class UnknownFormatError(NotRadarError):
    """A file in none of the formats."""


class ForecastError(NotRadarError):
    """A nowcast or stored fit of this package, where observed scans are wanted."""


class OtherHeightError(NotRadarError):
    """A file that lacks the height that is asked for. Among files that have it, it is passed over."""


class UnpackingLimitError(InputError):
    """Compressed content past its size limit. It ends the reading of a whole archive."""


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn whatever a file's library raises into one line that names the file."""
    try:
        yield
    except InputError as error:
        # The error of a file in an archive has the archive's name already.
        text = str(error) if str(error).startswith(one_line(f"{name}/")) else f"{name}: {error}"
        raise type(error)(one_line(text)) from error
    except PermissionError as error:
        raise InputError(one_line(f"{name}: permission denied")) from error
    except _DAMAGE as error:
        detail = getattr(error, "strerror", None) or str(error.__cause__ or error)
        raise InputError(one_line(f"{name}: it is truncated or damaged ({detail[:160]})")) from error


def one_line(text: str) -> str:
    """Keep text from a file from breaking a line or steering the terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def warn(message: str) -> None:
    warnings.warn(one_line(message), NowcastWarning, stacklevel=3)
