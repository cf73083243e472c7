"""Moving points with a motion field, and reading fields at them."""

from collections.abc import Iterator

import cv2
import numpy as np

_ROW = 8192  # OpenCV remaps at most 32,767 points to a row


def sample(field: np.ndarray, points: np.ndarray, cubic: bool = False) -> np.ndarray:
    """Interpolate a 2-D field at `points (2, ...)`, given as fractional row and column.

    The result is NaN where a point's nearest pixel is NaN or lies outside the grid.
    """
    field = np.asarray(field, np.float32)
    missing = np.isnan(field)
    filled = fill_from_edge(field, missing) if missing.any() else field
    values = remap(filled, points, cv2.INTER_CUBIC if cubic else cv2.INTER_LINEAR)
    values[~lands_in(~missing, points)] = np.nan
    return values


def lands_in(region: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Whether each point's nearest pixel is on the grid and true in `region`."""
    return remap(region.view(np.uint8), points, cv2.INTER_NEAREST, cv2.BORDER_CONSTANT).view(bool)


def fill_from_edge(field: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Give each missing pixel the value of the nearest known one, or 0 if none is known."""
    if missing.all():
        return np.zeros_like(field)
    _, nearest = cv2.distanceTransformWithLabels(
        missing.view(np.uint8), cv2.DIST_L2, 3, labelType=cv2.DIST_LABEL_PIXEL
    )
    return field[~missing][nearest - 1]


def remap(
    field: np.ndarray,
    points: np.ndarray,
    interpolation: int = cv2.INTER_LINEAR,
    border: int = cv2.BORDER_REPLICATE,
) -> np.ndarray:
    """Interpolate a field that has no NaN; by default its edge continues beyond the grid."""
    points = np.asarray(points, np.float32)
    shape, count = points.shape[1:], points[0].size
    if count == 0:
        return np.empty(shape, field.dtype)
    if len(shape) != 2:
        width = min(count, _ROW)
        points = np.pad(points.reshape(2, -1), ((0, 0), (0, -count % width))).reshape(2, -1, width)
    values = cv2.remap(field, points[1], points[0], interpolation, borderMode=border)
    return values.reshape(-1)[:count].reshape(shape)


def lengths(vectors: np.ndarray) -> np.ndarray:
    """Those of `vectors (2, ...)`. With `cv2.magnitude`, the rounding differs from run to run."""
    return np.sqrt(vectors[0] ** 2 + vectors[1] ** 2)


def pixel_centres(shape: tuple[int, ...]) -> np.ndarray:
    """The position `(2, row, column)` of every pixel."""
    return np.indices(shape, dtype=np.float32)


def to_positions(shifts: np.ndarray) -> np.ndarray:
    """Turn float32 `shifts (2, row, column)` into where they take each pixel, in place."""
    shifts[0] += np.arange(shifts.shape[1], dtype=np.float32)[:, None]
    shifts[1] += np.arange(shifts.shape[2], dtype=np.float32)
    return shifts


def translate(points: np.ndarray, motion: np.ndarray, steps: int = 1) -> np.ndarray:
    """Move `points (2, ...)` by whole time steps: the paper's Γ, or its inverse when negative.

    Each step is the implicit midpoint rule, so a step back undoes a step forward.
    """
    points = np.asarray(points, np.float32)
    motion = np.asarray(motion, np.float32)
    direction = np.float32(np.sign(steps))
    for _ in range(abs(steps)):
        shift = _velocity(motion, points)
        for _ in range(2):
            shift = _velocity(motion, points + direction / 2 * shift)
        points = points + direction * shift
    return points


def departures(motion: np.ndarray, steps: int) -> Iterator[np.ndarray]:
    """For 1 to `steps` steps back, where the air over each pixel was."""
    points = pixel_centres(motion.shape[1:])
    one_step = translate(points, motion, -1) - points
    for _ in range(steps):
        points = points + _velocity(one_step, points)
        yield points


def _velocity(motion: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.stack([remap(component, points) for component in motion])
