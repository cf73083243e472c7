"""The time in a file's name, found by a pattern that is written as for `strptime`."""

import re
from contextlib import suppress
from datetime import datetime, timedelta
from functools import lru_cache
from pathlib import Path

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.formats.timeline import to_time

_DIGITS = {"Y": 4, "y": 2, "m": 2, "d": 2, "j": 3, "H": 2, "I": 2, "M": 2, "S": 2}
_OTHERS = {"b": "[a-z]{3}", "B": "[a-z]{3,9}", "p": "[ap]m", "z": r"Z|[-+]\d\d:?\d\d", "f": r"\d{1,6}"}
_WILDCARDS = {"*": "[^/]*?", "?": "[^/]", "%%": "%"}


def checked(pattern: object) -> str:
    """Refuse a pattern that cannot give a date."""
    codes = [token[1:] for token in _tokens(str(pattern)) if token[0] == "%" and token != "%%"]
    if unknown := [code for code in codes if code not in _DIGITS | _OTHERS]:
        known = " ".join(f"%{code}" for code in _DIGITS | _OTHERS)
        raise InputError(f"`time_pattern` takes {known}, not %{unknown[0]}")
    has_day = "j" in codes or ("d" in codes and not {"m", "b", "B"}.isdisjoint(codes))
    if not has_day or {"Y", "y"}.isdisjoint(codes):
        raise InputError(f"`time_pattern` needs a year and a day, as in %d-%m-%Y_%H%M, not {pattern!r}")
    return str(pattern)


def find(name: str, pattern: str) -> np.datetime64 | None:
    """The last time in a name that fits the pattern. Each `/` in the pattern takes in one more folder."""
    tail = "/".join(Path(name).absolute().parts[-1 - pattern.count("/") :])
    for found in reversed(list(_expression(pattern).finditer(tail))):
        fields = found.groupdict()
        ends_day = fields.get("H") == "24"  # Some agencies write midnight so.
        with suppress(ValueError):
            text = " ".join((fields | {"H": "00"} if ends_day else fields).values())
            time = datetime.strptime(text, " ".join(f"%{code}" for code in fields))
            return to_time(time + timedelta(days=ends_day))
    return None


def _tokens(pattern: str) -> list[str]:
    return re.findall("%?.", pattern, re.DOTALL)


@lru_cache(maxsize=8)
def _expression(pattern: str) -> re.Pattern[str]:
    tokens, parts = _tokens(pattern), []
    is_number = [False, *(token[1:] in _DIGITS or token.isdigit() for token in tokens), False]
    for at, token in enumerate(tokens):
        if (code := token[1:]) in _DIGITS:
            before, after = is_number[at], is_number[at + 2]
            # A number may lack its leading zero only if it stands alone.
            least = _DIGITS[code] if before or after or code in "Yy" else 1
            part = r"(?<!\d)" * (not before) + rf"\d{{{least},{_DIGITS[code]}}}" + r"(?!\d)" * (not after)
        elif (part := _OTHERS.get(code, "")) == "":
            parts.append(_WILDCARDS.get(token, re.escape(token)))
            continue
        # A date in the folders may be repeated in the name.
        parts.append(f"(?:{part})" if token in tokens[at + 1 :] else f"(?P<{code}>{part})")
    return re.compile("".join(parts), re.IGNORECASE)
