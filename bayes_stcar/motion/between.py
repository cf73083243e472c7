"""Rain between two fields, moved along the motion.

At the share f of a step with the shift d, the rate at x is

    R(x, f) = (1 - f) R₀(x - f d) + f R₁(x + (1 - f) d).

Rates are blended, and not dBZ, so that no rain is lost. Air that enters or leaves coverage during the
step takes the end at which it is known. If it is known at neither, the pixel's own values stand in.
"""

import numpy as np

from bayes_stcar.formats.units import dbz_to_rate, rate_to_dbz

_PARTS_OF_A_PIXEL = 4
"""Shifts are rounded to this, so that neighbouring pixels share one and are computed together."""


def reach(shift: np.ndarray) -> tuple[int, int]:
    """How many rows and columns around a pixel are read for it."""
    rows, columns = (int(np.abs(part).max(initial=0)) + 2 for part in shift)
    return rows, columns


def rate_between(
    early: np.ndarray, late: np.ndarray, shift: np.ndarray, part: float, corner: tuple[int, int] = (0, 0)
) -> np.ndarray:
    """R(x, `part`) as `(member, row, column)`. It is NaN where both fields are.

    Args:
        early: Rates `(member, row, column)` at the start of the step. See `members_last`.
        late: The same at its end.
        shift: `(2, row, column)`: the pixels moved in the step, at each pixel that is wanted.
        part: From 0 to 1.
        corner: The row and column of the fields at which `shift` starts.
    """
    return _blend(early, late, shift, part, corner, integrate=False)


def rate_integral(
    early: np.ndarray, late: np.ndarray, shift: np.ndarray, part: float, corner: tuple[int, int] = (0, 0)
) -> np.ndarray:
    """The integral of R(x, f) over f from 0 to `part`. It is NaN just where `late` is."""
    return _blend(early, late, shift, part, corner, integrate=True)


def dbz_between(
    early: np.ndarray, late: np.ndarray, shift: np.ndarray, part: float, corner: tuple[int, int] = (0, 0)
) -> np.ndarray:
    """`rate_between` for fields in dBZ."""
    return rate_to_dbz(rate_between(dbz_to_rate(early), dbz_to_rate(late), shift, part, corner))


def members_last(fields: np.ndarray) -> np.ndarray:
    """The same `(member, row, column)`, laid out as the blend reads it. That saves a copy at each use."""
    return np.ascontiguousarray(fields.transpose(1, 2, 0), np.float32).transpose(2, 0, 1)


def _blend(
    early: np.ndarray,
    late: np.ndarray,
    shift: np.ndarray,
    part: float,
    corner: tuple[int, int],
    *,
    integrate: bool,
) -> np.ndarray:
    from bayes_stcar.motion.between_loop import blend_along_motion

    early, late = (members_last(fields).transpose(1, 2, 0) for fields in (early, late))
    if early.shape != late.shape or (np.add(corner, shift.shape[1:]) > late.shape[:2]).any():
        raise ValueError("the two fields and the motion differ in shape")
    out = np.empty((*shift.shape[1:], late.shape[2]), np.float32)
    shift = np.ascontiguousarray(np.rint(shift * _PARTS_OF_A_PIXEL) / _PARTS_OF_A_PIXEL, np.float32)
    blend_along_motion(early, late, shift, corner, float(part), integrate, out)
    return out.transpose(2, 0, 1)
