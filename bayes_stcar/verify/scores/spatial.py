"""Scores that compare means over windows of pixels. Unscored pixels take no part in a mean."""

import numpy as np

ARRAY_PIXELS, ARRAY_SPACING, HEAVY_DBZ = 19, 5, 35.0


def fractions_sums(
    probability: np.ndarray, happened: np.ndarray, scored: np.ndarray, window: tuple[int, int]
) -> list[float]:
    """Both sums of FSS = sum 2 f o / sum (f^2 + o^2), over every whole window that is at least half scored.

    f is the window's mean forecast probability and o its observed fraction. Both sums are 0
    if the event was neither forecast nor seen, or if no window fits.
    """
    forecast, observed = _window_means([probability, happened], scored, window, 1)
    return [2 * np.sum(forecast * observed), np.sum(forecast**2 + observed**2)]


def array_sums(forecast: np.ndarray, observed: np.ndarray, scored: np.ndarray) -> list[list[float]]:
    """The summed squared error and the number of the paper's arrays: all, and those seen over 35 dBZ."""
    ours, truth = _window_means([forecast, observed], scored, (ARRAY_PIXELS, ARRAY_PIXELS), ARRAY_SPACING)
    squares = (ours - truth) ** 2
    return [[chosen.sum(), chosen.size] for chosen in (squares, squares[truth > HEAVY_DBZ])]


def _window_means(
    fields: list[np.ndarray], scored: np.ndarray, window: tuple[int, int], spacing: int
) -> list[np.ndarray]:
    height, width = window

    def sums(field: np.ndarray) -> np.ndarray:
        table = np.pad(field.cumsum(axis=0, dtype=float), ((1, 0), (0, 0)))
        table = np.pad((table[height:] - table[:-height])[::spacing].cumsum(axis=1), ((0, 0), (1, 0)))
        return (table[:, width:] - table[:, :-width])[:, ::spacing]

    count = sums(scored)
    usable = 2 * count >= height * width
    return [sums(np.where(scored, field, 0))[usable] / count[usable] for field in fields]
