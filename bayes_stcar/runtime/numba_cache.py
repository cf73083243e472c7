"""Numba's functions, with a disk cache that is never stale and is safe to lose.

With `cache=True`, Numba watches only a function's own file. It runs machine code that is damaged, or
that was compiled with another file's old constants, and it raises if it finds no folder to write to.
The cache here takes its place, through Numba's private parts. Without them, each process compiles anew.
"""

import contextlib
import hashlib
import pickle
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np

from bayes_stcar.runtime.cache_folders import writable_cache_folder
from bayes_stcar.runtime.fallback import or_public_way
from bayes_stcar.runtime.fingerprint import fingerprint

_DIGEST_BYTES = hashlib.sha256().digest_size
_WRAPPER_OPTIONS = ("no_cfunc_wrapper", "no_cpython_wrapper")
"""Undocumented options of Numba. They only save the time to compile entry points that are never used."""


def compiled_loop(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Like `numba.njit(cache=True, **options)`, but it compiles again if the cache is stale or fails."""
    options = _supported(options | {"no_cfunc_wrapper": True})

    def decorate(function: Callable[..., Any]) -> Any:
        loop: Any = numba.njit(**options)(function)
        with or_public_way(f"a cache for {function.__name__}"):
            loop._cache = _Cache(function, options, loop._cache)
        return loop

    return decorate


def compiled_callback(signature: Any, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """The same for `numba.cfunc`, which compiles at once."""

    def decorate(function: Callable[..., Any]) -> Any:
        with or_public_way(f"a cache for {function.__name__}"):
            from numba.core.ccallback import CFunc

            callback: Any = CFunc(function, (signature.args, signature.return_type), {}, options)
            callback._cache = _Cache(function, options, callback._cache)
            callback.compile()
            return callback
        return numba.cfunc(signature, **options)(function)

    return decorate


def compiler_fingerprint() -> str:
    """A digest of what decides the machine code of any function: the processor, versions and settings.

    It reads a private part of Numba, so call it under `or_public_way`.
    """
    from numba.core.registry import cpu_target

    settings = [getattr(numba.config, name, None) for name in ("BOUNDSCHECK", "OPT")]
    processor = cpu_target.target_context.codegen().magic_tuple()
    return fingerprint(sys.version, numba.__version__, np.__version__, processor, settings)


def _supported(options: dict[str, Any]) -> dict[str, Any]:
    with or_public_way("Numba's options for wrappers"):
        from numba.core.cpu import CPUTargetOptions

        if all(hasattr(CPUTargetOptions, name) for name in _WRAPPER_OPTIONS):
            return options
    return {name: value for name, value in options.items() if name not in _WRAPPER_OPTIONS}


class _Cache:
    """One file for each signature of a function, which holds a digest and then the pickled machine code.

    The digest covers both the pickle and all that it was compiled from, so one comparison finds a
    damaged file and a stale one.
    """

    def __init__(self, function: Callable[..., Any], options: dict[str, Any], no_cache: Any) -> None:
        self._function, self._options, self._no_cache = function, options, no_cache
        self._packer = _packer_of(function)
        self._source_stamp = self._packer.locator.get_source_stamp()
        self.cache_path = self._packer.locator.get_cache_path()

    def __getattr__(self, name: str) -> Any:
        """Whatever else Numba asks of a cache is answered as if there were none."""
        return getattr(self._no_cache, name)

    def load_overload(self, *args: Any, **kwargs: Any) -> Any:
        with or_public_way(f"the cached {self._function.__name__}"):
            return self._load(*args, **kwargs)
        return None

    def save_overload(self, *args: Any, **kwargs: Any) -> None:
        with or_public_way(f"saving {self._function.__name__}"):
            self._save(*args, **kwargs)

    def _load(self, signature: Any, context: Any) -> Any:
        if not (path := self._path(signature)).exists():
            return None
        content = path.read_bytes()
        if content[:_DIGEST_BYTES] != self._digest(signature, pickled := content[_DIGEST_BYTES:]):
            return None
        context.refresh()
        return self._packer.rebuild(context, pickle.loads(pickled))

    def _save(self, signature: Any, compiled: Any) -> None:
        from numba.core.serialize import dumps

        if not self._packer.check_cachable(compiled):
            return
        path, pickled = self._path(signature), dumps(self._packer.reduce(compiled))
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{uuid.uuid4().hex[:8]}")
        try:
            partial.write_bytes(self._digest(signature, pickled) + pickled)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    def _path(self, signature: Any) -> Path:
        module, variant = self._function.__module__, fingerprint(signature, compiler_fingerprint())
        name = f"{module.rpartition('.')[2]}.{self._function.__name__}-{variant[:16]}.nbc"
        return Path(self.cache_path, name)

    def _digest(self, signature: Any, pickled: bytes) -> bytes:
        # Taken now and not at import, when the function's later neighbours are not defined yet.
        origin = fingerprint(self._function, self._options, self._source_stamp, self._path(signature).name)
        return hashlib.sha256(origin.encode() + pickled).digest()


def _packer_of(function: Callable[..., Any]) -> Any:
    """Numba's helper that finds a folder for the function, and turns its machine code into plain values."""
    from numba.core.caching import CompileResultCacheImpl

    # Numba raises RuntimeError when none of its own folders can be written.
    with contextlib.suppress(RuntimeError):
        return CompileResultCacheImpl(function)
    config: Any = numba.config
    chosen = config.CACHE_DIR
    if folder := writable_cache_folder():
        config.CACHE_DIR = str(folder / "numba")
    try:
        return CompileResultCacheImpl(function)
    finally:
        config.CACHE_DIR = chosen
