"""One run of nutpie, read into xarray without ArviZ, whose import takes longer than the run."""

import importlib
import json
import sys
from collections.abc import Collection
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

_STATISTICS = (
    *("depth", "maxdepth_reached", "index_in_trajectory", "logp", "energy", "energy_error", "diverging"),
    *("step_size", "step_size_bar", "mean_tree_accept", "mean_tree_accept_sym", "n_steps"),
)


class _ImportedOnUse(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]
        return getattr(importlib.import_module(self.__name__), name)


def import_nutpie() -> ModuleType:
    """nutpie imports ArviZ at once. Here it gets a stand-in, which imports ArviZ when it is first used."""
    stand_in = _ImportedOnUse("arviz")
    if "nutpie" not in sys.modules:
        sys.modules.setdefault("arviz", stand_in)
    try:
        return importlib.import_module("nutpie")
    finally:
        if sys.modules.get("arviz") is stand_in:
            del sys.modules["arviz"]


def run_nutpie(model: Any, *, draws: int, tune: int, **options: Any) -> tuple[xr.Dataset, xr.Dataset]:
    """The posterior and the sample_stats of a compiled nutpie model, after the warm-up."""
    nutpie = import_nutpie()
    trace = nutpie.sample(model, draws=draws, tune=tune, progress_bar=False, return_raw_trace=True, **options)
    positions, statistics = trace.get_arrow_trace()
    # nutpie answers Ctrl-C with the draws it has, which must not pass for a finished fit.
    if len(positions) < options["chains"] or any(chain.num_rows < tune + draws for chain in positions):
        raise KeyboardInterrupt
    names = [name for name in model.shapes if name not in (model.reparameterized_names or ())]
    attrs = {
        "inference_library": "nutpie",
        "inference_library_version": nutpie.__version__,
        "inference_library_settings": json.dumps({"draws": draws, "tune": tune} | options),
    }
    sample_stats = _dataset(statistics, _STATISTICS, tune).assign_attrs(attrs)
    return _dataset(positions, names, tune, model), sample_stats


def _dataset(chains: list[Any], names: Collection[str], tune: int, model: Any = None) -> xr.Dataset:
    """From one Arrow table for each chain, with a row for each draw."""
    import pyarrow  # nutpie brings it.

    variables = {}
    for name in names:
        shape = model.shapes[name] if model else ()
        columns = [pyarrow.array(chain.column(name)).slice(tune) for chain in chains]
        flat = [(column.flatten() if shape else column).to_numpy(zero_copy_only=False) for column in columns]
        dims = (model and model.dims.get(name)) or [f"{name}_dim_{axis}" for axis in range(len(shape))]
        variables[name] = ("chain", "draw", *dims), np.stack(flat).reshape(len(chains), -1, *shape)
    dataset = xr.Dataset(variables)
    return dataset.assign_coords({dim: np.arange(dataset.sizes[dim]) for dim in ("chain", "draw")})
