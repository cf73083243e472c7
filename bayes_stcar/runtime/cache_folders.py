"""Cache folders that can be written, also where the install and the home are read-only."""

import atexit
import contextlib
import os
import shutil
import stat
import sys
import tempfile
import warnings
from functools import cache
from pathlib import Path

_HOME = Path(os.path.expanduser("~"))  # noqa: PTH111, since Path.home() raises for a user with no home


def cache_folder() -> Path:
    """The package's own cache, as the user chose it. It may be read-only, as when built into an image."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or _HOME / ".cache"
    return Path(os.environ.get("BAYES_STCAR_CACHE") or Path(user_cache, "bayes_stcar"))


def writable_cache_folder() -> Path | None:
    """The package's cache if it can be written, or else a folder of this user's among the temporary files."""
    return cache_folder() if _can_write(cache_folder()) else _private_folder()


def redirect_pytensor() -> None:
    """Give PyTensor a folder if it would have none: it cannot be imported without one."""
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    if "pytensor" in sys.modules or "compiledir" in flags or sys.platform == "win32":
        return
    if _can_write(_HOME / ".pytensor"):
        return
    for name in os.environ.get("PYTENSORRC", "~/.pytensorrc").split(os.pathsep):
        with contextlib.suppress(OSError, RuntimeError):
            if b"compiledir" in Path(name).expanduser().read_bytes():
                return
    if folder := writable_cache_folder():
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir='{folder / 'pytensor'}'".lstrip(",")
    else:
        warnings.warn("PyMC needs a folder that it can write to; name one in BAYES_STCAR_CACHE", stacklevel=2)


def _can_write(folder: Path) -> bool:
    """Whether the folder can be written, or could be made. Nothing is made here."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    return os.access(nearest, os.W_OK | os.X_OK) and nearest.is_dir()


@cache
def _private_folder() -> Path | None:
    """A cache holds code that is run, so a folder that another user could write to is never used."""
    with contextlib.suppress(OSError, AttributeError):  # Windows has no getuid.
        folder = Path(tempfile.gettempdir(), f"bayes_stcar-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
        if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o022:
            return folder
    with contextlib.suppress(OSError):
        folder = Path(tempfile.mkdtemp(prefix="bayes_stcar-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        return folder
    return None
