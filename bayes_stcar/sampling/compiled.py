"""Compiled PyMC models, kept in memory and on disk so that no graph is compiled twice.

PyTensor caches each operation, but building, rewriting and linking a graph still takes longer than
a whole nowcast. So the finished machine code is kept, as Numba keeps that of its own functions.
An entry is named after everything that the code depends on, and one that does not load is rebuilt.
"""

import contextlib
import hashlib
import inspect
import json
import logging
import os
import sys
import threading
import zipfile
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_stcar.errors import InputError
from bayes_stcar.files.atomic import atomic_output
from bayes_stcar.runtime.cache_folders import cache_folder, writable_cache_folder
from bayes_stcar.sampling.nutpie_run import import_nutpie

if TYPE_CHECKING:
    import pymc as pm

_KEPT_MODELS = 8
_FUNCTIONS = ("compiled_logp_func", "compiled_expand_func")
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Compiled:
    """A nutpie model, and the names of its unconstrained variables in the order that it takes them."""

    model: Any
    value_names: list[str]


@dataclass(frozen=True)
class _Data:
    """Stands in for a `pm.Data` variable."""

    name: str
    ndim: int


@dataclass(frozen=True)
class _Function:
    """Stands in for a Numba C callback, and keeps its code alive."""

    address: int
    engine: Any = field(repr=False)


_in_memory: OrderedDict[Hashable, Compiled] = OrderedDict()
_compiling = threading.Lock()


def compile_model(build: Callable[[], "pm.Model"], key: Hashable | None) -> Compiled:
    """Compile the model that `build` makes, unless one with this `key` has been compiled before.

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


def _from_disk_or_anew(build: Callable[[], "pm.Model"], name: Path | None) -> Compiled:
    if name is None:
        return _compile(build())
    writable = writable_cache_folder()
    for folder in filter(None, dict.fromkeys([cache_folder(), writable])):
        if os.access(folder / name, os.R_OK) and (compiled := _load(folder / name)):
            return compiled
    compiled = _compile(build())
    if writable:
        with contextlib.suppress(OSError, InputError):
            _save(compiled, writable / name)
    return compiled


@contextlib.contextmanager
def _without_c_loop() -> Iterator[None]:
    """Keep PyTensor from importing the C loop in its cache. nutpie needs none, and it may be damaged."""
    name = "pytensor.link.c.cvm"
    modules: dict[str, Any] = sys.modules
    modules.setdefault(name, None)  # PyTensor takes the ImportError for a machine with no compiler.
    try:
        yield
    finally:
        if modules[name] is None:
            del modules[name]


@_without_c_loop()
def _compile(model: "pm.Model") -> Compiled:
    import nutpie
    import pytensor

    try:
        compiled = nutpie.compile_pymc_model(model)
    except Exception as error:
        # A damaged file in PyTensor's cache can raise anything. A fault of the model's is raised again.
        _log.info("compiling again without PyTensor's cache, after: %s", error)
        with pytensor.config.change_flags(numba__cache=False):
            compiled = nutpie.compile_pymc_model(model)
    return Compiled(compiled, [value.name for value in model.value_vars])


def _name_of(build: Callable[[], "pm.Model"], key: Hashable) -> Path | None:
    """The entry's path within a cache folder."""
    try:
        name = json.dumps(key)
    except TypeError:
        return None
    origin = _origin(Path(inspect.getfile(getattr(build, "func", build))).parent)
    return Path("compiled", f"{hashlib.sha256((origin + name).encode()).hexdigest()[:32]}.zip")


@cache
def _origin(package: Path) -> str:
    """A digest of the libraries, the processor and the source behind a model built in `package`."""
    from numba.core.registry import cpu_target

    libraries = [version(name) for name in ("numba", "llvmlite", "nutpie", "pymc", "pytensor", "scipy")]
    processor = cpu_target.target_context.codegen().magic_tuple()
    digest = hashlib.sha256(repr((sys.version, libraries, processor)).encode())
    root = Path(__file__).parents[1]
    for folder in (package, root / "models", root / "sampling", root / "car"):
        for source in sorted(folder.rglob("*.py")):
            digest.update(source.read_bytes())
    return digest.hexdigest()


def _save(compiled: Compiled, path: Path) -> None:
    model = compiled.model
    functions = [getattr(model, name) for name in _FUNCTIONS]
    # Code that holds addresses of this process's objects would be wrong in any other.
    if any(function._library.has_dynamic_globals for function in functions):
        return
    description = {
        "value_names": compiled.value_names,
        "dims": model.dims,
        "sizes": {name: len(values) for name, values in model.coords.items()},
        "shapes": model.shapes,
        "n_dim": model.n_dim,
        "n_expanded": model.n_expanded,
        "reparameterized_names": model.reparameterized_names,
        "data": [(data.name, data.ndim, data.dtype, key) for data, key in model.shared_var_keys.items()],
        # These include the lengths of the dimensions, which no caller supplies.
        "scalars": {key: value.item() for key, value in model.shared_data.items() if value.ndim == 0},
        "symbols": [function.native_name for function in functions],
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_output(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        archive.writestr("model.json", json.dumps(description, default=int))
        for name, function in zip(_FUNCTIONS, functions, strict=True):
            machine_code, _ = function._library.serialize_using_object_code()[2]
            archive.writestr(f"{name}.o", machine_code)


def _load(path: Path) -> Compiled | None:
    try:
        with zipfile.ZipFile(path) as archive:
            stored = json.loads(archive.read("model.json"))
            code = [archive.read(f"{name}.o") for name in _FUNCTIONS]
    except Exception as error:  # A damaged archive raises many kinds.
        _log.info("compiling again, since %s does not load: %s", path, error)
        return None

    functions = dict(zip(_FUNCTIONS, map(_link, code, stored["symbols"]), strict=True))
    keys = {_Data(name, ndim): key for name, ndim, _, key in stored["data"]}
    data = {
        key: np.zeros((0,) * ndim, dtype) if ndim else np.array(stored["scalars"][key], dtype)
        for _, ndim, dtype, key in stored["data"]
    }
    shapes = {name: tuple(shape) for name, shape in stored["shapes"].items()}
    nutpie = import_nutpie().compile_pymc
    model = nutpie.CompiledPyMCModel(
        **functions,
        dims={name: tuple(dims) for name, dims in stored["dims"].items()},
        reparameterized_names=stored["reparameterized_names"],
        initial_point_func=None,
        shared_data=data,
        shared_var_keys=keys,
        user_data=nutpie.make_user_data(keys, data),
        n_expanded=stored["n_expanded"],
        shape_info=(list(shapes), None, list(shapes.values())),
        logp_func=None,
        expand_func=None,
        _n_dim=stored["n_dim"],
        _shapes=shapes,
        _coords={name: pd.RangeIndex(size) for name, size in stored["sizes"].items()},
    )
    return Compiled(model, stored["value_names"])


def _link(machine_code: bytes, symbol: str) -> _Function:
    """Load code in an engine of its own: models compiled by different processes may share symbol names."""
    from llvmlite import binding
    from numba.core.registry import cpu_target
    from numba.core.runtime import rtsys

    cpu_target.target_context.refresh()
    rtsys.initialize(cpu_target.target_context)
    machine = binding.Target.from_default_triple().create_target_machine(jit=True)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
    engine.add_object_file(binding.ObjectFileRef.from_data(machine_code))
    engine.finalize_object()
    return _Function(engine.get_function_address(symbol), engine)
