"""Writing a figure or an animation to a file that appears only when it is whole."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from bayes_stcar.errors import InputError, import_extra
from bayes_stcar.files.atomic import atomic_output, check_output

_STILL = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".webp")
_MOVING = (".gif", ".webp")


def check_picture(path: Path, inputs: Iterable[Any], *, moving: bool = False) -> None:
    """Refuse a picture that could not be drawn or written, before the work that it shows."""
    # Nothing is shown on a screen, so no window system should be started.
    import_extra("matplotlib", "plot").use("agg")
    import_extra("cmweather", "plot")
    if path.suffix.lower() not in (suffixes := _MOVING if moving else _STILL):
        raise InputError(f"{path}: the name of this picture must end in one of {', '.join(suffixes)}")
    check_output(path, inputs)


def save_picture(picture: Any, path: Path, inputs: Iterable[Any]) -> None:
    """Write a figure or an animation, and close its figure."""
    from matplotlib import pyplot

    still = hasattr(picture, "savefig")
    figure = picture if still else pyplot.gcf()
    try:
        with atomic_output(path, inputs=inputs) as partial:
            if still:
                picture.savefig(partial, dpi=110)
            else:
                picture.save(partial, writer="pillow", dpi=80)
    finally:
        pyplot.close(figure)
