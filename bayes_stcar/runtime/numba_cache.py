"""Numba's disk cache, made safe to lose.

With `cache=True`, Numba raises if it finds no folder to write to or a file that does not load, and
it runs machine code that is damaged.
"""

import contextlib
import hashlib
import logging
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.ccallback import CFunc

from bayes_stcar.runtime.cache_folders import writable_cache_folder

_DIGEST_BYTES = hashlib.sha256().digest_size
_log = logging.getLogger(__name__)


def compiled_loop(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Like `numba.njit(cache=True, **options)`, but it compiles again whenever the cache fails."""
    options["no_cfunc_wrapper"] = True  # It is never used, and takes time to compile.

    def decorate(function: Callable[..., Any]) -> Any:
        kernel: Any = numba.njit(**options)(function)
        if cache := _cache_of(function):
            kernel._cache = cache
        return kernel

    return decorate


def compiled_callback(signature: Any, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """The same for `numba.cfunc`, which compiles at once."""

    def decorate(function: Callable[..., Any]) -> Any:
        callback: Any = CFunc(function, (signature.args, signature.return_type), {}, options)
        if cache := _cache_of(function):
            callback._cache = cache
        callback.compile()
        return callback

    return decorate


class _CheckedFiles(IndexDataCacheFile):
    """Each file ends with a digest of its pickle. One that does not match counts as absent."""

    def _dump(self, content: Any) -> bytes:
        pickled = super()._dump(content)
        return pickled + hashlib.sha256(pickled).digest()

    def _load_index(self) -> Any:
        # The index begins with Numba's version, which is written apart from the rest.
        start = len(pickle.dumps(self._version, protocol=-1))
        return super()._load_index() if _is_whole(self._index_path, start) else {}

    def _load_data(self, name: str) -> Any:
        return super()._load_data(name) if _is_whole(self._data_path(name), 0) else None


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self._cache_path, self._impl.filename_base, stamp)

    def load_overload(self, *args: Any) -> Any:
        try:
            return super().load_overload(*args)
        except Exception as error:  # Unpickling can raise anything.
            _log.info("compiling %s again, since its cache does not load: %s", self._name, error)
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *args: Any) -> None:
        try:
            super().save_overload(*args)
        except Exception as error:
            _log.info("%s is not cached: %s", self._name, error)


def _is_whole(path: str, start: int) -> bool:
    try:
        content = Path(path).read_bytes()[start:]
    except OSError:
        return False
    return hashlib.sha256(content[:-_DIGEST_BYTES]).digest() == content[-_DIGEST_BYTES:]


def _cache_of(function: Callable[..., Any]) -> _Cache | None:
    # Numba raises RuntimeError when none of its own folders can be written.
    with contextlib.suppress(RuntimeError):
        return _Cache(function)
    if folder := writable_cache_folder():
        config: Any = numba.config
        chosen, config.CACHE_DIR = config.CACHE_DIR, str(folder / "numba")
        try:
            with contextlib.suppress(RuntimeError):
                return _Cache(function)
        finally:
            config.CACHE_DIR = chosen
    return None
