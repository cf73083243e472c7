"""CSV in which text stays text when a spreadsheet opens it.

A spreadsheet runs a cell that starts with `=`, `+`, `-` or `@` as a formula, and file names and
metadata reach our tables. Such text gets a leading apostrophe, which `unguarded` takes off again.
"""

import re
from pathlib import Path
from typing import IO, Any

import pandas as pd

# Where the comma is the decimal mark, a spreadsheet starts a new cell after a semicolon or a tab.
_CELL_START = r"(?:^|(?<=[;\t\n]))"
# Text that only looks guarded gets one more apostrophe, so that guarding can always be undone.
_FORMULA = r"""(?=['"\s]*[-=+@]|'*\t)"""
_NUMBER = re.compile(r"[-+]?\d+\.?\d*(e[-+]?\d+)?")


def write_csv(table: pd.DataFrame, target: Path | IO[str], **style: Any) -> None:
    """Write a table with its text, labels and headings guarded. `style` goes to `DataFrame.to_csv`."""
    texts = [name for name in table if pd.api.types.is_string_dtype(table[name].dtype)]
    table = table.assign(**{name: table[name].map(_guarded) for name in texts})
    table.rename(index=_guarded, columns=_guarded).to_csv(target, **style)


def unguarded(text: str) -> str:
    """The text that `write_csv` was given."""
    return re.sub(f"{_CELL_START}'{_FORMULA}", "", text)


def _guarded(value: Any) -> Any:
    if not isinstance(value, str) or _NUMBER.fullmatch(value):
        return value
    # pandas does not quote a carriage return, so it would end the row.
    return re.sub(_CELL_START + _FORMULA, "'", value.replace("\r", " "))
