"""How the model behind a user's draws differs from the package's, and what a forecast may then use."""

from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

if TYPE_CHECKING:
    import pymc as pm


def parents(model: "pm.Model") -> dict[str, set[str]]:
    """For each random or deterministic variable, those that it is computed from directly."""
    from pytensor.graph import ancestors

    named = {*model.basic_RVs, *model.deterministics}
    return {
        variable.name: {
            str(found.name) for found in ancestors(variable.owner.inputs, named) if found in named
        }
        for variable in named
    }


def cut_off(model: "pm.Model", replaced: Collection[str]) -> set[str]:
    """The variables that reach the data only through `replaced` ones. Their draws are from their priors."""
    above = parents(model)

    def reached(blocked: Collection[str]) -> set[str]:
        found, waiting = set(), [variable.name for variable in model.observed_RVs]
        while waiting:
            found.add(name := waiting.pop())
            waiting += [] if name in blocked else above[name] - found
        return found

    return reached(()) - reached(replaced)


def differing(ours: "pm.Model", theirs: "pm.Model", names: Iterable[str], draw: xr.Dataset) -> list[str]:
    """The named variables whose law given their parents, at this draw, is not the same in the two models."""
    laws = [_Laws(model, draw) for model in (ours, theirs)]
    pairs = {name: [each.of(name) for each in laws] for name in names}
    return [name for name, (one, other) in pairs.items() if not _same(one, other)]


def inconsistent(model: "pm.Model", names: Iterable[str], draw: xr.Dataset) -> list[str]:
    """The named deterministic variables whose value in this draw does not follow from their parents'."""
    laws = _Laws(model, draw)
    return [name for name in names if not _same(laws.of(name), laws.value(name))]


class _Laws:
    """A model's variables, each evaluated with its parents at their values in one draw."""

    def __init__(self, model: "pm.Model", draw: xr.Dataset) -> None:
        self._model, self._draw, self._parents = model, draw, parents(model)

    def value(self, name: str) -> np.ndarray | None:
        variable, model = self._model[name], self._model
        if variable in model.observed_RVs:
            return model.rvs_to_values[variable].eval(mode="FAST_COMPILE")
        if name not in self._draw:
            return None
        dims = [dim for dim in model.named_vars_to_dims.get(name, ()) if dim in self._draw[name].dims]
        return self._draw[name].transpose(*dims, ...).values.astype(variable.dtype)

    def of(self, name: str) -> np.ndarray | None:
        """A deterministic variable's value or a random one's log density. None if the draw lacks a part."""
        import pymc as pm
        from pytensor.graph import graph_replace

        if name not in self._parents:
            return None
        model, own = self._model, self.value(name)
        values = {model[parent]: self.value(parent) for parent in self._parents[name]}
        if own is None or any(value is None for value in values.values()):
            return None
        constants: Any = {parent: parent.type.make_constant(value) for parent, value in values.items()}
        given: Any = graph_replace(model[name], constants, strict=False)
        law = given if model[name] in model.deterministics else pm.logp(given, own).sum()
        return law.eval(mode="FAST_COMPILE")


def _same(one: np.ndarray | None, other: np.ndarray | None) -> bool:
    if one is None or other is None:
        return False
    return np.shape(one) == np.shape(other) and np.allclose(one, other, rtol=1e-7, atol=1e-7)
