"""Naming the files that are given by mistake: our own outputs, tables and pictures."""

import re
from collections.abc import Container, Mapping
from typing import Any

KIND_WORDS = {
    "nowcast": "a nowcast",
    "fit": "a fit",
    "products": "a file of products",
    "scores": "a file of scores",
}
"""What a message calls each of the package's formats."""

_BY_START = {
    "a picture": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|%PDF-|RIFF....WEBP|(<\?xml[^>]*>\s*)?<(!DOCTYPE )?svg",
    "a web page": rb"(?i)\s*<(!doctype html|html)",
    "JSON text": rb'\s*\{\s*"',
    "a table": rb"([^\0-\x1f,]*,)+[^\0-\x1f,]*\r?\n[^\0-\x1f,]*,",
}


def own_kind(attrs: Mapping[Any, Any], variables: Container[Any] = ()) -> str | None:
    """Which of `KIND_WORDS` a file with these global attributes and variables is, if any."""
    package, _, kind = str(attrs.get("format")).partition(" ")
    if package == "bayes_stcar" and kind in KIND_WORDS:
        return kind
    # The scores of release 0.1 name no format.
    return "scores" if "floor_dbz" in attrs and "crps" in variables else None


def words_for_start(start: bytes) -> str | None:
    """What a file that starts with these bytes is, such as `a table`, if it holds no arrays."""
    return next((words for words, pattern in _BY_START.items() if re.match(pattern, start, re.DOTALL)), None)
