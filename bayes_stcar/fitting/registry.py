"""The models by name, and their settings as JSON."""

import dataclasses
import importlib
import json
from typing import Any

from bayes_stcar.errors import InputError

MODELS = {"multiscale": "Multiscale", "paper": "Paper", "cotrec": "Cotrec"}
"""The name of each model's settings class. Its module is imported only when the model is used."""

METHODS = ("bayes", "mle")


def resolve_model(model: object) -> tuple[Any, Any]:
    """The `Model` class and the settings for a model's name or for its settings."""
    for name, title in MODELS.items():
        by_name = isinstance(model, str) and model == name
        if by_name or type(model).__name__ == title:
            module = importlib.import_module(f"bayes_stcar.models.{name}")
            return getattr(module, f"{title}Model"), getattr(module, title)() if by_name else model
    raise InputError(f"model must be one of {', '.join(MODELS)}, or its settings, not {model!r}")


def settings_to_json(settings: Any) -> str:
    """Settings as text. NumPy scalars are written as the numbers they hold."""
    return json.dumps(dataclasses.asdict(settings), default=lambda value: value.item())


def with_values[Settings](settings: Settings, values: dict[str, Any]) -> Settings:
    """A copy of `settings` with values as JSON gives them: dicts for nested settings, lists for tuples."""
    known = [field.name for field in dataclasses.fields(settings)]  # type: ignore[arg-type]
    changes = {}
    for name, value in values.items():
        if name not in known:
            raise InputError(
                f"{type(settings).__name__} has no setting {name!r}; choose from {', '.join(known)}"
            )
        current = getattr(settings, name)
        if dataclasses.is_dataclass(current) and isinstance(value, dict):
            value = with_values(current, value)
        elif not _same_kind(value, current):
            raise InputError(f"{name} must be of the same kind as its default, {current!r}, not {value!r}")
        changes[name] = tuple(value) if isinstance(value, list) else value
    return dataclasses.replace(settings, **changes)  # type: ignore[type-var]


def _same_kind(value: object, default: object) -> bool:
    if default is None:
        return value is None or type(value) in (int, float)
    kinds: dict[type, tuple[type, ...]] = {float: (int, float), tuple: (list,)}
    return type(value) in kinds.get(type(default), (type(default),))
