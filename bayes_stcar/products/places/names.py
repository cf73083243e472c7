"""A name for each place: text, never missing and never repeated."""

import re
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from bayes_stcar.errors import InputError, NowcastWarning
from bayes_stcar.products.places.place import listed

_USUAL_KEYS = (
    "name",
    "place|station|site|catchment|basin|title|label",
    r".*name|name.*",
    "id",
    r".*_id|code",
)


def place_names(properties: Sequence[Mapping[str, Any]], key: str | None) -> list[str]:
    """The values of the property `key`, or else of the one that is most like a name."""
    keys = list(dict.fromkeys(name for feature in properties for name in feature))
    keys_used = _asked_key(keys, key) if key is not None else _likely_key(keys, properties)
    names = [
        next(filter(None, (_text(feature.get(name)) for name in keys_used)), "") for feature in properties
    ]
    numbered = [name or f"place {number}" for number, name in enumerate(names, start=1)]
    if keys and not keys_used:
        _warn(
            f"the places are numbered, as none of {listed(list(map(str, keys)))} is clearly their name: "
            "choose one with `name`"
        )
    elif any(names) and not all(names):
        nameless = [given for given, name in zip(numbered, names, strict=True) if not name]
        _warn(f"places with no name are called by their number in the file: {listed(nameless)}")
    return _distinct(numbered)


def _spellings(keys: Sequence[str], key: str) -> list[str]:
    return [name for name in keys if str(name).strip().lower() == str(key).strip().lower()]


def _asked_key(keys: Sequence[str], key: str) -> list[str]:
    if found := [key] if key in keys else _spellings(keys, key):
        return found
    offered = f"there are {listed(list(map(str, keys)), 40)}" if keys else "there are none"
    raise InputError(f"no property or column is called {key!r}: {offered}")


def _likely_key(keys: Sequence[str], properties: Sequence[Mapping[str, Any]]) -> list[str]:
    filled = [key for key in keys if any(_text(feature.get(key)) for feature in properties)]
    for pattern in _USUAL_KEYS:
        for key in filled:
            if re.fullmatch(pattern, str(key).strip().lower()):
                return _spellings(filled, key)
    texts = [key for key in filled if any(isinstance(feature.get(key), str) for feature in properties)]
    return texts if len(texts) == 1 else []


def _text(value: Any) -> str:
    if value is None or (isinstance(value, float) and value != value):
        return ""
    # A column of whole numbers with a gap in it arrives as floats.
    text = str(int(value) if isinstance(value, float) and value.is_integer() else value)
    return re.sub(r"[\x00-\x1f\x7f]+", " ", text.encode(errors="replace").decode()).strip()


def _distinct(names: Sequence[str]) -> list[str]:
    taken, seen, result = set(names), Counter[str](), []
    for name in names:
        seen[name] += 1
        if seen[name] > 1:
            while f"{name} ({seen[name]})" in taken:
                seen[name] += 1
            name = f"{name} ({seen[name]})"
            taken.add(name)
        result.append(name)
    if repeated := [name for name, count in seen.items() if count > 1]:
        _warn(f"places that share a name are kept apart by (2), (3) and so on: {listed(repeated)}")
    return result


def _warn(message: str) -> None:
    warnings.warn(message, NowcastWarning, stacklevel=4)
