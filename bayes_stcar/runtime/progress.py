"""How long work reports its progress."""

from collections.abc import Callable

type Progress = Callable[[str, int, int], None]
"""Takes `(stage, done, total)`. `total` is 0 for a stage of unknown length."""


def silent(stage: str, done: int, total: int) -> None:
    """The `Progress` that shows nothing."""
