"""Compiled PyMC models, kept in memory and on disk so that no graph is compiled twice.

PyTensor caches each operation, but building, rewriting and linking a graph still takes longer than
a whole nowcast. So the finished machine code is kept, as Numba keeps that of its own functions.
An entry is named after everything that the code depends on, and one that does not load is rebuilt.
"""

import contextlib
import json
import os
import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

from bayes_stcar.errors import InputError
from bayes_stcar.files.atomic import atomic_output
from bayes_stcar.runtime import model_archive
from bayes_stcar.runtime.cache_folders import cache_folder, writable_cache_folder
from bayes_stcar.runtime.fallback import or_public_way
from bayes_stcar.runtime.fingerprint import fingerprint, source_fingerprint
from bayes_stcar.runtime.nutpie_models import Compiled, compile_graph

if TYPE_CHECKING:
    import pymc as pm

_KEPT_MODELS = 8

_in_memory: OrderedDict[Hashable, Compiled | None] = OrderedDict()
_compiling = threading.Lock()


def compile_model(build: Callable[[], "pm.Model"], key: Hashable | None) -> Compiled | None:
    """`compile_graph` of the model that `build` makes, unless one with this `key` was compiled before.

    A key of None is never reused. Only a key made of JSON values outlives the process. A model from
    disk has its scalar data but not its arrays, which the caller must supply.
    """
    with _compiling:
        if key in _in_memory:
            _in_memory.move_to_end(key)
            return _in_memory[key]
        compiled = _from_disk_or_anew(build, None if key is None else _name_of(build, key))
        if key is not None:
            _in_memory[key] = compiled
            if len(_in_memory) > _KEPT_MODELS:
                _in_memory.popitem(last=False)
        return compiled


def _from_disk_or_anew(build: Callable[[], "pm.Model"], name: Path | None) -> Compiled | None:
    if name is None:
        return compile_graph(build())
    writable = writable_cache_folder()
    for folder in filter(None, dict.fromkeys([cache_folder(), writable])):
        if os.access(folder / name, os.R_OK) and (compiled := model_archive.load_archive(folder / name)):
            return compiled
    compiled = compile_graph(build())
    if compiled and writable and (content := model_archive.archive_of(compiled)):
        with contextlib.suppress(OSError, InputError):
            (writable / name).parent.mkdir(parents=True, exist_ok=True)
            with atomic_output(writable / name) as partial:
                partial.write_bytes(content)
    return compiled


def _name_of(build: Callable[[], "pm.Model"], key: Hashable) -> Path | None:
    """The entry's path within a cache folder, or None if the model cannot be kept on disk."""
    try:
        name = json.dumps(key)
    except TypeError:
        return None
    with or_public_way("the cache of compiled models"):
        origin = _origin(getattr(build, "func", build).__module__)
        return Path("compiled", f"{fingerprint(origin, name)[:32]}.zip")
    return None


@cache
def _origin(module: str) -> str:
    """A digest of the compiler, the libraries and the source behind a model that `module` builds."""
    from bayes_stcar.runtime.numba_cache import compiler_fingerprint

    libraries = [version(name) for name in ("llvmlite", "nutpie", "pymc", "pytensor", "scipy")]
    flags = [flag for flag in os.environ.get("PYTENSOR_FLAGS", "").split(",") if "compiledir" not in flag]
    sources = [source_fingerprint(each) for each in (sys.modules[module], model_archive)]
    return fingerprint(compiler_fingerprint(), libraries, "".join(flags), sources)
