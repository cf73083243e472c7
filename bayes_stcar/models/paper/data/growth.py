"""From array means to growth, and which scans and arrays of it can be fitted."""

import itertools

import numpy as np

from bayes_stcar.models.base import NothingToFitError

FEWEST_ARRAYS = 24
_LEAST_VARIATION_DB = 1e-3
_LEAST_SHARE = 0.25
DROPOUT_SHARE = 0.1


def growth_of(means: np.ndarray, span: int) -> np.ndarray:
    """G in dB per step, from means `span` scans apart: 1 is the one-step difference, 2 the centred."""
    return (means[span:] - means[:-span]) / span


def accumulate(means: np.ndarray, growth: np.ndarray, span: int) -> np.ndarray:
    """The means that follow `means` under future `growth`; the inverse of `growth_of`."""
    levels = list(means[-span:])
    for field in growth:
        levels.append(levels[-span] + span * field)
    return np.stack(levels[span:])


def dropouts(means: np.ndarray, wet_dbz: float) -> np.ndarray:
    """Scans that are nearly dry between wet ones: a fault of the radar, not weather."""
    wet = (means > wet_dbz).sum(axis=1)
    around = np.minimum(np.maximum.accumulate(wet), np.maximum.accumulate(wet[::-1])[::-1])
    return wet < DROPOUT_SHARE * around


def bridge_gaps(means: np.ndarray) -> np.ndarray:
    """Fill unseen means along each trajectory: linearly between scans, and constant beyond them."""
    filled, scans = np.nan_to_num(means), np.arange(len(means))
    seen = np.isfinite(means)
    for array in np.flatnonzero(seen.any(axis=0) & ~seen.all(axis=0)):
        filled[:, array] = np.interp(scans, scans[seen[:, array]], means[seen[:, array], array])
    return filled


def choose_data(
    means: np.ndarray, wet: np.ndarray, shape: tuple[int, ...], span: int, smallest_patch: int
) -> tuple[slice, np.ndarray]:
    """The run of scans to fit, and the arrays that are `wet (scan, array)` all through it.

    It is the longest run that keeps a fair share of the arrays that any run keeps, and the latest
    of those. So a blank scan, a radar dropping out or fast motion shortens the fit.
    """
    candidates, reason = [], f"fewer than {FEWEST_ARRAYS} arrays stay wet for {span + 2} scans in a row"
    for start, stop in itertools.combinations(range(len(means) + 1), 2):
        if stop - start < span + 2:
            continue
        fitted = _in_patches(wet[start:stop].all(axis=0), shape, smallest_patch)
        if fitted.sum() < FEWEST_ARRAYS:
            continue
        if growth_of(means[start:stop, fitted], span).std(axis=1).min() < _LEAST_VARIATION_DB:
            reason = "the growth is the same everywhere"
            continue
        candidates.append((slice(start, stop), fitted))
    if not candidates:
        raise NothingToFitError(reason)
    enough = _LEAST_SHARE * max(fitted.sum() for _, fitted in candidates)
    fair = [(run, fitted) for run, fitted in candidates if fitted.sum() >= enough]
    return max(fair, key=lambda candidate: (candidate[0].stop - candidate[0].start, candidate[0].stop))


def _in_patches(wet: np.ndarray, shape: tuple[int, ...], smallest: int) -> np.ndarray:
    # Each separate patch adds an eigenvalue 1, so specks would decide how close ρ comes to 1.
    from scipy import ndimage

    patches = ndimage.label(wet.reshape(shape))[0].ravel()
    return wet & (np.bincount(patches)[patches] >= smallest)
