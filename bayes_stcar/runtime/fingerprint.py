"""Digests of all that a piece of compiled code depends on, to tell whether a cached copy is stale."""

import hashlib
import inspect
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_LIBRARIES = {"numba", "numpy", "scipy", *sys.stdlib_module_names}
_IMPORT = re.compile(rb"\n[ \t]*(?:from +(\.*)([\w.]*) +)?import +(\([^)]*\)|.*)")


def fingerprint(*values: Any) -> str:
    """A digest of the values that is the same in every process.

    A function counts with its code, its defaults, and the globals and closure variables that it reads,
    which Numba compiles in as constants. So do the functions that it calls, with their compile options.
    The functions of NumPy, SciPy, Numba and the standard library count by name.
    """
    return hashlib.sha256("\n".join(_describe(values, (), set())).encode()).hexdigest()


def _describe(value: Any, names: tuple[str, ...], seen: set[Any]) -> Iterator[str]:
    """Lines that change whenever `value` does. Of a module, only the attributes in `names` count."""
    parts: Any = ()
    if isinstance(value, ModuleType):
        yield value.__name__
        if not _is_library(value.__name__) and (value, names) not in seen:
            seen.add((value, names))
            parts = [(name, vars(value)[name]) for name in names if name in vars(value)]
    elif hasattr(value, "__qualname__") and _is_library(getattr(value, "__module__", None)):
        yield f"{value.__module__}.{value.__qualname__}"
    elif isinstance(value, FunctionType):
        yield value.__qualname__
        if value not in seen:
            seen.add(value)
            names, scope = _names_in(value.__code__), value.__globals__
            parts = [value.__code__, value.__defaults__, value.__kwdefaults__]
            parts += [cell.cell_contents for cell in value.__closure__ or ()]
            parts += [(name, scope[name]) for name in names if name in scope]
    elif hasattr(value, "py_func"):
        parts = value.py_func, value.targetoptions, dict(value.locals)
    elif isinstance(value, CodeType):
        yield (value.co_code + value.co_exceptiontable).hex()
        parts = value.co_consts, value.co_names, value.co_varnames
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype!r} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, tuple | list):
        yield f"{len(value)} items {getattr(value, '_fields', '')}"
        parts = value
    elif isinstance(value, dict | set | frozenset):
        parts = [sorted(value.items() if isinstance(value, dict) else value, key=repr)]
    elif isinstance(value, type):
        yield f"{value!r} {getattr(value, '_fields', '')} {getattr(value, '__members__', '')}"
    else:
        yield repr(value)
        if _is_numba_type(value):  # The name of a named tuple's type leaves out its fields.
            parts = getattr(value, "instance_class", None), getattr(value, "types", ())
    for part in parts:
        yield from _describe(part, names, seen)


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def _is_numba_type(value: Any) -> bool:
    return type(value).__module__.startswith("numba.")


def _names_in(code: CodeType) -> tuple[str, ...]:
    """The global names and attributes that the code uses, with those of its inner functions."""
    inner = (name for item in code.co_consts if isinstance(item, CodeType) for name in _names_in(item))
    return tuple(dict.fromkeys((*code.co_names, *inner)))


def source_fingerprint(module: ModuleType) -> str:
    """A digest of a module's source, and that of every module of its package that it leads to by imports.

    This serves Python that builds a graph, whose classes and late imports `fingerprint` cannot follow.
    Nothing is imported here.
    """
    path, name = Path(inspect.getfile(module)), module.__name__.split(".")
    root = path.parents[len(name) - (path.stem != "__init__")]
    digests, waiting, tried = {}, [path.relative_to(root).parts], set[tuple[str, ...]]()
    while waiting:
        source = root.joinpath(*(place := waiting.pop())).read_bytes()
        digests[place] = hashlib.sha256(source).digest()
        for imported in _imports_in(source, place):
            if imported[:1] == (name[0],) and imported not in tried:
                tried.add(imported)
                waiting += _files_of(imported, root)
    return hashlib.sha256(b"".join(digests[place] for place in sorted(digests))).hexdigest()


def _imports_in(source: bytes, place: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    """The parts of each dotted name that may be a module. Parsing the source would take much longer."""
    for dots, origin, names in _IMPORT.findall(b"\n" + source):
        parent = (*(place[: -len(dots)] if dots else ()), *filter(None, origin.decode().split(".")))
        yield parent
        for name in re.findall(rb"[\w.]+", names):
            yield (*parent, *name.decode().split("."))


def _files_of(name: tuple[str, ...], root: Path) -> list[tuple[str, ...]]:
    """A package's stub counts too, because it lists the names that are imported on first use."""
    places = (*name[:-1], f"{name[-1]}.py"), (*name, "__init__.py"), (*name, "__init__.pyi")
    # Path takes several times as long, and there are hundreds of names.
    return [place for place in places if os.path.isfile("/".join((str(root), *place)))]  # noqa: PTH113
