"""A compiled PyMC model as a zip archive of machine code, written and read through private parts.

If those of Numba or nutpie have changed, nothing is stored or loaded, and the caller compiles the model.
"""

import dataclasses
import io
import json
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_stcar.runtime.fallback import or_public_way
from bayes_stcar.runtime.nutpie_models import Compiled, machine_code_model
from bayes_stcar.runtime.nutpie_run import import_nutpie

_FUNCTIONS = ("compiled_logp_func", "compiled_expand_func")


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


def archive_of(compiled: Compiled) -> bytes | None:
    """The content of the model's archive, or None if its code cannot be stored."""
    with or_public_way("storing a compiled model"):
        model = compiled.model
        functions = [getattr(model, name) for name in _FUNCTIONS]
        # Code that holds addresses of this process's objects would be wrong in any other.
        if any(function._library.has_dynamic_globals for function in functions):
            return None
        description = {
            "value_names": compiled.value_names,
            "dims": model.dims,
            "sizes": {name: len(values) for name, values in model.coords.items()},
            "shapes": model.shapes,
            "n_dim": model.n_dim,
            "reparameterized_names": model.reparameterized_names,
            "data": [(data.name, data.ndim, data.dtype, key) for data, key in model.shared_var_keys.items()],
            # These include the lengths of the dimensions, which no caller supplies.
            "scalars": {key: value.item() for key, value in model.shared_data.items() if value.ndim == 0},
            "symbols": [function.native_name for function in functions],
        }
        with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
            archive.writestr("model.json", json.dumps(description, default=int))
            for name, function in zip(_FUNCTIONS, functions, strict=True):
                machine_code, _ = function._library.serialize_using_object_code()[2]
                archive.writestr(f"{name}.o", machine_code)
        return content.getvalue()
    return None


def load_archive(path: Path) -> Compiled | None:
    """The model with its scalar data but not its arrays, or None if the archive does not load."""
    with or_public_way(f"the compiled model in {path}"):
        with zipfile.ZipFile(path) as archive:
            stored = json.loads(archive.read("model.json"))
            code = [archive.read(f"{name}.o") for name in _FUNCTIONS]
        density, keep = map(_link, code, stored["symbols"])
        keys = {_Data(name, ndim): key for name, ndim, _, key in stored["data"]}
        data = {
            key: np.zeros((0,) * ndim, dtype) if ndim else np.array(stored["scalars"][key], dtype)
            for _, ndim, dtype, key in stored["data"]
        }
        model = machine_code_model(
            density,
            keep,
            {name: tuple(shape) for name, shape in stored["shapes"].items()},
            {name: tuple(dims) for name, dims in stored["dims"].items()},
            {name: pd.RangeIndex(size) for name, size in stored["sizes"].items()},
            stored["n_dim"],
            user_data=import_nutpie().compile_pymc.make_user_data(keys, data),
        )
        model = dataclasses.replace(
            model,
            shared_data=data,
            shared_var_keys=keys,
            reparameterized_names=stored["reparameterized_names"],
        )
        return Compiled(model, stored["value_names"], {variable.name: variable.ndim for variable in keys})
    return None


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
    if not (address := engine.get_function_address(symbol)):
        raise LookupError(f"the machine code has no function {symbol}")
    return _Function(address, engine)
