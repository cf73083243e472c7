"""One run of nutpie, read into xarray without ArviZ, whose import takes longer than the run."""

import importlib
import json
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

from bayes_stcar.runtime.fallback import or_public_way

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
        with or_public_way("a late import of ArviZ"):
            return importlib.import_module("nutpie")
    finally:
        if sys.modules.get("arviz") is stand_in:
            del sys.modules["arviz"]
    return importlib.import_module("nutpie")


def run_nutpie(
    model: Any,
    shapes: Mapping[str, tuple[int, ...]],
    dims: Mapping[str, Sequence[str]],
    *,
    draws: int,
    tune: int,
    **options: Any,
) -> tuple[xr.Dataset, xr.Dataset]:
    """The posterior of the variables in `shapes` and the sample_stats, after the warm-up."""
    nutpie, settings = import_nutpie(), {"draws": draws, "tune": tune} | options
    values, statistics = _arrays(
        partial(nutpie.sample, model, progress_bar=False, **settings), shapes, settings
    )
    attrs = {
        "inference_library": "nutpie",
        "inference_library_version": nutpie.__version__,
        "inference_library_settings": json.dumps(settings),
    }
    return _dataset(values, dims), _dataset(statistics, {}).assign_attrs(attrs)


def _arrays(
    sample: Callable[..., Any], shapes: Mapping[str, tuple[int, ...]], settings: Mapping[str, Any]
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The variables and the statistics as `(chain, draw, ...)`, from nutpie's private trace or its tree.

    nutpie answers Ctrl-C with the draws that it has, which must not pass for a finished fit.
    """
    chains, draws, tune = settings["chains"], settings["draws"], settings["tune"]
    with or_public_way("nutpie's raw trace"):
        positions, statistics = sample(return_raw_trace=True).get_arrow_trace()
        if len(positions) < chains or any(chain.num_rows < tune + draws for chain in positions):
            raise KeyboardInterrupt
        return (
            {name: _column(positions, name, shape, tune) for name, shape in shapes.items()},
            {name: _column(statistics, name, (), tune) for name in _STATISTICS},
        )
    tree = sample()
    # The tree pads the shorter chains with NaN.
    if int(tree["sample_stats"]["logp"].count()) < chains * draws:
        raise KeyboardInterrupt
    return (
        {name: tree["posterior"][name].values for name in shapes},
        {name: tree["sample_stats"][name].values for name in _STATISTICS if name in tree["sample_stats"]},
    )


def _column(chains: list[Any], name: str, shape: tuple[int, ...], tune: int) -> np.ndarray:
    """From one Arrow table for each chain, with a row for each draw."""
    import pyarrow

    columns = [pyarrow.array(chain.column(name)).slice(tune) for chain in chains]
    flat = [(column.flatten() if shape else column).to_numpy(zero_copy_only=False) for column in columns]
    return np.stack(flat).reshape(len(chains), -1, *shape)


def _dataset(arrays: Mapping[str, np.ndarray], dims: Mapping[str, Sequence[str]]) -> xr.Dataset:
    variables = {}
    for name, values in arrays.items():
        own = dims.get(name) or [f"{name}_dim_{axis}" for axis in range(values.ndim - 2)]
        variables[name] = ("chain", "draw", *own), values
    dataset = xr.Dataset(variables)
    return dataset.assign_coords({dim: np.arange(dataset.sizes[dim]) for dim in ("chain", "draw")})
