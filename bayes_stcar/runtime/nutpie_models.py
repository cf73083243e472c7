"""NUTS on a C callback or on a PyMC model, with the caller's data and starting points.

nutpie runs machine code without Python only through its private class `CompiledPyMCModel`. The public
way calls a Python function for each gradient. It is slower, and begins at the same points with the same seed.
"""

import contextlib
import ctypes
import dataclasses
import math
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayes_stcar.runtime.fallback import or_public_way
from bayes_stcar.runtime.nutpie_run import import_nutpie, run_nutpie

if TYPE_CHECKING:
    import pymc as pm

type Shapes = Mapping[str, tuple[int, ...]]
type Start = Callable[[Shapes, int], np.ndarray]
"""Takes the shapes of the unconstrained variables and a chain's seed, and gives one flat starting point."""


@dataclass(frozen=True)
class Compiled:
    """A PyMC model as machine code.

    Attributes:
        model: nutpie's model.
        value_names: The unconstrained variables, in the order that the code takes them.
        data_ndims: The number of dimensions of each `pm.Data` that the code reads.
    """

    model: Any
    value_names: list[str]
    data_ndims: dict[str, int]


def evaluate(density: Any, data: np.ndarray, position: np.ndarray) -> tuple[float, np.ndarray]:
    """A callback's log density, which is -inf where it is not finite, and its gradient."""
    vector, value = ctypes.c_double * len(position), ctypes.c_double()
    gradient = np.empty(len(position))
    pointers = vector.from_buffer_copy(position), vector.from_buffer(gradient), ctypes.byref(value)
    failed = density.ctypes(len(position), *pointers, data.ctypes.data)
    return -np.inf if failed else value.value, gradient


def sample_callback(
    density: Any, keep: Any, data: np.ndarray, size: int, start: Callable[[int], np.ndarray], **options: Any
) -> tuple[xr.Dataset, xr.Dataset]:
    """The draws of `position` under a callback's density, and the sample_stats.

    `keep` is the callback that copies a position into the trace, and `start` takes a chain's seed.
    """
    shapes = {"position": (size,)}
    with or_public_way("nutpie's call of machine code"):
        model = machine_code_model(density, keep, shapes, {}, {}, size, user_data=data, start=start)
        return run_nutpie(model, shapes, {}, **options)
    model = _python_model(partial(evaluate, density, data), lambda point: [point], shapes, size, start)
    return run_nutpie(model, shapes, {}, **options)


def machine_code_model(
    density: Any,
    keep: Any,
    shapes: Shapes,
    dims: Mapping[str, tuple[str, ...]],
    coords: Mapping[str, Any],
    size: int,
    *,
    user_data: np.ndarray,
    start: Any = None,
) -> Any:
    """nutpie's model of two C callbacks. Its class is private, so call this under `or_public_way`."""
    return import_nutpie().compile_pymc.CompiledPyMCModel(
        compiled_logp_func=density,
        compiled_expand_func=keep,
        initial_point_func=start,
        user_data=user_data,
        dims=dims,
        n_expanded=sum(map(math.prod, shapes.values())),
        shape_info=(list(shapes), None, list(shapes.values())),
        shared_data={},
        shared_var_keys={},
        logp_func=None,
        expand_func=None,
        _n_dim=size,
        _shapes=shapes,
        _coords=coords,
    )


def compile_graph(graph: "pm.Model") -> Compiled | None:
    """The model as machine code, or None if it must be sampled in the public way."""
    import pytensor

    # A damaged file in PyTensor's cache can raise anything, so the second try does without that cache.
    for flags in ({}, {"numba__cache": False}):
        with or_public_way("a compiled model"), _without_c_loop(), pytensor.config.change_flags(**flags):
            model = import_nutpie().compile_pymc_model(graph)
            data_ndims = {variable.name: variable.ndim for variable in model.shared_var_keys}
            return Compiled(model, [value.name for value in graph.value_vars], data_ndims)
    return None


def sample_graph(
    compiled: Compiled | None,
    build: Callable[[], "pm.Model"],
    data: Mapping[str, np.ndarray],
    start: Start,
    **options: Any,
) -> tuple[xr.Dataset, xr.Dataset]:
    """The posterior and the sample_stats of the model that `build` makes, and that `compiled` is made of."""
    if compiled:
        if missing := [name for name, ndim in compiled.data_ndims.items() if ndim and name not in data]:
            raise ValueError(f"no data for {', '.join(missing)}")
        with or_public_way("nutpie's call of machine code"):
            used = {name: value for name, value in data.items() if name in compiled.data_ndims}
            model = compiled.model.with_data(**used)
            free = {name: model.shapes[name] for name in compiled.value_names}
            hidden = model.reparameterized_names or ()
            shapes = {name: shape for name, shape in model.shapes.items() if name not in hidden}
            model = dataclasses.replace(model, initial_point_func=partial(start, free))
            return run_nutpie(model, shapes, model.dims, **options)
    return _sample_graph_in_python(build(), data, start, options)


def _sample_graph_in_python(
    graph: "pm.Model", data: Mapping[str, np.ndarray], start: Start, options: dict[str, Any]
) -> tuple[xr.Dataset, xr.Dataset]:
    for variable in graph.data_vars:
        if variable.name in data:
            variable.set_value(np.asarray(data[variable.name], variable.dtype))
    kept = [variable for variable in graph.unobserved_value_vars if variable.name in graph.named_vars]
    compile_outputs = partial(graph.compile_fn, inputs=graph.value_vars, on_unused_input="ignore")
    density, keep = compile_outputs([graph.logp(), graph.dlogp()]), compile_outputs(kept)
    initial, lock = graph.initial_point(), threading.Lock()
    free = {variable.name: initial[variable.name].shape for variable in graph.value_vars}
    ends = np.cumsum([math.prod(shape) for shape in free.values()])

    def call(function: Any, position: np.ndarray) -> list[np.ndarray]:
        parts = zip(free.items(), np.split(position, ends[:-1]), strict=True)
        with lock:  # Each chain has a thread, and a PyTensor function serves one at a time.
            return function({name: part.reshape(shape) for (name, shape), part in parts})

    shapes = {variable.name: np.shape(value) for variable, value in zip(kept, keep(initial), strict=True)}
    model = _python_model(partial(call, density), partial(call, keep), shapes, ends[-1], partial(start, free))
    return run_nutpie(model, shapes, graph.named_vars_to_dims, **options)


def _python_model(
    density: Callable[[np.ndarray], Any],
    keep: Callable[[np.ndarray], list[np.ndarray]],
    shapes: Shapes,
    size: int,
    start: Callable[[int], np.ndarray],
) -> Any:
    """nutpie's model of Python functions: the log density with its gradient, and a draw's variables."""
    import_nutpie()
    from nutpie.compiled_pyfunc import from_pyfunc

    def value_and_gradient(position: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = density(position)
        return float(value), np.array(gradient, float)

    def variables(position: np.ndarray) -> dict[str, np.ndarray]:
        return {name: np.array(value, float) for name, value in zip(shapes, keep(position), strict=True)}

    return from_pyfunc(
        int(size),
        lambda: value_and_gradient,
        lambda *seeds: variables,
        [np.dtype(float)] * len(shapes),
        list(shapes.values()),
        list(shapes),
        make_initial_point_fn=start,
    )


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
