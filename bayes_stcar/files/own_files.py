"""What the package's own files share: the name and version of their format, and their warnings."""

import numbers
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.files.library_errors import detail

FORMAT_VERSIONS = {"nowcast": 2, "fit": 4, "products": 1, "priors": 1}
"""Raised when a reader of the earlier version would misread the new one."""


def format_attrs(kind: str) -> dict[str, Any]:
    """The attributes that name a file's format."""
    return {"format": f"bayes_stcar {kind}", "format_version": np.int32(FORMAT_VERSIONS[kind])}


def warnings_attr(messages: Iterable[str]) -> dict[str, str]:
    """The attribute that keeps warnings, one a line."""
    return {"warnings": "\n".join(messages)}


def check_format(attrs: Mapping[Any, Any], kind: str, path: object) -> None:
    """Refuse a file of another kind, or one written by a later release in a format unknown to this one."""
    version = attrs.get("format_version")
    if str(attrs.get("format")) != f"bayes_stcar {kind}" or not isinstance(version, numbers.Integral):
        raise InputError(f"not a {kind} written by bayes_stcar", file=path)
    if int(version) > FORMAT_VERSIONS[kind]:
        raise InputError(
            f"{kind} format {version} is newer than this release reads "
            f"({FORMAT_VERSIONS[kind]}); upgrade bayes_stcar",
            file=path,
        )


def is_zarr(path: str | PathLike[str]) -> bool:
    """Whether an output's name asks for Zarr. Any other that is accepted gets NetCDF."""
    return Path(path).suffix.lower() == ".zarr"


def unreadable(path: Path, error: Exception) -> InputError:
    """Why one of our own files did not open, in one line."""
    if not path.exists():
        return InputError("no such file", file=path)
    return InputError(f"cannot be read ({detail(error)})", file=path)
