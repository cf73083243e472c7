"""A user's priors as JSON: the name of a PyMC distribution and its numbers."""

import json
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bayes_stcar.errors import InputError, NowcastWarning
from bayes_stcar.models.base import Priors


class StoredPriors(Mapping[str, Any]):
    """The priors of a loaded fit. Each is rebuilt when it is asked for, so loading needs no PyMC."""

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

    def __iter__(self) -> Iterator[str]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)


def priors_to_json(priors: Priors) -> str:
    """Describe each prior, warning of any that is more than a named distribution of fixed numbers."""
    if isinstance(priors, StoredPriors):
        return json.dumps(priors.entries)
    entries = {name: _describe(prior) for name, prior in priors.items()}
    if lost := [name for name, entry in entries.items() if entry is None]:
        warnings.warn(
            f"the custom prior of {', '.join(lost)} cannot be stored; "
            "the loaded fit will forecast, but will not rebuild its PyMC model",
            NowcastWarning,
            stacklevel=4,
        )
    return json.dumps(entries)


def _families() -> dict[str, Any]:
    """PyMC's continuous distributions by name: all that a file is allowed to ask for."""
    from pymc.distributions import continuous

    named = {name: getattr(continuous, name) for name in continuous.__all__}
    return {name: family for name, family in named.items() if getattr(family, "rv_type", None)}


def _describe(prior: Any) -> dict[str, Any] | None:
    from pymc.exceptions import NotConstantValueError
    from pymc.pytensorf import constant_fold

    op = prior.owner.op
    for name, family in _families().items():
        if type(op) is family.rv_type:
            try:
                values = constant_fold(op.dist_params(prior.owner))
            except NotConstantValueError:
                return None
            return {"distribution": name, "parameters": [np.asarray(value).tolist() for value in values]}
    return None
