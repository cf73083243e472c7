"""A user's priors as JSON: the name of a PyMC distribution and its numbers."""

import hashlib
import json
import warnings
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np

from bayes_stcar.errors import InputError, NowcastWarning
from bayes_stcar.models.base import Priors


class StoredPriors(Mapping[str, Any]):
    """Loaded or learned priors. Each is built when it is asked for, so holding them needs no PyMC."""

    def __init__(self, text: str) -> None:
        self.entries: dict[str, dict[str, Any] | None] = dict(json.loads(text))

    def __getitem__(self, name: str) -> Any:
        entry = self.entries[name]
        if entry is None or (family := _families().get(entry["distribution"])) is None:
            raise InputError(
                f"the custom prior of {name} could not be stored with this fit; "
                "forecasts do not need it, but prior checks need a new fit with the prior given"
            )
        import pymc as pm

        # The numbers are the op's own, which a family's `dist` would reparameterise a second time.
        return pm.Distribution.dist.__func__(family, [np.asarray(value) for value in entry["parameters"]])

    def __contains__(self, name: object) -> bool:
        return name in self.entries

    def __iter__(self) -> Iterator[str]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)


def priors_to_json(priors: Priors) -> str:
    """Describe each prior, warning of any that is more than a named distribution of fixed numbers."""
    entries = described(priors)
    lost = [name for name, entry in entries.items() if entry is None]
    if lost and not isinstance(priors, StoredPriors):
        warnings.warn(
            f"the custom prior of {', '.join(lost)} cannot be stored; "
            "the loaded fit will forecast, but will not rebuild its PyMC model",
            NowcastWarning,
            stacklevel=4,
        )
    return json.dumps(entries)


def described(priors: Priors) -> dict[str, dict[str, Any] | None]:
    """Each prior's `distribution` and `parameters`, or None if it is more than that."""
    if isinstance(priors, StoredPriors):
        return priors.entries
    return {name: _describe(prior) for name, prior in priors.items()}


def of_region(priors: Priors, index: int, regions: int) -> Priors:
    """The priors of one of several regions. A prior with a value for each region gives that region's."""
    if regions == 1 or isinstance(priors, StoredPriors):
        return priors
    own = dict(priors)
    for name, entry in described(priors).items():
        if not getattr(priors[name], "ndim", 0):
            continue
        if entry is None or any(
            np.shape(value) not in ((), (1,), (regions,)) for value in entry["parameters"]
        ):
            raise InputError(
                f"the prior of {name} must be a plain distribution with one set of numbers, or a set for "
                f"each of the {regions} regions, since regions are sampled apart"
            )
        parameters = [np.broadcast_to(value, regions)[index].item() for value in entry["parameters"]]
        own[name] = StoredPriors(json.dumps({name: entry | {"parameters": parameters}}))[name]
    return own


def compile_key(priors: Priors) -> Hashable:
    """A key for the code that priors compile to. Only that of no priors is JSON, and outlasts a process.

    A prior that cannot be described is the same only as itself, with the same shared values.
    """
    if not priors:
        return None
    entries = described(priors)
    if all(entries.values()):
        return json.dumps(entries, sort_keys=True).encode()
    return frozenset((name, _Same(prior), _digest(prior)) for name, prior in priors.items())


def fingerprint_of(priors: Priors) -> str:
    """Text that tells other priors from these, in any process."""
    return json.dumps({name: entry or _digest(priors[name]) for name, entry in described(priors).items()})


class _Same:
    """Equal only for one object, which it keeps alive."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


def _digest(prior: Any) -> str:
    """A digest of the operations and the numbers in a prior's graph."""
    from pytensor.graph.traversal import ancestors
    from pytensor.tensor import TensorVariable

    digest = hashlib.sha256()
    for variable in ancestors([prior]) if isinstance(prior, TensorVariable) else ():
        if variable.owner:
            op = variable.owner.op
            digest.update(
                f"{type(op).__name__} {getattr(op, 'name', '')} {getattr(op, 'scalar_op', '')}".encode()
            )
        elif isinstance(variable, TensorVariable):
            value = variable.get_value() if hasattr(variable, "get_value") else getattr(variable, "data", ())
            digest.update(np.asarray(value, float).tobytes())
    return digest.hexdigest()


def _families() -> dict[str, Any]:
    """PyMC's continuous distributions by name: all that a file is allowed to ask for."""
    from pymc.distributions import continuous

    named = {name: getattr(continuous, name) for name in continuous.__all__}
    return {name: family for name, family in named.items() if getattr(family, "rv_type", None)}


def _describe(prior: Any) -> dict[str, Any] | None:
    from pymc.exceptions import NotConstantValueError
    from pymc.pytensorf import constant_fold

    op = getattr(getattr(prior, "owner", None), "op", None)
    for name, family in _families().items():
        if type(op) is family.rv_type:
            try:
                values = constant_fold(prior.owner.op.dist_params(prior.owner))
            except NotConstantValueError:
                return None
            return {"distribution": name, "parameters": [np.asarray(value).tolist() for value in values]}
    return None
